# SPDX-License-Identifier: GPL-3.0-or-later
"""An endless stream: one symbol out for each symbol period in, training included."""

from __future__ import annotations

import itertools
from collections import deque
from typing import Any

from ...kernels.messages import Array
from .acquisition import acquire, assume, extent
from .framing import HISTORY, Receiver, place, unknown
from .link import MAX_TAPS, Link, sequence
from .segment import Segment
from .tracker import Tracker


def length_of(n_taps: int, taps: Any) -> int:
    """Return `n_taps`, or in place of 0 the length of the taps."""
    length = n_taps or len(sequence("taps", taps, MAX_TAPS))
    if not length:
        raise ValueError("give n_taps, the length of the channel, or taps to start from")
    return length


def checked_taps(link: Link, taps: Any) -> Array:
    """Return a user's starting taps, which may be empty, or raise a ValueError."""
    taps = sequence("taps", taps, MAX_TAPS)
    if len(taps) > link.n_taps:
        raise ValueError(f"{len(taps)} taps were given, but n_taps is {link.n_taps}")
    if not len(taps) and not len(link.training):
        raise ValueError("give taps to start from, or a training_sequence to learn them from")
    return taps


class StreamReceiver(Receiver):
    """Symbol k is the one whose response begins at sample k * sps, or one later, less the precursors."""

    def __init__(self, link: Link, taps: Any = None) -> None:
        super().__init__(link)
        self.position = 0
        self._given: deque[tuple[int, Array]] = deque()
        self.restart(taps)
        self._tracker: Tracker | None = None
        self._training_at: int | None = None
        self._faults: dict[str, int] = {}

    def restart(self, taps: Any) -> None:
        """Go on from these taps, if there are any, at the next sample that is pushed."""
        taps, position = checked_taps(self.link, taps), self.buffer.end // self.link.sps
        if len(taps):
            if self._given and self._given[-1][0] == position:
                self._given.pop()
            self._given.append((position, taps))

    def oldest(self) -> int:
        return self.position * self.link.sps

    def pull(self) -> Segment | None:
        link, buffer, marks = self.link, self.buffer, self._marks
        buffer.drop_before(self.oldest() - HISTORY)
        left = buffer.end // link.sps - self.position
        if left <= 0:
            return None
        if self._given and self._given[0][0] == self.position:
            if not self._arrived(link.shortest):
                return None
            origin = self.position * link.sps - link.n_precursors
            start = assume(link, self._given.popleft()[1], buffer, origin)
            self._tracker = Tracker(link, start, origin)
        if marks and marks[0] // link.sps == self.position:
            if not self._arrived(extent(link) - link.margin):
                return None
            self._train(marks.popleft())

        if self._given:
            left = min(left, self._given[0][0] - self.position)
        if self._tracker is None:
            segment = Segment(
                link, min(left, marks[0] // link.sps - self.position if marks else left, link.longest)
            )
        elif self._arrived(self._tracker.wanted()):
            segment = self._track(self._tracker, min(self._tracker.wanted(), left))
        else:
            return None
        segment.faults.pop("truncated", None)  # Every stream ends somewhere.
        segment.start, segment.faults, self._faults = self.position, {**self._faults, **segment.faults}, {}
        segment.origin = self.oldest()
        self.position += len(segment)
        while marks and marks[0] // link.sps < self.position:
            self._training_at = marks.popleft() // link.sps
        return segment

    def _arrived(self, count: int) -> bool:
        return self.buffer.reaches((self.position + count + self.link.margin) * self.link.sps + 1)

    def _train(self, mark: int) -> None:
        """Keep the tracked channel if it fits the training that begins here. Else start afresh."""
        if self._tracker is None or not self._tracker.recognises(self.buffer, 0):
            origin = mark - self.link.n_precursors
            acquired, screened = acquire(self.link, self.buffer, origin)
            if acquired is None:
                self._faults = dict.fromkeys(screened.faults or ["no_training"], 0)
                return
            self._tracker = Tracker(self.link, acquired, origin)
        self._training_at = self.position

    def _track(self, tracker: Tracker, count: int) -> Segment:
        """Run a window, which ends early at training that does not fit."""
        link = self.link
        known = unknown(count + link.overlap)
        if self._training_at is not None:
            place(known, link.training, self._training_at - self.position)
        aheads = (mark // link.sps - self.position for mark in self._marks)
        for ahead in itertools.takewhile(lambda ahead: ahead < len(known), aheads):
            if not tracker.recognises(self.buffer, ahead):
                count = min(count, ahead)
                break
            place(known, link.training, ahead)
        return tracker.advance(self.buffer, known[: count + link.overlap])
