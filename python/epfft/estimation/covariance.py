# SPDX-License-Identifier: GPL-3.0-or-later
"""The covariance of the noise across antennas, and the filter that whitens it.

An interferer reaches each antenna through a channel of its own, so the covariance R(f) changes with the
frequency. It is fitted as a vector autoregression, Σ F[k] noise[t - k] = white, by the Yule-Walker equations.
That form holds the exact null: for two antennas with the interferer's channels g₁ and g₂, the filters g₂ and
-g₁. Combining with R⁻¹ h is interference rejection combining, and with a diagonal R maximum-ratio combining.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.linalg import solve_triangular

from ..kernels.messages import Array, energy
from .goodness import SLIGHT, chance_level

_FALSE_ALARM = 1e-3
"""How often independent noise gets the costly fit. The choice of the order then still finds it white."""
_LOADING = 1e-5
"""Of each antenna's power. It bounds a null to 50 dB, which single precision can still hold."""
_PRICE = 1.5
"""In nats, of each complex coefficient. Akaike's 1 lets noise alone raise the order now and then."""
_LOOKS_A_COEFFICIENT = 4
"""A filter that is fitted to fewer samples would lose over 1 dB on others."""
_MOST_COEFFICIENTS = 256
"""Of one output of the filter. The fit takes their cube in time."""
_LEAST_ORDER = 16
"""The interferer may have echoes where the signal has none."""
_BINS_A_TAP = 8
"""Frequencies that show the peaks of a filter's inverse well enough for their mean."""
_LOOKS_A_BAND = 4
"""For each antenna. Fewer would show little coherence beyond chance."""


class Whitener(NamedTuple):
    """Filters that leave independent white noise of variance 1. An antenna without power gets no weight.

    Args:
        taps: [B, K, A, A]: F[k], from the antennas on the last axis.
        power: [B, A]: of each antenna's noise, interference included.
        correlated: [B]: where F is more than 1 / √power on the diagonal of F[0].
    """

    taps: Array
    power: Array
    correlated: Array

    @property
    def orders(self) -> Array:
        """The delay of each filter's last tap, [B]."""
        return (self.taps.any(axis=(2, 3)) * np.arange(self.taps.shape[1])).max(axis=1)

    def circular(self, samples: Array) -> Array:
        """Return samples [B, A, n] behind the filters, in their own precision. The end wraps around."""
        taps = self.taps.astype(np.result_type(samples, np.complex64))
        return sum(taps[:, k] @ np.roll(samples, k, axis=2) for k in range(taps.shape[1]))  # type: ignore[return-value]

    def covariance(self) -> Array:
        """Return that of the noise at one instant, [B, A, A]: the mean of (Fᴴ F)⁻¹."""
        eye = np.eye(self.power.shape[1], dtype=complex)
        covariance = eye * self.power[:, None]
        for row in np.flatnonzero(self.correlated):
            unheard, order = eye * (self.power[row] == 0), self.orders[row]
            back = np.linalg.inv(
                fft.fft(self.taps[row, : order + 1], _BINS_A_TAP * order + 1, axis=0) + unheard
            )
            covariance[row] = (back @ back.conj().swapaxes(1, 2)).mean(axis=0) - unheard
        return covariance


