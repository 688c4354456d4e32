# SPDX-License-Identifier: GPL-3.0-or-later
"""What the burst and the stream receiver share: samples and training marks go in, segments come out.

A step begins only when all the samples that it may look at have come, so the output does not depend on
how the input is cut.
"""

from __future__ import annotations

import abc
from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from ...kernels.messages import Array
from .link import MAX_TAPS, Link
from .samples import SampleBuffer
from .segment import Segment

HISTORY = 3 * MAX_TAPS
"""Samples kept before a mark: its precursors, and what tells whether another signal came just before."""


class Receiver(abc.ABC):
    """Call `push` and `finish`, and after each of them `pull` until it returns None."""

    def __init__(self, link: Link) -> None:
        self.link = link
        self.buffer = SampleBuffer()
        self.marked = False
        self._marks: deque[int] = deque()
        self._free_from = 0

    def push(self, samples: Array, marks: Iterable[int] = ()) -> None:
        """Add samples, and in rising order the stream positions where training begins among or after them.

        A mark within `n_taps` samples of the one before is an echo of it, and is dropped.
        """
        self.buffer.push(samples)
        for mark in marks:
            if mark >= self._free_from and len(self.link.training):
                self._mark(mark)
                self._free_from, self.marked = mark + max(self.link.n_taps, self.link.sps), True

    def _mark(self, mark: int) -> None:
        self._marks.append(mark)

    def finish(self) -> None:
        """Say that no more samples will come."""
        self.buffer.ended = True

    def drain(self) -> Iterator[Segment]:
        """Yield every segment that is ready."""
        while (segment := self.pull()) is not None:
            yield segment

    @abc.abstractmethod
    def oldest(self) -> int:
        """Return the first sample that a later segment may stand for."""

    @abc.abstractmethod
    def pull(self) -> Segment | None:
        """Return the next segment, or None if that takes more samples."""


def place(known: Array, training: Array, at: int) -> None:
    """Write what falls in `known` of training that begins at this index, which may be negative."""
    part = training[max(0, -at) : max(0, len(known) - at)]
    known[max(0, at) : max(0, at) + len(part)] = part


def unknown(count: int) -> Array:
    """Return symbols of which none is known."""
    return np.full(count, np.nan, np.complex64)
