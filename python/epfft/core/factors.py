# SPDX-License-Identifier: GPL-3.0-or-later
"""What is known about each sample or bin, before the transform ties them together."""

from __future__ import annotations

import numpy as np
import numpy.typing as npt

from ..kernels.messages import Array, Message, Moments, each, from_cov, pick, store, to_cov, to_moments
from ..kernels.mixture import mixture_moments
from .ep import Tilt

Shape = tuple[int, ...]


def as_rows(values: Array, shape: Shape) -> Array:
    """Broadcast against `shape` and flatten its batch axes: [B, N], or [1, N] if all blocks are alike."""
    if values.ndim < 2 or values.size == values.shape[-1]:
        values, shape = values.reshape(-1), shape[-1:]
    return np.ascontiguousarray(np.broadcast_to(values, shape).reshape(-1, shape[-1]))


def broadcast_shape(**arrays: Array) -> Shape:
    """Return the shape of the arrays together, or raise an error that names them."""
    try:
        return np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise ValueError(f"the shapes do not broadcast: {shapes}") from None


def _spread(var: npt.ArrayLike | None, cov: npt.ArrayLike | None) -> tuple[Array, Array]:
    """Return the checked variances along the two main axes, [2, ...], and the wider axis as exp(2j angle)."""
    if (var is None) == (cov is None):
        raise ValueError("give either var or cov")
    if cov is None:
        if np.iscomplexobj(np.asarray(var)) or not np.all(np.asarray(var, float) >= 0):
            raise ValueError("var must be real, and neither negative nor NaN")
        half = np.asarray(var, float) / 2
        return np.stack([half, half]), np.zeros(half.shape, complex)

    cov = np.asarray(cov, float)
    if cov.shape[-2:] != (2, 2):
        raise ValueError(f"cov must end in 2x2 matrices, but has shape {cov.shape}")
    xx, yy, xy, yx = cov[..., 0, 0], cov[..., 1, 1], cov[..., 0, 1], cov[..., 1, 0]
    endless = np.isinf(xx) | np.isinf(yy)
    with np.errstate(invalid="ignore"):
        total, pseudo = from_cov(cov)
        size, slack = np.abs(pseudo), 1e-6 * total
        valid = (xx >= 0) & (yy >= 0) & (endless | (np.abs(xy - yx) <= slack) & (size <= total + slack))
        if not valid.all():
            raise ValueError("cov must be symmetric and positive semidefinite, without NaN")
        upright = endless | (xy == 0)
        wide = np.where(upright, np.maximum(xx, yy), (total + size) / 2)
        narrow = np.where(upright, np.minimum(xx, yy), np.maximum(total - size, 0) / 2)
        axis = np.where(upright, np.where(xx >= yy, 1, -1), pseudo / np.where(size > 0, size, 1))
    return np.stack([wide, narrow]), axis.astype(complex)


class Factor:
    """A prior or likelihood with one term for each sample. Subclass it and write `moments` to add your own.

    Args:
        mean: The factor's own mean, from which EP starts. Broadcasts against [..., N].
        var: Its own variance, E|z - mean|². A rough value will do.
    """

    def __init__(self, mean: npt.ArrayLike, var: npt.ArrayLike) -> None:
        self._describe(mean, *_spread(var, None))

    def _describe(self, mean: npt.ArrayLike, axes: Array, direction: Array) -> None:
        mean = np.asarray(mean, complex)
        self._shape = broadcast_shape(mean=mean, variance=direction)
        if not np.all(np.isfinite(mean) | np.isinf(axes[1])):
            raise ValueError("mean must be finite, except where the variance is infinite")
        self._mean = np.where(np.isinf(axes[1]), 0, mean)
        self._wide, self._narrow = np.asarray(axes[0]), np.asarray(axes[1])
        self._direction = direction
        self._discrete = self._wide == 0  # Where all of the factor's mass lies on points.

    def moments(self, mean: Array, cov: Array) -> tuple[Array, Array]:
        """Return the mean and covariance of this factor times a Gaussian.

        Args:
            mean: The Gaussian's complex mean, [..., N].
            cov: Its covariance of (Re, Im), [..., N, 2, 2].
        """
        raise NotImplementedError(f"{type(self).__name__} must define moments(mean, cov)")

    def _tilt(self, shape: Shape) -> Tilt:
        """Return the moment matching for a problem of this shape, on flattened batch rows."""
        # `moments` always sees the whole batch, so that a subclass's own arrays broadcast against it.
        flat = (int(np.prod(shape[:-1])), shape[-1])
        seen = Moments(np.zeros(flat, complex), np.ones(flat), np.zeros(flat, complex))

        def tilt(cavity: Message, out: Moments, rows: Array) -> None:
            store(seen, rows, to_moments(pick(cavity, rows)))
            mean, cov = self.moments(seen.mean.reshape(shape).copy(), to_cov(*seen[1:]).reshape(*shape, 2, 2))
            if np.shape(mean) != shape or np.shape(cov) != (*shape, 2, 2):
                raise ValueError(f"{type(self).__name__}.moments must return the shapes that it was given")
            store(out, rows, tuple(part.reshape(flat)[rows] for part in (mean, *from_cov(cov))))

        return tilt


