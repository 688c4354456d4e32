# SPDX-License-Identifier: GPL-3.0-or-later
"""Working arrays that the kernels can stream through at full speed."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..kernels.messages import Array

_CACHE_LINE = 64
_SMALL = 1 << 15

# glibc hands freed memory back to the system once there is twice as much as the largest block yet freed.
# Each batch would then fault all its pages in again, at a quarter of its time. This block is never touched.
np.empty(1 << 24, np.uint8)


def blank(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """Return an empty array. A large one starts on a cache line, so that no wide vector straddles two."""
    size = math.prod(shape) * dtype.itemsize
    if size < _SMALL:
        return np.empty(shape, dtype)
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, raw.data, -raw.__array_interface__["data"][0] % _CACHE_LINE)


def for_each_block(values: Array, batch: int) -> Array:
    """Return a copy of [B or 1, ...] with a row for each block."""
    out = blank((batch, *values.shape[1:]), values.dtype)
    out[:] = values
    return out
