# SPDX-License-Identifier: GPL-3.0-or-later
"""Which antennas to hear. One without the signal, or with gaps, may do more harm than good."""

from __future__ import annotations

import numpy as np
from scipy.special import erfc

from ..kernels.messages import Array
from .goodness import chance_level

_FALSE_SIGNAL = 1e-3
"""How often an antenna that hears only noise gets taps."""


def has_signal(explained: Array, freedom: Array | int) -> Array:
    """Mark the antennas [B, A] on which a fit explains more than it would of noise, and the best in any case.

    Taps that only noise has made would add more of it, and confirm the decisions that they came from.

    Args:
        explained: In noise variances.
        freedom: The number of taps that were fitted.
    """
    return (explained > freedom * chance_level(freedom, _FALSE_SIGNAL)) | (
        explained >= explained.max(axis=1, keepdims=True)
    )


def choose_antennas(missing: Array, margin: Array, reach: int) -> Array:
    """Mark the antennas [B, A] that together lose the fewest symbols, by errors and by erasures.

    Args:
        missing: [B, A, n].
        margin: [B or 1, A]: the squared least distance between the points as they arrive, over the noise.
        reach: The samples whose symbols a missing one erases.
    """
    counts = np.count_nonzero(missing, axis=2)
    chosen = counts < missing.shape[2]
    for row in np.flatnonzero(counts.any(axis=1) & (chosen.sum(axis=1) > 1)):
        order = np.argsort(counts[row], kind="stable")[: chosen[row].sum()]
        lost = np.logical_or.accumulate(missing[row, order], axis=0)
        gaps = np.count_nonzero(np.diff(lost, axis=1, prepend=False) & lost, axis=1)
        erased = np.minimum((lost.sum(axis=1) + gaps * (reach - 1)) / lost.shape[1], 1)
        errors = np.minimum(erfc(np.sqrt(margin[row % len(margin), order].cumsum() / 4)), 1)
        # Of sets that are as good, the largest.
        chosen[row, order[len(order) - (erased + errors * (1 - erased))[::-1].argmin() :]] = False
    return chosen
