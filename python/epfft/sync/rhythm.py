# SPDX-License-Identifier: GPL-3.0-or-later
"""From sightings of known symbols to frames: a flywheel for those that follow each other without a gap."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice, pairwise, takewhile
from typing import Any, NamedTuple

import numpy as np

from .frame_search import Sighting

_FADE, _MOST_MISSED = 8192, 32
"""The rhythm is held for so many symbols, or frames if that is less: on HF, a fade of three seconds."""
_STRONGER = 2.0
"""A sighting within a frame takes its place if it is so many times as strong, which no sidelobe is."""
_SETTLED, _LATE = 3, 64
"""After so many frames on the beat, one that is up to so many symbols late shows a slip rather than a
pause."""
_SLIP, _ALIKE = 0.75, 0.85
"""A channel that has moved by so many symbols, and correlates so well with what it was, has slipped."""
_MEMORY = 0.85
"""The share of the evidence on the frequency that a frame hands on."""


class Placed(NamedTuple):
    """A frame, or with an array in each field a batch of them.

    Args:
        position: As in its `Sighting`.
        frequency: That of the frames in a row up to here, and `own_frequency` its own.
        before, after: Whether another frame joins it on that side.
        presumed: Whether the one after it is only expected.
        slipped: Whether the one after it shows that samples were lost or repeated.
        sighted: False if it is only known by the rhythm.
    """

    position: Any
    frequency: Any
    own_frequency: Any
    before: Any
    after: Any
    presumed: Any = False
    slipped: Any = False
    sighted: Any = True


class Rhythm:
    """Places frames of `length` symbols, at `branches` samples each, with echoes of up to `spread` symbols.

    Frames in a row share their frequency if their own ones lie within `agreement`.
    """

    def __init__(
        self, length: int, branches: int, spread: int, max_clock_offset: float, agreement: float
    ) -> None:
        self._agreement = agreement
        self._period, self._branches = length * branches, branches
        self._drift = max_clock_offset * self._period
        self._tolerance = min((spread + 1) * branches, self._period / 4)
        self._late = max(min(_LATE * branches, self._period / 4), self._tolerance) + self._drift
        self._most_steps = 1 + min(max(_FADE // length, 1), _MOST_MISSED)
        self._waiting: deque[Sighting] = deque()
        self._last: Placed | None = None
        self._row: deque[Sighting] = deque(maxlen=_SETTLED)
        self._weight = 0.0

    def place(self, sightings: Iterable[Sighting], searched: float) -> Iterator[Placed]:
        """Take all further sightings before the sample `searched`, and yield the frames that are decided."""
        waiting = self._waiting
        waiting.extend(sightings)
        while waiting and (horizon := waiting[0].position + self._period + self._late) < searched:
            own, steps = waiting[0], self._steps(waiting[0])
            later = list(takewhile(lambda other: other.position <= horizon, islice(waiting, 1, None)))
            inside = [other for other in later if self._error(own.position, other, 1) < -1]
            waiting.popleft()
            if steps or all(other.strength < _STRONGER * own.strength for other in inside):
                yield from self._accept(own, steps, inside, later[len(inside) :])
        if self._last and min([searched, *(own.position for own in islice(waiting, 1))]) > self._given_up():
            self._last = None

    def oldest(self) -> float:
        """Return the first position that a frame may still get from the sightings so far."""
        return self._last.position if self._last else self._waiting[0].position if self._waiting else math.inf

    def _given_up(self) -> float:
        assert self._last is not None
        return self._last.position + ((self._most_steps if self._last.after else 0) + 0.5) * self._period

    def _error(self, position: int, later: Sighting, steps: int) -> float:
        """Return how far a sighting is from the beat so many frames on, over what echoes and clock allow."""
        return (later.position - position - steps * self._period) / (self._tolerance + steps * self._drift)

    def _steps(self, own: Sighting) -> int:
        """Return how many frames after the last one a sighting comes, or 0 if it does not continue that."""
        if self._last is None or not self._last.after:
            return 0
        steps = round((own.position - self._last.position) / self._period)
        return (
            steps
            if steps <= self._most_steps and abs(self._error(self._last.position, own, steps)) <= 1
            else 0
        )

    def _accept(
        self, own: Sighting, steps: int, inside: list[Sighting], later: list[Sighting]
    ) -> Iterator[Placed]:
        last = self._last
        if steps != 1:
            self._row.clear()
        self._row.append(own)
        self._weight = self._weight * _MEMORY * bool(steps) + own.strength
        frequency = own.frequency
        if last and steps:
            if abs(change := own.frequency - last.frequency) < self._agreement:
                frequency = last.frequency + change * own.strength / self._weight
            for step in range(1, steps):
                position = round(last.position + (own.position - last.position) * step / steps)
                yield Placed(position, frequency, frequency, True, True, sighted=False)

        on_beat = [other for other in later if self._error(own.position, other, 1) <= 1]
        # Lost samples bring the next frame early, into this one.
        early = [
            other for other in inside if steps and not on_beat and _STRONGER * other.strength > own.strength
        ]
        moved = self._has_moved(own, on_beat[0]) if on_beat else bool(later)
        slipped = bool(early) or (moved and self._is_settled(coherent=bool(on_beat)))
        for _ in inside:
            self._waiting.popleft()
        if early:
            self._waiting.appendleft(max(early, key=lambda other: other.strength))
        after = not (slipped or moved) and bool(on_beat or steps)
        self._last = Placed(
            own.position, frequency, own.frequency, bool(steps), after, after and not on_beat, slipped
        )
        yield self._last

    def _has_moved(self, own: Sighting, later: Sighting) -> bool:
        """Tell whether the next frame has the same channel at another delay, and not just another peak."""
        lag = later.position - own.position - self._period
        if abs(lag) < _SLIP * self._branches + self._drift:
            return False
        return _likeness(own, later, 0) > max(_ALIKE, _likeness(own, later, lag))

    def _is_settled(self, coherent: bool) -> bool:
        """Tell whether enough frames came on the beat. In fast fading, one path may pass for another."""
        alike = (
            _likeness(a, b, b.position - a.position - self._period) > _ALIKE for a, b in pairwise(self._row)
        )
        return len(self._row) == _SETTLED and (not coherent or all(alike))


def _likeness(first: Sighting, second: Sighting, lag: int) -> float:
    """Return the coherence of two responses, whose peaks are taken to be so many samples apart."""
    return float(abs(np.vdot(first.response, np.roll(second.response, lag, axis=-1))))
