# SPDX-License-Identifier: GPL-3.0-or-later
"""Learns whether the data is white. Line codes and unscrambled data are not, and that is worth knowing."""

from __future__ import annotations

import numpy as np
from scipy import fft
from scipy.linalg import solve_toeplitz

from ...kernels.filters import correlate_valid
from ...kernels.messages import Array
from .link import Link

LAGS = 10
_ENOUGH = 2048


def coupling_of(link: Link, symbols: Array, known: Array, doubt: Array) -> Array | None:
    """Return the prior precision between data symbols at lags 1 to LAGS, or None if they seem white.

    Args:
        symbols: Posterior means, whose errors have the autocorrelation `doubt`.
        known: Not NaN where a symbol is training, which says nothing about the data.
    """
    is_data = np.isnan(known[-_ENOUGH:].real)
    count, data = int(is_data.sum()), symbols[-_ENOUGH:] * is_data
    if count < 20 * LAGS:
        return None
    sums = correlate_valid(data[None, LAGS:], data)[0].astype(complex)
    sums[: len(doubt)] += count * doubt[: LAGS + 1]
    lags = sums[1:] / (sums[0].real + 1e-30)
    if np.vdot(lags, lags).real < 0.005 + 3 * LAGS / count + (doubt[0].real / link.energy / 2) ** 2:
        return None
    # The load keeps the coupling weak where the data is predictable, since it may cease to be.
    column = np.append(1 + 0.1 + np.vdot(lags, lags).real, lags)
    predictor = solve_toeplitz((column, column.conj()), np.eye(LAGS + 1)[0])
    return np.correlate(predictor, predictor, "full")[LAGS + 1 :] / (
        predictor[0].real * link.energy * (1 + link.is_real)
    )


def with_coupling(information: Array, coupling: Array | None) -> Array:
    """Add the coupling to the precision of the symbols' spectrum, as far as that stays positive."""
    if coupling is None:
        return information
    extra = 2 * fft.fft(np.append(0, coupling).astype(np.complex64), len(information)).real
    share = 1 / max(1.0, float(np.max(-extra / (information + 1e-30))))
    return np.maximum(information + share * extra, 0)
