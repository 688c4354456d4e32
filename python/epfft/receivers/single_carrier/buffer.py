# SPDX-License-Identifier: GPL-3.0-or-later
"""Holds the recent part of a stream."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np

from ...kernels.messages import Array


class SampleBuffer:
    """The samples of each antenna by their position in the stream, from `first` to before `end`."""

    def __init__(self, first: int = 0, antennas: int = 1) -> None:
        self._held = np.zeros((antennas, 0), np.complex64)
        self.first = self.end = first
        self.antennas, self.ended = antennas, False

    def push(self, samples: Array) -> None:
        """Append a copy of the samples [A, n]. One antenna needs no axis."""
        self._held = np.concatenate([self._held, np.atleast_2d(samples)], axis=1)
        self.end += samples.shape[-1]

    def of_antenna(self, antenna: int) -> SampleBuffer:
        """Return what one antenna has so far."""
        view = copy.copy(self)
        view._held, view.antennas = self._held[antenna : antenna + 1], 1
        return view

    def reaches(self, position: int) -> bool:
        """Tell whether all that will ever come before this position has come."""
        return self.ended or position <= self.end

    def drop_before(self, position: int) -> None:
        """Forget older samples."""
        count = min(max(position, self.first), self.end) - self.first
        self._held, self.first = self._held[:, count:], self.first + count

    def read(self, start: int, count: int, end: float = np.inf) -> Array:
        """Return so many samples, [A, count]. Those outside the stream, and those from `end` on, are 0."""
        out = np.zeros((self.antennas, count), np.complex64)
        low, high = max(start, self.first), int(min(start + count, self.end, end))
        if low < high:
            out[:, low - start : high - start] = self._held[:, low - self.first : high - self.first]
        return out

    def take(self, starts: Sequence[int] | Array, periods: int, sps: int) -> Array:
        """Return the samples [B A, sps, periods] from each start on."""
        out = np.array([self.read(start, periods * sps) for start in starts])
        return np.ascontiguousarray(out.reshape(-1, periods, sps).swapaxes(1, 2))
