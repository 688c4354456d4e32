# SPDX-License-Identifier: GPL-3.0-or-later
"""Linear estimates of symbols and of missing samples, in the frequency domain."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from ...kernels.messages import Array
from .link import Link
from .taps import Channel

_IMPUTING_STEPS = 30


class Spectrum:
    """A channel over n symbols, seen as circular, in single precision.

    Attributes:
        information: The precision that the samples give each frequency of the symbols, [n].
    """

    def __init__(self, channel: Channel, noise_var: float, n: int) -> None:
        self.n, self.sps = n, channel.taps.shape[1]
        self.response = fft.fft(channel.taps.astype(np.complex64).ravel(), n * self.sps)
        self.weight: Any = np.float32(1 / noise_var)
        if channel.colour is not None:
            lags = np.append(0, channel.colour).astype(np.complex64)
            self.weight = self.weight / np.maximum(1 + 2 * fft.fft(lags, n * self.sps).real, 0.05)
        self._filter = self.response.conj() * self.weight
        self.information = self._fold((self._filter * self.response).real.copy())

    def _fold(self, bins: Array) -> Array:
        """Average the frequencies that symbol-rate sampling cannot tell apart."""
        return bins if self.sps == 1 else (bins[: self.n] + bins[self.n :]) / 2

    def matched(self, samples: Array) -> Array:
        """Return the spectrum of the whitened matched filter's output, [n]."""
        return self._fold(fft.fft(samples.ravel(), self.n * self.sps) * self._filter)

    def lmmse(self, samples: Array, energy: float) -> Array:
        """Estimate symbols of this energy, [n]."""
        return fft.ifft(self.matched(samples) / (self.information + 1 / energy))

    def spread(self, symbols: Array) -> Array:
        """Return the samples that n symbols cause, [n, sps]."""
        return fft.ifft(np.tile(fft.fft(symbols), self.sps) * self.response).reshape(self.n, self.sps)


class Linear(NamedTuple):
    """Unbiased linear estimates of symbols, and their error variance."""

    symbols: Array
    var: float

    def part(self, start: int, stop: int) -> Linear:
        """Return some of the symbols."""
        return Linear(self.symbols[start:stop], self.var)


def _gentle(link: Link, channel: Channel, n: int) -> Spectrum:
    """Return a spectrum with enough noise that its linear filter is short."""
    noise_var = max(channel.disturbance(link.energy), 1e-3 * link.energy * channel.gain)
    return Spectrum(channel, noise_var, fft.next_fast_len(max(n, link.overlap), real=True))


def linear(link: Link, channel: Channel, samples: Array) -> Linear:
    """Run the LMMSE equalizer over the samples."""
    spectrum, energy = _gentle(link, channel, len(samples)), link.energy
    caught = max(1 - float((1 / (1 + energy * spectrum.information)).sum()) / spectrum.n, 1e-6)
    return Linear(spectrum.lmmse(samples, energy)[: len(samples)] / caught, energy * (1 / caught - 1))


@functools.lru_cache(maxsize=16)
def _taper(n: int) -> Array:
    ramp = np.minimum(6 * np.minimum(np.arange(n), np.arange(n)[::-1]) / n, 1)
    return (np.sin(np.pi / 2 * ramp) ** 2).astype(np.float32)[:, None]


def glimpse(link: Link, channel: Channel, samples: Array, start: int) -> Linear:
    """Estimate `overlap` symbols from `start` on, from the samples near them."""
    before = min(start, link.lookahead)
    near = samples[start - before : start + link.lookahead]
    tapered = near * _taper(2 * link.lookahead)[-len(near) :]
    return linear(link, channel, tapered).part(before, before + link.overlap)


def impute(link: Link, channel: Channel, samples: Array, bad: Array) -> Array:
    """Replace bad symbol periods by what the good ones predict of them, so that they tell nothing new."""
    spectrum = _gentle(link, channel, len(samples) + link.overlap)
    filled = np.zeros((spectrum.n, link.sps), complex)
    filled[: len(samples)] = np.where(bad[:, None], 0, samples)
    free = np.concatenate([bad, np.ones(spectrum.n - len(bad), bool)])[:, None]

    def unexplained(values: Array) -> Array:
        left = values - spectrum.spread(spectrum.lmmse(values, link.energy))
        return free * fft.ifft(fft.fft(left.ravel()) * spectrum.weight).reshape(left.shape)

    # Conjugate gradients on the Gaussian likelihood of the samples, over the free ones.
    direction = residual = -unexplained(filled)
    size = first = np.vdot(residual, residual).real
    for _ in range(_IMPUTING_STEPS):
        if size <= 1e-6 * first:
            break
        pushed = unexplained(direction)
        length = size / np.vdot(direction, pushed).real
        filled += length * direction
        residual = residual - length * pushed
        size, previous = np.vdot(residual, residual).real, size
        direction = residual + size / previous * direction
    return filled[: len(samples)].astype(np.complex64)
