# SPDX-License-Identifier: GPL-3.0-or-later
"""Keeps a little of a recording as it passes, since a pipe cannot be read again."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from ..kernels.messages import Array, energy

SYMBOLS = 1 << 15
"""An excerpt is meant to hold so many symbols: several frames of most links."""
_LEAST_SAMPLES, _MOST_SAMPLES = 1 << 18, 1 << 21
"""It is longer in case the rate is wrong, but no longer than 16 MiB."""
_BLOCKS = 8
"""Power is compared between blocks, of which so many hold those symbols."""


class Excerpts:
    """The start of a recording, and the place where its power rises most, as it does where a signal begins.

    Attributes:
        has_signal: Whether any sample was finite and not zero.
    """

    def __init__(self, sps: float) -> None:
        wanted = min(math.ceil(SYMBOLS * sps), _MOST_SAMPLES)
        self._block, self._size = wanted // _BLOCKS, max(wanted, _LEAST_SAMPLES)
        self._opening: list[Array] = []
        self._onset: list[Array] = []
        self._pending: deque[Array] = deque()
        self._previous, self._steepest = np.zeros(0, np.complex64), 1.0
        self.has_signal = False

    def add(self, piece: Array) -> None:
        """Take the next samples."""
        self._pending.append(piece)
        if sum(map(len, self._pending)) >= self._block:
            held = np.concatenate(self._pending)
            *blocks, rest = np.split(held, np.arange(self._block, len(held) + 1, self._block))
            self._pending = deque([rest])
            for block in blocks:
                self._take(block)

    def finish(self) -> list[Array]:
        """Return the excerpts, with zeros for samples that are not finite."""
        if any(map(len, self._pending)):
            self._take(np.concatenate(self._pending))
            self._pending.clear()
        return [np.concatenate(blocks) for blocks in (self._opening, self._onset) if blocks]

    def _take(self, block: Array) -> None:
        block = np.where(np.isfinite(block), block, 0)
        self.has_signal |= bool(block.any())
        if len(self._previous) and (rise := _power(block) / _power(self._previous)) > self._steepest:
            self._onset, self._steepest = [self._previous], rise
        for blocks in (self._opening, self._onset) if self._onset else (self._opening,):
            if len(blocks) * self._block < self._size:
                blocks.append(block)
        self._previous = block


def _power(block: Array) -> float:
    """Silence has a power too, below any sample's, so that what follows it rises most."""
    return float(energy(block.astype(complex)).mean()) + float(np.finfo(np.float32).tiny) ** 2
