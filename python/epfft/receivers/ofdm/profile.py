# SPDX-License-Identifier: GPL-3.0-or-later
"""Learning the power of the taps, over delay and over the shapes that they follow in time.

Two statistics of each tap drive this: `pull`, the squared slope of the log evidence with respect to the
tap's prior mean, and `trust`, the value that `pull` should have if the prior is right. Power is scaled by
their ratio, which is MacKay's update for the most evidence, over a penalty that lets power fitted to noise
die out. Power that is zero is started again where the residual stands out from the noise.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ...kernels.messages import Array
from .acquisition import noise_floor
from .carriers import Carriers

MAX_SHAPES = 8
MAX_TAPS = 1536
"""Of a frame's taps, over all delays and shapes, only so many of the strongest are solved for."""

_WIDTHS = (0, 5, 20)
"""The bumps that make up a delay profile, in resolvable paths. 0 is a single delay."""
_PENALTIES = (2.0, 1.3, 1.1)
_FAINT = 0.02
"""A tap whose prior variance is less than this share of its measurement's is left out."""
_SIDELOBES = 1e-3
_TINY = np.finfo(float).tiny


def _smooth(values: Array, width: int) -> Array:
    return values if width == 1 else np.abs(ndimage.uniform_filter1d(values, width, mode="wrap"))


class Profile:
    """The variance of each tap: a power for its delay times a share for its shape, the first being constant.

    The power is a sum of narrow and wide bumps, so that it fits sparse and dense channels alike.

    Args:
        carriers: The circle of delays.
        expected: [B, size] bool: where paths are looked for first.
        possible: [size] bool: where they can be at all.
    """

    def __init__(self, carriers: Carriers, expected: Array, possible: Array) -> None:
        self._resolution, self._expected, self._possible = carriers.resolution, expected, possible
        self._widths = [min(round(width * self._resolution), carriers.size // 2) | 1 for width in _WIDTHS]
        # Whole delays are enough for the wide bumps, and keep the solve small.
        whole = (np.arange(carriers.size) % carriers.oversampling == 0) * float(carriers.oversampling)
        self._supports = [possible * (whole if width else 1.0) for width in _WIDTHS]
        self._heights = np.zeros((len(self._widths), *expected.shape))
        self._shares = np.zeros((len(expected), MAX_SHAPES))
        self._shares[:, 0] = 1

    def stretch(self, factor: float) -> None:
        """Prepare for a span that is longer by this factor, over which the channel changes more."""
        self._shares = np.minimum(self._shares * factor ** (2 * np.arange(MAX_SHAPES)), 1)

    def power(self, rows: Array, precision: Array, shapes: int) -> Array:
        """Return the variances [rows, Q <= shapes, size], given the cells' total precision [rows, 1]."""
        bumps = zip(self._heights[:, rows], self._widths, self._supports, strict=True)
        power = np.add.reduce([_smooth(heights, width) * support for heights, width, support in bumps])
        shares = self._shares[rows, :shapes]
        power = shares[:, : np.flatnonzero(shares.any(axis=0))[-1] + 1, None] * power[:, None]
        flat = power.reshape(len(rows), -1)
        flat[flat * precision < _FAINT] = 0
        for row in np.flatnonzero(np.count_nonzero(flat, axis=1) > MAX_TAPS):
            flat[row, np.argsort(flat[row])[:-MAX_TAPS]] = 0
        return power

    def discover(self, rows: Array, residual: Array, precision: Array, anywhere: bool) -> None:
        """Raise bumps where the residual's delay spectrum, which is 1 for noise alone, stands out.

        With `anywhere`, clear peaks count outside the expected delays too.
        """
        expected = self._expected[rows]
        surprise = 1 + np.log1p(expected.sum(axis=1, keepdims=True) / self._resolution)
        peak = np.maximum(noise_floor(residual)[:, None], 1) * (1 + np.sqrt(2 * surprise) + surprise * 2 / 3)
        peak = np.maximum(peak, _SIDELOBES * residual.max(axis=1, keepdims=True))
        residual = residual * (self._possible & (expected | anywhere & (residual > 2 * peak)))
        unit = 1 / (precision * self._resolution * len(self._widths))
        for heights, width in zip(self._heights, self._widths, strict=True):
            seen, limit = residual, peak
            if width > 1:
                seen = _smooth(np.minimum(residual, peak), width)
                limit = 1 + np.sqrt(3 * surprise * self._resolution / width)
            heights[rows] = np.maximum(heights[rows], (seen > limit) * (seen - 1) * unit)

    def refine(self, rows: Array, power: Array, pull: Array, trust: Array) -> None:
        """Scale the bumps and shares. The statistics are [rows, Q, size], and may have one shape more."""
        shares = self._shares[rows, : pull.shape[1]]
        pulled, trusted = (np.einsum("bq,bql->bl", shares, part) for part in (pull, trust))
        for heights, width, support, penalty in zip(
            self._heights, self._widths, self._supports, _PENALTIES, strict=True
        ):
            ratio = _smooth(pulled * support, width) / (penalty * _smooth(trusted * support, width) + _TINY)
            heights[rows] *= np.minimum(ratio, 100)

        seen, fitted = power[:, :1] * pull, power[:, :1] * trust
        total, squares = fitted.sum(axis=2) + _TINY, np.sum(fitted**2, axis=2) * self._resolution + _TINY
        ratio, paths = seen.sum(axis=2) / total, np.maximum(total**2 / squares, 1)
        born = (ratio > 1 + np.sqrt(8 / paths) + 2 / paths) * (ratio - 1) * total / squares
        new = np.where(
            shares > 0, shares * ratio / (1 + 0.5 / np.sqrt(paths)), born * (np.roll(shares, 1, 1) > 0)
        )
        new[new * fitted.max(axis=2) < _FAINT] = 0
        self._shares[rows, 1 : pull.shape[1]] = np.minimum(new[:, 1:], 1)