def most_order(span: int, antennas: int) -> int:
    """Return the order of a filter for an interferer whose channel is as long as the signal's, in samples."""
    return min(max(span - 1, _LEAST_ORDER), _MOST_COEFFICIENTS // antennas - 1)


def learn_whitener(looks: Array, count: Array, reach: int, floor: Array | float = 0.0) -> Whitener:
    """Fit the noise whose covariance at frequency f is the sum over T of the outer products of `looks`.

    Args:
        looks: [B, A, T, n], in the order of an FFT's bins: spectra of what soft symbols leave unexplained,
            scaled so that the sum is in the unit of one sample's variance. Soft symbols take up some noise,
            which a further look should put back: the channel times the deviation of their errors.
        count: [B]: the independent samples of each antenna that the looks hold.
        reach: The longest channel that an interferer may have, less 1.
        floor: [B, A]: the variance of independent white noise to assume on top.
    """
    batch, antennas, _, n = looks.shape
    power = energy(looks).sum(axis=2).mean(axis=2, dtype=float) + floor
    scale = np.divide(1, np.sqrt(power), out=np.zeros_like(power), where=(power > 0) & np.isfinite(power))
    most = min(reach, (n - 1) // 2, _MOST_COEFFICIENTS // antennas - 1)
    orders = np.clip(count // (_LOOKS_A_COEFFICIENT * antennas) - 1, 0, most).astype(int)
    found: dict[int, Array] = {}
    unit = np.where(scale[..., None, None] > 0, looks * scale.astype(looks.real.dtype)[..., None, None], 0)
    for row in np.flatnonzero(_is_coherent(unit, count, most, floor * scale**2)):
        if (fitted := _yule_walker(unit[row], float(count[row]), int(orders[row]))) is not None:
            found[row] = fitted
    taps = np.zeros((batch, max(map(len, found.values()), default=1), antennas, antennas), complex)
    taps[:, 0] = np.eye(antennas)
    for row, fitted in found.items():
        taps[row, : len(fitted)] = fitted
    return Whitener(taps * scale[:, None, None], power, np.isin(np.arange(batch), list(found)))


def tapered_looks(residual: Array) -> Array:
    """Return a look [B, A, 1, n] at samples [B, A, n] that are not circular.

    Each end fades over an eighth of their length. An abrupt one would leak the interferer into its null.
    """
    n = residual.shape[2]
    window = np.sin(np.pi / 2 * np.minimum(8 * (0.5 - np.abs((np.arange(n) + 0.5) / n - 0.5)), 1)) ** 2
    window /= np.sqrt(np.sum(window**2))
    return fft.fft(residual * window.astype(residual.real.dtype))[:, :, None]


def _is_coherent(looks: Array, count: Array, reach: int, floor: Array) -> Array:
    """Test the antennas' coherence in bands narrow enough for a channel of that reach, and over them all."""
    batch, antennas, length, n = looks.shape
    bands = int(np.clip(length * n // (_LOOKS_A_BAND * antennas), 1, min(2 * reach + 1, n)))
    width, (first, second) = n // bands, np.triu_indices(antennas, 1)
    by_band = looks[..., : bands * width].reshape(batch, antennas, -1, bands, width).transpose(0, 3, 1, 2, 4)
    by_band = by_band.reshape(batch, bands, antennas, -1)
    products = by_band @ by_band.conj().swapaxes(2, 3)
    coherent = np.zeros(batch, bool)
    for sums in products, products.sum(axis=1, keepdims=True):
        powers = sums.diagonal(axis1=2, axis2=3).real + floor[:, None] * (bands * width / sums.shape[1])
        coherence = energy(sums[..., first, second]) / (powers[..., first] * powers[..., second] + 1e-30)
        tests, chance = coherence[0].size, sums.shape[1] / np.maximum(count, 1)
        total = coherence.sum(axis=(1, 2))
        coherent |= total > tests * chance * chance_level(tests, _FALSE_ALARM) + SLIGHT * sums.shape[1]
    return coherent


def _yule_walker(looks: Array, count: float, most: int) -> Array | None:
    """Return the likeliest filter [K, A, A] for looks [A, T, n] of unit power, or None if that is none."""
    antennas, by_bin = len(looks), np.ascontiguousarray(looks.transpose(2, 0, 1), complex)
    lags = fft.ifft(by_bin @ by_bin.conj().swapaxes(1, 2), axis=0)
    lags[0][np.diag_indices(antennas)] = 1 + _LOADING
    # Each block row of the inverse of this matrix's Cholesky factor is the filter of the next order.
    times = np.arange(most + 1)
    toeplitz = lags[np.subtract.outer(times, times)].swapaxes(1, 2).reshape(len(times) * antennas, -1)
    root = np.linalg.cholesky(toeplitz)
    log_det = 2 * np.log(root.diagonal().real).reshape(-1, antennas).sum(axis=1)
    coefficients = antennas * (antennas - 1) / 2 + antennas**2 * times
    cost = count * log_det + _PRICE * coefficients / np.maximum(1 - antennas * (times + 1) / count, 0.1)
    if not cost.min() < 0:
        return None
    size = (int(cost.argmin()) + 1) * antennas
    last = np.eye(size)[:, -antennas:]
    rows = solve_triangular(root[:size, :size], last, trans="T", lower=True, check_finite=False)
    return rows.reshape(-1, antennas, antennas)[::-1].swapaxes(1, 2)
