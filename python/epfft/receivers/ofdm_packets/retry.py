# SPDX-License-Identifier: GPL-3.0-or-later
"""Further tries at payloads that failed their CRC.

First the pilots and the decisions refine the phase, the DC offset and a constant channel. A packet that still
fails goes to the full estimator, if that can save it.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import fft
from scipy.special import erfc

from ...core.ep import Tuning
from ...kernels.messages import Array, energy
from ...model.antennas import for_each, over_antennas
from ...model.constellation import Constellation
from ..ofdm.acquisition import ENOUGH_REPEATS, guess_noise
from ..ofdm.antennas import estimate_jointly
from ..ofdm.band import Band
from ..ofdm.estimator import Estimator
from ..ofdm.frames import Grids
from ..ofdm.taps import interpolate
from .combiner import Combiner
from .dc import DcTerms
from .decoder import Decoded, Payloads, residual_noise
from .drift import follow_dc
from .format import PacketFormat
from .phases import common_turns, first_turns
from .timing import delay_span

_FEW_ERRORS = 2.5
"""Symbol errors to expect in a packet. With more, a slightly better channel saves fewer than one in ten."""
_MANY_ERRORS = 5.0
"""The same of differential decisions, which make about twice as many."""
_POOR_FIT = 1.8
"""The packet's noise over that of its sync words, which measure it to a quarter. More is fading."""
_REJECTED, _WRONG_SHARE = 1.5, 0.1
"""A combiner with such a merit rejects an interferer. The estimator's null is deeper, and can save a packet
with up to that share of errors."""
_LEAST_NOISE = 1e-7
"""Of the strongest path: the rounding of single precision."""
_SILENCE = 1e-12
"""The noise of samples that are all 0, in the unit of a cell."""
_OVERSAMPLING, _FEWEST_DELAYS = 2, 64
"""A narrow band is estimated as part of an FFT so many times as wide, whose whole delays stand in for all of
the real one's. It has enough of them to show a noise floor."""
_DC_ROUNDS = 2
"""Of the common phase and a drifting DC offset, each of which disturbs the other's estimate."""
_DECISION_ROUNDS = 2
"""Of decisions, and the phase and the DC offset that they show. Further ones hardly change a decision."""
_TINY = np.finfo(float).tiny


