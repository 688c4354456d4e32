# SPDX-License-Identifier: GPL-3.0-or-later
"""Textbook Gaussian algebra on interleaved real vectors: the truth for the core's tests."""

import numpy as np
from scipy.linalg import block_diag


def random_problem(rng, n, circular=False):
    """Return (time_mean, time_cov, freq_mean, freq_cov) with covariances of moderate spread."""

    def side(gain):
        root = rng.standard_normal((n, 2, 2))
        cov = np.eye(2) * rng.uniform(0.3, 1.5, (n, 1, 1)) + (
            0 if circular else root @ root.swapaxes(1, 2) / 4
        )
        return gain**0.5 * rng.standard_normal((n, 2)) @ [1, 1j], gain * cov

    return *side(1), *side(n)


def posterior(time_mean, time_cov, freq_mean, freq_cov):
    """Return the marginals in the same layout."""
    n = len(time_mean)
    dft = np.fft.fft(np.eye(n))
    w = np.kron(dft.real, np.eye(2)) + np.kron(dft.imag, [[0, -1], [1, 0]])
    near, far = block_diag(*np.linalg.inv(time_cov)), w.T @ block_diag(*np.linalg.inv(freq_cov))
    cov = np.linalg.inv(near + far @ w)
    start = time_mean.astype(complex).view(float)
    mean = start + cov @ far @ (freq_mean.astype(complex).view(float) - w @ start)

    def diagonal(matrix):
        return matrix.reshape(n, 2, n, 2)[np.arange(n), :, np.arange(n)]

    return mean.view(complex), diagonal(cov), (w @ mean).view(complex), diagonal(w @ cov @ w.T)


def trace(cov):
    return cov[..., 0, 0] + cov[..., 1, 1]


def isotropic(var):
    return np.asarray(var)[..., None, None] * np.eye(2) / 2
