# SPDX-License-Identifier: GPL-3.0-or-later
"""Raw samples in, batches of frames out. What comes out does not depend on how the input is cut."""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from ...kernels.messages import Array
from ...sync.frame_search import CELL, FrameSearch
from ...sync.rhythm import Placed, Rhythm
from ..single_carrier.state import rows_of
from .attempts import receive
from .buffer import FrameBuffer
from .layout import read_around
from .link import Link
from .results import Frames, results
from .settings import FrameSettings
from .walk import Received

_EPOCH = 1 << 16
"""The link is renewed after about so many symbols, which are also the most that are worked on together."""
_FIRST_EPOCHS = 1, 8
"""In frames. At first it is renewed sooner."""
_SCAN = 1 << 15
"""The most symbols searched at a time."""
_RAW_SLACK = 8
"""In baseband samples: what the raw ones of a repair may reach further, by rounding."""
_OVERHANG = 2
"""In symbols. A frame that reaches further beyond the stream's ends is not whole, and is left out."""


class _Epochs:
    """Renews the `link` at fixed counts of frames, of which so many are `left`."""

    def __init__(self, length: int) -> None:
        self._lengths = itertools.chain(
            (min(first, length) for first in _FIRST_EPOCHS), itertools.repeat(length)
        )
        self._length = self.left = next(self._lengths)
        self.link: Link | None = None
        self._latest: Link | None = None
        self._still = 0

    def add(self, found: Received, linked: Array) -> None:
        """Keep the channel that was last learned, if most frames of the epoch have one that stands still."""
        still = found.verdict.fits & found.verdict.still
        for row in np.flatnonzero(still & ~linked)[-1:]:
            self._latest = rows_of(found.response.link, row)
        self._still, self.left = self._still + int(still.sum()), self.left - len(still)
        if not self.left:
            self.link, self._still = self._latest if 2 * self._still > self._length else None, 0
            self._length = self.left = next(self._lengths)


class FrameReceiver:
    """Call `push` and `finish`, and after each of them `pull` until it returns None."""

    def __init__(self, settings: FrameSettings) -> None:
        self.settings, self.buffer = settings, FrameBuffer(settings)
        branches, n, pattern = settings.front.branches, len(settings.frame), settings.pilots[settings.pattern]
        self._search = FrameSearch(
            pattern,
            branches,
            settings.spread,
            settings.max_offset,
            settings.front.rolloff is not None,
            min(len(pattern), n // 2),
        )
        self._rhythm = Rhythm(n, branches, settings.spread, settings.max_clock_offset, settings.agreement)
        self._epoch = _Epochs(-(-_EPOCH // n))
        self._placed: deque[Placed] = deque()
        self._searched, self._start = -CELL * branches, 0.0
        # The samples that a frame may read before and after its pattern's first, with paths that the clock
        # moves.
        around = (read_around(settings) + math.ceil(2 * n * settings.max_clock_offset)) * branches
        around += settings.repair * (settings.raw_front.reach * (not settings.front.filters) + _RAW_SLACK)
        self._before = settings.pattern.start * branches + around
        self._after = (n - settings.pattern.start) * branches + around

    def push(self, samples: Array) -> None:
        """Add raw samples [A, n]. One antenna needs no axis."""
        self.buffer.receive(np.atleast_2d(samples))

    def finish(self) -> None:
        """Say that no more samples will come."""
        self.buffer.receive(np.zeros((self.settings.antennas, 0), np.complex64), last=True)

    def drain(self) -> Iterator[Frames]:
        """Yield every batch that is ready."""
        while (frames := self.pull()) is not None:
            yield frames

    def oldest(self) -> int:
        """Return the first baseband sample that a later frame may read."""
        waiting = self._placed[0].position if self._placed else self._searched
        return (
            int(min(waiting, self._rhythm.oldest()))
            - max(self._before, self._search.before)
            - self._search.before
        )

    def pull(self) -> Frames | None:
        """Return the next frames, or None if that takes more samples."""
        self.buffer.drop_before(self.oldest())
        most = self._epoch.left
        batch: list[Placed] = []
        while len(self._placed) < most and self._scan():
            pass
        while (
            self._placed and len(batch) < most and self.buffer.reaches(self._placed[0].position + self._after)
        ):
            batch.append(self._placed.popleft())
        if not batch:
            return None
        placed = Placed(*map(np.array, zip(*batch, strict=True)))
        found, linked = receive(self.settings, self.buffer, placed, self._epoch.link)
        self._epoch.add(found, linked)
        frames = results(self.settings, placed, found, self._start)
        self._start = float(frames.starts[-1])
        return frames

    def _scan(self) -> bool:
        """Search on, and tell whether there was anything to search."""
        buffer, search, branches = self.buffer.searched, self._search, self.settings.front.branches
        cell = CELL * branches
        left = buffer.end - self._searched + (cell - 1 if buffer.ended else -search.after)
        count = min(max(left, 0) // cell * cell, _SCAN * branches)
        sightings = []
        if count:
            samples = buffer.read(self._searched - search.before, search.before + count + search.after)
            sightings, self._searched = search.scan(samples, self._searched), self._searched + count
        # A sighting lies on the strongest path, which may come before the place that was proposed.
        certain = (
            math.inf if buffer.ended and not count else self._searched - (self.settings.spread + 1) * branches
        )
        self._placed.extend(filter(self._is_whole, self._rhythm.place(sightings, certain)))
        return bool(count)

    def _is_whole(self, frame: Placed) -> bool:
        branches = self.settings.front.branches
        start = frame.position - self.settings.pattern.start * branches
        end = start + (len(self.settings.frame) - 1 - _OVERHANG) * branches
        return start >= -_OVERHANG * branches and (end < self.buffer.end or not self.buffer.ended)
