# SPDX-License-Identifier: GPL-3.0-or-later
"""Short filters over long complex sequences. All arrays of a call have one precision.

The taps move in time: at output i they are Σ gains[q, s, l] basis[q, i], with a real basis [Q, n].
`symbols` are [B or 1, n + L - 1].
"""

from __future__ import annotations

import numpy as np

from .backend import kernel
from .messages import Array


@kernel
def convolve_valid(gains: Array, basis: Array, symbols: Array) -> Array:
    """Return out[b, s, i] = Σ gains[b, q, s, l] basis[q, i] symbols[b, i + L - 1 - l]."""
    out = np.zeros((len(gains), gains.shape[2], basis.shape[1]), gains.dtype)
    for b, q, s in zip(*np.nonzero(gains.any(axis=3)), strict=True):
        out[b, s] += basis[q] * np.convolve(symbols[b % len(symbols)], gains[b, q, s], "valid")
    return out


@kernel
def correlate_valid(samples: Array, basis: Array, symbols: Array) -> Array:
    """Return the adjoint: Σ samples[b, s, i] basis[q, i] conj(symbols[b, i + L - 1 - l]), [B, Q, S, L]."""
    batch, branches, n = samples.shape
    out = np.empty((batch, len(basis), branches, symbols.shape[1] - n + 1), samples.dtype)
    for b, q, s in np.ndindex(out.shape[:3]):
        out[b, q, s] = np.correlate(symbols[b % len(symbols)], basis[q] * samples[b, s], "valid")[::-1].conj()
    return out


@kernel
def chunk_agreement(samples: Array, expected: Array, weights: Array, size: int) -> Array:
    """Compare two sequences [B, S, n] in chunks of `size`, of which the last may be short.

    Returns:
        Float64 [4, B, chunks]: with e = samples - expected, the sums over branches and chunk of `weights`
        [B, n] times |e|², Re(e conj(expected)), Im(e conj(expected)) and |expected|².
    """
    error = samples - expected
    cross = error * expected.conj()
    terms = np.array([np.abs(error) ** 2, cross.real, cross.imag, np.abs(expected) ** 2], float)
    return np.add.reduceat(terms.sum(axis=2) * weights, np.arange(0, samples.shape[2], size), axis=2)
