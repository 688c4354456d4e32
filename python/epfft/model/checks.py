# SPDX-License-Identifier: GPL-3.0-or-later
"""Checks of users' arguments."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from ..kernels.messages import Array


def whole(name: str, value: Any, low: int, high: int) -> int:
    """Return a whole number from `low` to `high`, or raise an error that names the parameter."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not low <= float(value) <= high
        or value % 1
    ):
        raise ValueError(f"{name} must be a whole number from {low} to {high}, not {value!r}")
    return int(float(value))


def between(name: str, value: Any, low: float, high: float) -> float:
    """Return a real number from `low` to `high`, or raise an error that names the parameter."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= float(value) <= high:
        raise ValueError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}")
    return float(value)


def numeric(name: str, values: Any, least: type) -> Array:
    """Return an array of at least the given type, or raise an error that names the argument."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array of numbers") from None
    if array.dtype.kind not in "iufc":
        raise TypeError(f"{name} must hold numbers, not {array.dtype}")
    return array.astype(np.result_type(array.dtype, least), copy=False)


def noise_variance(values: Any) -> Array:
    """Return `noise_var` as an array, or raise an error that says what is wrong with it."""
    array = numeric("noise_var", values, float)
    if np.iscomplexobj(array) or not np.all((array >= 0) & np.isfinite(array)):
        raise ValueError("noise_var must be real, finite and not negative")
    return array


def flat_batch(name: str, values: Array, batch: tuple[int, ...], each: tuple[int, ...]) -> Array:
    """Broadcast to [B, *each], or to [1, *each] if the values have no batch axes."""
    shared = values.ndim <= len(each)
    try:
        spread = np.broadcast_to(values, each if shared else batch + each)
    except ValueError:
        raise ValueError(f"{name} has shape {values.shape}, which does not fit {batch + each}") from None
    return spread.reshape(1 if shared else int(np.prod(batch)), *each)


def switch(name: str, value: Any) -> bool:
    """Return true or false, or raise an error that names the parameter. 0 and 1 count as those."""
    if not isinstance(value, numbers.Integral | np.bool_) or value not in (0, 1):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)
