# SPDX-License-Identifier: GPL-3.0-or-later
"""Damage to samples [..., n], and the simple remedies that a receiver's repair is compared with.

Levels are in dB over the mean power of all the samples given. Real samples stay real.
"""

from __future__ import annotations

import numpy as np
from scipy.signal import lfilter

from ..kernels.messages import Array
from .channels import complex_noise


def _power(samples: Array, level_db: float = 0) -> float:
    return float(np.mean(np.abs(samples) ** 2) * 10 ** (level_db / 10))


def _plus(samples: Array, added: Array) -> Array:
    """Add a circular signal, or to real samples its real part at the same power."""
    return (samples + (added if np.iscomplexobj(samples) else np.sqrt(2) * added.real)).astype(samples.dtype)


def _turn(rng: np.random.Generator) -> complex:
    return complex(np.exp(2j * np.pi * rng.random()))


def with_impulses(samples: Array, share: float, level_db: float, rng: np.random.Generator) -> Array:
    """Add Gaussian noise of this level to a random `share` of the samples."""
    struck = rng.random(samples.shape) < share
    return _plus(samples, struck * complex_noise(rng, samples.shape, _power(samples, level_db)))


def clipped(samples: Array, limit: float) -> Array:
    """Clip each rail at `limit` times its RMS."""
    rail = limit * (_power(samples) / (2 if np.iscomplexobj(samples) else 1)) ** 0.5
    rails = np.ascontiguousarray(samples).view(samples.real.dtype)
    return np.clip(rails, -rail, rail).view(samples.dtype)


def with_dc(samples: Array, level_db: float, rng: np.random.Generator) -> Array:
    """Add a constant of random phase."""
    turn = _turn(rng)
    direction = turn if np.iscomplexobj(samples) else float(np.sign(turn.real))
    return (samples + _power(samples, level_db) ** 0.5 * direction).astype(samples.dtype)


def with_tone(
    samples: Array, level_db: float, rng: np.random.Generator, frequency: float | None = None
) -> Array:
    """Add a tone that runs on from row to row, by default at a random `frequency` in cycles a sample."""
    frequency = rng.uniform(-0.5, 0.5) if frequency is None else frequency
    tone = _turn(rng) * np.exp(2j * np.pi * frequency * np.arange(samples.size)).reshape(samples.shape)
    return _plus(samples, _power(samples, level_db) ** 0.5 * tone)


def with_image(samples: Array, level_db: float, rng: np.random.Generator) -> Array:
    """Add the complex samples' conjugate at a random phase, as an I/Q imbalance does."""
    return (samples + 10 ** (level_db / 20) * _turn(rng) * samples.conj()).astype(samples.dtype)


def blanked(samples: Array, threshold: float) -> Array:
    """Zero the samples whose magnitude exceeds `threshold` times the RMS."""
    return samples * (np.abs(samples) ** 2 <= threshold**2 * _power(samples))


def notched(samples: Array, width: float, frequency: float | None = None) -> Array:
    """Run a one-pole notch of this -3 dB `width` through all rows of complex samples.

    Both are in cycles a sample. The `frequency` is by default that of the periodogram's peak.
    """
    flat = samples.ravel()
    if frequency is None:
        frequency = int(np.abs(np.fft.fft(flat, 4 * flat.size)).argmax()) / (4 * flat.size)
    turn, pole = np.exp(2j * np.pi * frequency), np.exp(-np.pi * width)
    # The filter starts as if the tone had always been there.
    start = np.mean(flat * np.exp(-2j * np.pi * frequency * np.arange(flat.size)))
    gain = (1 + pole) / 2
    filtered, _ = lfilter([gain, -gain * turn], [1, -pole * turn], flat, zi=[-gain * start])
    return filtered.reshape(samples.shape).astype(samples.dtype)


def dc_blocked(samples: Array, width: float) -> Array:
    """Run that notch at 0."""
    return notched(samples, width, 0.0)
