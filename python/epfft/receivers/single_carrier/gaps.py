# SPDX-License-Identifier: GPL-3.0-or-later
"""Finds the symbol periods in which nothing was sent. Forcing points on them would spoil their neighbours."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...kernels.messages import Array
from .linear import Linear
from .link import Link

_LIKELY, _SURE = 4.0, 16.0


def _scores(link: Link, estimate: Linear) -> Array:
    """Return each symbol's log likelihood of having been 0 rather than a point."""
    points, energy = link.constellation.points, link.energy
    symbols, var = estimate.symbols, 1.5 * estimate.var + 0.02 * link.spacing * energy
    distances = np.abs(symbols - points[link.nearest(symbols)]) ** 2
    return (distances - np.abs(symbols) ** 2) / var + np.log(min(len(points), 1 + energy / var))


def leading_gap(link: Link, estimate: Linear) -> int:
    """Return how many of the first symbols were not sent."""
    totals = np.cumsum(_scores(link, estimate))
    return int(np.argmax(totals)) + 1 if totals.max() > _LIKELY else 0


def gaps(link: Link, estimate: Linear) -> Iterator[slice]:
    """Yield the runs of symbols that were surely not sent, the surest first."""
    scores = _scores(link, estimate)
    for _ in range(len(scores) // 32 + 1):
        totals = np.append(0, np.cumsum(scores))
        rises = totals - np.minimum.accumulate(totals)
        stop = int(np.argmax(rises))
        if not rises[stop] > _SURE:
            return
        run = slice(int(np.argmin(totals[:stop])), stop)
        yield run
        scores[run] = -rises[stop]
