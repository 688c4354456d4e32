# SPDX-License-Identifier: GPL-3.0-or-later
"""Bursts: training, then a payload of a given length. Each is received by itself, and all at once."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass
from itertools import compress, islice

import numpy as np

from ...estimation.screening import Fault
from ...kernels.messages import Array
from ...kernels.tracking import CHUNK
from ...model.checks import whole
from ...sync.clock import SLIP
from .acquisition import acquire, extent
from .antennas import listened
from .buffer import SampleBuffer
from .changes import is_followed
from .fading import REACH, STEP, may_be_fading, recalled, shows_motion, through_fade
from .framing import Receiver
from .repairing import receive
from .request import Request, placed
from .sampling import Places
from .segment import Segment, Symbols
from .settings import MAX_PAYLOAD, Settings
from .state import State, first_length, rows_of
from .timing import CLOCK_OFFSET, first_clock, is_troubled, off_clock

BATCH = 5 << 15
"""About how many samples are worked on together: a block's full input buffer, and the margins."""


def checked_format(settings: Settings, payload_len: int) -> tuple[Settings, int]:
    """Return what describes a burst, or raise a ValueError."""
    if not len(settings.training):
        raise ValueError("training_sequence must not be empty")
    return settings, whole("payload_len", payload_len, 1, MAX_PAYLOAD)


