# SPDX-License-Identifier: GPL-3.0-or-later
"""The hypotheses that a frame is tried under until it fits: five at most.

1. It has the channel of the link.
2. It shares a channel with its neighbours.
3. It has one of its own.
4. and 5. The same two, in short windows.
"""

from __future__ import annotations

import numpy as np

from ...estimation.screening import Fault
from ...kernels.messages import Array
from ...sync.rhythm import Placed
from ..single_carrier.state import rows_of, with_rows
from .buffer import FrameBuffer
from .layout import layouts
from .link import Link
from .settings import MOST_DRIFT, FrameSettings
from .timing import first_tuning, is_off_clock
from .walk import Received, walk

_LONG_STEP, _SHORT_STEP = 2048, 192
"""The most symbols that a window decides: at first, and where the channel may move too fast for that."""
_LEAST_STEP = 64
"""Fewer would not serve the next window as pilots."""
_BETTER = 0.1
"""In nepers. A later attempt knows less, and must leave so much less unexplained unless it alone fits."""


def receive(
    settings: FrameSettings, buffer: FrameBuffer, placed: Placed, link: Link | None
) -> tuple[Received, Array]:
    """Return the best attempt at each frame, and whether that was the link's. `placed` holds arrays [B]."""
    long = int(np.clip(MOST_DRIFT / max(settings.max_clock_offset, 1e-9), _SHORT_STEP / 2, _LONG_STEP))
    attempts, sides = _Attempts(settings, buffer, placed), 2 * placed.before + placed.after
    linked = np.zeros(len(sides), bool)
    if link is not None:
        near = np.abs(placed.frequency - link.frequency[0]) < settings.agreement
        if near.any():
            attempts.make(near, sides, long, np.full(len(sides), link.frequency[0]), link)
            linked = attempts.fits.copy()
            attempts.made[:] = linked
    attempts.make(~linked, sides, long, placed.frequency)
    doubted = ~attempts.fits | (~linked & (placed.presumed | ~attempts.best.verdict.steady))
    attempts.make(doubted & (sides > 0), 0 * sides, long, placed.own_frequency)
    if (
        max(_LEAST_STEP, 2 * settings.reach)
        <= (short := min(_SHORT_STEP, len(settings.frame) // 3))
        < long / 2
    ):
        attempts.make(~attempts.fits | ~attempts.best.verdict.resolved, sides, short, placed.frequency)
        attempts.make(~attempts.fits & (sides > 0), 0 * sides, short, placed.own_frequency)
    # Data that repeats has spectral lines of its own, so the clock's is asked only where the paths moved.
    if len(rows := np.flatnonzero(~(attempts.fits & attempts.best.verdict.still))):
        rows = rows[is_off_clock(settings, buffer, placed.position[rows])]
        attempts.best.verdict.fits[rows], attempts.best.verdict.fault[rows] = False, Fault.CLOCK_OFFSET
    return attempts.best, linked


class _Attempts:
    """The `best` so far at each frame of a batch, for those at which one has been `made`."""

    best: Received

    def __init__(self, settings: FrameSettings, buffer: FrameBuffer, placed: Placed) -> None:
        self._settings, self._buffer, self._begun = settings, buffer, False
        self._positions = placed.position
        self.made = np.zeros(len(self._positions), bool)

    @property
    def fits(self) -> Array:
        return self.made & self.best.verdict.fits

    def make(
        self, wanted: Array, sides: Array, step: int, frequency: Array, link: Link | None = None
    ) -> None:
        """Try some frames. `sides` holds 2 for a neighbour before, plus 1 for one after."""
        for side in np.unique(sides[wanted]).tolist():
            rows, windows = (
                wanted & (sides == side),
                layouts(self._settings, side >= 2, side % 2 == 1, step, link is None),
            )
            tuning = first_tuning(self._settings, self._buffer, self._positions[rows], frequency[rows])
            found = walk(self._settings, self._buffer, windows, tuning, link)
            if not self._begun:
                self.best, self._begun = (
                    found if rows.all() else rows_of(found, np.zeros(len(rows), int)),
                    True,
                )
            old, new = rows_of(self.best.verdict, rows), found.verdict
            margin = np.where(new.fits & ~old.fits, -_BETTER, _BETTER)
            rows[rows] = better = ~self.made[rows] | (new.unexplained < old.unexplained - margin)
            if better.any():
                self.best, self.made = with_rows(self.best, rows, rows_of(found, better)), self.made | rows
