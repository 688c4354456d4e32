# SPDX-License-Identifier: GPL-3.0-or-later
"""How a path's gain moves in time: a basis expansion in orthogonal polynomials."""

from __future__ import annotations

import functools

import numpy as np

from ..kernels.messages import Array

MAX_ORDER = 8
"""The most functions in a basis. They follow about 1.3 cycles of Doppler over its length."""
_BENDING = 0.3
"""Under Jakes's spectrum, the ratio of two neighbouring shares is at least this part of the one before."""


@functools.lru_cache(maxsize=256)
def polynomials(length: int, count: int) -> Array:
    """Return orthogonal polynomials of mean square 1, [length, count]. Those beyond `length` are 0."""
    degree = min(2 * MAX_ORDER, length) - 1
    basis, triangle = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, length), degree))
    basis = (basis * np.sign(triangle.diagonal()) * length**0.5)[:, :count]
    basis = np.pad(basis, ((0, 0), (0, count - basis.shape[1])))
    basis.flags.writeable = False
    return basis


def highest_order(length: int) -> int:
    """Return the most functions for a span: about half its length, so that the basis always smooths."""
    return min(MAX_ORDER, (length + 1) // 2)


def doppler_basis(length: int, order: int) -> Array:
    """Return the first `order` polynomials, or as many as the span allows: [length, Q]."""
    return polynomials(length, min(order, highest_order(length)))


@functools.lru_cache(maxsize=256)
def product_weights(length: int, order: int) -> Array:
    """Return the products of Q polynomials in terms of the first 2 Q - 1, [Q, Q, 2 Q - 1].

    So a sum over time of every product takes 2 Q - 1 sums, not Q².
    """
    basis = polynomials(length, 2 * order - 1)
    weights = np.einsum("tq,tr,tp->qrp", basis[:, :order], basis[:, :order], basis) / length
    weights[np.abs(weights) < 1e-9] = 0  # All others are of order 1.
    weights.flags.writeable = False
    return weights


def stretched(shares: Array, factor: float) -> Array:
    """Return the polynomials' shares of the power [..., Q] for a span that is longer by this factor.

    The coefficient of degree q is a q-th derivative times the length to the q. No share exceeds the first.
    """
    return np.minimum(shares * factor ** (2.0 * np.arange(shares.shape[-1])), 1)


def continued(shares: Array) -> Array:
    """Raise the shares [B, Q] from the third on to the least that fading with the lower ones has.

    A few symbols of pilots hardly show the curvature of a gain, but what moves fast also bends.
    """
    out = shares.copy()
    for degree in range(2, out.shape[1]):
        earlier, last = out[:, degree - 2], out[:, degree - 1]
        ratio = np.minimum(last / np.where(earlier > 0, earlier, np.inf), 1)
        out[:, degree] = np.maximum(out[:, degree], _BENDING * ratio * last)
    return out
