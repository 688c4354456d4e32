# SPDX-License-Identifier: GPL-3.0-or-later
"""The other side of damaged OFDM samples: their noiseless cells, and what a sender's limiter took."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from .backend import kernel
from .messages import Array, Message, Moments, energy, pick, store


class Sent(NamedTuple):
    """The prior of noiseless cells z = gain * x + offset + error, [B or 1, n] each.

    Args:
        offset: May be None.
        spread: The variance of the error.
        known: x, where `role` is the owner of no term.
        odds: Of a cell being none of this, times its density then. Such an outlier has no prior.
        terms, owners: [M]: x is one of the terms before `split` plus one of the others, each of those that
            its role owns. The two must be orthogonal, as the axes of a QAM are, or there is no second one.
    """

    gain: Array
    offset: Array | None
    spread: Array
    known: Array
    role: Array
    odds: Array
    terms: Array
    owners: Array
    split: int


def _choose(cells: Array, gain: Array, total: Array, terms: Array, allowed: Array) -> tuple[Array, ...]:
    """Return the nearest term, the mean and the variance, and the likelihood over that of the nearest."""
    count = allowed.sum(axis=1, dtype=total.dtype)
    distances = np.where(allowed, energy(cells[:, None] - gain[:, None] * terms[:, None]), np.inf)
    least = np.where(count > 0, distances.min(axis=1, initial=np.inf), 0)
    weights = np.exp((least[:, None] - distances) / total[:, None])
    mass = np.maximum(weights.sum(axis=1), 1)
    mean = np.einsum("bmn,m->bn", weights, terms) / mass
    doubt = np.sum(weights * energy(terms[:, None] - mean[:, None]), axis=1) / mass
    nearest = terms[distances.argmin(axis=1)] * (count > 0) if len(terms) else mean
    return nearest, mean, doubt, mass / np.maximum(count, 1)


@kernel
def sent_moments(cavity: Message, sent: Sent, out: Moments, symbols: Moments, rows: Array) -> None:
    """Write the moments of z under a pooled cavity, and those of x if the cell is no outlier."""
    shift, precision, _ = pick(cavity, rows)
    gain, offset, spread, known, role, odds = (pick(part, rows) for part in sent[:6])
    var = 1 / precision
    cells, total = shift * var - (0 if offset is None else offset), var + spread
    allowed = role[:, None] == sent.owners[:, None]
    first, second = (
        _choose(cells, gain, total, sent.terms[part], allowed[:, part])
        for part in (slice(sent.split), slice(sent.split, None))
    )
    known = known * ~allowed.any(axis=1)
    nearest, mean, doubt = known + first[0] + second[0], known + first[1] + second[1], first[2] + second[2]
    store(symbols, rows, (mean, doubt, None))

    density = np.exp(-energy(cells - gain * nearest) / total) * first[3] * second[3] / total
    inlier, outlier, share = density / (density + odds), odds / (density + odds), var / total
    step = share * (gain * mean - cells)
    within = share * (share * energy(gain) * doubt + spread) + outlier * energy(step)
    store(out, rows, (shift * var + inlier * step, outlier * var + inlier * within, None))


@kernel
def limiter_excess(mean: Array, model: Array) -> tuple[Array, Array]:
    """Return what a limiter takes from the rails of Gaussian samples with these means, [B, n].

    `model` [B, 2] holds the samples' variance and the limit.

    Returns:
        [B, 2, n]: the mean of x - clip(x), and its fall as the limit rises. And [B, 2], float64: the means
        over the samples of its variance, and of the chance that a rail is clipped.
    """
    parts, limit = np.stack([mean.real, mean.imag]), model[:, 1:]
    deviation = np.sqrt(model[:, :1] / 2)
    room = np.stack([limit - parts, limit + parts]) / deviation
    distance, bell = np.abs(room), np.exp(-room * room / 2) / math.sqrt(2 * math.pi)
    # A rail beyond the limit is taken by its mirror image within, so that no large squares cancel.
    lesser = ndtr(-distance)
    tail, mirrored = np.where(room > 0, lesser, 1 - lesser), bell - distance * lesser
    first, each = mirrored - np.minimum(room, 0), tail - mirrored * (distance + mirrored)
    excess, fall = first[0] - first[1], tail[0] - tail[1]
    var = np.maximum(each[0] + each[1] + 2 * first[0] * first[1], 0) * deviation**2
    means = np.stack([excess * deviation, fall], axis=2)
    sums = np.stack([var.sum(axis=0).mean(axis=1), tail.sum(axis=0).mean(axis=(0, 2))], axis=1)
    return (means[0] + 1j * means[1]).astype(mean.dtype), sums.astype(float)
