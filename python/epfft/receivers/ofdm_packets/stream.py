# SPDX-License-Identifier: GPL-3.0-or-later
"""The part of an endless stream that may still be needed, and screened copies of the packets in it."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...estimation.screening import HUGE, screen, unusable
from ...kernels.messages import Array, energy
from .format import PacketFormat

_ECHO_GAIN = 2.0
"""How much higher a channel may make a symbol's peak, over what it does to the sync word."""


def _loudest(form: PacketFormat) -> float:
    """Return the amplitude above which a sample is huge, in RMS amplitudes of the first sync word.

    Unscrambled data can put a whole symbol into one sample, and that is no fault.
    """
    points = np.abs(np.concatenate([form.header_points, form.payload_points])).max()
    sizes = np.abs(form.pilots(form.lead + 1)).max(axis=0) + points * form.data_carriers
    typical = max(energy(form.words).sum(axis=1).max(), points**2 * form.data_carriers.sum()) ** 0.5
    return float(max(HUGE * typical, _ECHO_GAIN * sizes.sum()) / np.linalg.norm(form.words[0]))


class Stream:
    """Samples `oldest` to `received`. It begins with `silence` zeros before sample 0."""

    def __init__(self, form: PacketFormat, silence: int, antennas: int = 1) -> None:
        self.oldest = self._base = -silence
        self.received, self._loudest = 0, _loudest(form)
        self._store = np.zeros((antennas, silence), np.complex64)

    def append(self, samples: Array) -> None:
        """Take the next samples [A, n]. The store has as much room again, so that each is seldom moved."""
        count, room = samples.shape[1], self._store.shape[1]
        if self.received + count > self._base + room:
            held = self.between(self.oldest, self.received)
            needed = held.shape[1] + count
            if not 2 * needed <= room <= 8 * needed:
                self._store = np.empty((len(held), 3 * needed), np.complex64)
            self._store[:, : held.shape[1]], self._base = held, self.oldest
        self.between(self.received, self.received + count)[:] = samples
        self.received += count

    def between(self, start: int, stop: int) -> Array:
        """Return a view of some samples."""
        return self._store[:, start - self._base : stop - self._base]

    def screened(self, starts: Array, length: int, mean: Array, power: Array) -> tuple[Array, Array]:
        """Return a copy [B * A, length] with each row's `mean` in place of unusable samples, and its Fault.

        `starts` is [B], and `power` is that of the first sync word.
        """
        samples = sliding_window_view(self._store, length, axis=1).swapaxes(0, 1)[starts - self._base]
        samples = np.ascontiguousarray(samples).reshape(-1, length)
        expected = (np.abs(mean) + np.sqrt(power) * self._loudest / HUGE) ** 2
        faults = screen(samples, expected)
        if len(rows := np.flatnonzero(faults)):
            samples[rows] = np.where(unusable(samples[rows], expected[rows]), mean[rows, None], samples[rows])
        return samples, faults
