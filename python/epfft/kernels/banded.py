# SPDX-License-Identifier: GPL-3.0-or-later
"""Marginals of a Gaussian whose precision matrix is banded."""

from __future__ import annotations

import numpy as np

from .backend import kernel
from .messages import Array


@kernel
def banded_marginals(band: Array, extra: Array, shift: Array) -> Array:
    """Solve A m = shift for real, positive definite A, and find the middle of A⁻¹, in O(n w²).

    A[i, i + d] = band[:, i, d] + extra[:, d, i], where `band` is [B or 1, n, w + 1] with w >= 1 and `extra`
    is [B, 2, n]. Entries beyond the matrix are 0. Everything is float64.

    Returns:
        [B, 3, n]: m[i], A⁻¹[i, i] and A⁻¹[i, i + 1]. A = L D Lᵀ gives the last two by Takahashi's recursion.
    """
    batch, n = shift.shape
    w = band.shape[2] - 1
    upper = np.zeros((n + w, 2 * w, batch))
    upper[:n, : w + 1] = band.transpose(1, 2, 0)
    upper[:n, :2] += extra.transpose(2, 1, 0)
    mean = np.zeros((n + w, batch))
    mean[:n] = shift.T
    hankel = 1 + np.add.outer(np.arange(w), np.arange(w))
    for i in range(n):
        column = upper[i, 1 : w + 1] / upper[i, 0]
        upper[i + 1 : i + w + 1, :w] -= column[:, None] * upper[i][hankel]
        mean[i + 1 : i + w + 1] -= column * mean[i]
        upper[i, 1 : w + 1] = column

    out = np.empty((3, n, batch))
    inverse = np.zeros((w, w, batch))
    for i in reversed(range(n)):
        column = upper[i, 1 : w + 1]
        mean[i] = mean[i] / upper[i, 0] - np.sum(column * mean[i + 1 : i + w + 1], axis=0)
        beside = -np.sum(inverse * column, axis=1)
        inverse[1:, 1:] = inverse[:-1, :-1].copy()
        inverse[0, 1:] = inverse[1:, 0] = beside[:-1]
        inverse[0, 0] = 1 / upper[i, 0] - np.sum(beside * column, axis=0)
        out[:, i] = mean[i], inverse[0, 0], beside[0]
    return np.ascontiguousarray(out.transpose(2, 0, 1))
