# SPDX-License-Identifier: GPL-3.0-or-later
"""An endless stream: one symbol out for each symbol period in, training included."""

from __future__ import annotations

import itertools
from collections import deque
from typing import Any

import numpy as np

from ...estimation.screening import Fault
from ...kernels.messages import Array
from .acquisition import acquire, assume, extent
from .framing import HISTORY, Receiver
from .levels import reconsidered
from .request import Request, placed
from .segment import Segment, Symbols
from .settings import MAX_TAPS, Settings, sequence
from .state import State
from .tracker import advance


def length_of(n_taps: int, taps: Any) -> int:
    """Return `n_taps`, or in place of 0 the length of the taps."""
    length = n_taps or len(sequence("taps", taps, MAX_TAPS))
    if not length:
        raise ValueError("give n_taps, the length of the channel, or taps to start from")
    return length


def checked_taps(settings: Settings, taps: Any) -> Array:
    """Return a user's starting taps, which may be empty, or raise a ValueError."""
    taps = sequence("taps", taps, MAX_TAPS)
    if len(taps) > settings.n_taps:
        raise ValueError(f"{len(taps)} taps were given, but n_taps is {settings.n_taps}")
    if not len(taps) and not len(settings.training):
        raise ValueError("give taps to start from, or a training_sequence to learn them from")
    return taps


class StreamReceiver(Receiver):
    """Symbol k is the one whose response begins at sample k * sps, or one later, less the precursors."""

    def __init__(self, settings: Settings, taps: Any = None) -> None:
        super().__init__(settings)
        self.position = 0
        self._marks: deque[int] = deque()
        self._given: deque[tuple[int, Array]] = deque()
        self.restart(taps)
        self._state: State | None = None
        self._origin = 0
        self._training_at = -len(settings.training)
        self._faults: dict[str, int] = {}

    def restart(self, taps: Any) -> None:
        """Go on from these taps, if there are any, at the next sample that is pushed."""
        taps, position = checked_taps(self.settings, taps), self.buffer.end // self.settings.sps
        if len(taps):
            if self._given and self._given[-1][0] == position:
                self._given.pop()
            self._given.append((position, taps))

    def oldest(self) -> int:
        return self.position * self.settings.sps

    def _mark(self, mark: int) -> None:
        self._marks.append(mark)

    def pull(self) -> Segment | None:
        settings, marks, segment, strange = self.settings, self._marks, None, False
        self.buffer.drop_before(self.oldest() - HISTORY)
        while segment is None:
            left = self.buffer.end // settings.sps - self.position
            if left <= 0:
                return None
            if self._given and self._given[0][0] == self.position:
                self._state = assume(settings, self._given.popleft()[1])
                self._origin = self.oldest() - settings.n_precursors
            if self._given:
                left = min(left, self._given[0][0] - self.position)
            if marks and self._ahead(marks[0]) == 0 and (self._state is None or strange):
                if not self._arrived(extent(settings) - settings.margin):
                    return None
                self._acquire(marks.popleft())
                strange = False
            elif self._state is None:
                count = min(left, self._ahead(marks[0]) if marks else left, settings.longest)
                segment = Segment(Symbols.erased(settings, count))
            elif self._arrived(count := min(int(self._state.length[0]), settings.longest)):
                segment = self._track(self._state, min(count, left))
                strange = segment is None
            else:
                return None
        segment.faults.pop("truncated", None)  # Every stream ends somewhere.
        segment.faults, self._faults = self._faults | segment.faults, {}
        segment.start, segment.origin = self.position, self.oldest()
        self.position += len(segment)
        self._origin += len(segment) * settings.sps
        while marks and self._ahead(marks[0]) < 0:
            self._training_at = marks.popleft() // settings.sps
        return segment

    def _ahead(self, mark: int) -> int:
        return mark // self.settings.sps - self.position

    def _arrived(self, count: int) -> bool:
        return self.buffer.reaches((self.position + count + self.settings.margin) * self.settings.sps + 1)

    def _acquire(self, mark: int) -> None:
        """Start afresh from the training that begins here, if it is there."""
        origin = mark - self.settings.n_precursors
        state, faults = acquire(self.settings, self.buffer, np.array([origin]))
        if faults[0]:
            self._faults = {Fault(faults[0]).name.lower(): 0}
            if self._state is not None and self._state.doubtful[0]:  # Nothing vouches for the old phase.
                self._state = self._state._replace(carrier=self._state.carrier._replace(slip=np.ones(1)))
        else:
            self._state, self._origin, self._training_at = state, origin, self.position

    def _track(self, state: State, count: int) -> Segment | None:
        """Run a window, unless it begins with training that does not fit the tracked channel."""
        length = count + self.settings.overlap
        marks = list(itertools.takewhile(lambda ahead: ahead < length, map(self._ahead, self._marks)))
        known = placed(length, self.settings.training, [self._training_at - self.position, *marks])
        inside = tuple(ahead for ahead in marks if ahead < count)
        request = Request(self.settings, self.buffer, np.array([self._origin]), count, known, marks=inside)
        for segment, forecast in advance(request, reconsidered(request, state)).values():
            self._state = forecast()
            return segment
        return None