class Retrier:
    """The estimators for one format."""

    def __init__(self, form: PacketFormat, antennas: int) -> None:
        self._form, self._antennas = form, antennas
        self._size = size = min(
            max(fft.next_fast_len(_OVERSAMPLING * form.width), _FEWEST_DELAYS), form.fft_len
        )
        first = min(max(form.band.start - (form.fft_len - size) // 2, 0), size - form.width)
        self._inside = slice(first, first + form.width)
        middle, reach = (delay * size / form.fft_len for delay in delay_span(form))
        self._window = np.abs((np.arange(size) - middle + size / 2) % size - size / 2) < max(reach, 1)
        self._band = Band(self._widened(form.used))
        self._constellation = Constellation.of(form.payload_points)
        # Free delays would save no more packets, and take ten times as long on a fast channel.
        estimator = partial(Estimator, size, self._constellation, delays=np.flatnonzero(self._window))
        self._thorough, self._brief = estimator(), estimator(tuning=Tuning(iterations=2))

    def without_drift(
        self, layout: Payloads, grid: Array, dc: DcTerms, channel: Array, noise_var: Array
    ) -> Array:
        """Return the grids without a DC offset that drifts. `channel` and `noise_var` are the preamble's."""
        cleaned = grid
        for _ in range(_DC_ROUNDS):
            turns = first_turns(layout, cleaned, channel, noise_var[:, None])
            cleaned = dc.removed(grid, follow_dc(self._form, layout, dc, grid, channel, turns, noise_var))
        return cleaned

    def decode(self, layout: Payloads, grid: Array, dc: DcTerms) -> Decoded:
        """Decode the grids [B * A, T, n]."""
        lead, data_mask, antennas = self._form.lead, layout.data_mask, self._antennas
        each, known = partial(for_each, antennas=antennas), layout.known[:, :lead]
        # First the known cells show the channel and the phases. Then the decisions join them.
        channel, noise_var = self._channel(grid[:, :lead], each(known))
        joint = Combiner(antennas, channel, noise_var[:, 0], grid[:, :lead], known, self._form.used)
        turns = first_turns(layout, joint(grid), joint.channel, joint.noise_var[:, None])
        for _ in range(_DECISION_ROUNDS):
            cells = joint(grid)
            sent = layout.sent(layout.decide(layout.matched(cells * turns.conj(), joint.channel)))
            turns = common_turns(cells, sent, joint.channel, joint.noise_var[:, None])
            near, noise = dc.near(each(sent)) * each(turns), noise_var[..., None]
            # The channel is from a few cells, and about as uncertain as one.
            weights = dc.fit(dc.near(grid) - dc.near(channel[:, None]) * near, noise, near * np.sqrt(noise))
            grid = dc.removed(grid, weights)
        steady = grid * each(turns).conj()
        channel, misfit = self._channel(steady, each(sent))
        joint = Combiner(antennas, channel, misfit[:, 0], steady, sent, sent != 0)
        indices = layout.decide(layout.matched(joint(steady), joint.channel))
        payloads, noise = layout.checked(indices), residual_noise(steady, each(layout.sent(indices)))

        # Where a constant channel fits and still leaves many errors, no estimate can help.
        margins = (
            energy(joint.channel).take(layout.columns, axis=1) * self._constellation.least_distance**2 / 4
        )
        errors = np.sum(erfc(np.sqrt(margins / joint.noise_var[:, None])) * layout.filled, axis=1)
        failed = np.array([payload is None for payload in payloads])
        moving = failed & over_antennas((misfit > _POOR_FIT * noise_var)[:, 0], antennas, np.any)
        marginal = failed & ~moving & (errors < _FEW_ERRORS)
        if moving.any():
            moving[moving] = ~self._garbled(joint(grid)[moving], data_mask[moving])
        moving |= failed & (joint.merit > _REJECTED) & (errors < _WRONG_SHARE * layout.filled.sum(axis=1))
        for estimator, chosen in (self._brief, marginal & ~moving), (self._thorough, moving):
            if chosen.any():
                parts = grid.reshape(-1, antennas, *grid.shape[1:]), layout.known, data_mask
                estimates = estimate_jointly(estimator, Grids(*(self._widened(x[chosen]) for x in parts)))
                indices[chosen] = layout.gather(estimates.indices()[..., self._inside])
                noise[each(chosen)] = estimates.noise_var().ravel()
        return Decoded(layout.checked(indices), noise, joint.merit)

    def _widened(self, cells: Array) -> Array:
        wide = np.zeros((*cells.shape[:-1], self._size), cells.dtype)
        wide[..., self._inside] = cells
        return wide

    def _channel(self, grid: Array, sent: Array) -> tuple[Array, Array]:
        """Return a constant channel [B, n] and a noise variance [B, 1], from the cells known in `sent`."""
        cells = grid * sent.conj(), energy(sent)
        matched, sent_energy = (self._widened(part.sum(axis=1))[:, self._band.columns] for part in cells)
        spectrum = self._band.delay_spectrum(matched, sent_energy)
        repeats = np.count_nonzero(cells[1], axis=(1, 2)) - np.count_nonzero(sent_energy, axis=1)
        left = np.sum(energy(grid) * (sent != 0), axis=(1, 2)) - np.sum(
            energy(matched) / (sent_energy + _TINY), axis=1
        )
        scatter = np.where(repeats >= ENOUGH_REPEATS, left / np.maximum(repeats, 1), np.inf)
        noise_var, _ = guess_noise(spectrum, scatter)
        noise_var = np.maximum(noise_var, _LEAST_NOISE * spectrum.max(axis=1) + _SILENCE)[:, None]
        profile = np.maximum(spectrum, noise_var) * self._window
        channel = interpolate(self._band, matched, sent_energy, profile, noise_var)
        return channel[:, self._inside] * self._form.used, noise_var

    def _garbled(self, grid: Array, data_mask: Array) -> Array:
        """Tell which packets no moving channel explains, as after a collision or a loss of samples.

        The full estimator would spend tens of milliseconds on them. On any channel that it can follow, a PSK
        cell is close to the one before it, turned by a whole step.
        """
        step = 2 * np.pi / len(self._form.payload_points)
        now, before, both = grid[:, 1:], grid[:, :-1], data_mask[:, 1:] & data_mask[:, :-1]
        overlap = both * now * before.conj()
        overlap *= np.exp(-1j * step * np.round(np.angle(overlap) / step))
        power = both * (energy(now) + energy(before)) / 2
        noise_var = (power.sum(axis=2) - np.abs(overlap.sum(axis=2))) / np.maximum(both.sum(axis=2), 1)
        margin = power * np.sin(step / 2) ** 2 / np.maximum(noise_var[..., None], _TINY)
        errors = both * erfc(np.sqrt(margin))
        return np.sum(errors, axis=(1, 2)) > _MANY_ERRORS
