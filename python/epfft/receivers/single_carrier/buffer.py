# SPDX-License-Identifier: GPL-3.0-or-later
"""Holds the recent part of a stream."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...kernels.messages import Array


class SampleBuffer:
    """Samples by their position in the stream, from `first` to before `end`."""

    def __init__(self, first: int = 0) -> None:
        self._held = np.zeros(0, np.complex64)
        self.first = self.end = first
        self.ended = False

    def push(self, samples: Array) -> None:
        """Append a copy of the samples."""
        self._held = np.concatenate([self._held, samples])
        self.end += len(samples)

    def reaches(self, position: int) -> bool:
        """Tell whether all that will ever come before this position has come."""
        return self.ended or position <= self.end

    def drop_before(self, position: int) -> None:
        """Forget older samples."""
        count = min(max(position, self.first), self.end) - self.first
        self._held, self.first = self._held[count:], self.first + count

    def read(self, start: int, count: int, end: float = np.inf) -> Array:
        """Return so many samples. Those outside the stream, and those from `end` on, are 0."""
        out = np.zeros(count, np.complex64)
        low, high = max(start, self.first), int(min(start + count, self.end, end))
        if low < high:
            out[low - start : high - start] = self._held[low - self.first : high - self.first]
        return out

    def take(self, starts: Sequence[int] | Array, periods: int, sps: int) -> Array:
        """Return the samples [B, sps, periods] from each start on."""
        out = np.array([self.read(start, periods * sps) for start in starts])
        return np.ascontiguousarray(out.reshape(len(out), periods, sps).swapaxes(1, 2))
