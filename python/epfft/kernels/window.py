# SPDX-License-Identifier: GPL-3.0-or-later
"""The exact posterior of the few taps that can be non-zero.

Taps are [Q, G]: Q shapes in time for each of G delays on a circle. Their likelihood's precision between
(q, l) and (r, m) is gram[q, r, l - m], since it comes from independent carriers.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from .backend import kernel
from .messages import Array


def window_root(gram: Array, power: Array) -> tuple[Array, Array, Array]:
    """Return the shapes and delays of one frame's taps of positive power, and R with covariance Rᴴ R."""
    shape, delay = np.nonzero(power > 0)
    scale, root = np.sqrt(power[shape, delay]), np.eye(len(delay))
    if len(delay):
        matrix = gram[shape[:, None], shape, delay[:, None] - delay] * np.outer(scale, scale) + root
        factor, failed = lapack.zpotrf(matrix, lower=True)
        root = root if failed else lapack.ztrtri(factor, lower=True)[0]
    return shape, delay, root * scale


@kernel
def window_posterior(gram: Array, shift: Array, power: Array) -> tuple[Array, Array, Array]:
    """Combine the likelihood (`gram` [B, Q, Q, G], `shift` [B, Q, G]) with zero-mean priors of `power`.

    Taps of no power stay 0. The cost is the cube of the number of the others. If rounding leaves the matrix
    without a Cholesky factor, the covariance is the prior's.

    Returns:
        Means and variances [B, Q, G], and the covariance summed along its diagonals, laid out like `gram`.
    """
    mean, var, lags = np.zeros_like(shift), np.zeros_like(power), np.zeros_like(gram)
    _, shapes, size = shift.shape
    for row in range(len(shift)):
        shape, delay, root = window_root(gram[row], power[row])
        cov = root.conj().T @ root
        mean[row, shape, delay] = root.conj().T @ (root @ shift[row, shape, delay])
        var[row, shape, delay] = cov.diagonal().real
        place = ((shape[:, None] * shapes + shape) * size + (delay[:, None] - delay) % size).ravel()
        real, imag = (np.bincount(place, part.ravel(), gram[row].size) for part in (cov.real, cov.imag))
        lags[row] = (real + 1j * imag).reshape(gram[row].shape)
    return mean, var, lags
