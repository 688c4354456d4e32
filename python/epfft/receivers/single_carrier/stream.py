# SPDX-License-Identifier: GPL-3.0-or-later
"""An endless stream: one symbol out for each symbol period in, training included."""

from __future__ import annotations

import itertools
import math
from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from ...estimation.screening import QUIET_RUN, Fault
from ...kernels.messages import Array
from ...kernels.tracking import CHUNK
from ...sync.clock import SLIP, delay_of
from .acquisition import acquire, assume, extent
from .antennas import listened
from .blind import BlindSearch, Start
from .fading import FADING_FOR, REACH, STEP, may_be_fading, recalled, shows_motion, through_fade
from .framing import Receiver
from .levels import reconsidered
from .locking import CONVINCING, POINT, SILENT, lock
from .mixing import mixed, unmixed
from .repairing import receive
from .request import Request, placed
from .sampling import Places
from .segment import Segment, Symbols
from .settings import Settings, starting_taps
from .state import State
from .timeline import Timeline
from .timing import CLOCK_OFFSET, LINE_SYMBOLS, first_clock, is_troubled, off_clock

_TRIAL = 256
"""The symbols on which a blind stream compares the channel that it has with one that it has found anew."""
_AS_GOOD = 2 / 3
"""It keeps its own with this share of the other's evidence: that was fitted here, and may be turned."""


def checked_taps(settings: Settings, taps: Any) -> Array:
    """Return a user's starting taps [A, n], which may be empty, or raise a ValueError."""
    taps = starting_taps(taps, settings.most_taps, settings.antennas)
    if taps.shape[1] > settings.n_taps:
        raise ValueError(f"{taps.shape[1]} taps were given, but n_taps is {settings.n_taps}")
    return taps


