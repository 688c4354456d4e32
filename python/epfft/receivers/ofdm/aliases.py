# SPDX-License-Identifier: GPL-3.0-or-later
"""A comb of pilots cannot tell delays that are a period apart. This chooses the period to start from."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ...kernels.cells import DATA
from ...kernels.messages import Array
from .acquisition import Acquisition
from .carriers import Carriers
from .frames import Frames
from .interpolation import interpolate

_STEPS = np.array([0, -1, 1, -2, 2, -3, 3, -4, 4, -5, -6])
"""The other starts to try, in eighths of a period from just before delay 0."""
_MARGIN = 6.0
"""The log likelihood by which the data must prefer one of them."""
_MOST_TERMS = 1 << 14


def _period(has_pilot: Array, carriers: Carriers) -> int | None:
    likeness = np.abs(carriers.to_delays(has_pilot)) / has_pilot.sum()
    peaks = (likeness > 0.6) & (likeness >= np.roll(likeness, 1)) & (likeness >= np.roll(likeness, -1))
    return 1 + int(np.argmax(peaks[1:])) if peaks[1:].any() else None


def _usual_start(spectrum: Array, period: int) -> int:
    """Start at a quiet place before the strongest path, taken as at most a third of a period early."""
    plausible = np.arange(period) - period // 3
    strongest = plausible[np.argmax(spectrum[plausible])]
    leads = np.arange(period // 16, period // 2 + 1)
    loudness = ndimage.uniform_filter1d(spectrum, period // 8 | 1, mode="wrap")[strongest - leads]
    return int(strongest - leads[np.argmin(loudness * (1 + 8 * leads / period))])


def _evidence(windows: Array, frames: Frames, row: int, first: Acquisition, carriers: Carriers) -> Array:
    """Interpolate one frame's pilots with the taps in each window, and return the data's log likelihoods."""
    noise_var, points = frames.noise_var[row], frames.constellation.points
    profiles = first.spectrum[row] * windows * (first.spectrum[row] > 2 * noise_var)
    matched, energy = (np.tile(part[row], (len(windows), 1)) for part in (first.matched, first.energy))
    channel, channel_var = interpolate(matched, energy, profiles, noise_var, carriers)

    symbols, columns = np.nonzero(frames.role[row, first.span] == DATA)
    chosen = np.argsort(np.abs(symbols - symbols.mean()), kind="stable")[: _MOST_TERMS // len(points)]
    symbols, columns = first.span.start + symbols[chosen], columns[chosen]
    received = frames.received[row, symbols, columns] * np.exp(
        -1j * first.drift[row] * (symbols - first.anchor)
    )
    mean, var = channel[:, None, columns], channel_var[:, None, columns]
    spread = 2 * noise_var + var * np.abs(points[:, None]) ** 2
    likelihood = np.exp(-(np.abs(received - mean * points[:, None]) ** 2) / spread) / spread
    # A cell that fits no point must not outweigh all the others.
    return np.log(likelihood.mean(axis=1) + 0.1 / frames.power[row]).sum(axis=1)


def expected_delays(frames: Frames, first: Acquisition, carriers: Carriers) -> Array:
    """Return the delays at which to look for paths while only the pilots are in use, [B, size] bool."""
    expected = np.ones(first.spectrum.shape, bool)
    period = _period(first.has_pilot, carriers)
    if period is None:
        return expected
    for row, spectrum in enumerate(first.spectrum):
        starts = np.append(_usual_start(spectrum, period), _STEPS * period // 8 - period // 32 - 1)
        windows = (np.arange(carriers.size) - starts[:, None]) % carriers.size < period
        paths = spectrum > np.maximum(8 * frames.noise_var[row], 1e-3 * spectrum.max())
        distinct = {(window & paths).tobytes(): index for index, window in reversed(list(enumerate(windows)))}
        order = np.sort(list(distinct.values()))
        score = -_MARGIN * (order > 0) - order / 2
        if len(order) > 1 and np.any(frames.role[row, first.span] == DATA):
            score += _evidence(windows[order], frames, row, first, carriers)
        expected[row] = windows[order[np.argmax(score)]]
    return expected
