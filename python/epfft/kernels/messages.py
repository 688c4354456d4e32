# SPDX-License-Identifier: GPL-3.0-or-later
"""Batches of one-dimensional complex Gaussians, in canonical and in moment form.

A symmetric real 2x2 matrix acts on a complex number as ``z -> scalar * z + skew * conj(z)``. It is
stored as that pair: its eigenvalues are ``scalar ± |skew|``, and turning z by ω turns the skew by ω².
A skew of None stands for zero (a circular Gaussian) and selects cheaper code.

Arrays are [B, n] in one precision, float32 or float64. Inputs may have one row that serves the whole
batch. A [B, 1] precision is *pooled*: one value for the block. A real shift or mean makes the variable
itself real, with density exp(shift x - precision x² / 2); its spectrum then holds n // 2 + 1 bins.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]


class Message(NamedTuple):
    """The density exp(2 Re(conj(shift) z) - precision |z|² - Re(conj(skew) z²)). Zeros mean no knowledge."""

    shift: Array
    precision: Array
    skew: Array | None = None


class Moments(NamedTuple):
    """E z, E |z - mean|² and E (z - mean)²."""

    mean: Array
    var: Array
    pseudo: Array | None = None


_Parts = TypeVar("_Parts", Message, Moments)


def each(parts: _Parts, change: Callable[[Array], Array]) -> _Parts:
    """Apply a function to the arrays of a Message or Moments."""
    return type(parts)(change(parts[0]), change(parts[1]), None if parts[2] is None else change(parts[2]))


def energy(values: Array) -> Array:
    """Return the squared magnitudes."""
    return values.real**2 + values.imag**2


def apply(scalar: Array, skew: Array | None, z: Array) -> Array:
    """Multiply z by the matrices (scalar, skew)."""
    return scalar * z if skew is None else scalar * z + skew * z.conj()


def determinant(scalar: Array, skew: Array | None) -> Array:
    """Return the determinants of the matrices (scalar, skew)."""
    return scalar**2 if skew is None else scalar**2 - (skew.real**2 + skew.imag**2)


def invert(scalar: Array, skew: Array | None) -> tuple[Array, Array | None]:
    """Invert the matrices (scalar, skew)."""
    if skew is None:
        return 1 / scalar, None
    reciprocal = 1 / determinant(scalar, skew)
    return scalar * reciprocal, -skew * reciprocal


def add_skews(first: Array | None, second: Array | None) -> Array | None:
    """Add two skews, either of which may be absent."""
    if first is None or second is None:
        return second if first is None else first
    return first + second


def product(first: Message, second: Message) -> Message:
    """Multiply two densities."""
    return Message(
        first.shift + second.shift, first.precision + second.precision, add_skews(first.skew, second.skew)
    )


def to_moments(message: Message) -> Moments:
    """Convert a message of positive precision."""
    var, pseudo = invert(message.precision, message.skew)
    return Moments(apply(var, pseudo, message.shift), var, pseudo)


def to_message(moments: Moments) -> Message:
    """Convert moments of positive variance."""
    precision, skew = invert(moments.var, moments.pseudo)
    return Message(apply(precision, skew, moments.mean), precision, skew)


def divide(belief: Moments, site: Message) -> Message:
    """Return the cavity that a site leaves of a belief, kept positive against rounding."""
    whole, whole_skew = invert(belief.var, belief.pseudo)
    skew = add_skews(whole_skew, None if site.skew is None else -site.skew)
    least = 16 * np.finfo(whole.dtype).eps * whole + (0 if skew is None else np.abs(skew))
    precision = np.maximum(whole - site.precision, least)
    return cavity_of(belief.mean, precision, skew, site)


def cavity_of(mean: Array, precision: Array, skew: Array | None, site: Message) -> Message:
    """Return the message of the given precision whose product with the site has the given mean."""
    shift = apply(precision + site.precision, add_skews(skew, site.skew), mean) - site.shift
    return Message(shift, precision, skew)


def pick(parts: Any, rows: Any) -> Any:
    """Select batch rows of an array, a Message or Moments. A single shared row serves for any."""
    if isinstance(parts, tuple):
        return type(parts)(*(pick(part, rows) for part in parts))
    return parts if parts is None or len(parts) == 1 else parts[rows]


def store(target: tuple[Array | None, ...], rows: Any, values: tuple[Any, ...]) -> None:
    """Write batch rows of a Message or Moments in place."""
    for part, value in zip(target, values, strict=True):
        if part is not None:
            part[rows] = 0 if value is None else value


def to_cov(var: Array, pseudo: Array | None) -> Array:
    """Return the covariances of (Re, Im), [..., 2, 2]."""
    pseudo = np.zeros_like(var) if pseudo is None else pseudo
    entries = np.stack([var + pseudo.real, pseudo.imag, pseudo.imag, var - pseudo.real], axis=-1)
    return entries.reshape(*var.shape, 2, 2) / 2


def from_cov(cov: Array) -> tuple[Array, Array]:
    """Return the variance and pseudo-variance of covariances of (Re, Im), [..., 2, 2]."""
    xx, yy = cov[..., 0, 0], cov[..., 1, 1]
    return xx + yy, xx - yy + 1j * (cov[..., 0, 1] + cov[..., 1, 0])
