# SPDX-License-Identifier: GPL-3.0-or-later
"""Short filters over long complex sequences. All arrays of a call have one precision."""

from __future__ import annotations

import numpy as np

from .backend import kernel
from .messages import Array


@kernel
def convolve_valid(taps: Array, symbols: Array) -> Array:
    """Return out[b, i] = Σ taps[b, l] symbols[i + L - 1 - l] for taps [B, L] and symbols [n + L - 1]."""
    return np.stack([np.convolve(symbols, row, "valid") for row in taps])


@kernel
def correlate_valid(samples: Array, symbols: Array) -> Array:
    """Return the adjoint, out[b, l] = Σ samples[b, i] conj(symbols[i + L - 1 - l]), for samples [B, n]."""
    return np.stack([np.correlate(symbols, row, "valid")[::-1] for row in samples]).conj()


@kernel
def chunk_agreement(samples: Array, expected: Array, size: int) -> Array:
    """Compare two sequences [n] in chunks of `size`, of which the last may be short.

    Returns:
        Float64 [3, chunks]: the sums of |samples - expected|², Im(samples conj(expected)) and |expected|².
    """
    terms = [np.abs(samples - expected) ** 2, (samples * expected.conj()).imag, np.abs(expected) ** 2]
    return np.add.reduceat(np.array(terms, float), np.arange(0, len(samples), size), axis=1)
