# SPDX-License-Identifier: GPL-3.0-or-later
"""The frequency sites as a precision matrix between samples: what the exact solvers share."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ...kernels.messages import Array, Message, Moments, apply, each
from ...kernels.spectral import adjoint, transform

_PINNED = 1e8


def widened(message: Message) -> Message:
    """Return the message in double precision."""
    return each(message, lambda x: x.astype(np.result_type(x, float), copy=False))


def pinned(time: Message, freq: Message) -> Array:
    """Mark the samples whose sites are so stiff that the frequency side cannot move them."""
    least = time.precision if time.skew is None else time.precision - np.abs(time.skew)
    return least > _PINNED * time.shift.shape[-1] * freq.precision.max(axis=-1, keepdims=True)


def lags(values: Array, like: Array) -> Array:
    """Return c with (Wᴴ diag(values) W)[i, j] = c[i - j], for samples of the length and type of `like`."""
    return adjoint(values.astype(np.result_type(values, float)), like)


def reach(coupling: Array, dtype: np.dtype[np.floating]) -> Array:
    """Return for each row of `lags` the largest lag that stands above the rounding errors of `dtype`."""
    size = np.abs(coupling[..., : coupling.shape[-1] // 2 + 1])
    present = size > 4 * np.finfo(dtype).eps * size[..., :1]
    return np.max(present * np.arange(size.shape[-1]), axis=-1)


def pull(freq: Message, mean: Array) -> Array:
    """Return Wᴴ (γ - Λ W mean): the gradient that the frequency sites put on the samples."""
    return adjoint(freq.shift - apply(freq.precision, freq.skew, transform(mean)), mean)


def spectrum_moments(mean: Array, free: Array, root: Iterable[Array], skewed: bool) -> Moments:
    """Return the marginals of W x for x = mean + Σ ξ_j root_j, with independent ξ of unit variance.

    `root` yields the vectors in groups [k, len(free)], on the `free` samples. The ξ are real if `skewed`.
    """
    var, pseudo = np.zeros(len(mean)), np.zeros(len(mean), complex)
    for group in root:
        vectors = np.zeros((len(group), len(mean)), complex)
        vectors[:, free] = group
        spectra = transform(vectors)
        var += np.sum(spectra.real**2 + spectra.imag**2, axis=0)
        if skewed:
            pseudo += np.sum(spectra**2, axis=0)
    return Moments(transform(mean), var, pseudo if skewed else None)


def groups(count: int, n: int) -> list[slice]:
    """Cut `count` vectors of length n into groups of a few megabytes."""
    step = max(1, (1 << 18) // n)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]
