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
        known: x, where `role` is the `owner` of no point.
        points, owners: [M]: the points of all constellations, and for each the role of the cells it may be in.
        odds: Of a cell being none of this, times its density then. The outlier is given no prior.
    """

    gain: Array
    offset: Array | None
    spread: Array
    known: Array
    role: Array
    odds: Array
    points: Array
    owners: Array


@kernel
def sent_moments(cavity: Message, sent: Sent, out: Moments, symbols: Moments, rows: Array) -> None:
    """Write the moments of z under a pooled cavity, and those of x if the cell is no outlier."""
    (shift, precision, _), (gain, offset, spread, known, role, odds) = pick(cavity, rows), (
        pick(part, rows) for part in sent[:6]
    )
    var = 1 / precision
    cells, total = shift * var - (0 if offset is None else offset), var + spread
    allowed = role[:, None] == sent.owners[:, None]
    count = allowed.sum(axis=1, dtype=var.dtype)
    distances = np.where(allowed, energy(cells[:, None] - gain[:, None] * sent.points[:, None]), np.inf)
    least = np.where(count > 0, distances.min(axis=1, initial=np.inf), energy(cells - gain * known))
    weights = np.exp((least[:, None] - distances) / total[:, None])
    mass = np.maximum(weights.sum(axis=1), 1)
    weights /= mass[:, None]
    mean = np.where(count > 0, np.einsum("bmn,m->bn", weights, sent.points), known)
    doubt = np.sum(weights * energy(sent.points[:, None] - mean[:, None]), axis=1)
    store(symbols, rows, (mean, doubt, None))

    density = np.exp(-least / total) * mass / (np.maximum(count, 1) * total)
    inlier, share = density / (density + odds), var / total
    step = share * (gain * mean - cells)
    within = share * (share * energy(gain) * doubt + spread) + (1 - inlier) * energy(step)
    store(out, rows, (shift * var + inlier * step, (1 - inlier) * var + inlier * within, None))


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
    tail, bell = ndtr(-room), np.exp(-room * room / 2) / math.sqrt(2 * math.pi)
    first = bell - room * tail
    excess, fall = first[0] - first[1], tail[0] - tail[1]
    var = np.maximum(np.sum(tail - room * first, axis=0) - excess**2, 0) * deviation**2
    means = np.stack([excess * deviation, fall], axis=2)
    sums = np.stack([var.sum(axis=0).mean(axis=1), tail.sum(axis=0).mean(axis=(0, 2))], axis=1)
    return (means[0] + 1j * means[1]).astype(mean.dtype), sums.astype(float)
