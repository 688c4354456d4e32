# SPDX-License-Identifier: GPL-3.0-or-later
"""Paths that fade, seen through a known pulse: h(t) = Σ gain[q, p] · polynomial_q(t) · pulse(delay - p).

A gain's prior variance is its path's power times its degree's share. Both are learned with the gains, by
sparse Bayesian learning. A path or a degree joins the model when the residual shows it, so a channel that
stands still costs little.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ..kernels.filters import convolve_valid, correlate_valid
from ..kernels.messages import Array, energy
from ..kernels.moving import tap_gram
from ..kernels.window import dense_posterior
from .doppler import MAX_ORDER, continued, polynomials, product_weights

_NEW_PATH, _NEW_DEGREE = 6.0, 3.0
"""A path joins with so many error variances, which noise has once in 400 delays. A degree joins with so many
deviations over all paths."""
_PROBED = 2
"""Degrees that are tried beyond the highest in use. A gain may be even or odd in time."""
_BLUR = 0.03
"""The share of its power that a path lends its neighbours. They are too alike to show in the residual."""
_NEGLIGIBLE = 0.3
"""A gain whose prior has fewer error variances would be shrunk to under a quarter, and is left out."""
_MOST_GAINS = 256
"""Only so many of the strongest are solved for, which bounds the work."""
_MOST_SHARE = 4.0
"""Over that of degree 0, which a fast channel may happen to lack."""
_MOST_POWER = 1e3
"""Of a path in samples of about unit power. More comes only from equations that rounding has broken."""
_UPDATES = 2
"""Of the prior, for each set of normal equations."""
_ROUNDING = 3e-6
"""On the diagonal, which keeps the equations positive despite sums in single precision."""


class Paths(NamedTuple):
    """The belief in P paths, for each of a batch.

    Args:
        profile, shares: [B, P] and [B, MAX_ORDER]: the prior.
        gains: [B, MAX_ORDER, P].
        error: [B, MAX_ORDER, MAX_ORDER]: the covariance of the taps' error between degrees, summed over taps.
        freedom: [B]: the number of gains that the samples determined.
    """

    profile: Array
    shares: Array
    gains: Array
    error: Array
    freedom: Array

    @classmethod
    def none(cls, batch: int, count: int) -> Paths:
        """Return the belief that there is no path at any of so many delays."""
        shares, gains = (
            np.tile(np.eye(1, MAX_ORDER), (batch, 1)),
            np.zeros((batch, MAX_ORDER, count), np.complex64),
        )
        return cls(
            np.zeros((batch, count)), shares, gains, np.zeros((batch, MAX_ORDER, MAX_ORDER)), np.zeros(batch)
        )

    @property
    def orders(self) -> Array:
        """The number of degrees up to the highest in use, [B]."""
        return MAX_ORDER - (self.shares[:, ::-1] > 0).argmax(axis=1)

    def taps(self, shapes: Array) -> Array:
        """Return the taps [B, Q, S, L] on `time_basis`, given each path's response [P, S, L]."""
        gains = self.gains[:, : self.orders.max()]
        return (gains.reshape(-1, len(shapes)) @ shapes.reshape(len(shapes), -1)).reshape(
            *gains.shape[:2], *shapes.shape[1:]
        )


class Observed(NamedTuple):
    """What m periods say of the paths.

    Args:
        samples, residual: [B, S, m]: as they came, and less what the present belief explains.
        symbols: [B, m + L - 1]: known ones, or posterior means.
        weights: [B, m]: each period's precision.
        doubt: [B, m]: the weights times the posterior variance of the symbols, as far as the taps pass it.
    """

    samples: Array
    residual: Array
    symbols: Array
    weights: Array
    doubt: Array


@functools.lru_cache(maxsize=32)
def time_basis(length: int) -> Array:
    """Return the polynomials, and those that their products need: float32 [degrees, length]."""
    return np.ascontiguousarray(polynomials(length, 2 * MAX_ORDER - 1).T, np.float32)


def respond_moving(taps: Array, symbols: Array) -> Array:
    """Return the samples [B, S, m] that taps [B, Q, S, L] on `time_basis` give of symbols."""
    return convolve_valid(taps, time_basis(symbols.shape[1] - taps.shape[3] + 1)[: taps.shape[1]], symbols)


def over_time(matrices: Array, length: int) -> Array:
    """Return Σ matrices[b, q, r] polynomial_q(t) polynomial_r(t), float32 [B, length]."""
    order = matrices.shape[1]
    degrees = matrices.reshape(len(matrices), -1) @ product_weights(length, order).reshape(order**2, -1)
    return np.maximum(degrees.astype(np.float32) @ time_basis(length)[: 2 * order - 1], 0)


