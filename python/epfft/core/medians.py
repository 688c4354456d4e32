# SPDX-License-Identifier: GPL-3.0-or-later
"""A scale for each block that a few wild values do not sway."""

from __future__ import annotations

import numpy as np

from ..kernels.messages import Array


def median_where(values: Array, counted: Array) -> Array:
    """Return the upper median of the counted values in each of [B, ...], or infinity if there are none."""
    ordered = np.sort(np.where(counted, values, np.inf).reshape(len(values), -1), axis=1)
    return ordered[np.arange(len(values)), counted.reshape(ordered.shape).sum(axis=1) // 2]
