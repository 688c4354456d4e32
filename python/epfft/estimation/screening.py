# SPDX-License-Identifier: GPL-3.0-or-later
"""Telling usable samples from faulty ones."""

from __future__ import annotations

import enum

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from ..core.medians import median_where
from ..kernels.messages import Array
from ..kernels.screening import sample_peaks

HUGE = 100.0
"""A sample is huge if Re or Im exceeds the expected RMS amplitude by this factor (40 dB)."""
HUGE_POWER = 100.0
"""Where the level is tracked, so many times its power (20 dB) is huge. A Gaussian never gets there."""
QUIET_RUN = 64
"""Symbol periods of silence that make a dropout: more than the guard between most frames."""
_CLIPPED_SHARE = 0.02
_CLIPPED_LEAST = 6


class Fault(enum.IntEnum):
    """What is wrong with a block of samples. The `bad_input` tag carries the name in lower case."""

    NONE = 0
    NOT_FINITE = 1
    HUGE = 2
    SILENT = 3
    CLIPPED = 4
    TRUNCATED = 5
    NO_TRAINING = 6
    POOR_FIT = 7
    SLIP = 8
    CLOCK_OFFSET = 9


def screen(samples: Array, expected_power: Array | float | None = None) -> Array:
    """Return a Fault for each row of complex samples [B, n].

    `expected_power` is a scalar or [B]. Without it, a row's median power serves. A row counts as clipped
    when many of its parts sit at its peak, which a noiseless signal can do too.
    """
    peak, count = sample_peaks(np.ascontiguousarray(samples))
    faults = np.zeros(len(samples), np.int8)
    faults[count >= max(_CLIPPED_LEAST, 2 * _CLIPPED_SHARE * samples.shape[1])] = Fault.CLIPPED
    faults[peak > _limit(samples, expected_power)] = Fault.HUGE
    faults[peak == 0] = Fault.SILENT
    faults[np.isinf(peak)] = Fault.NOT_FINITE
    return faults


def unusable(samples: Array, expected_power: Array | float | None = None) -> Array:
    """Mark the samples [B, n] that are not finite or are huge, and all those of a silent row."""
    limit = _limit(samples, expected_power)[..., None]
    usable = np.isfinite(samples) & (np.abs(samples.real) <= limit) & (np.abs(samples.imag) <= limit)
    return ~(usable & np.any(usable & (samples != 0), axis=1, keepdims=True))


def screen_periods(samples: Array, scale: Array, present: Array, antennas: int = 1) -> tuple[Array, Array]:
    """Return samples [B, S, n] times `scale` [B] with bad ones zeroed, and each period's Fault [B, n].

    Args:
        scale: Brings the expected power to about 1.
        present: [B]: the periods before the stream ends.
        antennas: So many share the branches, and one of them may have all the power.
    """
    with np.errstate(all="ignore"):
        scaled = samples * scale.astype(np.float32)[:, None, None]
        power = (scaled.real**2 + scaled.imag**2).max(axis=1)
    faults = np.zeros(power.shape, np.int8)
    if not (power.min() > 0 and power.max() <= HUGE_POWER * antennas):
        faults[~(power <= HUGE_POWER * antennas)] = Fault.HUGE
        faults[~np.isfinite(samples).all(axis=1)] = Fault.NOT_FINITE
        ended = np.arange(power.shape[1]) >= present[:, None]
        faults[long_runs(~samples.any(axis=1) & ~ended, QUIET_RUN)] = Fault.SILENT
        faults[ended] = Fault.TRUNCATED
        scaled = np.where(faults[:, None], 0, scaled)
    return scaled, faults


def long_runs(marked: Array, length: int) -> Array:
    """Keep the runs of at least `length` marked entries along the last axis."""
    centres = minimum_filter1d(marked, length, mode="constant")
    return maximum_filter1d(centres, length, mode="constant", origin=length % 2 - 1)


def _limit(samples: Array, expected_power: Array | float | None) -> Array:
    if expected_power is not None:
        return np.asarray(HUGE * np.sqrt(expected_power))
    with np.errstate(over="ignore", invalid="ignore"):
        sizes = np.abs(samples).astype(float)
    return HUGE * median_where(sizes, np.isfinite(sizes) & (sizes > 0))
