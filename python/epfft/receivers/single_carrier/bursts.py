# SPDX-License-Identifier: GPL-3.0-or-later
"""Bursts: training, then a payload of a given length. Each is received by itself."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from ...kernels.messages import Array
from ...model.checks import whole
from .acquisition import acquire, extent
from .framing import HISTORY, Receiver, place, unknown
from .link import MAX_PAYLOAD, Link
from .segment import Segment
from .tracker import Tracker


def checked_format(link: Link, payload_len: int) -> tuple[Link, int]:
    """Return what describes a burst, or raise a ValueError."""
    if not len(link.training):
        raise ValueError("training_sequence must not be empty")
    return link, whole("payload_len", payload_len, 1, MAX_PAYLOAD)


@dataclass
class _Burst:
    """A burst under way, with the settings that held at its start. `done` counts training too."""

    link: Link
    mark: int
    payload_len: int
    tracker: Tracker | None
    faults: dict[str, int] = field(default_factory=dict)
    done: int = 0


class BurstReceiver(Receiver):
    """Yields the payload of each burst, a long one in several segments.

    `link` and `payload_len` may be replaced at any time, and hold for the marks pushed from then on.

    Args:
        prior_llr: For the payload of every burst, [payload_len, bits].
    """

    def __init__(self, link: Link, payload_len: int, prior_llr: Array | None = None) -> None:
        link, self.payload_len = checked_format(link, payload_len)
        super().__init__(link)
        self._prior_llr = prior_llr
        self._settings: deque[tuple[Link, int]] = deque()
        self._burst: _Burst | None = None
        self._taken_until = 0

    def pull(self) -> Segment | None:
        self.buffer.drop_before(self.oldest() - HISTORY)
        while self._burst is not None or self._begin():
            assert self._burst is not None
            segment = self._step(self._burst)
            if segment is None or len(segment):
                return segment
        return None

    def oldest(self) -> int:
        waiting, burst = self._marks[0] if self._marks else self.buffer.end, self._burst
        if burst is None:
            return waiting
        return min(
            waiting, burst.mark + burst.done * burst.link.sps * (burst.done > len(burst.link.training))
        )

    def _mark(self, mark: int) -> None:
        super()._mark(mark)
        self._settings.append((self.link, self.payload_len))

    def _begin(self) -> bool:
        while self._marks:
            mark, (link, payload_len) = self._marks[0], self._settings[0]
            if not self.buffer.reaches(mark + extent(link) * link.sps):
                break
            self._marks.popleft()
            self._settings.popleft()
            origin = mark - link.n_precursors
            acquired, screened = acquire(link, self.buffer, origin)
            if acquired is None and mark < self._taken_until:
                continue  # A correlator's false alarm inside another burst.
            self._burst = _Burst(link, mark, payload_len, acquired and Tracker(link, acquired, origin))
            if acquired:
                self._taken_until = origin + (len(link.training) + payload_len) * link.sps - link.n_taps
            else:
                self._burst.faults = dict.fromkeys(screened.faults or ["no_training"], 0)
            return True
        return False

    def _step(self, burst: _Burst) -> Segment | None:
        link, tracker, trained = burst.link, burst.tracker, len(burst.link.training)
        left = trained + burst.payload_len - burst.done
        count = link.longest if tracker is None else tracker.wanted()
        count = left if left <= count + link.margin else count
        origin = burst.mark - link.n_precursors + burst.done * link.sps
        if not self.buffer.reaches(origin + (count + link.margin) * link.sps):
            return None
        if origin >= self.buffer.end:
            segment = Segment(link, count, faults={} if tracker is None else {"truncated": 0})
            burst.tracker = None
        elif tracker is None:
            segment = Segment(link, count)
        else:
            known = unknown(count + link.overlap)
            place(known, link.training, -burst.done)
            prior_llr = None
            if self._prior_llr is not None:
                prior_llr = np.zeros((len(known), self._prior_llr.shape[1]), np.float32)
                place(prior_llr, self._prior_llr, trained - burst.done)
            segment = tracker.advance(self.buffer, known, prior_llr, closing=count == left)

        segment.skipped = min(max(trained - burst.done, 0), segment.stop)
        segment.start, segment.total = max(burst.done - trained, 0), burst.payload_len
        segment.origin = burst.mark + (trained + segment.start) * link.sps
        segment.lead = 0 if segment.start else trained * link.sps
        segment.faults = {**burst.faults, **segment.faults}
        burst.faults = {} if len(segment) else segment.faults
        burst.done += segment.stop
        if segment.stop == left:
            self._burst = None
        return segment
