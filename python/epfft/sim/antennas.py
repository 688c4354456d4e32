# SPDX-License-Identifier: GPL-3.0-or-later
"""Links with several antennas and an interferer, and the textbook combiners that know their channels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..kernels.messages import Array, energy
from .baselines import nearest
from .channels import complex_noise
from .ofdm import Paths, fading


class Grids(NamedTuple):
    """OFDM frames, [F, A, T, N] for the first three and [F, T, N] for the `indices` of what was sent.

    Args:
        clean: The cells without the interferer.
        other: The interferer's channel, and `interference` its cells.
    """

    clean: Array
    response: Array
    other: Array
    interference: Array
    indices: Array
    data_mask: Array
    points: Array
    noise_var: float

    @property
    def received(self) -> Array:
        """The cells with the interferer."""
        return self.clean + self.interference

    def error_rate(self, indices: Array) -> float:
        """Return the share of wrong decisions in the data cells."""
        return float(np.mean((indices != self.indices)[:, self.data_mask]))

    def known_error_rate(self, reject: bool = True) -> float:
        """Return that of the best combiner, or without `reject` that of maximum-ratio combining."""
        along = np.sum(self.other.conj() * self.response, axis=1, keepdims=True)
        along /= self.noise_var + energy(self.other).sum(axis=1, keepdims=True)
        weights = (self.response - reject * along * self.other).conj()
        symbols = np.sum(weights * self.received, axis=1) / np.sum(weights * self.response, axis=1)
        return self.error_rate(nearest(symbols, self.points))


def draw_grids(
    rng: np.random.Generator,
    shape: tuple[int, int],
    pilots: Array,
    data_mask: Array,
    points: Array,
    paths: Paths,
    snr_db: float,
    interferer: Paths | None = None,
    doppler: float = 0.002,
) -> Grids:
    """Draw `shape` = (F, A) independent Rayleigh channels.

    A Gaussian `interferer` has the signal's mean power. Its paths fade as well, unless there is only one.
    """
    (count, antennas), (length, size) = shape, pilots.shape

    def responses(profile: Paths, spread: float) -> Array:
        gains = fading(rng, count * antennas * len(profile.delays), length, spread)
        gains = gains.reshape(length, *shape, -1).transpose(1, 2, 0, 3)
        return (
            (gains if len(profile.delays) > 1 else gains / np.abs(gains))
            * profile.powers**0.5
            @ profile.steering(size)
        )

    response, indices = responses(paths, doppler), rng.integers(0, len(points), (count, length, size))
    noise_var, sent = 10 ** (-snr_db / 10), np.where(data_mask, points[indices], pilots)
    clean = response * sent[:, None] + complex_noise(rng, response.shape, noise_var)
    other = 0 * response if interferer is None else responses(interferer, 0)
    interference = other * complex_noise(rng, (count, 1, length, size))
    return Grids(clean, response, other, interference, indices, data_mask, points, noise_var)


def lte_pilots(rng: np.random.Generator, fft_len: int, active: int) -> tuple[Array, Array]:
    """Return the reference signals of one LTE port over a subframe, and the data mask: [14, N] each."""
    used = np.flatnonzero(np.isin(np.abs(np.arange(fft_len) - fft_len // 2), range(1, active // 2 + 1)))
    pilots, data_mask = np.zeros((14, fft_len), complex), np.zeros((14, fft_len), bool)
    for symbol, first in (0, 0), (4, 3), (7, 0), (11, 3):
        pilots[symbol, used[first::6]] = 1j ** (rng.integers(0, 4, len(used[first::6])) + 0.5)
    data_mask[:, used] = True
    return pilots, data_mask & (pilots == 0)


def through_each(samples: Array, taps: Array) -> Array:
    """Return samples [n] as each antenna hears them through its taps [A, L], cut to [A, n]."""
    return np.array([np.convolve(samples, own)[: len(samples)] for own in taps])
