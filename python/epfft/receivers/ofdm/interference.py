# SPDX-License-Identifier: GPL-3.0-or-later
"""Finds the symbols, carriers and cells that are far noisier than the rest of their frame.

Least squares confines a spur or another sender's burst to the cells that it hits. An estimate from the whole
frame would spread it over all of them, unless those cells get a noise variance of their own.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ...core.medians import median_where
from ...kernels.cells import DATA, PILOT, UNUSED, cell_decisions
from ...kernels.messages import Array, Message
from .frames import Frames

_LEAST_NOISE = 1e-4
"""As a share of the received power. Below it, flaws of the model would pass for interference."""
_ENOUGH_PILOTS = 16
_SPUR = 10.0
"""A carrier with so many times the power of its neighbours is no peak of the channel."""
_MOST_OF_ONE = 8.0
"""The most that one cell counts for in its symbol or carrier, in noise variances."""


def _typical(power: Array, counted: Array) -> Array:
    """Return the mean of most of the counted cells' exponential powers, from their median: [B, 1, 1]."""
    return median_where(power, counted)[:, None, None] / np.log(2)


def _chance(count: Array | float) -> Array | float:
    """Return a mean of so many errors, in noise variances, that neither luck nor a slight misfit gives."""
    return 2 + 6 / np.sqrt(count) + 8 / count


def _errors(frames: Frames, cavity: Message) -> tuple[Array, Array]:
    """Return each cell's squared distance from what the others foretell, and that forecast's variance."""
    shape = frames.received.shape
    decided = frames.points[cell_decisions(cavity, frames.cells(), frames.points)].reshape(shape)
    sent, var = np.where(frames.role == DATA, decided, frames.pilots), 1 / cavity.precision.reshape(shape)
    error = np.abs(frames.received - cavity.shift.reshape(shape) * var * sent) ** 2
    empty = np.where(frames.role == DATA, np.abs(frames.received) ** 2, np.inf)
    return np.minimum(error, empty), var * np.abs(sent) ** 2


def _spurs(frames: Frames, used: Array) -> Array:
    """Return the power of the carriers that tower over their neighbours, and 0 for others: [B, 1, n].

    A strong, steady tone leaves no large error, since a first estimate takes it for part of the channel.
    """
    energy = np.where(frames.role == DATA, frames.constellation.energy, np.abs(frames.pilots) ** 2) * used
    power = np.sum(np.abs(frames.received) ** 2, axis=1, keepdims=True)
    gain = power / np.maximum(energy.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    towering = gain > _SPUR * _typical(gain, gain > 0)
    if towering.any():
        towering &= gain > _SPUR * ndimage.median_filter(gain, (1, 1, 11), mode="mirror")
    return towering * power / np.maximum(used.sum(axis=1, keepdims=True), 1)


def find_interference(frames: Frames, cavity: Message) -> Array:
    """Return the variance that each cell has on top of the frame's noise, [B, T, n]: mostly 0."""
    error, doubt = _errors(frames, cavity)
    used, known = frames.role != UNUSED, frames.role == PILOT
    # Interference raises the learned noise, and decisions hide some of the true one. Pilots do neither.
    of_pilots = np.where(
        known.sum(axis=(1, 2), keepdims=True) < _ENOUGH_PILOTS, np.inf, _typical(error, known)
    )
    noise = np.maximum(_typical(error, used), np.minimum(of_pilots, frames.noise_var[..., None]))
    noise = np.maximum(noise, _LEAST_NOISE * frames.power[:, None, None]) + doubt

    found = np.zeros(error.shape) if frames.interference is not None else _spurs(frames, used) * used
    for axis in (2, 1):
        count = np.maximum(used.sum(axis=axis, keepdims=True), 1)
        ratio = error / (noise + found) * used
        loud = np.minimum(ratio, _MOST_OF_ONE).sum(axis=axis, keepdims=True) / count > _chance(count)
        if loud.any():
            found += loud * used * np.sum(error * (found == 0), axis=axis, keepdims=True) / count
    return np.where(used & (error > _chance(1) * (noise + found)), error, found)


def has_changed(old: Array | None, new: Array, noise_var: Array) -> Array:
    """Tell for each frame whether another estimate, with the new interference, would be worth its cost."""
    if old is None:
        return new.any(axis=(1, 2))
    ratio = (new + noise_var[..., None]) / (old + noise_var[..., None])
    return np.any((ratio > _MOST_OF_ONE) | (ratio < 1 / _MOST_OF_ONE), axis=(1, 2))