@dataclass
class _Burst:
    """A burst under way, with the format that held at its start.

    Args:
        state: None if nothing more can be received.
        done: The symbols found so far, training included. Those after the first `sent` are `waiting`.
        elapsed, handed: The samples that those two counts of symbols have taken.
        offset: Of its symbol clock.
        alone: Whether nothing is taken to follow it, so that no sample after its echoes is looked at.
        recent: The last symbols that were found.
    """

    settings: Settings
    payload_len: int
    mark: int
    alone: bool
    recent: Symbols
    next_mark: float = math.inf
    state: State | None = None
    done: int = 0
    sent: int = 0
    waiting: Segment | None = None
    elapsed: float = 0.0
    handed: float = 0.0
    offset: float = 0.0

    @property
    def left(self) -> int:
        return len(self.settings.training) + self.payload_len - self.done

    @property
    def period(self) -> float:
        return self.settings.sps * (1 + self.offset)

    @property
    def origin(self) -> float:
        return self.mark - self.settings.lead + self.elapsed

    @property
    def reach(self) -> int:
        """The symbols that a second attempt, in a fade, may look at."""
        return min(REACH, self.settings.longest)

    @property
    def end(self) -> int:
        """The sample after its last echo."""
        period = self.period if self.done else self.settings.sps * (1 + self.settings.max_clock_offset)
        return math.ceil(self.mark + self.elapsed + (self.left - 1) * period + self.settings.tail - 1e-6)

    def needs(self, periods: int) -> int:
        """Return the sample that the stream must reach for a look at so many periods."""
        slowest = self.settings.sps * (1 + 3 * self.settings.max_clock_offset)
        reach = math.ceil(self.origin + periods * slowest) + self.settings.lookahead
        return min(reach, self.end) if self.alone else reach

    def count(self, length: int) -> int:
        """Return the symbols of the next window, which takes in a short rest."""
        count = min(length, self.settings.longest)
        return self.left if self.left <= count + min(self.settings.margin, count // 2) else count

    def add(self, segment: Segment) -> None:
        self.waiting = segment if self.waiting is None else self.waiting.joined(segment)
        self.done, self.elapsed = self.done + len(segment), self.elapsed + len(segment) * self.period

    def is_troubled(self, count: int) -> bool:
        """Tell whether its first window, of so many symbols, had to be cut short or came out badly."""
        return self.waiting is not None and (self.done < count or is_troubled(self.settings, self.waiting))

    def blame_clock(self) -> None:
        assert self.waiting is not None
        self.waiting.faults[CLOCK_OFFSET] = 0

    def flush(self) -> Segment:
        """Hand out what is waiting, less the training."""
        assert self.waiting is not None
        trained, found = len(self.settings.training), self.waiting
        period = (self.elapsed - self.handed) / len(found)
        skipped, start = max(trained - self.sent, 0), max(self.sent - trained, 0)
        faults = {cause: max(at - skipped, 0) for cause, at in found.faults.items()}
        # Behind a resampler, a tag belongs to the nearest symbol.
        origin = self.mark + self.handed + skipped * period + (1 - period / 2) * self.settings.front.filters
        self.waiting, self.sent, self.handed = None, self.done, self.elapsed
        place = start, origin, period, 0 if start else origin - self.mark, self.payload_len
        return Segment(rows_of(found.symbols, np.s_[skipped:]), faults, found.estimate, *place, found.damage)


class BurstReceiver(Receiver):
    """Yields the payload of each burst, a long one in several segments.

    `settings` and `payload_len` may be replaced at any time, and hold for the marks pushed from then on.

    Args:
        prior_llr: For the payload of every burst, [payload_len, bits].
        eager: Yield a burst as soon as its echoes are in, unless another signal overlaps them. Otherwise it
            waits for the margin that tells the two apart.
    """

    def __init__(
        self, settings: Settings, payload_len: int, prior_llr: Array | None = None, eager: bool = False
    ) -> None:
        settings, self.payload_len = checked_format(settings, payload_len)
        super().__init__(settings)
        self._prior_llr, self._eager = prior_llr, eager
        self._nothing = Symbols.erased(settings, 0)
        self._marked: deque[_Burst] = deque()
        self._begun: deque[_Burst] = deque()
        self._taken_until = 0.0

    def pull(self) -> Segment | None:
        self.buffer.drop_before(self.oldest() - self.settings.history)
        while not self._begun:
            if not self._begin():
                return None
        burst, settings = self._begun[0], self._begun[0].settings
        enough = max(
            burst.sent + min(first_length(settings.span), settings.longest), len(settings.training) + 1
        )
        while burst.left and burst.done < enough:
            if not self._advance(burst):
                return None
        return (burst if burst.left else self._begun.popleft()).flush()

    def oldest(self) -> int:
        bursts = [*islice(self._begun, 2), *islice(self._marked, 1)]
        firsts = (burst.mark + max(math.floor(burst.handed - burst.period), 0) for burst in bursts)
        return min([self.buffer.end, *firsts])

    def _mark(self, mark: int) -> None:
        for queue in filter(len, (self._marked, self._begun)):
            queue[-1].next_mark = min(queue[-1].next_mark, mark)
        self._marked.append(_Burst(self.settings, self.payload_len, mark, self._eager, self._nothing))

    def _begin(self) -> bool:
        """Take the first window of all the bursts of one format that have arrived."""
        if not self._marked:
            return False
        head, batch = self._marked[0], []
        settings, count = head.settings, head.count(first_length(head.settings.span))
        needed = max(extent(settings), count + settings.margin)
        for burst in islice(
            self._marked, -(-BATCH // max(needed * settings.branches * settings.antennas, settings.span**2))
        ):
            alike = burst.settings is settings and burst.payload_len == head.payload_len
            if not (alike and self.buffer.reaches(burst.needs(needed))):
                break
            batch.append(burst)
        if not batch:
            return False
        places = _places(batch, self._eager)
        offsets, clock_var = first_clock(settings, self.buffer, places, count + settings.memory)
        state, faults = acquire(settings, self.buffer, places._replace(offsets=offsets), clock_var)
        _look_behind(batch, self.buffer, state, needed)
        ready = [self.buffer.reaches(burst.needs(needed)) for burst in batch]
        if not (kept := [*ready, False].index(False)):
            return False
        batch, faults, offsets = batch[:kept], faults[:kept], offsets[:kept]
        places, state = rows_of(places, np.s_[:kept]), rows_of(state, np.s_[:kept])
        for burst, fault, offset in zip(batch, faults.tolist(), offsets.tolist(), strict=True):
            burst.offset = offset
            self._marked.popleft()
            if not fault:
                self._taken_until = (
                    burst.mark - settings.n_precursors + burst.left * burst.period - settings.n_taps
                )
            elif burst.mark < self._taken_until:
                continue  # A correlator's false alarm inside another burst.
            else:
                burst.add(Segment(Symbols.erased(settings, count), {Fault(fault).name.lower(): 0}))
            self._begun.append(burst)
        if found := [burst for burst, fault in zip(batch, faults, strict=True) if not fault]:
            self._receive(found, self._request(found, count), rows_of(state, faults == 0))
        troubled = np.array([burst.is_troubled(count) for burst in batch])
        if troubled.any():
            troubled[troubled] = off_clock(settings, self.buffer, rows_of(places, troubled), count)
        for burst in compress(batch, troubled):
            burst.blame_clock()
        return True

    def _advance(self, burst: _Burst) -> bool:
        """Take a further window of one burst, if its samples have come."""
        settings, state = burst.settings, burst.state
        count = burst.count(settings.longest if state is None else int(state.length[0]))
        needed = max(count, min(burst.reach, burst.left)) + settings.margin
        if state is not None and self.buffer.reaches(burst.needs(needed)):
            _look_behind([burst], self.buffer, state, needed)
        if not self.buffer.reaches(burst.needs(needed)):
            return False
        if state is None or burst.origin >= self.buffer.end:
            burst.add(Segment(Symbols.erased(settings, count), {} if state is None else {"truncated": 0}))
            burst.state = None
        else:
            self._receive([burst], self._request([burst], count), state)
        return True

    def _receive(self, bursts: list[_Burst], request: Request, state: State) -> None:
        state = listened(request, state)
        for row, (first, forecast) in receive(request, state).items():
            burst, segment = bursts[row], first
            doubted = self._prior_llr is None and may_be_fading(request.settings, first)
            later = forecast() if doubted or len(first) < burst.left else None
            if doubted and later and shows_motion(first, own := rows_of(state, [row]), later):
                again = self._request(
                    [burst], burst.left if burst.left <= burst.reach else min(STEP, burst.reach)
                )
                segment, later = through_fade(again, own, burst.recent, first) or (first, later)
            burst.add(segment)
            burst.state = later if burst.left else None
            if burst.state:
                burst.offset, burst.recent = burst.state.clock.steered[0], recalled(burst.recent, segment)
                if abs(burst.state.clock.excess[0]) > SLIP:
                    burst.blame_clock()

    def _request(self, bursts: list[_Burst], count: int) -> Request:
        """Ask for the next symbols of bursts that are equally far on."""
        settings, done, prior_llr = bursts[0].settings, bursts[0].done, self._prior_llr
        known = placed(count + settings.overlap, settings.training, [-done])
        if prior_llr is not None:
            prior_llr = placed(len(known), prior_llr, [len(settings.training) - done], 0)
        last = count == bursts[0].left
        return Request(settings, self.buffer, _places(bursts), count, known, prior_llr, last, last)


def _places(bursts: list[_Burst], alone: bool = False) -> Places:
    rows = [(burst.origin, burst.offset, burst.end if alone or burst.alone else np.inf) for burst in bursts]
    return Places(*np.array(rows, float).T)


def _look_behind(bursts: list[_Burst], buffer: SampleBuffer, state: State, periods: int) -> None:
    """Note which bursts, if they end within so many periods, have another signal in their echoes."""
    settings, left = bursts[0].settings, bursts[0].left
    if left + settings.memory > periods:
        return
    for burst in bursts:
        burst.alone = burst.alone and not 0 < burst.end - burst.next_mark < settings.tail
    if (alone := np.array([burst.alone for burst in bursts])).any():
        bursts, state = list(compress(bursts, alone)), rows_of(state, alone)
        places = _places(bursts)._replace(offsets=state.clock.steered)
        tails = settings.sampler.take(buffer, places, CHUNK + settings.memory, left - CHUNK)
        for burst in compress(bursts, is_followed(tails, state)):
            burst.alone = False
