# SPDX-License-Identifier: GPL-3.0-or-later
"""What the sync words and the header say of a packet, and whether there is one at all."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import betainc

from ...estimation.phase import phasors
from ...kernels.messages import Array, energy, store
from ...model.antennas import antenna_rows, for_each, over_antennas
from ...sync.schmidl_cox import Triggers
from ..ofdm.acquisition import find_drifts, pilot_products
from .combiner import Combiner, sync_weights
from .dc import DcTerms, PreambleDc
from .decoder import LEAST_NOISE
from .format import PacketFormat
from .header import FIELD_BITS, parse_headers
from .repaired import Heard, PacketMender
from .smoother import Smoother
from .symbols import Alignment, Demodulator
from .timing import Aligner

_MODEL_ERROR = 1e-5
"""Of the power of a cell: the least noise that a filter is made for. No channel keeps to the prior more
closely."""
_PLAIN_DC = 25.0
"""Of the power of the first word's strongest cell. The word's own mean never gets there, so it is DC."""
_LEAST_FIT = 1 / 3
"""The share of the words' energy that the channel must explain. No header is read below -3 dB."""
_CLEAR = 0.2
"""Words that leave less of their energy unexplained show the timing well, whatever impulses they have."""
_LOUD = 6.0
"""Over the power of the louder word. Blanking a louder sample does more good than harm."""
_FALSE_ALARM = 1e-7
"""The chance that a symbol of noise, or of other data, is taken for a packet beyond doubt."""


class Preambles(NamedTuple):
    """The findings for B triggers. The first three have a row for each antenna, in units of `at.gain`.

    Args:
        misfit: The share of the words' energy that is left unexplained, on the best antenna.
        credible: Whether the header is worth following up.
        sure: Whether it is a packet, even if its CRC should fail.
        certain: Whether the header passed its checksum as it was received.
    """

    at: Alignment
    channel: Array
    noise_var: Array
    header: Array
    misfit: Array
    credible: Array
    sure: Array
    certain: Array


