# SPDX-License-Identifier: GPL-3.0-or-later
"""Symbols, carriers and cells that fit far worse than the rest of their frame.

Least squares confines a spur or another sender's burst to the cells that it hits. An estimate from the whole
frame would spread it over all of them, unless those cells get a noise variance of their own.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ...core.medians import median_where
from ...estimation.goodness import chance_level
from ...kernels.cells import PILOT, UNUSED
from ...kernels.messages import Array, energy
from ...model.damage import Kind, note
from .frames import LEAST_NOISE, Frames

HARMFUL = 1 / 50
"""Of the squared least distance. Such noise causes no errors; a wrong phase leaves five times as much."""
_FALSE_ALARM = 1e-6
"""For a cell, a symbol or a carrier."""
_MISFIT = 1.4
"""What a slight flaw of the model may add to that level, as a factor."""
LEAST_FLAW = 1e-4
"""As a share of the received power. Below it, flaws of the model would pass for interference."""
_SPUR, _MOST_SPURS = 8.0, 1 / 16
"""Over the power of all but that share of the carriers, and one more. Rayleigh fading reaches 3."""
_PILOTS_NEARBY, _SHOWN_BY_PILOTS = 5, 1 / 3
"""The symbols around one whose pilots can show its noise, and the share of it that they must. Four pilots
show less once in 20."""
_MOST_OF_ONE = 12.0
"""The most that one cell counts for in its symbol or carrier, in noise variances."""
_LASTING, _WIDEST_TONE = 0.9, 1 / 4
"""A tone disturbs that share of its carriers' cells, and leaks into no more than that share of the
carriers."""
_MEDIAN = np.log(2)
"""Of the squared noise, over its variance."""


def _level(count: Array | int) -> Array:
    return _MISFIT * chance_level(count, _FALSE_ALARM)


def find_spurs(frames: Frames) -> Array:
    """Return the power of the carriers that tower over the others, and 0 elsewhere: [B, T, n].

    A strong, steady tone leaves no large error, since an estimate takes it for part of the channel.
    """
    used, sent = frames.role != UNUSED, frames.sent_energy().sum(axis=1, keepdims=True)
    power = np.sum(energy(frames.received), axis=1, keepdims=True)
    gain = power / np.where(sent > 0, sent, np.inf)
    carriers = np.count_nonzero(frames.pilots[0].any(axis=0))
    rank = max(gain.shape[2] - 2 - int(_MOST_SPURS * carriers), 0)
    usual = np.partition(gain, rank, axis=2)[..., rank, None]
    towering = gain > _SPUR * usual + LEAST_NOISE * gain.max(axis=2, keepdims=True)
    spurs = towering * power / np.maximum(used.sum(axis=1, keepdims=True), 1) * used
    return spurs.astype(frames.role.dtype)


def is_suspect(frames: Frames, error: Array, noise_var: Array) -> Array:
    """Tell cheaply in which frames `find_interference` may find something."""
    used, noise = frames.role != UNUSED, np.maximum(noise_var, LEAST_FLAW * frames.power)[:, None]
    suspect = error.max(axis=(1, 2))[:, None] > _level(1) * noise
    for axis, sums in ((2, "btn->bt"), (1, "btn->bn")):
        count = used.sum(axis=axis)
        suspect |= np.any(np.einsum(sums, error) > count * _level(count) * noise, axis=1, keepdims=True)
    return suspect[:, 0] | (frames.interference is not None and frames.interference.any(axis=(1, 2)))


def _loud(error: Array, noise: Array, counted: Array, axis: int) -> tuple[Array, Array]:
    """Return which lines' counted cells fit too badly, and their mean error."""
    count = np.maximum(counted.sum(axis=axis, keepdims=True), 1)
    ratio = np.sum(np.minimum(error / noise, _MOST_OF_ONE) * counted, axis=axis, keepdims=True) / count
    return ratio > _level(count), np.sum(error * counted, axis=axis, keepdims=True) / count


def find_interference(frames: Frames, error: Array, noise_var: Array, gain: Array) -> Array:
    """Return the variance that each cell has on top of the frame's noise, [B, T, n]: mostly 0.

    A decision hides how wrong it is: a symbol of another constellation, or under a wrong channel, still lies
    near some point. So where no pilots show the same noise, data that fit badly are taken to say next to
    nothing.

    Args:
        gain: The channel's power in each cell.
    """
    used, known = np.broadcast_arrays(frames.role != UNUSED, frames.role == PILOT, error)[:2]
    power = frames.power[:, None, None]
    # Interference raises the learned noise, and decisions hide some of the true one. The pilots do neither.
    of_all, of_pilots = (median_where(error, cells)[:, None, None] / _MEDIAN for cells in (used, known))
    noise = np.maximum(
        np.maximum(of_all, np.minimum(of_pilots, noise_var[:, None, None])), LEAST_FLAW * power
    )
    harmful = HARMFUL * frames.spacing * gain
    found = np.zeros(error.shape)
    for axis in (2, 1):
        left = used & (found == 0)
        (loud, level), (loud_pilots, of_pilots) = (
            _loud(error, noise, cells, axis) for cells in (left, left & known)
        )
        nearby = ndimage.maximum_filter1d(of_pilots, _PILOTS_NEARBY if axis == 2 else 1, axis=1)
        unseen = (nearby < _SHOWN_BY_PILOTS * level) & (level > harmful.mean(axis=axis, keepdims=True))
        found += (
            left * (loud | loud_pilots) * np.maximum(np.maximum(level, of_pilots), unseen * ~known * power)
        )
    alone = used & (error > _level(1) * (noise + found))
    return np.where(alone, np.maximum(error, (error > harmful) * ~known * power), found).astype(error.dtype)


def has_changed(old: Array | None, new: Array, noise_var: Array, heeded: Array) -> Array:
    """Tell for each frame whether the new interference on the `heeded` cells is worth another estimate."""
    old, new = np.zeros((1, 1, 1)) if old is None else old * heeded, new * heeded
    ratio = (new + noise_var[:, None, None]) / (old + noise_var[:, None, None])
    changed = np.any((ratio > _MOST_OF_ONE) | (ratio < 1 / _MOST_OF_ONE), axis=(1, 2))
    return changed | new.any(axis=(1, 2)) & ~old.any(axis=(1, 2))


def note_tones(table: Array, frames: Frames, interference: Array, gain: Array, size: int) -> None:
    """Enter the carriers that have interference throughout as a tone, or at DC as that.

    `gain` is the channel's power in each cell, and `size` the length of the FFT.
    """
    own = np.s_[:, frames.estimated :]
    used, expected = (
        np.broadcast_to(frames.role != UNUSED, gain.shape)[own],
        (gain * frames.sent_energy())[own],
    )
    cells = used.sum(axis=1)
    hit = np.sum((interference[own] > 0) & used, axis=1) > _LASTING * np.maximum(cells, 2)
    excess = hit * np.sum(energy(frames.received[own]) - expected, axis=1) / np.maximum(cells, 1)
    narrow = hit.any(axis=1) & (hit.sum(axis=1) <= _WIDEST_TONE * np.count_nonzero(cells, axis=1))
    frequency = (np.arange(size)[frames.columns][excess.argmax(axis=1)] - size // 2) / size
    level = excess.sum(axis=1) / np.sum(expected.sum(axis=1) / np.maximum(cells, 1), axis=1)
    note(table, Kind.DC, narrow & (frequency == 0), level)
    note(table, Kind.TONE, narrow & (frequency != 0), level, frequency)
