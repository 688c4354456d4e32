# SPDX-License-Identifier: GPL-3.0-or-later
"""Seeded single-carrier transmissions: frames of training and payload, through a channel."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..kernels.messages import Array
from .channels import complex_noise


class Frames(NamedTuple):
    """All symbols sent, where each frame starts, and the payloads' points, [frames, payload_len]."""

    symbols: Array
    starts: Array
    indices: Array


def frames(
    rng: np.random.Generator, points: Array, training: Array, payload_len: int, count: int = 1, gap: int = 0
) -> Frames:
    """Draw frames, with `gap` silent symbols before each one and after the last."""
    indices = rng.integers(len(points), size=(count, payload_len))
    rows = np.hstack([np.zeros((count, gap)), np.tile(training, (count, 1)), points[indices]])
    return Frames(np.append(rows, np.zeros(gap)), gap + rows.shape[1] * np.arange(count), indices)


def through(
    rng: np.random.Generator, symbols: Array, taps: Array, noise_var: float, offset: float = 0.0, sps: int = 1
) -> Array:
    """Return the whole response to the symbols as complex64, with a carrier offset and white noise.

    Args:
        taps: At the sample rate: [n_taps], or [n_taps, samples] for a channel that changes.
        offset: In cycles a symbol.
    """
    pulses = np.zeros(len(symbols) * sps, complex)
    pulses[::sps] = symbols
    if np.ndim(taps) == 1:
        clean = np.convolve(pulses, taps)
    else:
        echoes = (path * np.pad(pulses, (delay, 0))[: len(pulses)] for delay, path in enumerate(taps))
        clean = sum(echoes, np.zeros_like(pulses))
    clean = clean * np.exp(2j * np.pi * offset / sps * np.arange(len(clean)))
    return (clean + complex_noise(rng, len(clean), noise_var)).astype(np.complex64)


def drifting(rng: np.random.Generator, taps: Array, count: int, doppler: float) -> Array:
    """Give each path a Doppler shift of up to `doppler` cycles a sample. Returns [n_taps, count]."""
    shifts = doppler * np.cos(rng.uniform(0, np.pi, (len(taps), 1)))
    return taps[:, None] * np.exp(2j * np.pi * shifts * np.arange(count))


def root_raised_cosine(rolloff: float = 0.35, delay: float = 0.0, span: int = 12) -> Array:
    """Return a unit-energy pulse at 2 samples a symbol, whose peak is `delay` symbols after sample `span`."""
    frequency = np.fft.fftfreq(64 * span, 0.5)
    response = np.cos(np.pi / 2 * np.clip((np.abs(frequency) - (1 - rolloff) / 2) / rolloff, 0, 1))
    pulse = np.fft.ifft(response * np.exp(-2j * np.pi * frequency * (span / 2 + delay))).real[: 2 * span + 1]
    return pulse / np.linalg.norm(pulse)
