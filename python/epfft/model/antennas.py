# SPDX-License-Identifier: GPL-3.0-or-later
"""The antenna axis: users' arrays have it only above one antenna, and the receivers' always.

A stage that treats each antenna alike takes them as rows: B A of them, with those of a frame together.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..kernels.messages import Array
from .checks import numeric, whole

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


def antenna_streams(name: str, values: Any, n_antennas: Any) -> Array:
    """Return a user's samples as [A, N], or raise an error that says how they differ from that."""
    if (antennas := antenna_count(n_antennas)) > 1:
        values = with_antenna_axis(name, values, antennas, ("N",))
    array = np.asarray(values)
    if array.ndim != 1 + (antennas > 1) or array.dtype.kind not in "iufc":
        wanted = (
            f"a vector of samples for each of {antennas} antennas" if antennas > 1 else "a vector of numbers"
        )
        hint = ". Several antennas need n_antennas" * (antennas == 1 and array.ndim == 2)
        raise ValueError(f"{name} must be {wanted}, not {array.dtype} of shape {array.shape}{hint}")
    return np.atleast_2d(array)


def per_antenna(name: str, values: Any, n_antennas: int) -> Array:
    """Return a block's setting as [A, ...]. It has a row for each antenna, or holds them one after another.

    That is how a tag or a message carries them.
    """
    if n_antennas == 1:
        return numeric(name, values, float)[None]
    if not any(map(np.ndim, values if np.iterable(values) else ())):
        if np.size(values) % n_antennas:
            raise ValueError(
                f"{name} must have as many numbers for each of {n_antennas} antennas, "
                f"not {np.size(values)} in all"
            )
        values = np.reshape(values, (n_antennas, np.size(values) // n_antennas))
    return with_antenna_axis(name, values, n_antennas, ("L",))


def antenna_rows(frames: Array, antennas: int) -> Array:
    """Return the rows of some frames, which are given by their places."""
    return frames if antennas == 1 else np.add.outer(antennas * frames, np.arange(antennas)).ravel()


def for_each(values: Any, antennas: int) -> Array:
    """Return what belongs to the frames once for each antenna."""
    return values if antennas == 1 else np.repeat(values, antennas, axis=0)


def by_frame(rows: Array, antennas: int) -> Array:
    """Return rows [B A, ...] as [B, A, ...]."""
    return rows.reshape(len(rows) // antennas, antennas, *rows.shape[1:])


def over_antennas(rows: Array, antennas: int, reduce: Callable[..., Array] = np.sum) -> Array:
    """Return one value for each frame, by default the sum of its rows."""
    return rows if antennas == 1 else reduce(by_frame(rows, antennas), axis=1)


def shared(rows: Array, antennas: int, reduce: Callable[..., Array] = np.sum) -> Array:
    """Return that value in each of the frame's rows."""
    return for_each(over_antennas(rows, antennas, reduce), antennas)


def shares_of(rows: Array, antennas: int) -> Array:
    """Return each row's share of its frame's sum. Rows of zeros have equal ones."""
    return (rows + 1e-30) / shared(rows + 1e-30, antennas)


def _shape(row: Any) -> list[int]:
    """Return the shape of an array, or of nested lists by their first entries."""
    return [len(row), *_shape(row[0])] if isinstance(row, list | tuple) and row else list(np.shape(row))
