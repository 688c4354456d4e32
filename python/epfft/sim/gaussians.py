# SPDX-License-Identifier: GPL-3.0-or-later
"""Gaussian problems that are hard for belief propagation, and their answers by extended-precision algebra."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..kernels.messages import Array
from .channels import complex_noise

HARD_CASES = ("guard band, short window", "comb pilots", "scattered dropouts", "one long dropout")


class Circular(NamedTuple):
    """Circular Gaussian factors on both sides of one block."""

    time_mean: Array
    time_var: Array
    freq_mean: Array
    freq_var: Array


def hard_problem(rng: np.random.Generator, case: str, n: int, zero: float, endless: float) -> Circular:
    """Draw one of HARD_CASES. Known values get the variance `zero`, and missing ones `endless`."""
    place, bin_ = np.arange(n), np.abs(np.fft.fftfreq(n, 1.0))
    if case in HARD_CASES[:2]:
        inside = place < n // 16
        seen = bin_ < 0.35 if case == HARD_CASES[0] else place % 8 == 0
        taps = complex_noise(rng, n, inside * 16 / n)
        spectrum = np.fft.fft(taps) + complex_noise(rng, n, 1e-2)
        return Circular(
            0 * taps, np.where(inside, 16 / n, zero), spectrum * seen, np.where(seen, 1e-2, endless)
        )
    inside = bin_ < 0.125
    missing = rng.permutation(n) < n // 4 if case == HARD_CASES[2] else np.abs(place - n // 2 + 0.5) < n // 8
    signal = np.fft.ifft(complex_noise(rng, n, inside * 4 * n)) + complex_noise(rng, n, 1e-4)
    time_var = np.where(missing, endless, 1e-4)
    return Circular(signal * ~missing, time_var, 0 * signal, n * np.where(inside, 4, zero))


def precise_posterior(problem: Circular) -> Circular:
    """Return the marginals of both sides. One side may have variances of 0, and both infinite ones."""
    n = len(problem.time_mean)
    turn = 8 * np.arctan(np.longdouble(1)) / n
    dft = np.exp(-1j * turn * (np.outer(np.arange(n), np.arange(n)) % n))
    in_time = n * problem.time_var.min() <= problem.freq_var.min()
    own_mean, own_var, seen_mean, seen_var = problem if in_time else (*problem[2:], *problem[:2])
    matrix = dft if in_time else dft.conj() / n

    free = own_var > 0
    mean, weighted = own_mean.astype(np.clongdouble), matrix[:, free].conj().T / seen_var
    cov = _inverse(weighted @ matrix[:, free] + np.diag(1 / own_var[free]))
    for _ in range(4):  # iterative refinement
        mean[free] += cov @ (weighted @ (seen_mean - matrix @ mean) + (own_mean - mean)[free] / own_var[free])
    var = np.zeros(n)
    var[free] = cov.diagonal().real
    other_var = np.sum((matrix[:, free] @ cov) * matrix[:, free].conj(), axis=1).real.astype(float)
    own, other = (mean.astype(complex), var), ((matrix @ mean).astype(complex), other_var)
    return Circular(*own, *other) if in_time else Circular(*other, *own)


def _inverse(matrix: Array) -> Array:
    """Gauss-Jordan elimination of a positive definite matrix: LAPACK has no extended precision."""
    both = np.concatenate([matrix, np.eye(len(matrix))], axis=1)
    for i in range(len(matrix)):
        row = both[i] / both[i, i]
        both -= np.outer(both[:, i], row)
        both[i] = row
    return both[:, len(matrix) :]