class Gaussian(Factor):
    """A complex Gaussian for each sample. The arguments broadcast against [..., N].

    Args:
        mean: The complex means. They may be NaN where the variance is infinite.
        var: E|z - mean|². 0 says that the value is known exactly, and inf that it is missing.
        cov: In place of `var`, the covariances of (Re, Im), [..., N, 2, 2].
    """

    def __init__(
        self, mean: npt.ArrayLike, var: npt.ArrayLike | None = None, cov: npt.ArrayLike | None = None
    ) -> None:
        self._describe(mean, *_spread(var, cov))


class Mixture(Factor):
    """A mixture of K Gaussians for each sample. The arguments broadcast against [..., N, K].

    Args:
        weights: The components' probabilities, up to a common factor.
        means: Their complex means.
        var: Their finite variances, E|z - mean|².
        cov: In place of `var`, their covariances of (Re, Im), [..., N, K, 2, 2].
    """

    def __init__(
        self,
        weights: npt.ArrayLike,
        means: npt.ArrayLike,
        var: npt.ArrayLike | None = None,
        cov: npt.ArrayLike | None = None,
    ) -> None:
        shares, means = np.atleast_1d(np.asarray(weights, float)), np.asarray(means, complex)
        (wide, narrow), direction = _spread(var, cov)
        shape = broadcast_shape(weights=shares, means=means, variance=direction)
        if not (np.all(np.isfinite(means)) and np.all(np.isfinite(wide))):
            raise ValueError("the means and variances of a mixture's components must be finite")
        shares = np.broadcast_to(shares, (*shares.shape[:-1], shape[-1]))
        total = shares.sum(axis=-1, keepdims=True)
        if not (np.all(shares >= 0) and np.all((total > 0) & np.isfinite(total))):
            raise ValueError("weights must be finite and not negative, and not all zero for any sample")

        self._weights = shares / total
        self._components = Moments(means, np.asarray(wide + narrow), np.asarray((wide - narrow) * direction))
        # Measured from the likeliest component, a known value has a variance of exactly 0, not of rounding.
        likeliest = np.broadcast_to(self._weights, shape).argmax(axis=-1)[..., None]
        anchor = np.take_along_axis(np.broadcast_to(means, shape), likeliest, axis=-1)
        mean = anchor[..., 0] + np.sum(self._weights * (means - anchor), axis=-1)
        offset = means - mean[..., None]
        spread = np.sum(self._weights * (self._components.var + np.abs(offset) ** 2), axis=-1)
        pseudo = np.sum(self._weights * (self._components.pseudo + offset**2), axis=-1)
        self._describe(mean, *_spread(None, to_cov(np.asarray(spread), np.asarray(pseudo))))
        self._discrete = np.all((wide == 0) | (self._weights == 0), axis=-1)

    def _tilt(self, shape: Shape) -> Tilt:
        count = self._weights.shape[-1]

        def laid_out(values: Array) -> Array:
            values = np.broadcast_to(values, (*values.shape[:-1], count))
            target = shape if values.ndim > 1 else (1,)
            return np.stack([as_rows(values[..., k], target) for k in range(count)], axis=1)

        with np.errstate(divide="ignore"):
            log_weights = laid_out(np.log(self._weights))
        components = each(self._components, laid_out)
        if components.pseudo is not None and not components.pseudo.any():
            components = components._replace(pseudo=None)
        return lambda cavity, out, rows: mixture_moments(cavity, log_weights, components, out, rows)


class Discrete(Mixture):
    """A choice among M points for each sample. The arguments broadcast against [..., N, M].

    Args:
        points: The complex values.
        weights: Their probabilities, up to a common factor. Equal by default.
    """

    def __init__(self, points: npt.ArrayLike, weights: npt.ArrayLike | None = None) -> None:
        if not np.size(points):
            raise ValueError("points must not be empty")
        super().__init__(1.0 if weights is None else weights, points, var=0.0)
