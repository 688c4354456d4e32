# SPDX-License-Identifier: GPL-3.0-or-later
"""Learns moving taps from samples and the symbols, known or soft, that caused them.

The normal equations are taken as Toeplitz. Their right-hand side comes from the residual of the present taps,
so what that neglects only slows the approach to the exact solution.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ...estimation.doppler import doppler_basis
from ...estimation.gains import NormalEquations, solve_gains
from ...estimation.profile import DelayGrid, Profile, delay_powers, discover
from ...estimation.selection import has_signal
from ...kernels.filters import correlate_valid
from ...kernels.messages import Array, energy
from .correlation import autocorrelation, toeplitz_product

ORDER = 3
"""The taps are quadratic in time."""
_KNOTS = 257
"""Straight lines between so many values of a parabola are right to -80 dB."""
_STANDING = 3.0
"""A tap keeps its own power less so many error variances, which noise reaches once in 20 taps."""
_MOVING = 1.0
"""The deviations above noise from which the taps are taken to move: Akaike's price for one parameter."""
_ROUNDING = 1e-5
"""On the diagonal of the normal equations, which keeps them positive despite sums in single precision."""
_LEAST_SPREAD = np.diag([0, 1e-2, 1e-2])
"""Added to the mean square of each moving function of time, which bounds it where no period counts."""


@functools.lru_cache(maxsize=8)
def time_basis(length: int) -> Array:
    """Return the functions of time for so many periods, float32 [ORDER, length]."""
    places, knots = np.linspace(0, _KNOTS - 1, length), np.arange(_KNOTS)
    return np.array([np.interp(places, knots, row) for row in doppler_basis(_KNOTS, ORDER).T], np.float32)


@functools.lru_cache(maxsize=8)
def _products(length: int) -> Array:
    """Return the product of each pair of them, [length, ORDER²]."""
    return (time_basis(length)[:, None] * time_basis(length)).reshape(ORDER**2, -1).T


class Observed(NamedTuple):
    """What n periods say of the taps.

    Args:
        residual: [B, S, n]: what the present taps leave unexplained, times how far each period counts.
        symbols: [B, L - 1 + n]: posterior means.
        weights: [B, n]: each period's information, over that of one with known symbols.
        var: [B, n]: the symbols' variances, times how far they count.
        lags: [B, L]: the correlation of their errors.
    """

    residual: Array
    symbols: Array
    weights: Array
    var: Array
    lags: Array


def update_taps(gains: Array, seen: Observed, noise_var: Array) -> tuple[Array, Array, Array]:
    """Take one Newton step from `gains` [B, Q, A S, L] on `time_basis`, and learn the delay profile.

    Each antenna has its own profile, and its own `noise_var` [B, A].

    Returns:
        The new gains, the taps' error variance [B, L], and the periods [B] that the fit has used up.
    """
    (order, branches, span), basis = gains.shape[1:], time_basis(seen.weights.shape[1])
    counted = seen.symbols[:, span - 1 :] * np.sqrt(seen.weights)
    powers = np.array([energy(counted) + seen.var, seen.var])[:, :, None]
    # The first periods also hear the symbols before them, and may hear no others for long.
    powers[0, :, 0, 0] += energy(seen.symbols[:, : span - 1]).sum(axis=1) * seen.weights[:, :span].max(axis=1)
    moments, doubts = (powers @ _products(basis.shape[1])).astype(float).reshape(2, -1, order, order)
    lags = autocorrelation(counted, span) + seen.lags * doubts[:, :1, 0]
    lags[:, 0] = total = moments[:, 0, 0] = moments[:, 0, 0] * (1 + _ROUNDING) + _ROUNDING
    # Functions of time that are orthonormal where the symbols count have equations of their own.
    root = np.linalg.cholesky(moments / total[:, None, None] + _LEAST_SPREAD)
    inverse, own = np.linalg.inv(root), _mix(root.swapaxes(1, 2), gains)
    slope = correlate_valid(seen.residual, basis, seen.symbols) - toeplitz_product(
        seen.lags, _mix(doubts, gains)
    )
    slope, noise_var = _mix(inverse, slope), noise_var.reshape(len(gains), -1)
    precision, phases = (total[:, None] / noise_var).reshape(-1, 1, 1), branches // noise_var.shape[1]

    alone = energy(own + slope / total[:, None, None, None]).reshape(len(gains), order, -1, phases, span)
    alone = (alone.sum(axis=3) / phases).swapaxes(1, 2)
    power = (_tap_powers(alone.reshape(-1, order, span) * precision) / precision).reshape(alone.shape)
    if (antennas := noise_var.shape[1]) > 1:
        power *= has_signal(alone[:, :, 0].sum(axis=2) * precision.reshape(-1, antennas), span)[
            ..., None, None
        ]
    power, noise = np.repeat(power.swapaxes(1, 2), phases, axis=2), np.repeat(noise_var, phases, axis=1)
    gram = (_circle(lags)[:, None] / np.tile(noise, order)[..., None]).reshape(-1, 1, 1, 2 * span)
    shift = _doubled((slope + toeplitz_product(lags, own)) / noise[:, None, :, None])
    posterior = solve_gains(NormalEquations(gram, shift[:, None]), _doubled(power)[:, None])
    mean, var = (part[..., :span].reshape(gains.shape) for part in posterior[:2])
    freedom = ((power - var) / (power + 1e-300)).sum(axis=(1, 2, 3)) / branches
    return _mix(inverse.swapaxes(1, 2), mean), var.sum(axis=(1, 2)) / branches, freedom


def _tap_powers(spectrum: Array) -> Array:
    """Return the prior for gains whose estimates have these energies [B, Q, L], both in error variances.

    Paths move in proportion to their power, and that shows in all of them together before it does in any one.
    """
    span, rows = spectrum.shape[2], _doubled(spectrum)
    grid, possible = DelayGrid(2 * span), np.arange(2 * span) < span
    profile = discover(Profile.empty(len(rows), grid), grid, rows, np.ones((1, 1)), possible[None])
    power = delay_powers(profile, grid, possible)[:, :span].reshape(spectrum.shape)
    power[:, 0] = np.maximum(power[:, 0], spectrum[:, 0] - _STANDING)
    paths = power[:, :1] / np.sqrt((power[:, :1] ** 2).sum(axis=2, keepdims=True) + 1e-300)
    deviations = (paths * (spectrum[:, 1:] - 1)).sum(axis=2, keepdims=True)
    power[:, 1:] = np.maximum(power[:, 1:], paths * deviations * (deviations > _MOVING))
    return power


def _mix(matrices: Array, gains: Array) -> Array:
    return (matrices @ gains.reshape(*gains.shape[:2], -1)).reshape(gains.shape)


def _circle(lags: Array) -> Array:
    """Lay lags [B, L] and their conjugates on a circle of 2 L."""
    return np.concatenate([lags, 0 * lags[:, :1], lags[:, :0:-1].conj()], axis=1)


def _doubled(taps: Array) -> Array:
    """Lay taps [..., L] on that circle, [rows, 2 L]."""
    return np.concatenate([taps, 0 * taps], axis=-1).reshape(-1, 2 * taps.shape[-1])