class PreambleReader:
    """Follows up a synchroniser's triggers. It looks `slack` samples beyond their first and last FFT."""

    def __init__(
        self,
        form: PacketFormat,
        ambiguity: float,
        smoother: Smoother,
        mender: PacketMender | None,
        antennas: int = 1,
    ) -> None:
        self._mender, self._antennas = mender, antennas
        self._form, self._aligner = form, Aligner(form, ambiguity, antennas)
        self._smoother, self._dc, self.slack = smoother, PreambleDc(form), self._aligner.slack
        self._pilots = form.pilots(form.lead)
        # The first word's gaps show the noise, even where no data lie in them.
        self._watched = form.used | np.roll(form.words[0] != 0, 1)
        self._cells = len(form.words) * np.count_nonzero(self._watched)
        self._repeats = max(self._cells - np.count_nonzero(form.words.any(axis=0)), 1)
        self._loud = _LOUD * energy(form.words).sum(axis=1).max() / energy(form.words[0]).sum()
        self._words_end = self.slack + len(form.words) * form.period - form.cp_len // 2
        self._chances = antennas * self._aligner.hypotheses / 2 ** max(form.header_bits - FIELD_BITS, 0)

    def read(self, samples: Array, triggers: Triggers) -> Preambles:
        """Read a row of samples for each antenna of each trigger. Each `start` counts within its row."""
        antennas = self._antennas
        triggers = Triggers(
            *(for_each(x, antennas) for x in triggers[:2]), *(x.ravel() for x in triggers[2:])
        )
        read = self._read(samples, triggers)
        if self._mender is None:
            return read
        if len(packets := np.flatnonzero(read.misfit > _CLEAR)):
            self._read_blanked(samples, triggers, read, packets)
        if len(rows := antenna_rows(np.flatnonzero(read.sure & ~read.certain), antennas)):
            heard = Heard(samples[rows], read.at.take(rows), read.channel[rows], read.noise_var[rows])
            headers, found = self._mender.headers(heard)
            # Of the antennas that give one, the least noisy is written last.
            found = np.flatnonzero(found)[np.argsort(-heard.noise_var[found])]
            read.header[rows[found] // antennas], read.credible[rows[found] // antennas] = (
                headers[found],
                True,
            )
        return read

    def _read_blanked(self, samples: Array, triggers: Triggers, read: Preambles, packets: Array) -> None:
        """Read some packets again without their impulses, which upset the timing. Keep what fits better."""
        rows = antenna_rows(packets, antennas := self._antennas)
        mean, power = triggers.mean[rows, None], (triggers.power + triggers.noise_var)[rows, None]
        loud = energy(samples[rows] - mean) > self._loud * power
        loud[:, self._words_end :] = False
        if not (struck := loud.reshape(len(packets), -1).any(axis=1)).any():
            return
        packets, struck = packets[struck], for_each(struck, antennas)
        rows = rows[struck]
        blanked = np.where(loud[struck], mean[struck], samples[rows]).astype(samples.dtype)
        again = self._read(blanked, Triggers(*(values[rows] for values in triggers)))
        better = (again.misfit < read.misfit[packets]) & (
            again.certain | ~(read.certain & read.credible)[packets]
        )
        store(read[3:], packets[better], tuple(part[better] for part in again[3:]))
        better = for_each(better, antennas)
        store((*read.at, *read[1:3]), rows[better], tuple(part[better] for part in (*again.at, *again[1:3])))

    def _read(self, samples: Array, triggers: Triggers) -> Preambles:
        form, word, antennas = self._form, energy(self._form.words[0]), self._antennas
        gain = form.fft_len * np.sqrt(triggers.power / word.sum())
        plain = energy(triggers.mean * form.fft_len / gain) > _PLAIN_DC * word.max()
        rough = Alignment(triggers.start, triggers.offset, triggers.mean * plain, gain)
        at = self._aligner.align(samples, rough, triggers.noise_var / triggers.power)
        at, grid, doubtful = self._without_dc(samples, at, triggers.noise_var * form.fft_len / gain**2)
        weights = sync_weights(triggers.noise_var / triggers.power)
        at, grid = self._without_rotation(
            at, grid, np.append(weights, weights[antenna_rows(doubtful, antennas)])
        )
        channel, noise_var, misfit, chance = self._channel(grid[:, :-1])
        misfit, chance = (np.fmin.reduce(x.reshape(-1, antennas), axis=1) for x in (misfit, chance))
        combiner = Combiner(antennas, channel, noise_var, grid[:, :-1], form.words[None], self._watched)
        llr = form.header_llrs(combiner(grid[:, -1:])[:, 0], combiner.channel, combiner.noise_var)
        header, found, certain = parse_headers(llr)
        credible, sure = found & (misfit < 1 - _LEAST_FIT), chance * self._chances < _FALSE_ALARM

        # Noise can feign a drift in the sync words, which grows by the header. The header's points show that.
        packets = np.arange(len(samples) // antennas)
        if len(doubtful):
            steady, left = np.arange(len(packets), len(header)), []
            rows = antenna_rows(doubtful, antennas)
            for some in doubtful, steady:
                own, known = (
                    antenna_rows(some, antennas),
                    for_each(form.known(header[some], form.lead), antennas),
                )
                errors = energy(grid[own] - channel[own, None] * known).sum(axis=(1, 2)) / noise_var[rows]
                left.append(over_antennas(errors, antennas))
            packets[doubtful] = np.where(left[0] < left[1], doubtful, steady)
        rows, figures = antenna_rows(packets, antennas), (header, misfit, credible, sure, certain)
        return Preambles(at.take(rows), channel[rows], noise_var[rows], *(x[packets] for x in figures))

    def _without_dc(self, samples: Array, at: Alignment, noise_var: Array) -> tuple[Alignment, Array, Array]:
        """Return the grids up to the header without their DC offset, and that offset as it is in the header.

        Where it seems to drift, further rows have it steady. The third result lists those packets.
        """
        form, demodulator = self._form, Demodulator(self._form, at)
        grid, dc = demodulator.grid(samples, form.lead), DcTerms(form, demodulator, form.lead)
        steady, drifting = self._dc.fit(dc, grid, noise_var + _MODEL_ERROR)
        packets = np.flatnonzero(over_antennas(drifting[:, 1:].any(axis=1), self._antennas, np.any))
        doubtful, cleaned = antenna_rows(packets, self._antennas), dc.removed(grid, drifting)
        if len(doubtful):
            cleaned = np.concatenate([cleaned, dc.removed(grid, steady)[doubtful]])
        at = at.take(np.concatenate([np.arange(len(grid)), doubtful]))
        last = dc.levels(np.concatenate([drifting, steady[doubtful]]))[:, -1, 0]
        return at._replace(dc=at.dc + last * at.gain / form.fft_len), cleaned, packets

    def _without_rotation(self, at: Alignment, grid: Array, weights: Array) -> tuple[Alignment, Array]:
        """Refine the carrier offset by the turn of the known cells from symbol to symbol."""
        form, times = self._form, np.arange(self._form.lead)
        products, total, repeats = pilot_products(grid * self._pilots.conj(), energy(self._pilots)[None])
        if self._antennas > 1:
            products, total = (
                x.reshape(-1, self._antennas, *x.shape[1:]).sum(axis=1)
                for x in (products * weights[:, None, None], total * weights)
            )
        drift = for_each(find_drifts(products, total, repeats, times)[0], self._antennas)
        offset = at.offset + drift[:, 0] * form.fft_len / (2 * np.pi * form.period)
        return at._replace(offset=offset), grid * phasors(-drift * times)[..., None]

    def _channel(self, words: Array) -> tuple[Array, Array, Array, Array]:
        """Return the channel, the noise, the share of the words left unexplained, and its chance in noise."""
        powers = energy(words) * self._watched
        matched, total = self._smoother.matched(words), powers.sum(axis=(1, 2))
        scatter = np.abs(total - energy(matched).sum(axis=1)) / self._repeats
        channel, fitted = self._smoother.channel(matched, scatter + _MODEL_ERROR)
        left = np.sum(energy(words - channel[:, None] * self._form.words) * self._watched, axis=(1, 2))
        misfit, freedom = np.minimum(left / total, 1), np.maximum(self._cells - fitted, 1)
        noise_var = np.maximum(left / freedom, LEAST_NOISE)
        # A tone is a few strong cells, which fit by chance more often than many. Noise has a kurtosis of 2.
        share = np.minimum(2 * total**2 / (self._cells * np.sum(powers**2, axis=(1, 2))), 1)
        return channel * self._form.used, noise_var, misfit, betainc(share * freedom, share * fitted, misfit)
