# SPDX-License-Identifier: GPL-3.0-or-later
"""Noise and data that are not white. A matched filter colours the one, and a line code the other."""

from __future__ import annotations

import numpy as np
from scipy import fft
from scipy.linalg import solve_toeplitz

from ...kernels.filters import convolve_valid, correlate_valid
from ...kernels.messages import Array
from ...model.antennas import over_antennas

COLOUR_LAGS = 8
SOURCE_LAGS = 10
"""One word of an 8b/10b code."""
_ENOUGH = 2048
"""Symbols that measure a correlation to 2 %."""
_FAINT_SOURCE = 0.005
"""Squared correlations that sum to less than this gain under 0.03 dB."""
_CHANCE, _LEAST_SYMBOLS = 3, 20 * SOURCE_LAGS
"""White data exceeds so many times its mean strength once in 10⁵ windows. With fewer symbols, each lag
would be in doubt by over 0.07."""
_LOAD = 0.1
"""Keeps the coupling weak where the data is predictable, since it may cease to be."""


def autocorrelation(values: Array, count: int) -> Array:
    """Return Σ values[i] conj(values[i - lag]) for the first `count` lags of each row, [B, count]."""
    padded = np.concatenate([np.zeros((len(values), count - 1), values.dtype), values], axis=1)
    sums = correlate_valid(values[:, None], np.ones((1, values.shape[1]), np.float32), padded)
    return sums[:, 0, 0].astype(complex)


def lag_spectrum(lags: Array, n: int) -> Array:
    """Return the spectrum [B, n] of a Hermitian sequence that is 0 at lag 0, and `lags` from 1 on."""
    return 2 * fft.fft(np.concatenate([0 * lags[:, :1], lags], axis=1).astype(np.complex64), n).real


def toeplitz_product(lags: Array, vectors: Array) -> Array:
    """Multiply vectors [B, ..., L] by Hermitian Toeplitz matrices with the first columns `lags` [B, L]."""
    (batch, span), both = lags.shape, np.concatenate([lags[:, :0:-1].conj(), lags], axis=1, dtype=complex)
    products = convolve_valid(vectors.reshape(batch, 1, -1, span), np.ones((1, span)), both)
    return products.reshape(vectors.shape)


def passed_power(taps: Array, lags: Array) -> Array:
    """Return the power [B] that taps [B, S, L] pass of symbols with the correlation `lags` [B, L]."""
    return np.einsum("bsl,bsl->b", taps.conj(), toeplitz_product(lags, taps)).real / taps.shape[1]


def interleaved(branches: Array, antennas: int = 1) -> Array:
    """Return [B, A S, n] in the order of time, [B A, n S]."""
    (_, count, n), rows = branches.shape, len(branches) * antennas
    return branches.reshape(rows, count // antennas, n).swapaxes(1, 2).reshape(rows, count // antennas * n)


def noise_colour(residual: Array, antennas: int = 1) -> Array:
    """Return the correlations of noise [B, A S, n] at lags from 1 sample, under a Bartlett window."""
    lags = over_antennas(autocorrelation(interleaved(residual, antennas), COLOUR_LAGS + 1), antennas)
    return lags[:, 1:] / (lags[:, :1].real + 1e-30) * (1 - np.arange(1, COLOUR_LAGS + 1) / (COLOUR_LAGS + 1))


def source_coupling(symbols: Array, is_data: Array, error_lags: Array) -> Array:
    """Return the prior precision between data symbols at lags from 1: that of an autoregression, or 0.

    Args:
        symbols: Posterior means [B, n], whose errors have the autocorrelation `error_lags`.
    """
    count = is_data[:, -_ENOUGH:].sum(axis=1)
    sums = autocorrelation(symbols[:, -_ENOUGH:] * is_data[:, -_ENOUGH:], SOURCE_LAGS + 1)
    sums[:, : error_lags.shape[1]] += count[:, None] * error_lags[:, : SOURCE_LAGS + 1]
    lags = sums[:, 1:] / (sums[:, :1].real + 1e-30)
    strength, coupling = (np.abs(lags) ** 2).sum(axis=1), np.zeros(lags.shape, complex)
    # The symbols' errors add some correlation of their own.
    chance = _CHANCE * SOURCE_LAGS / np.maximum(count, 1) + (error_lags[:, 0].real / 2) ** 2
    for row in np.flatnonzero((strength > _FAINT_SOURCE + chance) & (count >= _LEAST_SYMBOLS)):
        column = np.append(1 + _LOAD + strength[row], lags[row])
        predictor = solve_toeplitz((column, column.conj()), np.eye(SOURCE_LAGS + 1)[0])
        coupling[row] = np.correlate(predictor, predictor, "full")[SOURCE_LAGS + 1 :] / predictor[0].real
    return coupling


def with_coupling(information: Array, coupling: Array) -> Array:
    """Add the coupling to the precision of the symbols' spectrum [B, n], as far as that stays positive."""
    if not coupling.any():
        return information
    extra = lag_spectrum(coupling, information.shape[1])
    excess = np.max(-extra / (information + np.float32(1e-30)), axis=1, keepdims=True)
    return np.maximum(information + extra / np.maximum(excess, 1), 0)
