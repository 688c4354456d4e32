# SPDX-License-Identifier: GPL-3.0-or-later
"""Constellations, and the way between Gaussian beliefs, symbols and bits."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ..core.ep import Tilt
from ..kernels.messages import Array, Message, Moments
from ..kernels.points import axis_moments, point_decisions, point_llrs, point_moments

MAX_POINTS, MAX_CONSTELLATIONS = 4096, 255
MAX_LLR = 1e3
"""Prior LLRs are limited to this, so that infinite ones stay harmless."""


class Constellation:
    """A set of points. A point's label is its index in binary, most significant bit first.

    Cavities are [B, n] messages in float32 or float64, and results have their precision. `log_prior` is
    None for equally likely points, or [B or 1, M, n]. Real `points` go with real cavities.

    Attributes:
        levels: The values along one axis if the points are real or a square grid of them, else None.
    """

    def __init__(self, points: Array) -> None:
        self.points = points
        self.bits = (len(points) - 1).bit_length()
        self.energy = float(np.mean(np.abs(points) ** 2))
        self.levels = _levels(points)

    @classmethod
    def of(cls, source: Any) -> Constellation:
        """Accept a Constellation, a GNU Radio constellation object or a sequence of points."""
        if isinstance(source, Constellation):
            return source
        try:
            points = np.array(source.points() if hasattr(source, "points") else source, complex)
        except (TypeError, ValueError):
            raise TypeError(
                f"a constellation is a GNU Radio one or a sequence of points, not {source!r}"
            ) from None
        if hasattr(source, "dimensionality") and source.dimensionality() != 1:
            raise ValueError("the constellation must have one complex sample a symbol")
        if points.ndim != 1 or not 2 <= len(points) <= MAX_POINTS:
            raise ValueError(
                f"a constellation needs a flat list of 2 to {MAX_POINTS} points, not {points.shape}"
            )
        return _checked(points.tobytes())

    @functools.cached_property
    def canonical(self) -> tuple[complex, Constellation]:
        """A gain, and the unit-energy constellation that it turns into this one: real if the points allow."""
        largest = self.points[np.argmax(np.abs(self.points))]
        gain = complex(self.energy**0.5 * np.sqrt(largest**2 + 0j) / abs(largest))
        if np.abs((self.points / gain).imag).max() < 1e-6:
            return gain, Constellation((self.points / gain).real.copy())
        return complex(self.energy**0.5), Constellation(self.points / self.energy**0.5)

    @functools.cached_property
    def least_distance(self) -> float:
        """The distance between the two closest points."""
        return float(self._tree.query(self._tree.data, 2)[0][:, 1].min())

    @functools.cached_property
    def is_centred(self) -> bool:
        """Whether the points' mean is 0, but for rounding."""
        return bool(abs(self.points.mean()) < 1e-9 * self.energy**0.5)

    def nearest(self, symbols: Array) -> Array:
        """Return the index of the point nearest to each of finite symbols of any shape."""
        return self._tree.query(np.stack([symbols.real, symbols.imag], axis=-1))[1]

    @functools.cached_property
    def _tree(self) -> KDTree:
        return KDTree(np.column_stack([self.points.real, self.points.imag]))

    def log_prior(self, llr: Array) -> Array:
        """Turn `usable_llrs` [B, n, bits] into log probabilities up to a constant, [B, M, n]."""
        batch, n, _ = llr.shape
        llr = np.ascontiguousarray(llr.transpose(2, 0, 1))
        total, *others = np.minimum(llr[:, :, None] * np.array([[-1], [1]], llr.dtype), 0)
        for bit in others:
            total = (total[:, :, None] + bit[:, None]).reshape(batch, 2 * total.shape[1], n)
        return total[:, : len(self.points)]

    def tilt(self, log_prior: Array | None = None) -> Tilt:
        """Return the moment matching of these symbols, for the EP loop."""

        def tilt(cavity: Message, out: Moments, rows: Array) -> None:
            if self.levels is not None and log_prior is None and cavity.skew is None and out.pseudo is None:
                axis_moments(cavity, self.levels.astype(cavity.precision.dtype), out, rows)
            else:
                point_moments(cavity, self.points.astype(cavity.shift.dtype), log_prior, out, rows)

        return tilt

    def moments(self, cavity: Message, log_prior: Array | None = None) -> Moments:
        """Return the symbols' posterior means and variances."""
        out = Moments(np.empty_like(cavity.shift), np.empty(cavity.shift.shape, cavity.precision.dtype))
        self.tilt(log_prior)(cavity, out, np.arange(len(cavity.shift)))
        return out

    def decide(self, cavity: Message, log_prior: Array | None = None) -> Array:
        """Return the index of the most probable point, int32 [B, n]."""
        return point_decisions(cavity, self.points.astype(cavity.shift.dtype), log_prior)

    def llrs(self, cavity: Message, log_prior: Array | None = None) -> Array:
        """Return posterior LLRs [B, n, bits], positive for 1. Subtract `usable_llrs` for extrinsic ones."""
        return point_llrs(cavity, self.points.astype(cavity.shift.dtype), log_prior)


