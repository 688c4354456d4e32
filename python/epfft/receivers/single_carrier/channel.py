# SPDX-License-Identifier: GPL-3.0-or-later
"""A belief about taps and noise, and what it predicts in time and in frequency."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft

from ...kernels.filters import convolve_valid
from ...kernels.messages import Array, energy
from ...kernels.spectral import weighted_spectrum
from .correlation import SOURCE_LAGS, lag_spectrum

_HARMLESS = np.array([1e-2, 3e-3, 1e-3, 3e-4, 1e-4], np.float32)
"""Noise levels to try as the floor, in squared least distances. At the first, no symbol errs."""
_LEAST_COLOUR = 0.05
"""The least noise at any frequency, over the mean. A few tapered lags cannot show a deeper stop band."""


class Channel(NamedTuple):
    """Taps [B, S, L], and what disturbs them.

    Args:
        slope: Their change in a symbol period.
        error_var: [B, L]: the variance of each one's estimate.
        noise_var: [B], of one sample.
        colour: [B, lags]: the correlation of the noise from sample to sample.
        coupling: [B, lags]: the prior precision between the data symbols.
        shape: `Spectrum.information` at an SNR of 1, on just enough frequencies to show the nulls.
        floor: [B]: the most noise, over the signal, that can be assumed without causing errors. Assuming less
            lengthens the linear filter and hardens decisions, and both spread any flaw in the model.
    """

    taps: Array
    slope: Array
    error_var: Array
    noise_var: Array
    colour: Array
    coupling: Array
    shape: Array
    floor: Array

    @classmethod
    def of(cls, taps: Array, error_var: Array, noise_var: Array, colour: Array, spacing: float) -> Channel:
        """Return a channel that stands still, for white data whose squared least distance is `spacing`."""
        n, levels = fft.next_fast_len(8 * taps.shape[2] + 64), _HARMLESS * np.float32(spacing)
        shape = Spectrum(taps, colour, power_of(taps), n).information
        # A linear estimate is safe when its error is four deviations from half the least distance.
        unsafe = (levels[:-1, None] / (levels[:-1, None] + shape[:, None])).sum(axis=2) > n * spacing / 16
        coupling = np.zeros((len(taps), SOURCE_LAGS), complex)
        return cls(taps, 0 * taps, error_var, noise_var, colour, coupling, shape, levels[unsafe.sum(axis=1)])

    @property
    def power(self) -> Array:
        """The signal's power in one sample, [B]."""
        return power_of(self.taps)

    @property
    def working_noise(self) -> Array:
        """The variance of the noise and of the taps' error together, or the floor, [B]."""
        return np.maximum(self.noise_var + self.error_var.sum(axis=1), self.floor * self.power)


def power_of(taps: Array) -> Array:
    """Return the power [B] that taps [B, S, L] give one sample."""
    return energy(taps).sum(axis=(1, 2)) / taps.shape[1]


def respond(taps: Array, symbols: Array) -> Array:
    """Return the samples that depend on these symbols [B or 1, n + L - 1] alone, [B, S, n]."""
    basis = np.ones((1, symbols.shape[1] - taps.shape[2] + 1), np.float32)
    return convolve_valid(taps[:, None].astype(np.complex64), basis, symbols.astype(np.complex64, copy=False))


def interleaved(branches: Array) -> Array:
    """Return [B, S, n] in the order of time, [B, n S]."""
    return branches.swapaxes(1, 2).reshape(len(branches), -1)


class Spectrum:
    """Taps over n symbols, seen as circular, in single precision.

    Attributes:
        information: The precision that the samples give each frequency of the symbols, [B, n].
    """

    def __init__(self, taps: Array, colour: Array, noise_var: Array, n: int) -> None:
        self._branches, self._size = taps.shape[1], n * taps.shape[1]
        response, weight = (
            self._transform(taps, np.ones((1, self._size), np.complex64)),
            1 / noise_var[:, None],
        )
        if colour.size:
            weight = weight / np.maximum(1 + lag_spectrum(colour, self._size), _LEAST_COLOUR)
        self._filter = response.conj() * weight.astype(np.complex64)
        self.information = self._fold((self._filter * response).real.copy())

    def matched(self, samples: Array) -> Array:
        """Return the spectrum of the whitened matched filter's output, [B, n]."""
        return self._fold(self._transform(samples, self._filter))

    def _transform(self, branches: Array, weights: Array) -> Array:
        padded = np.zeros((len(branches), self._size), np.complex64)
        padded[:, : branches[0].size] = interleaved(branches)
        return weighted_spectrum(padded, weights, False)

    def _fold(self, bins: Array) -> Array:
        """Average the frequencies that symbol-rate sampling cannot tell apart."""
        return bins if self._branches == 1 else bins.reshape(len(bins), self._branches, -1).mean(axis=1)
