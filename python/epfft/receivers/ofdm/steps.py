# SPDX-License-Identifier: GPL-3.0-or-later
"""A level that steps within a frame: an AGC has acted, or the transmission has begun or ended."""

from __future__ import annotations

import numpy as np

from ...estimation.goodness import chance_level
from ...kernels.cells import DATA, PILOT
from ...kernels.messages import Array
from .frames import Frames

_STEP_REACH, _LEAST_STEP = 8, 0.35
"""The symbols to either side that measure a step, and the least one in nepers of power: 1.5 dB. QAM data on
48 carriers leave a sixth of that in doubt. A step makes over half of its change in one symbol."""
PAUSE_DEPTH = 2.0
"""The least step of the amplitude to or from a pause. Noise nearer to the signal leaves no sure LLRs."""
SAME_NOISE, _FALSE_ALARM = 1.5, 1e-3
"""Two measurements of one noise agree within this factor, beyond chance."""
_TINY = 1e-30


def find_gain_step(frames: Frames) -> Array:
    """Return the gain of each symbol over the first, [B, T], if it steps once as an AGC does, or 1."""
    parts, length = frames.received.view(frames.role.dtype), frames.length
    if length < 2:
        return np.ones((len(frames), 1))
    level = np.log(
        (np.einsum("btn,btn->bt", parts, parts) + _TINY) / (frames.sent_energy().sum(axis=2) + _TINY)
    )
    counts = np.arange(1, length)
    sums = np.cumsum(level - level.mean(axis=1, keepdims=True), axis=1)[:, :-1]
    split = 1 + np.argmax(sums**2 / (counts * (length - counts)), axis=1)[:, None]
    distance = np.arange(length) - split + 0.5
    before, after = ((side * distance > 0) & (side * distance < _STEP_REACH) for side in (-1, 1))
    size = np.sum(level * after, axis=1) / after.sum(axis=1) - np.sum(level * before, axis=1) / before.sum(
        axis=1
    )
    jump = np.take_along_axis(np.diff(level), split - 1, axis=1)[:, 0]
    stepped = (np.abs(size) > _LEAST_STEP) & (jump / size > 0.5) & frames.role.any(axis=2).all(axis=1)
    if stepped.any():
        # Data that are left out lower the power too, but not that of the pilots.
        known = [(frames.role == PILOT) & side[..., None] for side in (before, after)]
        known = [cells & other.any(axis=1, keepdims=True) for cells, other in (known, known[::-1])]
        first, second = (
            np.sum(np.abs(frames.received) ** 2 * cells, axis=(1, 2))
            / np.sum(np.abs(frames.pilots) ** 2 * cells, axis=(1, 2))
            for cells in known
        )
        stepped &= ~(np.log(second / first) / size < 0.5)
    return np.where(stepped[:, None] & (distance > 0), np.exp(size / 2)[:, None], 1)


def holds_only_noise(frames: Frames, symbols: Array, noise_var: Array) -> Array:
    """Tell in which frames both pilots and data of the marked symbols [B, T] are no more than that noise."""
    quiet, power = np.ones(len(frames), bool), np.abs(frames.received) ** 2
    for role in (PILOT, DATA):
        cells = (frames.role == role) & symbols[..., None]
        count = cells.sum(axis=(1, 2))
        quiet &= np.sum(power * cells, axis=(1, 2)) <= count * noise_var * SAME_NOISE * chance_level(
            count, _FALSE_ALARM
        )
    return quiet