def update_paths(paths: Paths, shapes: Array, seen: Observed, moving: bool = True) -> Paths:
    """Add what the residual shows to the model, and solve for the gains and their prior.

    Args:
        shapes: [P, S, L], float32.
        moving: Whether degrees may join.
    """
    basis, reach = time_basis(seen.weights.shape[1]), shapes.shape[2] // 2
    probed = np.minimum(paths.orders + _PROBED * moving, MAX_ORDER)
    counted = seen.weights * energy(seen.symbols[:, reach:][:, : basis.shape[1]]) + seen.doubt
    information = (counted @ basis[:MAX_ORDER].T ** 2).astype(float) * energy(shapes[0]).sum() + 1e-30
    left = _heard(seen.residual, seen, shapes, probed.max())
    profile, shares = _discovered(
        paths, energy(left) / information[:, : probed.max(), None], information, probed
    )

    # Each row's paths are packed to the front, and so are independent of the other rows'.
    order, count = (
        int(paths._replace(shares=shares).orders.max()),
        max(int((profile > 0).sum(axis=1).max()), 1),
    )
    rows, active = (
        np.arange(len(profile))[:, None],
        np.argsort(profile == 0, axis=1, kind="stable")[:, :count],
    )
    own, weights = shapes[active], product_weights(basis.shape[1], order)
    flat = own.reshape(len(own), count, -1)
    overlap, gram = (flat @ flat.swapaxes(1, 2)).astype(float), _gram(own, seen, basis[: 2 * order - 1])
    gram += (seen.doubt @ basis[: 2 * order - 1].T)[..., None, None] * overlap[:, None]
    gram[:, 0, np.arange(count), np.arange(count)] *= 1 + _ROUNDING
    shift = np.take_along_axis(_heard(seen.samples, seen, shapes, order), active[:, None], axis=2).astype(
        complex
    )
    power, share = profile[rows, active], shares[:, :order]
    for _ in range(_UPDATES):
        prior = share[..., None] * power[:, None]
        prior *= prior * information[:, :order, None] > _NEGLIGIBLE
        if prior[0].size > _MOST_GAINS:
            prior *= (
                prior
                >= np.partition(prior.reshape(len(prior), -1), -_MOST_GAINS)[:, -_MOST_GAINS, None, None]
            )
        mean, var, error = dense_posterior(gram, weights, shift, prior, overlap)
        mean[~(energy(mean).max(axis=(1, 2)) < _MOST_POWER)] = 0
        determined = (prior - var) / (prior + 1e-300)
        power, share = _relearned(energy(mean), determined, share)

    new = Paths.none(*profile.shape)
    new.profile[rows, active], new.shares[:, :order], new.error[:, :order, :order] = power, share, error
    new.gains[rows, :order, active] = mean.swapaxes(1, 2)
    return new._replace(freedom=determined.sum(axis=(1, 2)))


def _heard(samples: Array, seen: Observed, shapes: Array, order: int) -> Array:
    """Return the right-hand side of the normal equations, [B, order, P]."""
    taps = correlate_valid(
        samples * seen.weights[:, None], time_basis(samples.shape[2])[:order], seen.symbols
    )
    return (taps.reshape(len(taps) * order, -1) @ shapes.reshape(len(shapes), -1).T).reshape(
        len(taps), order, -1
    )


def _gram(shapes: Array, seen: Observed, basis: Array) -> Array:
    """Return the Gram matrices [B, R, K, K] of paths whose responses are [B, K, S, L]."""
    (batch, count, branches, span), taps = shapes.shape, tap_gram(seen.symbols, seen.weights, basis)
    # A real matrix multiplies both parts of a complex one at once.
    half = (shapes.reshape(batch, 1, -1, span) @ taps.view(np.float32)).view(np.complex64)
    half = np.ascontiguousarray(half.reshape(batch, len(basis), count, branches * span).swapaxes(2, 3))
    return (
        (shapes.reshape(batch, 1, count, -1) @ half.view(np.float32))
        .view(np.complex64)
        .conj()
        .astype(complex)
    )


def _discovered(paths: Paths, left: Array, information: Array, probed: Array) -> tuple[Array, Array]:
    """Return the prior, with what the residual holds. `left` [B, Q, P] is in error variances."""
    order, lent = left.shape[1], np.pad(_BLUR * paths.profile, ((0, 0), (1, 1)))
    profile = np.maximum(paths.profile, np.maximum(lent[:, 2:], lent[:, :-2]))
    # A path that fades through 0 in the middle shows only in degree 1.
    shown = (left * (np.arange(order) < probed[:, None])[..., None] / information[:, :order, None]) * (
        left > _NEW_PATH
    )
    profile = np.maximum(profile, shown.max(axis=1))
    profile *= profile * information[:, :1] > _NEGLIGIBLE
    # Paths move in proportion to their power, which shows in all of them together before it does in one.
    norm = np.linalg.norm(paths.profile, axis=1, keepdims=True) + 1e-100
    deviations = ((left - 1) * (paths.profile / norm)[:, None]).sum(axis=2)
    joins = (deviations > _NEW_DEGREE) & (np.arange(order) < probed[:, None])
    shares = paths.shares.copy()
    shares[:, :order] = np.maximum(
        shares[:, :order], joins * deviations / (information[:, :order] * norm + 1e-300)
    )
    shares = continued(np.minimum(shares, _MOST_SHARE))
    shares *= shares * profile.max(axis=1, keepdims=True) * information > _NEGLIGIBLE
    shares[:, 0] = 1
    return profile, shares


def _relearned(power: Array, determined: Array, shares: Array) -> tuple[Array, Array]:
    """Return MacKay's update of profile and shares, from the gains' power and how far each is known."""
    profile = (power / (shares[..., None] + 1e-300)).sum(axis=1) / (determined.sum(axis=1) + 1e-12)
    shares = (power / (profile[:, None] + 1e-300)).sum(axis=2) / (determined.sum(axis=2) + 1e-12)
    shares[:, 0] = 1
    return np.minimum(profile, _MOST_POWER), np.minimum(shares, _MOST_SHARE)
