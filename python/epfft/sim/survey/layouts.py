# SPDX-License-Identifier: GPL-3.0-or-later
"""The pilot layouts of common OFDM systems, each with the conditions that it is built for."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...kernels.messages import Array
from .link import log_uniform, pick


class Layout(NamedTuple):
    """Where the pilots are, and the most that a link with them meets.

    Attributes:
        amplitudes: Of the pilots, and 0 elsewhere, [T, N].
        used: The carriers, [N].
        prefix: In samples. All paths lie within it.
        doppler, offset: In cycles a symbol. The offset is what the synchroniser has left.
        clock: The sampling clock's relative offset.
        packets: Each frame is a packet of its own, and not part of a continuous signal.
    """

    detail: str
    amplitudes: Array
    used: Array
    prefix: float
    doppler: float
    offset: float
    clock: float
    packets: bool = False


def _band(fft_len: int, active: int, length: int, null_dc: bool = True) -> tuple[Array, Array, Array]:
    """Return a frame without pilots, the mask of the used carriers, and their columns."""
    carriers = np.arange(fft_len) - fft_len // 2
    first = -(active // 2)
    used = (carriers >= first) & (carriers < first + active + null_dc) & ((carriers != 0) | (not null_dc))
    return np.zeros((length, fft_len)), used, np.flatnonzero(used)


def wifi(rng: np.random.Generator) -> Layout:
    """802.11a: two training symbols, then four pilots. Up to 100 Hz of Doppler and 2.5 kHz of offset."""
    pilots, used, columns = _band(64, 52, 2 + round(log_uniform(rng, 2, 60)))
    pilots[:2, columns] = pilots[:, [11, 25, 39, 53]] = 1
    return Layout("2 training symbols", pilots, used, 16, 4e-4, 0.01, 40e-6, packets=True)


def lte(rng: np.random.Generator) -> Layout:
    """A subframe with one port's reference signals. Up to 300 Hz of Doppler and of offset."""
    fft_len, active = pick(rng, [(128, 72)] * 5 + [(256, 180)] * 2 + [(512, 300)])
    pilots, used, columns = _band(fft_len, active, 14)
    shift = rng.integers(6)
    for symbol in (0, 4, 7, 11):
        pilots[symbol, columns[(shift + 3 * (symbol % 7 > 0)) % 6 :: 6]] = 1
    return Layout(f"shift {shift}", pilots, used, fft_len * 9 / 128, 0.021, 0.021, 10e-6)


def nr(rng: np.random.Generator) -> Layout:
    """A slot with demodulation reference signals (DMRS) of type 1. Faster links get more of them."""
    blocks = round(log_uniform(rng, 3, 24))
    fft_len = 128 if blocks <= 8 else 256 if blocks <= 16 else 512
    pilots, used, columns = _band(fft_len, 12 * blocks, 14, null_dc=False)
    symbols, fastest = pick(rng, [([2], 0.002), ([2, 11], 0.01), ([2, 7, 11], 0.02), ([2, 5, 8, 11], 0.02)])
    pilots[np.array(symbols)[:, None], columns[::2]] = 1
    return Layout(f"DMRS in {symbols}", pilots, used, fft_len * 9 / 128, fastest, fastest, 10e-6)


def dvbt(rng: np.random.Generator) -> Layout:
    """DVB-T's boosted scattered and continual pilots, mostly on a narrower band than its 2k mode."""
    fft_len = pick(rng, [128] * 8 + [256] * 8 + [512] * 3 + [2048])
    active = 12 * round(fft_len * 142 / 2048) + 1
    length = 4 * round(log_uniform(rng, 2, 4 if fft_len > 256 else 17))
    pilots, used, columns = _band(fft_len, active, length, null_dc=False)
    for symbol in range(4):
        pilots[symbol::4, columns[3 * symbol :: 12]] = 4 / 3
    continual = rng.permutation(columns[3:-3:3])[: active // 40]
    pilots[:, [columns[0], *continual, columns[-1]]] = 4 / 3
    guard = pick(rng, (4, 8, 16, 32))
    return Layout(f"guard 1/{guard}", pilots, used, fft_len / guard, 0.02, 0.02, 20e-6)


def block(rng: np.random.Generator) -> Layout:
    """Whole symbols of pilots and no others: every few symbols, or only as a packet's preamble."""
    fft_len, period = pick(rng, (32, 64, 64, 128, 256)), round(log_uniform(rng, 3, 16))
    if rng.random() < 0.5:
        pilots, used, columns = _band(fft_len, fft_len * 3 // 4, period * int(rng.integers(1, 4)) + 1)
        pilots[::period, columns] = 1
        fastest = min(0.02, 0.1 / period)
        return Layout(f"every {period} symbols", pilots, used, fft_len / 4, fastest, fastest, 40e-6)
    preamble = int(rng.integers(1, 3))
    pilots, used, columns = _band(fft_len, fft_len * 3 // 4, preamble + period)
    pilots[:preamble, columns] = 1
    detail = f"preamble of {preamble}"
    return Layout(detail, pilots, used, fft_len / 4, 0.01 / period, 0.03 / period, 40e-6, packets=True)


def comb(rng: np.random.Generator) -> Layout:
    """The same carriers in every symbol, twice as dense as the prefix needs."""
    fft_len, spacing = pick(rng, (64, 64, 128, 256)), pick(rng, (3, 4, 6, 8))
    pilots, used, columns = _band(fft_len, fft_len * 13 // 16, round(log_uniform(rng, 1, 30)))
    pilots[:, columns[0] + rng.integers(spacing) :: spacing] = 1
    return Layout(f"spacing {spacing}", pilots * used, used, fft_len / spacing / 2, 0.02, 0.02, 40e-6)


LAYOUTS: dict[str, Callable[[np.random.Generator], Layout]] = {
    layout.__name__: layout for layout in (wifi, lte, nr, dvbt, block, comb)
}
