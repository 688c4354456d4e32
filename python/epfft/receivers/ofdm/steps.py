# SPDX-License-Identifier: GPL-3.0-or-later
"""A level that steps within a frame: an AGC has acted, or the transmission has begun or ended."""

from __future__ import annotations

import numpy as np

from ...kernels.cells import PILOT
from ...kernels.grids import role_sums
from ...kernels.messages import Array, energy
from .frames import Frames

_STEP_REACH, _LEAST_STEP = 8, 0.35
"""The symbols to either side that measure a step, and the least one in nepers of power: 1.5 dB. QAM data on
48 carriers leave a sixth of that in doubt."""
_SHOWN = 0.5
"""A step shows whole in one symbol and in the pilots, and a fade or left-out data do not: halfway decides."""
PAUSE_DEPTH = 2.0
"""The least step of the amplitude to or from a pause. Noise nearer to the signal leaves no sure LLRs."""
_TINY = 1e-30


def _pilots_step(frames: Frames, before: Array, after: Array) -> Array:
    """Return the log ratio of the pilots' powers in two sets of symbols [B, T], on common carriers."""
    first, second = ((frames.role == PILOT) & side[..., None] for side in (before, after))
    shared = first.any(axis=1, keepdims=True) & second.any(axis=1, keepdims=True)

    def power(cells: Array) -> Array:
        received, sent = (np.sum(energy(x) * cells, axis=(1, 2)) for x in (frames.received, frames.pilots))
        return received / sent

    return np.log(power(second & shared) / power(first & shared))


def find_gain_step(frames: Frames) -> Array:
    """Return the gain of each symbol over the first, [B, T], if it steps once as an AGC does, or 1."""
    length = frames.length
    if length < 2:
        return np.ones((len(frames), 1))
    received = sum(role_sums(frames.received, frames.role, None))
    level = np.log((received + _TINY) / (frames.sent_energy().sum(axis=2) + _TINY))

    # The split that leaves the least squared error about the means of its two sides.
    counts = np.arange(1, length)
    sums = np.cumsum(level - level.mean(axis=1, keepdims=True), axis=1)[:, :-1]
    last = np.argmax(sums**2 / (counts * (length - counts)), axis=1)[:, None]
    distance = np.arange(length) - last
    before, after = (distance <= 0) & (distance > -_STEP_REACH), (distance > 0) & (distance <= _STEP_REACH)
    size = level.mean(axis=1, where=after) - level.mean(axis=1, where=before)

    jump = np.take_along_axis(np.diff(level), last, axis=1)[:, 0]
    stepped = (np.abs(size) > _LEAST_STEP) & (jump / size > _SHOWN) & frames.role.any(axis=2).all(axis=1)
    if stepped.any():
        stepped &= ~(_pilots_step(frames, before, after) / size < _SHOWN)
    return np.where(stepped[:, None] & (distance > 0), np.exp(size / 2)[:, None], 1)
