# SPDX-License-Identifier: GPL-3.0-or-later
"""A pair of factors, laid out as the sides of the EP loop."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..kernels.messages import Array, Message, Moments, pick, product, store, to_message, to_moments
from .ep import CLIP_SHARE, START_SKEW, Side, Tilt
from .factors import Factor, Gaussian, Shape, as_rows
from .medians import median_where

_ZERO, _INFINITY = 1e-12, 1e14
"""What stands for variances of 0 and infinity, as shares of the block's small and large ones."""
_THINNEST = 1e-8
"""The least ratio of a Gaussian's two axes: the scalar and skew of a thinner one would cancel."""


class Domain(NamedTuple):
    """One factor on flat batch rows.

    Args:
        own: The factor's own moments, [B, N], with variances of 0 and infinity made finite.
        tilt: Its moment matching.
        gaussian: Whether `own` is the whole factor.
    """

    own: Moments
    tilt: Tilt
    gaussian: bool

    def is_skewed(self) -> Array:
        """Return for each block whether `own` is anywhere not circular."""
        return np.zeros(len(self.own.var), bool) if self.own.pseudo is None else self.own.pseudo.any(axis=1)

    def is_flat(self) -> Array:
        """Return for each block whether the factor is a circular Gaussian with one variance."""
        return self.gaussian & ~self.is_skewed() & (self.own.var == self.own.var[:, :1]).all(axis=1)

    def side(self, skewed: bool, iterated: bool = False) -> Side:
        """Return a side with a site for each sample. `iterated` has EP fit even a Gaussian factor."""
        mean, var, pseudo = self.own
        if self.gaussian and not iterated:
            site = to_message(self.own)
            return Side(site._replace(skew=_or_zero(site.skew, mean) if skewed else None))
        site = to_message(Moments(mean, var, START_SKEW * _or_zero(pseudo, mean) if skewed else None))
        return Side(site, self.tilt, (_THINNEST if self.gaussian else CLIP_SHARE) / var)

    def pooled_side(self, skewed: bool, exact: bool) -> Side:
        """Return a side with one precision a block. `exact` says that this is all there is to the factor."""
        mean, var, _ = self.own
        var = np.median(var, axis=1, keepdims=True) if self.gaussian else var.mean(axis=1, keepdims=True)
        site = to_message(Moments(mean, var, np.zeros(var.shape, complex) if skewed else None))
        if exact:
            return Side(site)
        widest = self.own.var.max(axis=1, keepdims=True)
        return Side(site, self.tilt, _THINNEST / widest if self.gaussian else CLIP_SHARE / var)


def _or_zero(skew: Array | None, like: Array) -> Array:
    return np.zeros_like(like) if skew is None else skew


def common_shape(time: Factor, freq: Factor) -> Shape:
    """Return [..., N], or raise an error that says why the factors do not make a problem."""
    for name, factor in (("time", time), ("freq", freq)):
        if not isinstance(factor, Factor):
            raise TypeError(
                f"{name} must be a Gaussian, Mixture, Discrete or other Factor, not {type(factor)}"
            )
    try:
        shape = np.broadcast_shapes(time._shape, freq._shape)
    except ValueError:
        raise ValueError(
            f"time has shape {time._shape} and freq {freq._shape}; they do not broadcast"
        ) from None
    if not shape:
        raise ValueError("neither factor says how long the block is: give one of them an axis of length N")
    return shape


def lay_out(time: Factor, freq: Factor, shape: Shape) -> tuple[Domain, Domain]:
    """Return both factors on flat batch rows."""
    n = shape[-1]
    flat = (int(np.prod(shape[:-1])), n)

    def rows(values: Array) -> Array:
        return np.broadcast_to(as_rows(values, shape), flat)

    means = [rows(factor._mean) for factor in (time, freq)]
    axes = [np.stack([rows(factor._wide), rows(factor._narrow)]) for factor in (time, freq)]
    small, large = _scales(axes[0], axes[1] / n, np.abs(means[0]) ** 2 + np.abs(means[1]) ** 2 / n)
    domains = []
    for factor, mean, given, gain in zip((time, freq), means, axes, (1, n), strict=True):
        least = np.min(given, axis=(0, 2), where=given > 0, initial=np.inf)[:, None]
        wide, narrow = np.clip(given, np.minimum(least, _ZERO * small * gain), _INFINITY * large * gain)
        # Of a needle's two axes, the one further from the block's own scale gives way.
        narrow = np.maximum(narrow, np.minimum(_THINNEST * wide, _THINNEST**0.5 * small * gain))
        wide = np.minimum(wide, narrow / _THINNEST)
        pseudo = (wide - narrow) * rows(factor._direction)
        own = Moments(np.ascontiguousarray(mean), wide + narrow, pseudo if pseudo.any() else None)
        gaussian = type(factor).moments is Factor.moments and isinstance(factor, Gaussian)
        domains.append(
            Domain(own, _gaussian_tilt(own, given[0] == 0) if gaussian else factor._tilt(shape), gaussian)
        )
    return domains[0], domains[1]


def discrete_share(factor: Factor, shape: Shape) -> Array:
    """Return for each block the share of its entries that are known or a choice among points."""
    return np.broadcast_to(as_rows(factor._discrete, shape).mean(axis=1), int(np.prod(shape[:-1])))


def _scales(time: Array, freq: Array, power: Array) -> tuple[Array, Array]:
    """Return a typical small variance and the largest finite one of each block, in time units, [B, 1]."""
    fallback = power.mean(axis=1)
    fallback[fallback == 0] = 1
    typical, largest = [], []
    for axes in (time, freq):
        values = np.concatenate(axes, axis=1)
        usable = (values > 0) & np.isfinite(values)
        typical.append(median_where(values, usable))
        largest.append(np.max(values, axis=1, where=usable, initial=0))
    small = np.minimum(*typical)
    return np.where(np.isfinite(small), small, fallback)[:, None], np.max([*largest, fallback], axis=0)[
        :, None
    ]


def _gaussian_tilt(own: Moments, known: Array) -> Tilt:
    site = to_message(own)

    def tilt(cavity: Message, out: Moments, rows: Array) -> None:
        mean, var, pseudo = to_moments(product(pick(site, rows), pick(cavity, rows)))
        exact = known[rows]
        store(
            out, rows, (np.where(exact, own.mean[rows], mean), var * ~exact, _or_zero(pseudo, mean) * ~exact)
        )

    return tilt
