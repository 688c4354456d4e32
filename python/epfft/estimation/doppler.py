# SPDX-License-Identifier: GPL-3.0-or-later
"""How a path's gain moves in time: a basis expansion in orthogonal polynomials."""

from __future__ import annotations

import functools

import numpy as np

from ..kernels.messages import Array

MAX_ORDER = 8
"""The most functions in a basis. They follow about 1.3 cycles of Doppler over its length."""


@functools.lru_cache(maxsize=256)
def doppler_basis(length: int, order: int) -> Array:
    """Return orthogonal polynomials of mean square 1, [length, Q], of which the first is 1.

    Q is `order`, but at most about half the length, so that the basis always smooths.
    """
    powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, length), min(order, (length + 1) // 2) - 1)
    basis, triangle = np.linalg.qr(powers)
    basis *= np.sign(triangle.diagonal()) * length**0.5
    basis.flags.writeable = False
    return basis


def stretched(shares: Array, factor: float) -> Array:
    """Return the polynomials' shares of the power [..., Q] for a span that is longer by this factor.

    The coefficient of degree q is a q-th derivative times the length to the q. No share exceeds the first.
    """
    return np.minimum(shares * factor ** (2.0 * np.arange(shares.shape[-1])), 1)
