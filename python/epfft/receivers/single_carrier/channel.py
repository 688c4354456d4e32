# SPDX-License-Identifier: GPL-3.0-or-later
"""A belief about taps and noise, and what it predicts in time and in frequency."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft

from ...estimation.covariance import Whitener
from ...kernels.filters import convolve_valid
from ...kernels.messages import Array, energy
from ...kernels.spectral import fast_length, matched_filter, weighted_spectrum
from ...model.antennas import by_frame, for_each, over_antennas
from .correlation import SOURCE_LAGS, interleaved, lag_spectrum
from .rejection import NullFilters

LEAST_NOISE = 1e-8
"""Over the signal's power: what single precision can show."""
_HARMLESS = np.array([1e-2, 3e-3, 1e-3, 3e-4, 1e-4], np.float32)
"""Noise levels to try as the floor, in squared least distances. At the first, no symbol errs."""
_BINS_A_TAP = 8
"""Frequencies that are looked at, which miss a null by 1/16 of a cycle over the span at most."""
_LEAST_COLOUR = 0.05
"""The least noise at any frequency, over the mean. A few tapered lags cannot show a deeper stop band."""


class Channel(NamedTuple):
    """Taps [B, A S, L], and what disturbs them.

    Args:
        power: [B]: what they give one sample.
        slope: Their change in a symbol period.
        error_var: [B, L]: the variance of each one's estimate.
        noise_var: [B], of one sample, in the mean over the antennas.
        colour: [B, lags]: the correlation of the noise from sample to sample.
        coupling: [B, lags]: the prior precision between the data symbols.
        shape: `Spectrum.information` at an SNR of 1, on just enough frequencies to show the nulls.
        floor: [B]: the most noise, over the signal, that can be assumed without causing errors. Assuming less
            lengthens the linear filter and hardens decisions, and both spread any flaw in the model.
        whitener: For noise of variance 1 in that mean. None with one antenna.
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
    whitener: Whitener | None

    @classmethod
    def of(
        cls,
        taps: Array,
        error_var: Array,
        noise_var: Array,
        colour: Array,
        spacing: float,
        whitener: Whitener | None = None,
    ) -> Channel:
        """Return a channel that stands still, for white data whose squared least distance is `spacing`."""
        n, levels = fast_length(_BINS_A_TAP * (taps.shape[2] + 8)), _HARMLESS * np.float32(spacing)
        shape = Spectrum(taps, colour, power := power_of(taps), n, whitener).information
        # A linear estimate is safe when its error is four deviations from half the least distance.
        unsafe = (levels[:-1, None] / (levels[:-1, None] + shape[:, None])).sum(axis=2) > n * spacing / 16
        coupling = np.zeros((len(taps), SOURCE_LAGS), complex)
        floor = levels[unsafe.sum(axis=1)]
        return cls(taps, power, 0 * taps, error_var, noise_var, colour, coupling, shape, floor, whitener)

    def with_taps(self, taps: Array) -> Channel:
        """Return the channel with taps that have moved a little."""
        return self._replace(taps=taps, power=power_of(taps))

    def spectrum(self, taps: Array, noise_var: Array, n: int) -> Spectrum:
        """Return that of some taps in this kind of noise."""
        return Spectrum(taps, self.colour, noise_var, n, self.whitener)

    @property
    def noise_vars(self) -> Array:
        """The variance of the noise on each antenna, [B, A]. For one that is not heard it is the mean."""
        shares = 1 if self.whitener is None else np.where(self.whitener.power > 0, self.whitener.power, 1)
        return self.noise_var[:, None] * shares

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


class Spectrum:
    """Taps over n symbols, seen as circular, in single precision.

    Attributes:
        information: The precision that the samples give each frequency of the symbols, [B, n].
    """

    def __init__(
        self, taps: Array, colour: Array, noise_var: Array, n: int, whitener: Whitener | None = None
    ) -> None:
        self._antennas = antennas = 1 if whitener is None else whitener.power.shape[1]
        self._branches, self._rejection = taps.shape[1] // antennas, None
        size, weight = n * self._branches, 1 / noise_var[:, None]
        if colour.size:
            weight = weight / np.maximum(1 + lag_spectrum(colour, size), _LEAST_COLOUR)
        taps = interleaved(taps, antennas).astype(np.complex64)
        if whitener is not None:
            own = energy(whitener.taps[:, 0].diagonal(axis1=1, axis2=2))
            weight = for_each(weight, antennas) * own.reshape(-1, 1)
        self._filter, information = matched_filter(taps, weight.astype(np.float32), size)
        if whitener is not None and len(rows := np.flatnonzero(whitener.correlated)):
            # Behind its filters, the antennas are virtual ones in white noise.
            self._rejection = rejection = NullFilters.of(whitener, rows, size)
            response = rejection.whitened(fft.fft(by_frame(taps, antennas)[rows], size))
            weight = (1 / noise_var[rows, None, None]).astype(np.float32)
            by_frame(self._filter, antennas)[rows] = response.conj() * weight
            by_frame(information, antennas)[rows] = energy(response) * weight
        self.information = self._fold(information)

    def matched(self, samples: Array, before: Array | None = None) -> Array:
        """Return the spectrum of the whitened matched filter's output, [B, n].

        The periods just `before` the samples let an interferer be cancelled from the first on.
        """
        antennas, rejection = self._antennas, self._rejection
        spectrum = weighted_spectrum(samples := interleaved(samples, antennas), self._filter, False)
        if rejection is not None:
            earlier = samples[:, :0] if before is None else interleaved(before, antennas)
            white = rejection.spectrum(
                *(by_frame(part, antennas)[rejection.rows] for part in (samples, earlier))
            )
            by_frame(spectrum, antennas)[rejection.rows] = (
                white * by_frame(self._filter, antennas)[rejection.rows]
            )
        return self._fold(spectrum)

    def _fold(self, bins: Array) -> Array:
        """Add up the antennas, and average the frequencies that symbol-rate sampling cannot tell apart."""
        bins = over_antennas(bins, self._antennas)
        return bins if self._branches == 1 else bins.reshape(len(bins), self._branches, -1).mean(axis=1)
