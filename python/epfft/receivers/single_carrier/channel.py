# SPDX-License-Identifier: GPL-3.0-or-later
"""A belief about taps and noise, and what it predicts in time and in frequency."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels.filters import convolve_valid
from ...kernels.messages import Array
from ...kernels.spectral import fast_length, matched_filter, weighted_spectrum
from .correlation import SOURCE_LAGS, lag_spectrum

LEAST_NOISE = 1e-8
"""Over the signal's power: what single precision can show."""
_HARMLESS = np.array([1e-2, 3e-3, 1e-3, 3e-4, 1e-4], np.float32)
"""Noise levels to try as the floor, in squared least distances. At the first, no symbol errs."""
_BINS_A_TAP = 8
"""Frequencies that are looked at, which miss a null by 1/16 of a cycle over the span at most."""
_LEAST_COLOUR = 0.05
"""The least noise at any frequency, over the mean. A few tapered lags cannot show a deeper stop band."""


class Channel(NamedTuple):
    """Taps [B, S, L], and what disturbs them.

    Args:
        power: [B]: what they give one sample.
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
    power: Array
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
        n, levels = fast_length(_BINS_A_TAP * (taps.shape[2] + 8)), _HARMLESS * np.float32(spacing)
        shape = Spectrum(taps, colour, power := power_of(taps), n).information
        # A linear estimate is safe when its error is four deviations from half the least distance.
        unsafe = (levels[:-1, None] / (levels[:-1, None] + shape[:, None])).sum(axis=2) > n * spacing / 16
        coupling = np.zeros((len(taps), SOURCE_LAGS), complex)
        floor = levels[unsafe.sum(axis=1)]
        return cls(taps, power, 0 * taps, error_var, noise_var, colour, coupling, shape, floor)

    def with_taps(self, taps: Array) -> Channel:
        """Return the channel with taps that have moved a little."""
        return self._replace(taps=taps, power=power_of(taps))

    @property
    def working_noise(self) -> Array:
        """The variance of the noise and of the taps' error together, or the floor, [B]."""
        return np.maximum(self.noise_var + self.error_var.sum(axis=1), self.floor * self.power)


def power_of(taps: Array) -> Array:
    """Return the power [B] that taps [B, S, L] give one sample."""
    return np.einsum("bsl,bsl->b", taps, taps.conj()).real / taps.shape[1]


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
        self._branches, size, weight = taps.shape[1], n * taps.shape[1], 1 / noise_var[:, None]
        if colour.size:
            weight = weight / np.maximum(1 + lag_spectrum(colour, size), _LEAST_COLOUR)
        single = interleaved(taps).astype(np.complex64), weight.astype(np.float32)
        self._filter, information = matched_filter(*single, size)
        self.information = self._fold(information)

    def matched(self, samples: Array) -> Array:
        """Return the spectrum of the whitened matched filter's output, [B, n]."""
        return self._fold(weighted_spectrum(interleaved(samples), self._filter, False))

    def _fold(self, bins: Array) -> Array:
        """Average the frequencies that symbol-rate sampling cannot tell apart."""
        return bins if self._branches == 1 else bins.reshape(len(bins), self._branches, -1).mean(axis=1)
