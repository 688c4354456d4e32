# SPDX-License-Identifier: GPL-3.0-or-later
"""Symbols and fading paths of one stretch, found together.

The paths are first smoothed over the known symbols. Exact EP then weighs each period by how well its taps are
known, so that in each pass sure decisions spread further out from those.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ...detection.moving import MovingChannel, Unknowns, detect_moving
from ...estimation.goodness import MOST_HIDDEN
from ...estimation.paths import Observed, Paths, over_time, respond_moving, time_basis, update_paths
from ...kernels.messages import Array, Message, energy
from ...model.antennas import for_each
from ...sync.front_end import raised_cosine
from .channel import LEAST_NOISE, Channel, respond
from .settings import Settings

_ROUNDS, _PASSES = 4, 12
"""On the known symbols, in which the degrees can grow to the highest, and the bound on later work."""
_SHARES = np.array([1, 0.015, 3e-4])
"""Of the first degrees, before the samples show them: a tenth of a cycle of Doppler in the stretch."""
_STABLE = 0.003
"""Symbols whose change in a pass is less than this share of the noise have spread as far as they will."""


class Stretch(NamedTuple):
    """Samples [1, A S, m], which periods are `usable` [1, m], and the symbols' priors [1, L - 1 + m]."""

    samples: Array
    usable: Array
    means: Array
    var: Array
    unknowns: Unknowns


class Smoothed(NamedTuple):
    """The stretch with its symbols' posteriors, and what the samples say of the unknown ones, `cavity`.

    Args:
        taps: [A S, L, m].
        error: [m]: the variance of their error, summed over them.
        motion: The share of their power that is in their change.
        colour: The noise's spectral density where the signal is, over `noise_var`.
    """

    stretch: Stretch
    cavity: Message
    residual: Array
    taps: Array
    error: Array
    motion: float
    noise_var: float
    colour: float


def smooth(settings: Settings, stretch: Stretch, forecast: Channel) -> Smoothed:
    """Find the paths anew. Of the forecast, only the noise and the rough size of the echoes are used."""
    antennas, branches, (_, usable, means, var, unknowns) = settings.antennas, settings.branches, stretch
    # Each antenna is a row, with paths of its own and a fixed share of the noise.
    samples, shapes, places = settings.by_antenna(stretch.samples)[0], _shapes(settings), unknowns.places
    heard, m = samples.any(axis=(1, 2)), samples.shape[2]
    shares, usable = (forecast.noise_vars / forecast.noise_var).T.astype(np.float32), usable * heard[:, None]
    colour = float(np.clip(branches * heard.sum() / forecast.shape.mean(), 1, branches))
    noise_var, floor = float(forecast.noise_var[0]), float(forecast.floor[0] * forecast.power[0])
    rows = Stretch(samples, usable, for_each(means, antennas), for_each(var, antennas), unknowns)
    first = settings.by_antenna(forecast.taps)[0, :, None]
    paths = _from_known(rows, shapes, first, shares * np.float32(colour * max(noise_var, floor)))
    given, means, var, gains = rows.means.copy(), rows.means.copy(), rows.var.copy(), paths.taps(shapes)
    given[:, places] = 0
    for left in reversed(range(_PASSES)):
        order, noise = gains.shape[1], shares * np.float32(colour * max(noise_var, floor))
        error = over_time(paths.error[:, :order, :order], m)
        channel = MovingChannel(gains, time_basis(m)[:order], usable / (noise + error), antennas)
        cavity, found = detect_moving(channel, _residual(samples, gains, given), unknowns)
        change = (energy(found.mean - means[:1, places]) * cavity.precision).mean()
        means[:, places], var[:, places] = found.mean, found.var
        if change < _STABLE or not left:
            break
        profile = energy(gains).sum(axis=(1, 2))[:, None]
        doubt = respond(profile / (profile.sum(axis=2, keepdims=True) + 1e-30), var)[:, 0].real
        weights = usable / (noise + error * doubt)
        seen = Observed(samples, _residual(samples, gains, means), means, weights, weights * doubt)
        paths = update_paths(paths, shapes, seen)
        gains = paths.taps(shapes)
        # The symbols' posteriors and the paths have each taken up a share of the noise.
        passed = np.minimum(found.var * cavity.precision, 1).sum() + paths.freedom.sum()
        taken = min(passed / m * colour / branches / heard.sum(), MOST_HIDDEN)
        unexplained = energy(_residual(samples, gains, means)).mean(axis=1) / shares
        noise_var = float(np.average(unexplained, weights=weights * shares) / (1 - taken)) + LEAST_NOISE
    taps = np.tensordot(gains, channel.basis, (1, 0)).reshape(antennas * branches, -1, m)
    motion = float(energy(gains[:, 1:]).sum() / (energy(gains).sum() + 1e-30))
    residual = (_residual(samples, gains, means) * usable[:, None]).reshape(stretch.samples.shape)
    stretch = stretch._replace(means=means[:1], var=var[:1])
    return Smoothed(stretch, cavity, residual, taps, error.sum(axis=0), motion, noise_var, colour)


def _from_known(stretch: Stretch, shapes: Array, gains: Array, noise: Array) -> Paths:
    """Learn the paths with the echoes of unknown symbols as noise, at first through the given `gains`."""
    samples, usable, means, var, _ = stretch
    paths, residual = Paths.none(len(samples), len(shapes)), samples
    for _ in range(_ROUNDS):
        paths.shares[:, : len(_SHARES)] = np.maximum(paths.shares[:, : len(_SHARES)], _SHARES)
        echoes = respond(energy(gains).sum(axis=(1, 2))[:, None], var)[:, 0].real
        weights = usable / (noise + echoes)
        paths = update_paths(paths, shapes, Observed(samples, residual, means, weights, 0 * weights))
        gains = paths.taps(shapes)
        residual = _residual(samples, gains, means)
    return paths


def _residual(samples: Array, gains: Array, symbols: Array) -> Array:
    return samples - respond_moving(gains, symbols)


@functools.lru_cache(maxsize=8)
def _shapes(settings: Settings) -> Array:
    """Return the response [P, S, L] of a path at each delay: the pulse if known, else a single tap."""
    branches, rolloff = settings.branches, settings.front.rolloff
    time = np.arange(settings.span) + np.arange(branches)[:, None] / branches
    edge = 0 if rolloff is None else max(settings.sampler.guard - 1, 0)
    lags = time - np.arange(edge, settings.span - edge, 1 / branches)[:, None, None]
    return (lags == 0 if rolloff is None else raised_cosine(lags, rolloff)).astype(np.float32)
