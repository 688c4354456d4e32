# SPDX-License-Identifier: GPL-3.0-or-later
"""Constellations, channels and seeded transmissions, among them the two of the paper."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from ..kernels.messages import Array


def square_qam(order: int) -> Array:
    """Return unit-energy square QAM with Gray labels: the first half of the bits is the real axis."""
    side = round(order**0.5)
    steps = np.arange(side)
    levels = np.empty(side)
    levels[steps ^ (steps >> 1)] = 2 * steps - (side - 1)
    points = (levels[:, None] + 1j * levels).ravel()
    return points / np.sqrt(np.mean(np.abs(points) ** 2))


CONSTELLATIONS = {
    "bpsk": np.array([-1, 1], complex),
    "qpsk": square_qam(4),
    "8psk": np.exp(2j * np.pi / 8 * np.array([0, 1, 3, 2, 7, 6, 4, 5])),
    "16qam": square_qam(16),
    "64qam": square_qam(64),
}

GNURADIO_CONSTELLATIONS = {
    "gr-qpsk": np.sqrt(2) * np.array([-1 - 1j, 1 - 1j, -1 + 1j, 1 + 1j]),
    "gr-8psk": np.exp(1j * np.pi / 8 * np.array([1, 7, 15, 9, 3, 5, 13, 11])),
    "gr-16qam": (
        np.array([1, -1, 3, -3, -3, 3, -1, 1, -3, 3, -1, 1, 1, -1, 3, -3])
        + 1j * np.repeat([-1, -3, -1, -3, 3, 1, 3, 1], 2)
    )
    / np.sqrt(10),
}
"""The points of digital.constellation_qpsk(), _8psk() and _16qam(), by label. The first has energy 4."""

CHANNELS = {
    "paper": np.array([0.04, -0.05, 0.07, -0.21, -0.5, 0.72, 0.36, 0.0, 0.21, 0.03, 0.07]),
    "proakis-b": np.array([0.407, 0.815, 0.407]),
    "proakis-c": np.array([0.227, 0.46, 0.688, 0.46, 0.227]),
}

SENSING_WEIGHTS = np.array([0.01, 0.99])
SENSING_VARS = np.array([1.0, 0.01])
"""The paper's prior on a tap: a reflector, or clutter."""

SENSING_LLR_MEAN = 3.25
"""One hard decision in ten is wrong."""


def complex_noise(rng: np.random.Generator, shape: int | tuple[int, ...], var: npt.ArrayLike = 1.0) -> Array:
    """Draw circular Gaussian samples with E|z|² = var."""
    return np.sqrt(np.asarray(var) / 2) * (rng.standard_normal(shape) + 1j * rng.standard_normal(shape))


def random_taps(rng: np.random.Generator, shape: int | tuple[int, ...]) -> Array:
    """Draw Rayleigh channels [..., n_taps] with a flat delay profile, each of unit energy."""
    taps = complex_noise(rng, shape)
    return taps / np.linalg.norm(taps, axis=-1, keepdims=True)


class IsiBlocks(NamedTuple):
    """The points sent, as indices [B, n_symbols], and the samples received, [B, fft_len]."""

    indices: Array
    received: Array
    noise_var: float


def isi_blocks(
    rng: np.random.Generator,
    blocks: int,
    snr_db: float,
    taps: Array = CHANNELS["paper"],
    points: Array = CONSTELLATIONS["bpsk"],
    fft_len: int = 1024,
    n_symbols: int = 1000,
) -> IsiBlocks:
    """Send zero-padded blocks through taps [n_taps] or [B, n_taps], by circular convolution.

    The SNR is the constellation's energy over the noise variance. The defaults are the paper's case.
    """
    indices = rng.integers(len(points), size=(blocks, n_symbols))
    noise_var = float(np.mean(np.abs(points) ** 2) * 10 ** (-snr_db / 10))
    clean = np.fft.ifft(np.fft.fft(points[indices], fft_len) * np.fft.fft(taps, fft_len))
    return IsiBlocks(indices, clean + complex_noise(rng, clean.shape, noise_var), noise_var)


class SensingBlocks(NamedTuple):
    """Impulse responses, subcarriers (DC first) and log P(+1)/P(-1), each [B, N]; noise variances [B, 1]."""

    taps: Array
    received: Array
    llr: Array
    noise_var: Array


def sensing_blocks(
    rng: np.random.Generator, blocks: int, snr_db: float, fft_len: int = 1024, fixed_noise: bool = False
) -> SensingBlocks:
    """Draw the paper's sensing case: sparse channels, seen through BPSK symbols known only by their LLRs.

    The SNR is each block's own mean |H|² over its noise variance. With `fixed_noise` it is the prior's
    mean |H|², so that one noise variance serves all blocks.
    """
    shape = (blocks, fft_len)
    taps = complex_noise(rng, shape, rng.choice(SENSING_VARS, shape, p=SENSING_WEIGHTS))
    symbols = rng.choice([-1.0, 1.0], shape)
    llr = rng.normal(SENSING_LLR_MEAN * symbols, np.sqrt(2 * SENSING_LLR_MEAN))
    power = np.full(shape, SENSING_WEIGHTS @ SENSING_VARS) if fixed_noise else np.abs(taps) ** 2
    noise_var = power.sum(axis=1, keepdims=True) * 10 ** (-snr_db / 10)
    received = np.fft.fft(taps) * symbols + complex_noise(rng, shape, noise_var)
    return SensingBlocks(taps, received, llr, noise_var)
