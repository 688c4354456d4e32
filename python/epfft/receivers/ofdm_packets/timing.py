# SPDX-License-Identifier: GPL-3.0-or-later
"""From a synchroniser's trigger to the whole carrier offset, and the best place for the FFT.

Products of neighbouring cells do not depend on the timing, so one correlation ranks all the offsets. Only
the best few are then searched over the delays. Both steps take N log N.
"""

from __future__ import annotations

import numpy as np
from scipy import fft

from ...kernels.messages import Array, energy
from ...model.antennas import for_each
from .combiner import sync_weights
from .format import PacketFormat
from .symbols import Alignment, Demodulator

_EDGE_PART = 16
"""A symbol's edges are soft over one part in so many of the FFT: so much overlap costs about 1 dB."""
_MOST_SPREAD = 0.75
"""The share of all delays that may hold paths. The empty rest shows the timing and the noise."""
_DOME = 0.05
"""What a delay is worth less at the ends of the prefix: just enough to centre the paths in it."""
_MOST_OFFSETS, _RIVAL = 4, 0.6
"""So many offsets are searched, if they have this share of the best one's correlation. Random words of a
dozen carriers or more have no such sidelobe."""
_TIE_BREAK = 1e-3
"""What an offset of a whole FFT is worth less than none."""


def delay_span(form: PacketFormat) -> tuple[float, float]:
    """Return the delay that the paths are centred on, and how far from it they can lie, in samples."""
    # A first word alone cannot tell delays N / 2 apart.
    distinct = form.fft_len * len(form.words) / 2
    return form.cp_len / 2, min(form.cp_len / 2 + form.fft_len / _EDGE_PART, _MOST_SPREAD * distinct / 2)


class Aligner:
    """Refines triggers by matching the sync words, so that a trigger may be `slack` samples off.

    `ambiguity` is the step between the carrier offsets that a trigger cannot tell apart: about 2.
    """

    def __init__(self, form: PacketFormat, ambiguity: float, antennas: int = 1) -> None:
        self._form, self._ambiguity, size = form, ambiguity, form.fft_len
        self._antennas = antennas
        self.slack = (size - 1) // 4
        self._shifts = np.arange(-self.slack, self.slack + 1)
        first, last = np.flatnonzero(form.sync_words.any(axis=0))[[0, -1]]
        self._columns = np.arange(first, last + 1)
        self._words = form.sync_words[:, self._columns].conj().astype(np.complex64)
        # All that keep the words within the FFT, given that the trigger's own offset is up to 1 either way.
        self._offsets = np.arange(-((first + 1) // 2) * 2, size - last + 1, 2)
        self._prior = 1 - _TIE_BREAK * np.abs(self._offsets) / size
        self.hypotheses = len(self._offsets) * len(self._columns)
        """About how many offsets and delays noise has to choose from."""

        self._spacing = int(np.bincount(np.diff(np.flatnonzero(form.sync_words[0])), minlength=1).argmax())
        self._references = fft.fft(self._products(form.sync_words[None])).conj().astype(np.complex64)
        # The power over the delays has no more detail than twice the band.
        self._delays = min(fft.next_fast_len(2 * len(self._columns)), size)
        middle, reach = delay_span(form)
        distance = np.abs((np.arange(size) - middle + size / 2) % size - size / 2)
        dome = 1 - _DOME * np.minimum(distance / (reach - size / _EDGE_PART + 0.5), 1) ** 2
        worth = dome * np.clip((reach - distance) * _EDGE_PART / size, 0, 1)
        self._worth = fft.rfft(worth)[: self._delays // 2 + 1].conj().astype(np.complex64)

    def align(self, samples: Array, rough: Alignment, misfit: Array) -> Alignment:
        """Add the even part of the carrier offset, and move the FFT clear of echoes.

        All rows of a packet move alike. `misfit` is the power that did not repeat at the trigger, over that
        which did. Where it is small, the trigger lies in the prefix already, more surely than a few carriers
        can show.
        """
        demodulator = Demodulator(self._form, rough)
        windows = demodulator.windows(samples, np.arange(len(self._words)))
        # That takes out any DC offset, and with it no more of the words than one carrier.
        windows -= windows.mean(axis=2, keepdims=True, dtype=complex).astype(np.complex64)
        spectra = demodulator.spectra(windows)
        spectra, misfit = (
            spectra.reshape(-1, self._antennas, *spectra.shape[1:]),
            np.abs(misfit).reshape(-1, self._antennas),
        )
        if self._antennas > 1:
            spectra *= np.sqrt(sync_weights(misfit)).astype(np.float32)[..., None, None]
        rows, offsets = self._likeliest_offsets(spectra)
        leeway = self._form.cp_len / 4 + self._form.fft_len / 2 * np.sqrt(misfit.min(axis=1))
        score, shifts = self._best_shifts(spectra, rows, self._offsets[offsets], leeway[rows])
        order = np.lexsort((-score * self._prior[offsets], rows))
        best = for_each(order[np.searchsorted(rows, np.arange(len(spectra)))], self._antennas)
        whole = self._offsets[offsets[best]] * self._ambiguity / 2
        return rough._replace(start=rough.start + shifts[best], offset=rough.offset + whole)

    def _products(self, spectra: Array) -> Array:
        """Multiply the first word's conjugate by its next cell, and by any second word: [..., words, N]."""
        first = spectra[..., :1, :]
        return (
            np.concatenate([np.roll(first, -self._spacing, axis=-1), spectra[..., 1:, :]], axis=-2)
            * first.conj()
        )

    def _likeliest_offsets(self, spectra: Array) -> tuple[Array, Array]:
        """Return pairs of a row and the index of an offset: at least one for each row, in order."""
        correlation = fft.ifft(fft.fft(self._products(spectra)) * self._references, overwrite_x=True)
        score = np.abs(correlation[..., self._offsets]).sum(axis=(1, 2)) * self._prior
        count = min(_MOST_OFFSETS, len(self._offsets))
        best = np.argpartition(-score, count - 1, axis=1)[:, :count]
        score = np.take_along_axis(score, best, axis=1)
        rows, ranks = np.nonzero(~(score < _RIVAL * score.max(axis=1, keepdims=True)))
        return rows, best[rows, ranks]

    def _best_shifts(self, spectra: Array, rows: Array, offsets: Array, leeway: Array) -> tuple[Array, Array]:
        """Return the most energy that a channel in the prefix gathers from the words, and its shift."""
        columns = (self._columns + offsets[:, None])[:, None, None] % self._form.fft_len
        antennas, words = np.arange(self._antennas)[:, None, None], np.arange(len(self._words))[:, None]
        matched = spectra[rows[:, None, None, None], antennas, words, columns] * self._words
        # The last word has no gaps, if any has none, and so shows each path only once.
        power = energy(fft.ifft(matched[:, :, -1], self._delays)).sum(axis=1)
        gathered = fft.irfft(fft.rfft(power) * self._worth, self._form.fft_len)[:, self._shifts]
        gathered[np.abs(self._shifts) > leeway[:, None]] = 0
        earlier = matched[:, :, :-1]
        agreement = np.abs(np.sum(earlier * matched[:, :, -1:].conj(), axis=(1, 2, 3)))
        score = gathered.max(axis=1) * self._delays + 2 * agreement + energy(earlier).sum(axis=(1, 2, 3))
        return score, self._shifts[gathered.argmax(axis=1)]
