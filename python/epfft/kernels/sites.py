# SPDX-License-Identifier: GPL-3.0-or-later
"""The EP site update."""

from __future__ import annotations

import numpy as np

from .backend import kernel
from .messages import Array, Message, Moments, cavity_of, invert, pick, product, store, to_moments


@kernel
def update_sites(
    site: Message,
    cavity: Message,
    moments: Moments,
    floor: Array | None,
    damping: float,
    stiffness: float,
    reject: bool,
    rows: Array,
) -> Array:
    """Move the sites a share `damping` of the way to moments / cavity.

    A pooled site is matched to the block's mean variance. Eigenvalues of the new precision that are below
    `floor` are raised to it, still matching the mean; with `reject`, a site that is not positive stays.

    Returns:
        For each of `rows`, the mean square distance between the matched means and those of the old site
        times the cavity, over the cavity's variance.
    """
    old, cavity, (mean, var, pseudo), least = (pick(part, rows) for part in (site, cavity, moments, floor))
    weight = cavity.precision + least
    mismatch = np.mean(np.abs(mean - to_moments(product(cavity, old)).mean) ** 2 * weight, axis=1)

    if old.precision.shape[1] == 1:
        var = var.mean(axis=1, keepdims=True)
        pseudo = None if pseudo is None else pseudo.mean(axis=1, keepdims=True)
    precision, skew = invert(var * (1 + 1 / stiffness) + 1 / (stiffness * weight), pseudo)
    precision = precision - cavity.precision
    skew = None if skew is None else skew - cavity.skew
    spread = 0 if skew is None else np.abs(skew)
    step = np.where(precision > spread, damping, 0) if reject else damping
    if not reject:
        low, high = np.maximum(precision - spread, least), np.maximum(precision + spread, least)
        precision = (high + low) / 2
        if skew is not None:
            skew = skew * ((high - low) / np.where(spread > 0, 2 * spread, 1))

    new = cavity_of(mean, precision, skew, cavity)
    store(site, rows, tuple(a if a is None else a + step * (b - a) for a, b in zip(old, new, strict=True)))
    return mismatch.astype(np.float64)
