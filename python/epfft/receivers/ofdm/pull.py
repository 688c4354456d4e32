# SPDX-License-Identifier: GPL-3.0-or-later
"""Have the data pulled the channel away from what the pilots alone say? Hausman's test, in three forms.

Data that are not what was declared can fit a wrong channel well: QPSK that is turned by 27 degrees is 16-QAM,
and an empty carrier is one that has faded. So they show in nothing but such a comparison.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ...estimation.goodness import chance_level
from ...kernels.cells import PILOT
from ...kernels.grids import role_sums
from ...kernels.messages import Array, energy
from .frames import Frames, cells_at
from .rotation import PILOTS_HOLD
from .rounds import Estimate

UNSEEN_PATHS = 2.5
"""Paths too weak to be found add about so many times one gain's error, as measured on TDL channels."""
_FALSE_ALARM = 1e-4
"""How often sound data may be set aside. That costs a frame what the data would have added."""
_LEAST_RISE = 4e-3
"""Of the pilots' power. Real senders' pilots and data differ by as much."""
_FAR, _LEAST_FAR = 8.0, 0.02
"""A symbol has moved far by so many times the pilots' variance, and this share of its power. Between pilots,
fading of 0.02 cycles a symbol hides half of that."""
_EMPTY_SHARE, _POWER_HOLDS = 0.3, 2
"""Data that lack this share of their power, so few symbols from the pilots, are in part empty. Fading of 0.02
cycles a symbol takes less in that time."""


def _rise(frames: Frames, alone: Estimate, mean: Array, noise_var: Array) -> Array:
    """Return the rise of the pilots' residual, over the most that sound data cause: the noise once fitted."""
    known = np.any(frames.role == PILOT, axis=0)
    known[: frames.estimated] = False
    places, symbols = np.flatnonzero(known), np.nonzero(known)[0]
    role, received, pilots, before, var, after = (
        cells_at(part, places)
        for part in (frames.role, frames.received, frames.pilots, *alone.channel[:2], mean)
    )
    interference = 0 if frames.interference is None else cells_at(frames.interference, places)
    weight, power = (role == PILOT) / (noise_var[:, None] + interference), energy(before * pilots)
    rise = energy(received - after * pilots) - energy(received - before * pilots)
    leverage = weight * (var * energy(pilots) + alone.rotation.var[:, symbols] * power)
    freedom = UNSEEN_PATHS + np.minimum(leverage, 1).sum(axis=1)
    allowed = np.maximum(
        freedom * chance_level(freedom, _FALSE_ALARM), _LEAST_RISE * np.sum(weight * power, axis=1)
    )
    return np.sum(weight * rise, axis=1) / allowed


def is_pulled(
    frames: Frames, alone: Estimate, mean: Array, noise_var: Array, rich: Array, unaided: bool
) -> Array:
    """Compare the channel `mean` [B, T, n] with the estimate from the pilots `alone`.

    Args:
        rich: [T] bool: the symbols with many pilots.
        unaided: Whether the pilots cannot follow the channel, so that only the data's power counts.
    """

    def in_data(values: Array, minus: Array | None = None) -> Array:
        return role_sums(values, frames.role, minus)[1]

    power, moved = in_data(alone.channel.mean), in_data(mean, alone.channel.mean)
    var = in_data(alone.channel.var) + alone.rotation.var * power

    def near_pilots(reach: int) -> Array:
        return ndimage.maximum_filter1d(rich, 2 * reach + 1, mode="constant")

    near = near_pilots(_POWER_HOLDS)
    filled = frames.filled()
    if frames.kind is None:
        sent = frames.data_energy * power * (filled.counts[1] > 0)
    else:
        sent = role_sums(alone.channel.mean * np.sqrt(frames.data_energy), filled.role, None)[1]
    found = role_sums(frames.received, filled.role, None)[1]
    cells, sent, found = (sums[:, near].sum(axis=1) for sums in (filled.counts[1], sent, found))
    lacking = sent + cells * noise_var - found
    chance = chance_level(np.minimum(cells, frames.counts[0].sum(axis=1)), _FALSE_ALARM) - 1
    pulled = lacking > np.maximum(_EMPTY_SHARE * sent, (sent + cells * noise_var) * chance / 2)
    pulled &= moved.sum(axis=1) > chance_level(alone.freedom + UNSEEN_PATHS, _FALSE_ALARM) * var.sum(axis=1)
    if unaided:
        return pulled
    between = near_pilots(PILOTS_HOLD) & (frames.counts[0] == 0)
    far = between & (moved > np.maximum(_FAR * var, _LEAST_FAR * power.mean(axis=1, keepdims=True)))
    # If even the pilots fit far better now, it was their own estimate that had missed something.
    rise = _rise(frames, alone, mean, noise_var)
    return pulled | (rise > 1) | far.any(axis=1) & (rise > -1)
