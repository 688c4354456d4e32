# SPDX-License-Identifier: GPL-3.0-or-later
"""Smoothing of an angle that drifts and wanders."""

from __future__ import annotations

import numpy as np

from .backend import kernel
from .messages import Array

_DIFFUSE = 1e-6
"""The precision of the first angle, in 1 / rad²."""


@kernel
def smooth_angles(measured: Array, precision: Array, walks: Array, threshold: float) -> tuple[Array, Array]:
    """Fit a steady drift plus a random walk to unwrapped angles [B, T] of the given precisions.

    Of the variances per step in `walks` [B, K], the one with the most evidence is used; any but the first
    must win by `threshold` / 2 in log likelihood. The drift is shrunk to 0 where its square is below
    `threshold` times its variance. One Kalman filter runs on both the angles and the ramp 0, 1, 2, ...

    Returns:
        The smoothed angles and their variances.
    """
    batch, length = measured.shape
    inputs = np.stack(np.broadcast_arrays(measured, np.arange(length)))[..., None]
    levels, known = np.zeros((length, 2, *walks.shape)), np.empty((length, *walks.shape))
    level, ahead = levels[0], np.full(walks.shape, _DIFFUSE)
    cost, cross, ramp = np.zeros((3, *walks.shape))
    for t in range(length):
        known[t] = ahead + precision[:, t, None]
        gain, surprise = precision[:, t, None] / known[t], inputs[:, :, t] - level
        cost += ahead * gain * surprise[0] ** 2 + np.log(known[t] / ahead)
        cross += ahead * gain * surprise[0] * surprise[1]
        ramp += ahead * gain * surprise[1] ** 2
        levels[t] = level = level + gain * surprise
        ahead = known[t] / (1 + walks * known[t])

    ramp += _DIFFUSE
    score = np.maximum(cross**2 / (ramp * threshold), 1)
    cost -= threshold * (score - 1) - np.log(score)
    cost[:, 1:] += threshold
    best = np.arange(batch), cost.argmin(axis=1)
    drift_var = ((1 - 1 / score) / ramp)[best]
    drift, walk, levels, known = (
        cross[best] * drift_var,
        walks[best],
        levels[(..., *best)],
        known[(..., *best)],
    )

    var = 1 / known
    for t in reversed(range(length - 1)):
        gain = 1 / (1 + walk * known[t])
        levels[t] += gain * (levels[t + 1] - levels[t])
        var[t] = gain * (walk + gain * var[t + 1])
    unexplained = np.arange(length)[:, None] - levels[:, 1]
    return (levels[:, 0] + drift * unexplained).T.copy(), (var + drift_var * unexplained**2).T.copy()
