# SPDX-License-Identifier: GPL-3.0-or-later
"""What a receiver tells of the damage that it found in the samples.

Receivers pass it on as a *table* [..., kinds, 3], so that it is cut and joined like their other arrays. Its
last axis holds the fields of `Finding`, and a share of 0 means that the kind was not found.
"""

from __future__ import annotations

import enum
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from ..kernels.messages import Array


class Kind(enum.IntEnum):
    """The kinds of damage. Users see the name in lower case."""

    IMPULSES = 0
    CLIPPING = 1
    SENDER_CLIPPING = 2
    DC = 3
    TONE = 4
    IQ_IMAGE = 5


class Finding(NamedTuple):
    """One kind of damage: numbers, or arrays with a value for each block or frame.

    Attributes:
        share: Of the samples that it touches: 1 for a steady one, and 0 where it was not found.
        level_db: Its power over the signal's. For clipping, the limit over the RMS of an unclipped rail.
        frequency: Of the strongest tone, in cycles a sample. Otherwise 0.
    """

    share: Any
    level_db: Any
    frequency: Any


Damage = dict[str, Finding]


def undamaged(*shape: int) -> Array:
    """Return a table in which nothing is found."""
    return np.zeros((*shape, len(Kind), len(Finding._fields)), np.float32)


def note(
    table: Array, kind: Kind, share: npt.ArrayLike, ratio: npt.ArrayLike, frequency: npt.ArrayLike = 0
) -> None:
    """Enter a kind where its `share` is above 0, with its level as a `ratio` of powers."""
    if not np.any(share):
        return
    with np.errstate(all="ignore"):
        values = np.stack(np.broadcast_arrays(share, 10 * np.log10(ratio), frequency), axis=-1)
    found = (values[..., :1] > 0) & np.isfinite(values).all(axis=-1, keepdims=True)
    np.copyto(table[..., kind, :], values, where=found, casting="same_kind")


def pooled(tables: Array, sizes: npt.ArrayLike = 1) -> Array:
    """Return one table for the pieces [..., P, kinds, 3] of a signal, which have these sizes [..., P].

    The level is the mean over the damaged samples, and the frequency that of the piece with the most.
    """
    weights = np.broadcast_to(sizes, tables.shape[:-2])[..., None]
    touched, whole = tables[..., 0] * weights, undamaged(*tables.shape[:-3])
    if touched.any():
        total = touched.sum(axis=-2)
        whole[..., 0] = total / np.maximum(weights.sum(axis=-2), 1)
        whole[..., 1] = np.sum(touched * tables[..., 1], axis=-2) / np.where(total > 0, total, 1)
        whole[..., 2] = np.take_along_axis(tables[..., 2], touched.argmax(axis=-2)[..., None, :], -2)[
            ..., 0, :
        ]
    return whole


def described(table: Array) -> Damage:
    """Return a table as users get it: a `Finding` for each kind that was found anywhere in it."""
    if not table.any():
        return {}
    fields = np.moveaxis(table, (-2, -1), (0, 1))
    return {
        kind.name.lower(): Finding(*(fields[kind].tolist() if table.ndim == 2 else fields[kind].copy()))
        for kind in Kind
        if fields[kind, 0].any()
    }


def worst(tables: Array) -> Array:
    """Return one table for the antennas [..., A, kinds, 3]: each kind as on the one that it harms most."""
    is_limit = np.isin(np.arange(len(Kind)), (Kind.CLIPPING, Kind.SENDER_CLIPPING))
    harm = tables[..., 0] * np.where(is_limit, 1, 10 ** (tables[..., 1].astype(float) / 10))
    return np.take_along_axis(tables, harm.argmax(axis=-2)[..., None, :, None], -3)[..., 0, :, :]
