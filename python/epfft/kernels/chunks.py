# SPDX-License-Identifier: GPL-3.0-or-later
"""Long sequences in chunks of `size`, of which the last may be short."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from .backend import kernel
from .messages import Array


@kernel
def chunk_agreement(samples: Array, expected: Array, weights: Array, size: int) -> Array:
    """Compare two sequences [B, S, n], chunk by chunk.

    Returns:
        Float64 [4, B, chunks]: with e = samples - expected, the sums over branches and chunk of `weights`
        [B, n] times |e|², Re(e conj(expected)), Im(e conj(expected)) and |expected|².
    """
    error = samples - expected
    cross = error * expected.conj()
    terms = np.array([np.abs(error) ** 2, cross.real, cross.imag, np.abs(expected) ** 2], float)
    return np.add.reduceat(terms.sum(axis=2) * weights, np.arange(0, samples.shape[2], size), axis=2)


@kernel
def chunk_summary(values: Array, weights: Array, size: int) -> Array:
    """Return each chunk's sum of weights, weighted sum, and peak above 0: float64 [3, B, chunks]."""
    edges = np.arange(0, values.shape[1], size)
    sums = (np.add.reduceat(part, edges, axis=1) for part in np.broadcast_arrays(weights, weights * values))
    return np.array([*sums, np.maximum.reduceat(values, edges, axis=1).clip(0)], float)


@kernel
def scale_chunks(values: Array, factors: Array, size: int) -> Array:
    """Return real values [B, n] times their chunks' factors, which are float64 [B, chunks or more]."""
    return values * np.repeat(factors.astype(values.dtype), size, axis=1)[:, : values.shape[1]]


@kernel
def moving_excess(powers: Array, usual: Array, widths: tuple[int, ...], levels: Array, spread: int) -> Array:
    """Return where moving means of powers [B, n] stand out, by what factor, and 1 elsewhere.

    A mean of each width in turn is set against `usual` [B], or against the means' lowest third if that is
    higher: noise that is higher everywhere is no excess. A factor above that width's level covers `spread`
    places, and is taken out before the next width, so that it spreads no further.
    """
    excess, third = np.ones_like(powers), powers.shape[1] // 3
    for width, level in zip(widths, levels, strict=True):
        local = uniform_filter1d(powers, width)
        local /= np.maximum(usual, np.partition(local, third, axis=1)[:, third])[:, None]
        local[~(local > level)] = 1
        excess, powers = np.maximum(excess, maximum_filter1d(local, spread, mode="constant")), powers / local
    return excess
