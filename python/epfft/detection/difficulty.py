# SPDX-License-Identifier: GPL-3.0-or-later
"""Measures of how hard each block's channel makes detection, [B or 1]."""

from __future__ import annotations

import numpy as np

from ..core.solvers.coupling import lags
from ..kernels.messages import Array
from .problem import Problem

_RUN, _TONES = 8, 64
"""The symbols in a typical run of errors, and the frequencies tried: eight across such a run's main lobe."""


def linear_efficiency(problem: Problem) -> Array:
    """Return an LMMSE equalizer's SINR over that of a symbol sent alone: 1 if flat, near 0 with nulls."""
    snr = float(problem.absent.shape[1]) * problem.likelihood.precision
    error = 1 / (1 + snr)
    return np.einsum("bk,bk->b", snr, error) / error.sum(axis=1) / snr.sum(axis=1) * snr.shape[1]


def error_exponent(problem: Problem) -> Array:
    """Return e such that an LMMSE equalizer takes a point for its nearest neighbour with chance Q(√(2e))."""
    sinr = linear_efficiency(problem) * problem.absent.shape[1] * problem.likelihood.precision.mean(axis=1)
    return problem.weight * sinr * problem.symbols.least_distance**2 / 4


def tone_distance(problem: Problem) -> Array:
    """Return the energy received of a run of errors at the weakest frequency, over that of a single error.

    It is the run's length on a flat channel, and near that where the nulls are narrow. The errors are
    neighbours, or as far apart as the strongest echo.
    """
    n, places = problem.absent.shape[1], np.arange(_RUN)
    coupling = lags(problem.likelihood.precision, np.empty(n, problem.symbols.points.dtype))
    echo = 1 + np.abs(coupling[:, 1 : n // 2 + 1]).argmax(axis=1)
    apart = np.stack([np.ones_like(echo), echo], axis=1)[..., None] * places % n
    pairs = np.take_along_axis(coupling[:, None], apart, axis=2) * (_RUN - places)
    return 2 * np.fft.fft(pairs, _TONES).real.min(axis=(1, 2)) / coupling[:, 0].real - _RUN


def spare_capacity(problem: Problem) -> Array:
    """Return the channel's capacity less the symbols' entropy, in bits a sample."""
    capacity = np.log1p(float(problem.absent.shape[1]) * problem.likelihood.precision).mean(axis=1)
    chances = problem.log_chances()
    entropy = -np.sum(np.exp(chances) * chances, axis=2).mean(axis=1)
    return (problem.weight * capacity - entropy) / np.log(2)
