# SPDX-License-Identifier: GPL-3.0-or-later
"""OFDM frames over fading channels, and the textbook estimators to compare with."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..kernels.messages import Array
from .channels import complex_noise, square_qam

# 3GPP TR 38.901, tables 7.7.2-1 and 7.7.2-3: delays over the rms delay spread, and powers in dB.
# fmt: off
_TDL = {
    "A": (
        (0, 0.3819, 0.4025, 0.5868, 0.4610, 0.5375, 0.6708, 0.5750, 0.7618, 1.5375, 1.8978, 2.2242, 2.1718,
         2.4942, 2.5119, 3.0582, 4.0810, 4.4579, 4.5695, 4.7966, 5.0066, 5.3043, 9.6586),
        (-13.4, 0, -2.2, -4, -6, -8.2, -9.9, -10.5, -7.5, -15.9, -6.6, -16.7, -12.4, -15.2, -10.8, -11.3,
         -12.7, -16.2, -18.3, -18.9, -16.6, -19.9, -29.7),
    ),
    "C": (
        (0, 0.2099, 0.2219, 0.2329, 0.2176, 0.6366, 0.6448, 0.6560, 0.6584, 0.7935, 0.8213, 0.9336, 1.2285,
         1.3083, 2.1704, 2.7105, 4.2589, 4.6003, 5.4902, 5.6077, 6.3065, 6.6374, 7.0427, 8.6523),
        (-4.4, -1.2, -3.5, -5.2, -2.5, 0, -2.2, -3.9, -7.4, -7.1, -10.7, -11.1, -5.1, -6.8, -8.7, -13.2,
         -13.9, -13.9, -15.8, -17.1, -16, -15.7, -21.6, -22.8),
    ),
}
# fmt: on


class Paths(NamedTuple):
    """A delay profile: delays in samples, and powers that sum to 1."""

    delays: Array
    powers: Array

    def steering(self, fft_len: int) -> Array:
        """Return the response of each path, [paths, N], with DC at N // 2."""
        return np.exp(-2j * np.pi * np.outer(self.delays, np.arange(fft_len) - fft_len // 2) / fft_len)


def tdl(name: str, delay_spread: float) -> Paths:
    """Return the profile TDL-A or TDL-C for an rms delay spread in samples."""
    delays, decibels = map(np.array, _TDL[name])
    powers = 10 ** (decibels / 10)
    return Paths(delays * delay_spread, powers / powers.sum())


def eva(sample_rate: float) -> Paths:
    """Return the Extended Vehicular A profile of 3GPP TS 36.101, annex B."""
    delays = np.array([0, 30, 150, 310, 370, 710, 1090, 1730, 2510]) * 1e-9 * sample_rate
    powers = 10 ** (np.array([0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9]) / 10)
    return Paths(delays, powers / powers.sum())


def fading(rng: np.random.Generator, paths: int, length: int, doppler: float) -> Array:
    """Return Rayleigh gains [length, paths] with Jakes' spectrum. `doppler` is in cycles a symbol."""
    rays = 16
    amplitudes = complex_noise(rng, (paths, rays), 1 / rays)
    shifts = doppler * np.cos(rng.uniform(0, 2 * np.pi, (paths, rays)))
    return np.sum(amplitudes * np.exp(2j * np.pi * shifts * np.arange(length)[:, None, None]), axis=2)


def comb(
    rng: np.random.Generator, fft_len: int, active: int, length: int, spacing: int
) -> tuple[Array, Array]:
    """Return QPSK pilots and the data mask [length, N] of a band with guards, no DC and a comb of pilots."""
    frequencies = np.arange(fft_len) - fft_len // 2
    used = (np.abs(frequencies) <= active // 2) & (frequencies != 0)
    is_pilot = used & (frequencies % spacing == spacing // 2)
    pilots = is_pilot * np.exp(1j * np.pi / 4 * (2 * rng.integers(0, 4, (length, fft_len)) + 1))
    return pilots, np.tile(used & ~is_pilot, (length, 1))


def transmit(
    rng: np.random.Generator,
    response: Array,
    pilots: Array,
    data_mask: Array,
    points: Array,
    noise_var: float,
) -> tuple[Array, Array]:
    """Send random data through a response [..., T, N]. Return the received grid and the points' indices."""
    indices = rng.integers(0, len(points), response.shape)
    noise = complex_noise(rng, response.shape, noise_var)
    return response * np.where(data_mask, points[indices], pilots) + noise, indices


def decide(grid: Array, response: Array, points: Array) -> Array:
    """Return the indices of the nearest points, taking the response as exact."""
    return np.argmin(np.abs(grid[..., None] - response[..., None] * points), axis=-1)


def interpolated_least_squares(grid: Array, pilots: Array, average: bool) -> Array:
    """Divide one frame by its comb of pilots, average over the frame if asked, and interpolate linearly."""
    columns = np.flatnonzero(pilots[0])
    seen = grid[:, columns] / pilots[:, columns]
    seen = seen.mean(axis=0, keepdims=True) if average else seen
    return np.broadcast_to([np.interp(np.arange(grid.shape[1]), columns, row) for row in seen], grid.shape)


def pilot_lmmse(grid: Array, pilots: Array, paths: Paths, correlation: Array, noise_var: float) -> Array:
    """Return the best linear estimate from all of a frame's comb of unit pilots, given the true statistics.

    `correlation` is that of the channel between symbols, [T, T].
    """
    columns = np.flatnonzero(pilots[0])
    steering = paths.steering(grid.shape[1]) * np.sqrt(paths.powers)[:, None]
    mixes, strengths, shapes = np.linalg.svd(steering[:, columns], full_matrices=False)
    weights, modes = np.linalg.eigh(correlation)
    seen = modes.T @ (grid[:, columns] / pilots[:, columns]) @ shapes.conj().T
    gain = np.outer(weights, strengths) / (np.outer(weights, strengths**2) + noise_var)
    return modes @ (gain * seen) @ mixes.conj().T @ steering


class RecordedFrame(NamedTuple):
    """An 802.11a frame, [T, 64] each, with its channel from the clean recording and the sent symbols."""

    grid: Array
    pilots: Array
    data_mask: Array
    points: Array
    indices: Array
    response: Array


def recorded_frames(arrays: dict[str, Array], bits: int) -> Iterator[RecordedFrame]:
    """Yield the frames of the recording "wifi_frames" with so many bits a cell.

    The response is the least-squares fit of one gain for each carrier and one phase for each symbol.
    """
    points = np.array([-1, 1], complex) if bits == 1 else square_qam(1 << bits)
    for index in np.flatnonzero(arrays["bits"] == bits):
        grid, pilots, data = (
            arrays[f"{name}_{index}"].astype(complex) for name in ("grid", "pilots", "sent")
        )
        matched, energy = grid * (pilots + data).conj(), np.sum(np.abs(pilots + data) ** 2, axis=0)
        turns = np.ones((len(grid), 1), complex)
        for _ in range(5):
            gains = np.sum(matched * turns.conj(), axis=0) / np.where(energy > 0, energy, 1)
            turns = np.exp(1j * np.angle(matched @ gains.conj()))[:, None]
        yield RecordedFrame(grid, pilots, data != 0, points, decide(data, np.ones(1), points), gains * turns)


class Subframes(NamedTuple):
    """Received frames [F, 14, N], with their channel and the indices of what was sent in the data cells."""

    grid: Array
    response: Array
    indices: Array
    pilots: Array
    data_mask: Array
    points: list[Array]
    noise_var: float

    def known_channel(self, told_empty: bool) -> Array:
        """Return the nearest points under the true channel, maybe told which cells are empty."""
        symbols, (control, shared) = (self.grid / self.response)[..., None], self.points
        nearest = np.abs(symbols - shared[: len(shared) - told_empty]).argmin(axis=-1)
        nearest[told_empty & (self.indices == len(shared) - 1)] = len(shared) - 1
        return np.where(self.data_mask == 1, np.abs(symbols - control).argmin(axis=-1), nearest)

    def error_rate(self, indices: Array) -> float:
        """Return the share of wrong decisions in the data cells."""
        return float(np.mean((indices != self.indices)[:, self.data_mask > 0]))


def loaded_subframes(
    rng: np.random.Generator,
    count: int,
    snr_db: float,
    load: float = 0.5,
    blocks: int = 25,
    doppler: float = 0.002,
) -> Subframes:
    """Draw LTE-like subframes on EVA: 3 symbols of QPSK, then 16-QAM in a share `load` of the blocks."""
    fft_len, qpsk = 1 << (16 * blocks).bit_length(), square_qam(4)
    frequencies, points = np.arange(fft_len) - fft_len // 2, [qpsk, np.append(square_qam(16), 0)]
    used = np.flatnonzero((np.abs(frequencies) <= 6 * blocks) & (frequencies != 0))
    pilots, data_mask = np.zeros((14, fft_len), complex), np.zeros((14, fft_len), int)
    for symbol, first in (0, 0), (4, 3), (7, 0), (11, 3):
        pilots[symbol, used[first::6]] = rng.choice(qpsk, 2 * blocks)
    data_mask[:3, used], data_mask[3:, used] = 1, 2
    data_mask[pilots != 0] = 0

    paths, shape = eva(15e3 * fft_len), (count, *pilots.shape)
    gains = np.stack([fading(rng, len(paths.delays), 14, doppler) for _ in range(count)])
    response = gains * paths.powers**0.5 @ paths.steering(fft_len)
    indices, unused = (
        rng.integers(0, np.where(data_mask == 1, 4, 16), shape),
        np.zeros((count, 1, fft_len), bool),
    )
    order = rng.permuted(np.tile(np.arange(blocks), (count, 1, 1)), axis=2)
    unused[..., used] = np.repeat(order >= round(load * blocks), 12, axis=2)
    indices[unused & (data_mask == 2)] = 16
    sent = np.choose(data_mask, [pilots, qpsk[indices % 4], points[1][indices]])
    noise_var = 10 ** (-snr_db / 10)
    return Subframes(
        response * sent + complex_noise(rng, shape, noise_var),
        response,
        indices,
        pilots,
        data_mask,
        points,
        noise_var,
    )