class StreamReceiver(Receiver):
    """Starts from training, from `taps`, or with neither blind. `Timeline` says which symbol is which."""

    def __init__(self, settings: Settings, taps: Any = None) -> None:
        super().__init__(settings)
        self._line = Timeline(settings)
        self._marks: deque[int] = deque()
        self._given: deque[tuple[int, Array]] = deque()
        self.restart(taps)
        self._search = None if self._given or len(settings.training) else BlindSearch(settings, self.buffer)
        self._state: State | None = None
        self._origin = self._passed = self._awaited = 0.0
        self._training_at = -len(settings.training)
        self._faults: dict[str, int] = {}
        self._recent = Symbols.erased(settings, 0)
        self._fading_until = 0
        self._found: Start | None = None
        self._search_at: float = 0
        self._searched, self._clock_tested = -LINE_SYMBOLS, -math.inf

    def restart(self, taps: Any) -> None:
        """Go on from these taps, if there are any, at the next sample that is pushed."""
        if (taps := checked_taps(self.settings, taps)).size:
            self._given.append((self.buffer.end, taps))
            self.marked |= not len(self.settings.training)

    def oldest(self) -> int:
        return math.floor(self._passed)

    def _mark(self, mark: int) -> None:
        self._marks.append(mark)

    def pull(self) -> Segment | None:
        settings, line, marks, segment, strange = self.settings, self._line, self._marks, None, False
        self.buffer.drop_before(self.oldest() - settings.history)
        while segment is None:
            if line.left(self.buffer.end) <= 0:
                return None
            if (left := self._left()) == 0:
                if not self._arrived(self._clock_symbols):
                    return None
                self._assume(*self._given.popleft())
            elif marks and line.ahead(marks[0]) == 0 and (self._state is None or strange):
                if not self._arrived(max(extent(settings) - settings.margin, self._clock_symbols)):
                    return None
                self._acquire(marks.popleft())
                strange = False
            elif self._search and line.position >= self._search_at:
                if not self._arrived(max(self._search.needed, _TRIAL + QUIET_RUN)):
                    return None
                self._look(self._search)
            elif self._found and line.ahead(self._found.instant) == 0:
                self._start(*self._found[:3])
            elif self._state is None:
                events = [*itertools.islice(marks, 1), *([self._found.instant] if self._found else [])]
                until = self._search_at - line.position if self._search else left
                count = int(min(left, until, settings.longest, *map(line.ahead, events)))
                segment = Segment(Symbols.erased(settings, count))
            elif self._arrived(min(max(count := int(self._state.length[0]), REACH), settings.longest)):
                segment = self._track(self._state, min(count, settings.longest, left))
                strange = segment is None
            else:
                return None
        return self._placed(segment)

    def _placed(self, segment: Segment) -> Segment:
        """Say where a segment lies, and move on past it."""
        line, marks = self._line, self._marks
        segment.faults.pop("truncated", None)  # Every stream ends somewhere.
        segment.faults, self._faults = self._faults | segment.faults, {}
        segment.start, segment.origin, segment.period = line.position, line.time, line.period
        segment.lead = line.time - self._passed
        while marks and line.ahead(marks[0]) < len(segment):
            self._training_at = line.position + line.ahead(marks.popleft())
        self._origin += len(segment) * line.period
        line.position += len(segment)
        self._passed = line.time
        if self._state is not None:
            line.follow(self._state.clock)
        return segment

    @property
    def _clock_symbols(self) -> int:
        """The symbols in which the clock's line is looked for, at a start."""
        return min(LINE_SYMBOLS, self.settings.longest) * bool(self.settings.max_clock_offset)

    def _arrived(self, count: int) -> bool:
        end = self._line.time + (count + self.settings.margin) * self._line.period
        if arrived := self.buffer.reaches(math.ceil(end) + 1 + self.settings.lookahead):
            self._awaited = max(self._awaited, end)
        return arrived

    def _start(self, state: State, origin: float, instant: float) -> None:
        """Go on from a new state, whose first symbol is the present one."""
        self._state, self._origin, self._found, self._search_at = state, origin, None, math.inf
        self._recent = Symbols.erased(self.settings, 0)
        self.marked |= not len(self.settings.training)
        self._line.centre(instant, state.clock)
        self._test_clock(self._faults)

    def _assume(self, sample: int, taps: Array) -> None:
        settings = self.settings
        instant = (sample + 0.5) // settings.sps * settings.sps
        places = Places.at([instant - settings.lead])
        state = assume(settings, taps, *first_clock(settings, self.buffer, places, self._clock_symbols))
        self._start(state, places.origins[0], instant)

    def _acquire(self, mark: int) -> None:
        """Start afresh from the training that begins here, if it is there."""
        settings, old, places = self.settings, self._state, Places.at([mark - self.settings.lead])
        # The next frame may be another sender's.
        count = min([self._clock_symbols, *map(self._line.ahead, itertools.islice(self._marks, 1))])
        offsets, var = first_clock(settings, self.buffer, places, max(count, len(settings.opening)))
        unbroken = old is not None and old.history.weights.size and old.history.symbols[0, -CHUNK:].all()
        if old is not None and unbroken and old.clock.var[0] < var[0]:
            offsets, var = old.clock.offset, old.clock.var + (old.clock.offset - offsets) ** 2 / 4
        state, faults = acquire(settings, self.buffer, places._replace(offsets=offsets), var)
        if faults[0]:
            self._faults |= {Fault(faults[0]).name.lower(): 0}
            self._test_clock(self._faults)
            if old is not None and old.doubtful[0]:  # Nothing vouches for the old phase.
                self._state = old._replace(carrier=old.carrier._replace(slip=np.ones(1)))
            return
        if old is not None and unbroken:
            # The signal has gone on without a pause, so the count of its symbols should have too.
            delay = delay_of(
                settings.by_antenna(state.channel.taps),
                settings.by_antenna(mixed(state.mixing, unmixed(old.mixing, old.channel.taps))),
            )
            if delay is not None:
                moved = delay + (places.origins[0] - self._origin) / self._line.period
                self._faults |= {CLOCK_OFFSET: 0} if abs(moved) > SLIP else {}
                state = state._replace(clock=state.clock._replace(excess=old.clock.excess))
        self._start(state, places.origins[0], mark)
        self._training_at = self._line.position

    def _look(self, search: BlindSearch) -> None:
        """Search blind, and keep the present channel only if it serves as well as what is found."""
        line, found = self._line, search.find(self._line.time)
        self._searched = line.position
        if self._state is not None:
            evidence, labels = self._trial(self._state, self._origin)
            here = found is not None and line.ahead(found.instant) < QUIET_RUN
            rival = self._trial(found.state, found.origin)[0] if found and here else 0
            fitting = np.flatnonzero(labels == POINT)
            if len(fitting) and evidence > max(_AS_GOOD * rival, CONVINCING):
                if labels[-1] != POINT:  # It is about to end.
                    self._state = self._state._replace(length=fitting[-1:] + 1)
                self._search_at = math.inf
                return
            cause = Fault.SILENT if np.mean(labels == SILENT) > 0.5 else Fault.POOR_FIT
            self._state, self._faults = None, self._faults | {cause.name.lower(): 0}
        if found is None:
            self._test_clock(self._faults)
        self._found, self._search_at = found, math.inf if found else line.position + search.passed

    def _trial(self, state: State, origin: float) -> tuple[float, Array]:
        """Return the log evidence for a state in the next symbols that fit it, and the first labels."""
        request = self._request(state, origin, _TRIAL)
        window = lock(request, reconsidered(request, state))
        return float(window.track.scores[0, :_TRIAL].cumsum().max()), window.labels[0, :QUIET_RUN]

    def _request(self, state: State, origin: float, count: int) -> Request:
        """Ask for the next symbols."""
        settings, line, length = self.settings, self._line, count + self.settings.overlap
        marks = list(itertools.takewhile(lambda ahead: ahead < length, map(line.ahead, self._marks)))
        known = placed(length, settings.training, [self._training_at - line.position, *marks])
        places, inside = Places.at([origin], state.clock.steered), tuple(m for m in marks if m < count)
        request = Request(settings, self.buffer, places, count, known, marks=inside)
        # In a blind stream, another burst may follow any pause.
        return replace(request, lasting=QUIET_RUN) if self._search else request

    def _window(self, state: State, count: int) -> tuple[Segment, State] | None:
        """Run a window. If the link is known to fade, one that ends with training is tried as such first."""
        line, fade = self._line, None
        if state.mixing is not None:
            state = listened(self._request(state, self._origin, count), state)
        if line.position < self._fading_until and (length := self._to_training()):
            fade = through_fade(self._request(state, self._origin, length), state, self._recent)
        if not fade:
            request = self._request(state, self._origin, count)
            if not (step := receive(request, state).get(0)):
                return None
            segment, later = step[0], step[1]()
            if may_be_fading(self.settings, segment) and shows_motion(segment, state, later):
                length = self._to_training() or min(STEP, self.settings.longest, self._left())
                fade = through_fade(self._request(state, self._origin, length), state, self._recent, segment)
            if not fade:
                return segment, later
        self._fading_until = line.position + FADING_FOR
        return fade

    def _track(self, state: State, count: int) -> Segment | None:
        """Go on, unless the window begins with training that does not fit the tracked channel."""
        if not (step := self._window(state, count)):
            return None
        settings, (segment, later) = self.settings, step
        troubled, end = is_troubled(settings, segment), self._line.position + len(segment)
        if abs(later.clock.excess[0]) > SLIP:
            segment.faults[CLOCK_OFFSET] = 0
        elif troubled:
            self._test_clock(segment.faults)
        if self._search:
            # No phase was the right one to begin with, so a slip spoils nothing that comes later.
            later = later._replace(carrier=later.carrier._replace(slip=np.zeros(1)))
            if later.doubtful[0] or (troubled and end >= self._searched + LINE_SYMBOLS):
                self._search_at = end
        self._state, self._recent = later, recalled(self._recent, segment)
        return segment

    def _to_training(self) -> int:
        """Return the symbols up to the end of the next training if that is near, and else 0."""
        reach = min(REACH, self.settings.longest, self._left())
        aheads = map(self._line.ahead, itertools.islice(self._marks, 2))
        ends = [ahead + len(self.settings.training) for ahead in aheads if ahead > 0]
        return min((end for end in ends if end <= reach), default=0)

    def _left(self) -> int:
        """Return the symbols before the samples end, or new taps apply."""
        line = self._line
        return min(
            [line.left(self.buffer.end), *(line.ahead(at) for at, _ in itertools.islice(self._given, 1))]
        )

    def _test_clock(self, faults: dict[str, int]) -> None:
        """Add a fault if the next samples, as far as they have been waited for, show a clock that is off."""
        settings, length = self.settings, LINE_SYMBOLS * self.settings.sps
        first = math.floor(min(self._line.time, self._awaited - length))
        if first >= self._clock_tested + length / 4:
            self._clock_tested = first
            if off_clock(settings, self.buffer, Places.at([first]), LINE_SYMBOLS)[0]:
                faults[CLOCK_OFFSET] = 0
