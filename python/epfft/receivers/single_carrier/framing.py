# SPDX-License-Identifier: GPL-3.0-or-later
"""What the burst and the stream receiver share: samples and training marks go in, segments come out.

A step begins only when all the samples that it may look at have come, so the output does not depend on
how the input is cut.
"""

from __future__ import annotations

import abc
from collections.abc import Iterable, Iterator

from ...kernels.messages import Array
from .buffer import SampleBuffer
from .segment import Segment
from .settings import Settings


class Receiver(abc.ABC):
    """Call `push` and `finish`, and after each of them `pull` until it returns None.

    Attributes:
        marked: Whether it has had anything to start from: training, or without any, taps or a signal.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.buffer = SampleBuffer(antennas=settings.antennas)
        self.marked = False
        self._free_from = 0.0

    def push(self, samples: Array, marks: Iterable[int] = ()) -> None:
        """Add input samples [A, n], and in rising order the places where training begins in or after them.

        A mark within `n_taps` samples of the one before is an echo of it, and is dropped.
        """
        self.buffer.push(samples)
        for mark in marks:
            if mark >= self._free_from and len(self.settings.training):
                self._mark(mark)
                self._free_from, self.marked = mark + max(self.settings.n_taps, self.settings.sps), True

    @abc.abstractmethod
    def _mark(self, mark: int) -> None:
        """Note that training begins at this sample."""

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
