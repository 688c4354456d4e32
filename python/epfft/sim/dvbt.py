# SPDX-License-Identifier: GPL-3.0-or-later
"""Television channels, applied to the samples: fading also spreads each carrier into its neighbours."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft

from ..kernels.messages import Array
from .ofdm import Paths, fading

SAMPLE_RATE = 64e6 / 7
"""Of an 8 MHz channel."""
_KNOTS = 8
"""The gains are drawn so many times a symbol, and joined by straight lines."""


def profile(microseconds: tuple[float, ...], decibels: tuple[float, ...]) -> Paths:
    """Return paths with these delays and relative powers."""
    powers = 10 ** (np.array(decibels) / 10)
    return Paths(np.array(microseconds) * 1e-6 * SAMPLE_RATE, powers / powers.sum())


TU6 = profile((0, 0.2, 0.5, 1.6, 2.3, 5.0), (-3, 0, -2, -6, -8, -10))
"""The typical urban profile of COST 207."""
ECHO = profile((0, 14), (0, -6))


class Reception(NamedTuple):
    """Samples [S, prefix + N], and the channel [S, N] of an FFT of each one's last N, with DC at N // 2."""

    samples: Array
    response: Array

    def symbols(self) -> Array:
        """Return that FFT."""
        return fft.fftshift(fft.fft(self.samples[:, -self.response.shape[1] :], norm="ortho"), axes=1)


def broadcast(
    rng: np.random.Generator, cells: Array, prefix: int, paths: Paths, doppler: float, snr_db: float
) -> Reception:
    """Send cells [S, N]. With a `doppler` in Hz, the paths fade. The SNR is that of a cell of unit energy."""
    count, size = cells.shape
    sent = fft.ifft(fft.ifftshift(cells.astype(np.complex64), axes=1), norm="ortho")
    sent = np.hstack([sent[:, size - prefix :], sent])
    period, spectrum = sent.shape[1], fft.fft(sent.ravel(), fft.next_fast_len(sent.size))
    cycles = doppler / SAMPLE_RATE * period / _KNOTS
    knots = fading(rng, len(paths.delays), count * _KNOTS + 1, cycles)
    knots = ((knots if doppler else knots / np.abs(knots)) * paths.powers**0.5).astype(np.complex64)

    noise = rng.standard_normal((count, 2 * period), np.float32).view(np.complex64)
    samples, means = noise * np.float32(10 ** (-snr_db / 20) / 2**0.5), []
    between, frequencies = (
        np.arange(period // _KNOTS, dtype=np.float32) * _KNOTS / period,
        fft.fftfreq(len(spectrum)),
    )
    for delay, gains in zip(paths.delays, knots.T, strict=True):
        angles = (2 * np.pi * (frequencies * delay % 1)).astype(np.float32)
        late = fft.ifft(spectrum * (np.cos(angles) - 1j * np.sin(angles)), overwrite_x=True)[: sent.size]
        gain = (gains[:-1, None] + np.diff(gains)[:, None] * between).reshape(count, period)
        samples += gain * late.reshape(count, period)
        means.append(gain[:, prefix:].mean(axis=1))
    return Reception(samples, np.transpose(means) @ paths.steering(size).astype(np.complex64))
