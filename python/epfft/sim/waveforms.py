# SPDX-License-Identifier: GPL-3.0-or-later
"""Single-carrier signals from a radio or a sound card: pulses at any rate, on a moving carrier."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..kernels.messages import Array
from .channels import complex_noise
from .fading import shaped

_REACH = 16
"""Symbols beyond which no pulse reaches."""


def pulses(
    symbols: Array,
    period: float,
    first: float,
    length: int,
    rolloff: float = 0.35,
    paths: Sequence[tuple[float, complex]] = ((0, 1),),
) -> Array:
    """Return so many samples of root-raised-cosine pulses, each of unit energy and `period` samples apart.

    Args:
        first: The sample of the first one's peak.
        paths: Delays in symbols, and gains.
    """
    out = np.zeros(length, complex)
    for delay, gain in paths:
        time = (np.arange(length) - first) / period - delay
        near = np.flatnonzero((time > -_REACH) & (time < len(symbols) + _REACH))
        out[near] += gain / period**0.5 * shaped(symbols, time[near], rolloff)
    return out


def on_air(
    rng: np.random.Generator, clean: Array, noise_var: float, center: float = 0.0, real: bool = False
) -> Array:
    """Add white noise, and move the samples to `center` cycles a sample. Real ones keep their Es/N0."""
    shifted = clean * np.exp(2j * np.pi * center * np.arange(len(clean)))
    if real:
        return (2 * shifted.real + rng.normal(0, noise_var**0.5, len(clean))).astype(np.float32)
    return (shifted + complex_noise(rng, len(clean), noise_var)).astype(np.complex64)


class Sent(NamedTuple):
    """The `indices` of a burst's points, and the sample of the `first` one's peak."""

    indices: Array
    first: float


def satellite_pass(
    rng: np.random.Generator,
    points: Array,
    lengths: Sequence[int],
    sps: float,
    snr_db: float,
    *,
    max_offset: float = 0.01,
    max_drift: float = 0.0,
    max_clock_offset: float = 0.0,
    pauses: tuple[int, int] = (300, 3000),
) -> tuple[Array, list[Sent]]:
    """Return bursts in noise, each with its own carrier, clock and level: `snr_db`, or up to 6 dB more.

    Args:
        max_offset, max_drift: In cycles a symbol, and the change of that in a symbol.
        pauses: The range of the symbols between bursts.
    """
    parts, sent, done = [], [], 0
    for length in lengths:
        period, first = sps * (1 + max_clock_offset * rng.uniform(-1, 1)), sps * rng.uniform(*pauses) / 2
        indices, size = rng.integers(len(points), size=length), int(2 * first + length * period)
        time = (np.arange(size) - size / 2) / sps
        cycles = (
            rng.random()
            + max_offset * rng.uniform(-1, 1) * time
            + max_drift * rng.uniform(-1, 1) * time**2 / 2
        )
        gain = 10 ** (rng.uniform(0, 6) / 20) * np.exp(2j * np.pi * cycles)
        parts.append(gain * pulses(points[indices], period, first, size, rng.uniform(0.25, 0.5)))
        sent.append(Sent(indices, done + first))
        done += size
    return on_air(rng, np.concatenate(parts), 10 ** (-snr_db / 10)), sent


def blind_errors(found: Array, sent: Array, order: int) -> Array:
    """Mark the symbols sent that a stream has wrong or erased, at the best delay and of `order` turns."""
    size = len(found) + len(sent)
    match = np.fft.ifft(np.fft.fft(found, size) * np.fft.fft(sent, size).conj())
    delay = int(np.abs(match).argmax())
    turn = np.exp(-2j * np.pi / order * np.rint(np.angle(match[delay]) * order / (2 * np.pi)))
    seen, points = (
        np.pad(found, (0, len(sent))).take(delay + np.arange(len(sent)), mode="wrap") * turn,
        np.unique(sent),
    )
    return (points[np.abs(seen[:, None] - points).argmin(axis=1)] != sent) | (seen == 0)


def burst_errors(found: Array, sent: Sequence[Sent], points: Array, sps: float, order: int) -> list[Array]:
    """Return `blind_errors` for each burst of a pass, looked for within 1 % of its time."""
    errors = []
    for indices, first in sent:
        low, high = int(0.99 * first / sps) - _REACH, int(1.01 * first / sps) + len(indices) + _REACH
        errors.append(blind_errors(found[max(low, 0) : high], points[indices], order))
    return errors
