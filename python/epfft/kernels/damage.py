# SPDX-License-Identifier: GPL-3.0-or-later
"""Moment matching for samples that impulses have hit, or that a converter has clipped.

Each rail, Re and Im, is a real Gaussian by itself, with half of a circular cavity's variance.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx

from .backend import kernel
from .messages import Array, Message, Moments, pick, store

_FAR = 8.0
"""From so many deviations short of a half-line, the series below is more exact than 1 - curvature."""
_FAR_SERIES = (-89782, 6354, -518, 50, -6, 1, 0)
"""The variance of N(0, 1) beyond a, in falling powers of 1 / a². At `_FAR` it is good to 2e-5."""


class Score(NamedTuple):
    """A likelihood L(a) = `factor` exp(`exponent`) of a standardised mean a, and the derivatives of log L.

    The posterior mean lies `slope` deviations from the prior's, and the variance is less by `curvature`.
    """

    exponent: Array
    factor: Array
    slope: Array
    curvature: Array


def half_line(a: Array) -> Score:
    """Return the score of the event that N(a, 1) is positive: L = Φ(a)."""
    tail, exponent = erfcx(np.abs(a) * math.sqrt(0.5)) / 2, -a * a / 2
    bell = np.where(a > 0, np.exp(exponent), 1)
    factor = np.where(a > 0, 1 - bell * tail, tail)
    slope = bell / (math.sqrt(2 * math.pi) * factor)
    return Score(np.where(a > 0, 0, exponent), factor, slope, np.clip(slope * (slope + a), 0, 1))


def _kept(a: Array, curvature: Array) -> Array:
    """Return 1 - curvature, which would cancel far short of a half-line. `a` is 0 where there is none."""
    kept = 1 - curvature
    if (far := a < -_FAR).any():
        kept[far] = np.polyval(_FAR_SERIES, 1 / a[far] ** 2)
    return kept


def rail_score(error: Array, side: Array, deviation: Array) -> Score:
    """Return the score of a rail that reads `error` above its mean, and is clipped where `side` is ±1."""
    a = error / deviation
    density = np.broadcast_to(1 / (math.sqrt(2 * math.pi) * deviation), a.shape)
    score = Score(-a * a / 2, density.copy(), a, np.ones_like(a))
    if (clipped := side != 0).any():
        sign = side[clipped]
        beyond = half_line(-sign * a[clipped])
        for whole, part in zip(score, beyond._replace(slope=sign * beyond.slope), strict=True):
            whole[clipped] = part
    return score


def rail_sides(samples: Array, rails: Array) -> Array:
    """Return 1 where Re or Im [2, ..., n] is at its upper limit of `rails` [..., 4], and -1 at its lower."""
    parts, limits = np.stack([samples.real, samples.imag]), np.moveaxis(rails, -1, 0)[..., None]
    return (parts >= limits[1::2]).astype(parts.dtype) - (parts <= limits[::2])


@kernel
def damaged_moments(
    cavity: Message, received: Array, noise: Array, rails: Array, out: Moments, rows: Array
) -> Array:
    """Write the moments of z, given received = clip(z + noise + impulse) and a circular cavity on z.

    Args:
        received: [B, n], with NaN where a sample is missing.
        noise: [B or 1, 3]: its variance, the share of samples with an impulse, and an impulse's variance.
        rails: [B or 1, 4]: the lower and upper limit of Re, and those of Im. They may be infinite.

    Returns:
        [len(rows), 2, 3], float64: over the samples without and with an impulse, their number and the sums of
        slope² and of curvature. The ratio of those is the factor by which that variance should grow.
    """
    (shift, precision, _), received, noise, rails = (pick(x, rows) for x in (cavity, received, noise, rails))
    var = 1 / precision
    mean, present = shift * var, ~np.isnan(received)
    error, sides = np.where(present, received - mean, 0), rail_sides(received, rails)
    added = np.stack([noise[:, :1], noise[:, :1] + noise[:, 2:]])[:, None]
    total = var + added
    errors, sides = np.broadcast_arrays(np.stack([error.real, error.imag]), sides, total)[:2]
    deviation = np.sqrt(total / 2)
    exponent, factor, slope, curvature = rail_score(errors, sides, deviation)

    with np.errstate(divide="ignore"):
        exponent = exponent.sum(axis=1) + np.log(np.stack([1 - noise[:, 1:2], noise[:, 1:2]]))
    weights = np.exp(exponent - exponent.max(axis=0)) * factor.prod(axis=1)
    weights *= present / weights.sum(axis=0)
    steps = slope * var / np.sqrt(2 * total)
    step = np.sum(weights[:, None] * steps, axis=0)
    within = var * (added + var * _kept(-sides * errors / deviation, curvature)) / (2 * total)
    spread = np.sum(weights[:, None] * (within + (steps - step) ** 2), axis=(0, 1))
    store(out, rows, (mean + step[0] + 1j * step[1], np.where(present, spread, var), None))
    terms = weights, weights * np.sum(slope**2, axis=1), weights * curvature.sum(axis=1)
    return np.stack([term.sum(axis=2).T for term in terms], axis=2).astype(float)
