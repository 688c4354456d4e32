# SPDX-License-Identifier: GPL-3.0-or-later
"""Bursts: training, then a payload of a given length. Each is received by itself, and all at once."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ...estimation.screening import Fault
from ...kernels.messages import Array
from ...model.checks import whole
from .acquisition import acquire, extent
from .framing import HISTORY, Receiver
from .levels import reconsidered
from .request import Request, placed
from .segment import Segment, Symbols
from .settings import MAX_PAYLOAD, Settings
from .state import State, first_length, rows_of
from .tracker import advance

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
    """

    settings: Settings
    payload_len: int
    mark: int
    state: State | None = None
    done: int = 0
    sent: int = 0
    waiting: Segment | None = None

    @property
    def left(self) -> int:
        return len(self.settings.training) + self.payload_len - self.done

    @property
    def origin(self) -> int:
        return self.mark - self.settings.n_precursors + self.done * self.settings.sps

    def count(self, length: int) -> int:
        """Return the symbols of the next window, which takes in a short rest."""
        count = min(length, self.settings.longest)
        return self.left if self.left <= count + min(self.settings.margin, count // 2) else count

    def add(self, segment: Segment) -> None:
        self.waiting = segment if self.waiting is None else self.waiting.joined(segment)
        self.done += len(segment)

    def flush(self) -> Segment:
        """Hand out what is waiting, less the training."""
        assert self.waiting is not None
        trained, sps, found = len(self.settings.training), self.settings.sps, self.waiting
        skipped, start = max(trained - self.sent, 0), max(self.sent - trained, 0)
        faults = {cause: max(at - skipped, 0) for cause, at in found.faults.items()}
        self.waiting, self.sent = None, self.done
        place = start, self.mark + (trained + start) * sps, 0 if start else trained * sps, self.payload_len
        return Segment(rows_of(found.symbols, np.s_[skipped:]), faults, found.estimate, *place)


class BurstReceiver(Receiver):
    """Yields the payload of each burst, a long one in several segments.

    `settings` and `payload_len` may be replaced at any time, and hold for the marks pushed from then on.

    Args:
        prior_llr: For the payload of every burst, [payload_len, bits].
    """

    def __init__(self, settings: Settings, payload_len: int, prior_llr: Array | None = None) -> None:
        settings, self.payload_len = checked_format(settings, payload_len)
        super().__init__(settings)
        self._prior_llr = prior_llr
        self._marked: deque[_Burst] = deque()
        self._begun: deque[_Burst] = deque()
        self._taken_until = 0

    def pull(self) -> Segment | None:
        self.buffer.drop_before(self.oldest() - HISTORY)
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
        return min([self.buffer.end, *(burst.mark + burst.sent * burst.settings.sps for burst in bursts)])

    def _mark(self, mark: int) -> None:
        self._marked.append(_Burst(self.settings, self.payload_len, mark))

    def _begin(self) -> bool:
        """Take the first window of all the bursts of one format that have arrived."""
        if not self._marked:
            return False
        head, batch = self._marked[0], []
        settings, count = head.settings, head.count(first_length(head.settings.span))
        needed = max(extent(settings), count + settings.margin) * settings.sps
        for burst in islice(self._marked, -(-BATCH // max(needed, settings.span**2))):
            alike = burst.settings is settings and burst.payload_len == head.payload_len
            if not (alike and self.buffer.reaches(burst.origin + needed)):
                break
            batch.append(burst)
        if not batch:
            return False
        state, faults = acquire(settings, self.buffer, np.array([burst.origin for burst in batch]))
        for burst, fault in zip(batch, faults.tolist(), strict=True):
            self._marked.popleft()
            if not fault:
                self._taken_until = burst.origin + burst.left * settings.sps - settings.n_taps
            elif burst.mark < self._taken_until:
                continue  # A correlator's false alarm inside another burst.
            else:
                burst.add(Segment(Symbols.erased(settings, count), {Fault(fault).name.lower(): 0}))
            self._begun.append(burst)
        if found := [burst for burst, fault in zip(batch, faults, strict=True) if not fault]:
            _receive(found, self._request(found, count), rows_of(state, faults == 0))
        return True

    def _advance(self, burst: _Burst) -> bool:
        """Take a further window of one burst, if its samples have come."""
        settings, state = burst.settings, burst.state
        count = burst.count(settings.longest if state is None else int(state.length[0]))
        if not self.buffer.reaches(burst.origin + (count + settings.margin) * settings.sps):
            return False
        if state is None or burst.origin >= self.buffer.end:
            burst.add(Segment(Symbols.erased(settings, count), {} if state is None else {"truncated": 0}))
            burst.state = None
        else:
            request = self._request([burst], count)
            _receive([burst], request, reconsidered(request, state))
        return True

    def _request(self, bursts: list[_Burst], count: int) -> Request:
        """Ask for the next symbols of bursts that are equally far on."""
        settings, done, prior_llr = bursts[0].settings, bursts[0].done, self._prior_llr
        known = placed(count + settings.overlap, settings.training, [-done])
        if prior_llr is not None:
            prior_llr = placed(len(known), prior_llr, [len(settings.training) - done], 0)
        origins, last = np.array([burst.origin for burst in bursts]), count == bursts[0].left
        return Request(settings, self.buffer, origins, count, known, prior_llr, last, last)


def _receive(bursts: list[_Burst], request: Request, state: State) -> None:
    for row, (segment, forecast) in advance(request, state).items():
        bursts[row].add(segment)
        bursts[row].state = forecast() if bursts[row].left else None