class Constellations(tuple[Constellation, ...]):
    """Those of a frame. A mask names the k-th by k, from 1."""

    __slots__ = ()

    @classmethod
    def of(cls, source: Any) -> Constellations:
        """Accept what `Constellation.of` does, or a sequence of such."""
        return cls(map(Constellation.of, listed(source)))

    @property
    def bits(self) -> int:
        """Of the largest."""
        return max(constellation.bits for constellation in self)

    @property
    def energy(self) -> float:
        """The mean of theirs."""
        return sum(constellation.energy for constellation in self) / len(self)

    def log_prior(self, llr: Array, kind: Array | None) -> Array:
        """Return each symbol's `log_prior` under its constellation `kind` [B or 1, n], from 0."""
        if kind is None:
            return self[0].log_prior(llr)
        most = max(len(constellation.points) for constellation in self)
        total = np.full((len(llr), most, llr.shape[1]), -MAX_LLR * self.bits, llr.dtype)
        for number, constellation in enumerate(self):
            own = constellation.log_prior(llr[..., : constellation.bits])
            np.copyto(total[:, : own.shape[1]], own, where=(kind == number)[:, None])
        return total


def listed(source: Any) -> list[Any]:
    """Return a user's one or several constellations as a list of them."""
    sequence = isinstance(source, list | tuple) or (isinstance(source, np.ndarray) and source.ndim > 0)
    several = sequence and any(hasattr(item, "points") or np.iterable(item) for item in source)
    if several and len(source) > MAX_CONSTELLATIONS:
        raise ValueError(f"a frame may have up to {MAX_CONSTELLATIONS} constellations, not {len(source)}")
    return list(source) if several else [source]


def checked_mask(data_mask: Any, constellations: Constellations) -> Array:
    """Return for each cell or symbol 0, or the number from 1 of its data's constellation."""
    mask, count = np.asarray(data_mask), len(constellations)
    if mask.dtype.kind not in "biuf" or not np.isin(mask, range(count + 1)).all():
        raise ValueError(
            "data_mask must be true or false for each cell, unless a list of constellations is given"
            if count == 1
            else f"data_mask must hold 0, or a number from 1 to {count} for one of the constellations"
        )
    return mask.astype(np.uint8)


def usable_llrs(llr: Array) -> Array:
    """Return LLRs with NaN as 0 and none beyond MAX_LLR."""
    llr = np.clip(llr, -MAX_LLR, MAX_LLR)
    llr[np.isnan(llr)] = 0
    return llr


@functools.lru_cache(maxsize=32)
def _checked(raw: bytes) -> Constellation:
    points = np.frombuffer(raw, complex)
    if not np.isfinite(points).all():
        raise ValueError("the constellation's points must be finite")
    if len(np.unique(points)) < len(points):
        raise ValueError("the constellation's points must differ from each other")
    if not 1e-9 < np.abs(points).max() < 1e9:
        raise ValueError("the constellation's largest point must lie between 1e-9 and 1e9 in size")
    return Constellation(points)


def _levels(points: Array) -> Array | None:
    if not np.iscomplexobj(points):
        return points
    side = round(len(points) ** 0.5)
    if side * side != len(points):
        return None
    levels = np.sort(points.real).reshape(side, side).mean(axis=1)
    re, im = (np.abs(axis[:, None] - levels).argmin(axis=1) for axis in (points.real, points.imag))
    close = np.abs(levels[re] + 1j * levels[im] - points).max() < 1e-6 * np.abs(points).max()
    return levels if close and len(set(zip(re, im, strict=True))) == len(points) else None
