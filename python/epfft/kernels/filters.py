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
