# SPDX-License-Identifier: GPL-3.0-or-later
"""The test for impulses: errors whose tail is heavier than that of Gaussian noise at their local level."""

from __future__ import annotations

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ..kernels.messages import Array, energy, pick

_DEVIATIONS, _LEAST_EXCESS = 6.0, 0.1
"""By which the kurtosis must exceed a Gaussian's 2. Its deviation is 2 / sqrt(n), and its tail is long: noise
passes in about one of 2000 rows. The least is that of impulses with a few per cent of the noise."""
_STRETCH, _SCATTER = 32, 2.0
"""A fade or a jammer lasts for so many samples at least. Their median is higher by this factor than that of
all in one of 1000 stretches of noise."""
_SMOOTHING, _LEAST_DENSITY = 32, 1e-4
"""The bins that estimate a spectrum to a fifth, and its least share of the power that is believed."""
_LOUD = 2.5
"""Wrong symbols leave a heavy tail too, on a null or at the edge of a pause. But none of their errors has so
many times the signal's power."""


def has_impulses(errors: Array, counted: Array, signal_power: Array, harmless: float) -> Array:
    """Test the errors [B, n], which are 0 where they are not `counted`.

    Args:
        signal_power: [B or 1].
        harmless: Errors with this share of it do not matter.
    """
    power, count = energy(errors), np.maximum(np.count_nonzero(counted, axis=1), 1)
    found = _is_heavy(power, count, harmless * signal_power, 0)
    if len(rows := np.flatnonzero(found)):
        power, count, errors, signal_power = power[rows], count[rows], errors[rows], pick(signal_power, rows)
        # Noise that lies along one direction, as in real samples, has a heavier tail of its own.
        skew = energy((errors * errors).sum(axis=1) / power.sum(axis=1))
        power /= _local_rise(power, counted[rows])
        is_loud = power.max(axis=1) > _LOUD * signal_power
        found[rows] = is_loud & _is_heavy(power, count, harmless * signal_power, skew)
    return found


def _is_heavy(power: Array, count: Array, floor: Array, skew: Array | float) -> Array:
    level = np.maximum(power.sum(axis=1) / count, floor) + 1e-30
    scaled = power * (1 / level).astype(power.dtype)[:, None]
    excess = np.einsum("bn,bn->b", scaled, scaled) / count - 2 - skew
    return excess > np.maximum(2 * _DEVIATIONS / np.sqrt(count), _LEAST_EXCESS) * (1 + 2 * skew)


def _local_rise(power: Array, counted: Array) -> Array:
    """Return the factor by which the median around each sample is above the usual, or 1."""
    batch, n = power.shape
    padded = np.pad(np.where(counted, power, np.inf), ((0, 0), (0, -n % _STRETCH)), constant_values=np.inf)
    ordered = np.sort(padded.reshape(batch, -1, _STRETCH), axis=2)
    middles = np.minimum(np.isfinite(ordered).sum(axis=2, keepdims=True) // 2, _STRETCH - 1)
    medians = np.take_along_axis(ordered, middles, 2)[..., 0]
    heard = np.isfinite(medians)
    usual = np.sort(medians, axis=1)[np.arange(batch), heard.sum(axis=1) // 3, None] + 1e-30
    rise = maximum_filter1d(np.where(heard & (medians > _SCATTER * usual), medians / usual, 1), 3)
    return np.repeat(rise, _STRETCH, axis=1)[:, :n]


def interpolation_errors(signal: Array) -> tuple[Array, Array]:
    """Return what Wiener interpolation from all others leaves of samples [B, n], and its variance [B]."""
    spectrum = fft.fft(signal)
    density = uniform_filter1d(energy(spectrum), _SMOOTHING, mode="wrap")
    weights = 1 / (density + np.float32(_LEAST_DENSITY) * density.mean(axis=1, keepdims=True) + 1e-20)
    harmonic = 1 / weights.mean(axis=1, keepdims=True)
    innovation = fft.ifft(spectrum * (weights * harmonic))
    return innovation if np.iscomplexobj(signal) else innovation.real, harmonic[:, 0] / signal.shape[1]
