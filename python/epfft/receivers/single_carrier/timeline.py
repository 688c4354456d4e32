# SPDX-License-Identifier: GPL-3.0-or-later
"""Which input samples belong to which symbol of a stream."""

from __future__ import annotations

import math

from ...sync.clock import Clock
from .segment import symbol_of
from .settings import Settings


class Timeline:
    """Each symbol has a cell of one `period`. That of the present one, at `position`, begins at `time`.

    Where samples pass unfiltered, cell k begins at sample k * sps. Elsewhere a start moves the cells so that
    its symbol is in the middle of one, and later marks may be half a symbol off to either side. They stay
    within half a symbol of k * sps, unless the clock is followed.
    """

    def __init__(self, settings: Settings) -> None:
        self._sps, self._follows = settings.sps, bool(settings.max_clock_offset)
        self._slack = math.inf if self._follows else (settings.sps / 2 + 1) * settings.front.filters
        self.position, self.period = 0, settings.sps
        # Counting from the last change keeps rounding independent of how the symbols since were cut.
        self._since, self._then, self._lag = 0, 0.0, 0.0

    @property
    def time(self) -> float:
        """Where the present cell begins."""
        return self._then + (self.position - self._since) * self.period

    def ahead(self, sample: float) -> int:
        """Return how many symbols come before that of a sample, which has not been passed."""
        return max(symbol_of(sample, self._then, self.period) - (self.position - self._since), 0)

    def left(self, end: int) -> int:
        """Return the symbols before this sample."""
        return self.ahead(end) if self._follows else int(end / self._sps) - self.position

    def follow(self, clock: Clock) -> None:
        """Go on at the rate of the samples that are taken, and as much later as the symbols lag."""
        self._since, self._then = self.position, self.time + (clock.lag[0] - self._lag) * self.period
        self.period, self._lag = self._sps * (1 + clock.steered[0]), clock.lag[0]

    def centre(self, instant: float, clock: Clock) -> None:
        """Do so with the present symbol at this sample."""
        self.follow(clock)
        nominal = self.position * self._sps
        self._then = min(max(instant + 1 - self.period / 2, nominal - self._slack), nominal + self._slack)
