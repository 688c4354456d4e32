# SPDX-License-Identifier: GPL-3.0-or-later
"""Blocks of symbols in which only some take part. The masks are [B or 1, n], and fastest with long runs."""

from __future__ import annotations

import numpy as np

from .backend import kernel
from .messages import Array, Message, Moments, energy, pick, store


@kernel
def fill_gaps(cavity: Message, site: Message, out: Moments, absent: Array, rows: Array) -> None:
    """Give absent symbols the moments that leave a pooled site as the present ones would have it.

    Those are the mean that a site of 0 gives them now, and the mean variance of the present symbols.
    """
    cavity, site, (mean, var, _), absent = (pick(part, rows) for part in (cavity, site, out, absent))
    present = np.maximum(np.sum(~absent, axis=1, keepdims=True), 1).astype(var.dtype)
    pooled = np.where(absent, 0, var).sum(axis=1, keepdims=True) / present
    mean = np.where(absent, cavity.shift / (cavity.precision + site.precision), mean)
    store(out, rows, (mean, np.where(absent, pooled, var), None))


@kernel
def clear_gaps(values: Array, absent: Array, rows: Array) -> None:
    """Write 0 in the place of the absent ones."""
    values[rows] = np.where(pick(absent, rows), 0, values[rows])


@kernel
def adopt_moments(found: Moments, out: Moments, wanted: Array) -> Array:
    """Copy the complex means and variances that are wanted. Return the means' mean square change, [B]."""
    change = np.where(wanted, energy(found.mean - out.mean), 0).sum(axis=1, dtype=float)
    np.copyto(out.mean, found.mean, where=wanted)
    np.copyto(out.var, found.var, where=wanted)
    return change / np.maximum(wanted.sum(axis=1), 1)
