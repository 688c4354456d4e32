# SPDX-License-Identifier: GPL-3.0-or-later
"""The antenna axis: users' arrays have it only above one antenna, and the receivers' always."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..kernels.messages import Array
from .checks import whole

MAX_ANTENNAS = 8


def antenna_count(n_antennas: Any) -> int:
    """Return `n_antennas`, or raise an error that names it."""
    return whole("n_antennas", n_antennas, 1, MAX_ANTENNAS)


def with_antenna_axis(name: str, values: Any, n_antennas: int, each: tuple[str, ...]) -> Array:
    """Return numbers as [..., A, *each], or raise an error that says how they differ from that.

    `each` names the axes of one antenna's array.
    """
    try:
        array = np.asarray(values)
    except ValueError:
        rows = [_shape(row) for row in values[:MAX_ANTENNAS]]
        raise ValueError(
            f"{name} must be rectangular, but its rows differ in length or shape: {rows}"
        ) from None
    axis = array.ndim - len(each) - (n_antennas > 1)
    if axis < 0 or array.dtype.kind not in "iufc" or (n_antennas > 1 and array.shape[axis] != n_antennas):
        axes = ", ".join([str(n_antennas)] * (n_antennas > 1) + list(each))
        reason = f" for n_antennas={n_antennas}" * (n_antennas > 1)
        raise ValueError(
            f"{name} must hold numbers, [..., {axes}]{reason}, not {array.dtype} of shape {array.shape}"
        )
    return array if n_antennas > 1 else np.expand_dims(array, axis)


def _shape(row: Any) -> list[int]:
    """Return the shape of an array, or of nested lists by their first entries."""
    return [len(row), *_shape(row[0])] if isinstance(row, list | tuple) and row else list(np.shape(row))
