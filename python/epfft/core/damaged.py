# SPDX-License-Identifier: GPL-3.0-or-later
"""Factors for samples that were received with impulses, or through a converter that clips."""

from __future__ import annotations

import numpy as np
import numpy.typing as npt

from ..kernels.damage import rail_score
from ..kernels.messages import Array
from .factors import Factor, Mixture, broadcast_shape

_SAME_LIMIT = 1e-6
"""A rail within this share of the limit is at it: the samples may have been rounded to single precision."""
_LEAST_NOISE = 1e-12
"""Of the squared limit. It stands for a noise variance of 0."""
_OVERSHOOT = 0.4
"""Of the limit: about how far a clipped rail was beyond it, for limits near the signal's RMS."""


def _bounded(name: str, values: npt.ArrayLike, most: float = np.inf) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "iuf" or not np.all((array >= 0) & (array <= most) & np.isfinite(array)):
        raise ValueError(
            f"{name} must be real, finite and " + ("not negative" if most > 1 else "from 0 to 1")
        )
    return array.astype(float)


def _samples(received: npt.ArrayLike) -> Array:
    samples = np.asarray(received)
    if samples.dtype.kind not in "iufc" or not np.isfinite(samples).all():
        raise ValueError("received must hold finite numbers")
    return samples.astype(complex)


class Impulsive(Mixture):
    """Samples that are z + noise, and now and then an impulse. The arguments broadcast against [..., N].

    Args:
        received: The complex samples.
        noise_var: E|noise|².
        share: The probability of an impulse.
        impulse_var: E|impulse|². It is complex Gaussian.
    """

    def __init__(
        self,
        received: npt.ArrayLike,
        noise_var: npt.ArrayLike,
        share: npt.ArrayLike,
        impulse_var: npt.ArrayLike,
    ) -> None:
        samples, chance = _samples(received), _bounded("share", share, 1)
        quiet, loud = _bounded("noise_var", noise_var), _bounded("impulse_var", impulse_var)
        broadcast_shape(received=samples, noise_var=quiet, share=chance, impulse_var=loud)
        var = np.stack(np.broadcast_arrays(quiet, quiet + loud), axis=-1)
        super().__init__(np.stack([1 - chance, chance], axis=-1), samples[..., None], var)


class Clipped(Factor):
    """Samples that are z + noise, with Re and Im cut off at ±limit. Arguments broadcast against [..., N].

    Args:
        received: The complex samples.
        noise_var: E|noise|², before the clipping.
        limit: By default the largest |Re| or |Im| in each block.
    """

    def __init__(
        self, received: npt.ArrayLike, noise_var: npt.ArrayLike, limit: npt.ArrayLike | None = None
    ) -> None:
        samples, noise = np.atleast_1d(_samples(received)), _bounded("noise_var", noise_var)
        self._parts = np.stack([samples.real, samples.imag], axis=-1)
        sizes = np.abs(self._parts)
        level = sizes.max(axis=(-2, -1), initial=0)[..., None] if limit is None else _bounded("limit", limit)
        broadcast_shape(received=samples, noise_var=noise, limit=level)
        if samples.size and not np.all(level > 0):
            raise ValueError("limit must be above 0")
        self._sides = np.sign(self._parts) * (sizes >= (1 - _SAME_LIMIT) * level[..., None])
        self._rail_noise = np.maximum(noise, _LEAST_NOISE * level**2) / 2
        guess = samples + _OVERSHOOT * level * (self._sides @ np.array([1, 1j]))
        super().__init__(guess, 2 * self._rail_noise + self._sides.any(axis=-1) * level**2)

    def moments(self, mean: Array, cov: Array) -> tuple[Array, Array]:
        """Take in one rail after the other, the clipped ones last.

        That is exact, unless both are clipped and the Gaussian ties them together.
        """
        centre, cov = np.stack([mean.real, mean.imag], axis=-1), cov.copy()
        for clipped, rail in (False, 0), (False, 1), (True, 0), (True, 1):
            side, column = np.broadcast_to(self._sides[..., rail], mean.shape), cov[..., rail].copy()
            total, now = column[..., rail] + self._rail_noise, (side != 0) == clipped
            *_, slope, curvature = rail_score(
                self._parts[..., rail] - centre[..., rail], side, np.sqrt(total)
            )
            centre += column * (now * slope / np.sqrt(total))[..., None]
            # Written so that a wide Gaussian costs no digits.
            kept = (self._rail_noise + column[..., rail] * (1 - now * curvature)) / total
            cov[..., 1 - rail, 1 - rail] -= column[..., 1 - rail] ** 2 * now * curvature / total
            cov[..., rail, :] = cov[..., :, rail] = column * kept[..., None]
        return centre @ np.array([1, 1j]), cov
