# SPDX-License-Identifier: GPL-3.0-or-later
"""Letting samples that come in real time add up to a batch, since a call costs much the same for few."""

from __future__ import annotations

from ..model.checks import between

_ENOUGH = 1 << 14
"""Samples that cost about as much to receive as a call does."""
_MAX_WAIT = 1.0
"""Seconds. A flowgraph cannot stop while its block sleeps."""
_BACKOFF, _MOST_SKIPS = 4, 256
"""A wait that brought nothing multiplies the batches until the next try by the first, up to the second. Such
waits then take a small share of the time, and a source that turns steady is still noticed."""


class Gathering:
    """Decides when a block takes its input.

    Waiting helps only if more comes meanwhile. A source of long pieces, or one that waits for our output
    before it sends again, is tried ever more rarely.

    Args:
        max_wait: The most seconds that a sample is held back.
    """

    def __init__(self, max_wait: float) -> None:
        self._max_wait, self._last_taken = between("max_wait", max_wait, 0, _MAX_WAIT), -float("inf")
        self._last_count, self._taken_before = 0, -float("inf")
        self._waited_with: int | None = None
        self._skips = self._backoff = 0
        self._fruitful = False

    def pause(self, count: int, now: float) -> float:
        """Return the seconds to wait with `count` samples on offer, or 0 if they are to be taken now."""
        self._fruitful = self._waited_with is not None and count > self._waited_with
        if self._waited_with is not None:
            self._skips = self._backoff = (
                0 if self._fruitful else min(_BACKOFF * self._backoff + 1, _MOST_SKIPS)
            )
            self._waited_with = None
        elif self._skips:
            self._skips -= 1
        elif 0 < count < _ENOUGH and (pause := self._until_due(count, now)):
            return pause
        self._taken_before, self._last_taken, self._last_count = self._last_taken, now, count
        return 0.0

    def rest(self, now: float) -> float:
        """Return the seconds to wait right after a batch that gave no output, if the source is steady.

        That spares a call, and the many that the scheduler makes of `forecast` before it lets a block idle.
        """
        return self._until_due(0, now) if self._fruitful else 0.0

    def _until_due(self, count: int, now: float) -> float:
        # The last batch counts too, or a piece that comes right after it would feign a fast source.
        period = (now - self._taken_before) / (self._last_count + count)
        pause = max(min(period * _ENOUGH, self._max_wait) - (now - self._last_taken), 0.0)
        self._waited_with = count if pause else None
        return pause
