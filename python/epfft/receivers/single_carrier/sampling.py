# SPDX-License-Identifier: GPL-3.0-or-later
"""Between the user's samples, at any rate and frequency, and the receiver's branches at the symbol clock."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from ...kernels.messages import Array
from ...sync.front_end import FrontEnd, root_raised_cosine
from .buffer import SampleBuffer

_RIDGE = 3e-3
"""Taps are told at the frequencies that the front end passes with this share of its power gain, or more."""
_LOUD, _OUTLIER = 0.9, 10.0
"""A sample with so many times the amplitude of this quantile is no part of the signal."""


class Places(NamedTuple):
    """Where windows lie among the input samples, [B] each.

    Args:
        origins: Where the response to the first symbol begins.
        offsets: Of the symbol clock.
        ends: The first sample that is not to be looked at.
    """

    origins: Array
    offsets: Array
    ends: Array

    @classmethod
    def at(
        cls, origins: Array | list[float], offsets: Array | float = 0.0, ends: Array | float = np.inf
    ) -> Places:
        """Return places from values that broadcast."""
        zeros = np.zeros(len(origins))
        return cls(origins + zeros, offsets + zeros, ends + zeros)


class Sampler:
    """Takes windows through a front end, and translates taps.

    Args:
        guard: Symbols on each side of the user's `n_taps`, which hold the tails of the front end's filter.

    Attributes:
        span: The length of the channel behind the front end, in symbols.
    """

    def __init__(self, front: FrontEnd, n_taps: int, guard: int) -> None:
        self.front, self._n_taps, self.guard = front, n_taps, guard
        self.span = math.ceil(n_taps / front.sps) + 2 * guard

    def take(self, buffer: SampleBuffer, places: Places, periods: int, ahead: int = 0) -> Array:
        """Return the branches [B, A S, periods] from so many periods after the origins on."""
        front, (origins, offsets, ends) = self.front, places
        steps = front.step * (1 + offsets)
        starts, size = origins + ahead * front.branches * steps, periods * front.branches
        out = np.empty((len(starts), buffer.antennas, size), np.complex64)
        for row, (start, step, end) in enumerate(
            zip(starts.tolist(), steps.tolist(), ends.tolist(), strict=True)
        ):
            first = math.floor(start) - front.reach
            raw = buffer.read(first, front.extent(size, step), end)
            mixed = front.mixed(raw, first) if front.center else raw
            out[row] = (
                [front.at(own, first, start + step * np.arange(size)) for own in mixed]
                if front.filters
                else mixed
            )
        out = np.ascontiguousarray(out.reshape(*out.shape[:2], periods, front.branches).swapaxes(2, 3))
        return out.reshape(len(out), buffer.antennas * front.branches, periods)

    def present(self, buffer: SampleBuffer, places: Places) -> Array:
        """Return the periods [B] before the stream ends, or what may be looked at."""
        period, (origins, _, ends) = self.front.sps * (1 + places.offsets), places
        whole = np.ceil((ends - origins) / period) + self.guard
        return np.where(ends <= buffer.end, whole, (buffer.end - origins) // period).astype(int)

    def inner_taps(self, taps: Array) -> Array:
        """Return a user's taps [A, n] as the front end passes them, [1, A S, span]."""
        size = self.span * self.front.branches
        passed = taps @ self._response[:, : taps.shape[1]].T if self.front.filters else taps
        padded = np.pad(passed, ((0, 0), (0, size - passed.shape[1])))
        return padded.reshape(len(taps), self.span, -1).swapaxes(1, 2).reshape(1, -1, self.span)

    def outer_taps(self, taps: Array) -> Array:
        """Return the user's taps [B, n_taps] that come nearest to these [B, span S]."""
        return (taps[:, None] @ self._inverse)[:, 0] if self.front.filters else taps[:, : self._n_taps]

    @functools.cached_property
    def noise_gain(self) -> float:
        """The power that the front end passes of white noise."""
        lags = np.arange(-self.front.reach, self.front.reach + 1)
        return float(np.sum(self._filtered(np.ones(1), lags) ** 2)) if self.front.filters else 1.0

    @functools.cached_property
    def _response(self) -> Array:
        """The matrix from the user's taps to the branches'. A known pulse is not part of the former."""
        front, pulse = self.front, np.ones(1)
        if front.rolloff is not None:
            time = np.arange(-front.reach, front.reach + 1) / front.sps
            pulse = root_raised_cosine(time, front.rolloff) / front.sps**0.5
        instants = np.arange(self.span * front.branches) * front.step - self.guard * front.sps
        return np.array([self._filtered(pulse, instant - np.arange(self._n_taps)) for instant in instants])

    @functools.cached_property
    def _inverse(self) -> Array:
        left, gains, right = np.linalg.svd(self._response.astype(float), full_matrices=False)
        return left * (gains / (gains**2 + _RIDGE * gains[0] ** 2)) @ right

    def _filtered(self, pulse: Array, lags: Array) -> Array:
        """Return the front end's output so long after the middle of a pulse."""
        reach, out = self.front.reach, np.zeros(len(lags), np.float32)
        padded, near = np.pad(pulse, 3 * reach + 1).astype(np.complex64), np.abs(lags) <= 2 * reach
        out[near] = self.front.at(padded, -(len(padded) // 2), lags[near].astype(float)).real
        return out


def tamed(samples: Array, level: Array | None = None) -> tuple[Array, Array]:
    """Return samples [B, S, n] over exp(`level` [B]) less outliers, and that level: by default their own."""
    with np.errstate(all="ignore"):
        sizes = np.abs(samples)
    sizes[~np.isfinite(sizes)] = 0
    if level is None:
        rows = sizes.reshape(len(sizes), -1)
        ranks = rows.shape[1] - 1 - ((1 - _LOUD) * np.count_nonzero(rows, axis=1)).astype(int)
        loud = np.partition(rows, np.unique(ranks), axis=1)[np.arange(len(rows)), ranks].astype(float)
        level = np.log(np.where(loud > 1e-30, loud, 1))
    scale = np.exp(level)[:, None, None]
    usable = (sizes > 0) & (sizes <= _OUTLIER * scale)
    return (np.where(usable, samples, 0) / scale).astype(np.complex64), level


def each_tamed(samples: Array, antennas: int) -> Array:
    """Return samples [B, A S, n] like that, with each antenna over its own level."""
    return tamed(samples.reshape(len(samples) * antennas, -1, samples.shape[2]))[0].reshape(samples.shape)
