# SPDX-License-Identifier: GPL-3.0-or-later
"""From a packet's samples to its cells: the mixer and the FFT."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ...estimation.phase import phasors
from ...kernels.messages import Array
from .format import PacketFormat

_SAMPLES_AT_ONCE = 1 << 16
"""So that a long packet on a few carriers of a large FFT needs no more memory than its samples."""


class Alignment(NamedTuple):
    """Where B packets lie, and how they are brought to a channel of about unit power.

    Args:
        start: The first sample of the first FFT.
        offset: The carrier offset, in carrier spacings.
        dc: What is taken from each sample.
        gain: What each cell is divided by.
    """

    start: Array
    offset: Array
    dc: Array
    gain: Array

    def take(self, rows: Array) -> Alignment:
        """Return some of the packets, or some of them several times."""
        return Alignment(*(values[rows] for values in self))


def _phasors(cycles: Array) -> Array:
    return phasors(2 * np.pi * (cycles - np.rint(cycles)))


class Demodulator:
    """Transforms the symbols of the packets `at`. Spectra have DC at N // 2."""

    def __init__(self, form: PacketFormat, at: Alignment) -> None:
        self._form, self.at, size = form, at, form.fft_len
        # Mixing up by N // 2 carriers is the shift of the spectrum.
        self._mixer = _phasors((size // 2 - at.offset[:, None, None]) / size * np.arange(size))

    def turns(self, symbols: int) -> Array:
        """Return the mixer's phase at the start of each FFT, [B, symbols]."""
        return _phasors(
            -self.at.offset[:, None] * (self._form.period / self._form.fft_len * np.arange(symbols))
        )

    def windows(self, samples: Array, symbols: Array) -> Array:
        """Copy the samples [B, T, N] under the FFTs of these symbols, from a row for each packet."""
        starts = self.at.start[:, None] + self._form.period * symbols
        return sliding_window_view(samples, self._form.fft_len, axis=1)[
            np.arange(len(starts))[:, None], starts
        ]

    def spectra(self, windows: Array) -> Array:
        """Return the spectra of windows, each mixed from a phase of 0. The windows are overwritten."""
        windows *= self._mixer * (1 / self.at.gain).astype(np.float32)[:, None, None]
        return fft.fft(windows, overwrite_x=True)

    def grid(self, samples: Array, symbols: int) -> Array:
        """Return the cells of the first symbols, [B, symbols, n]."""
        form, turns = self._form, self.turns(symbols)[..., None]
        grid = np.empty((len(samples), symbols, form.width), complex)
        step = max(_SAMPLES_AT_ONCE // (len(samples) * form.fft_len), form.lead)
        for first in range(0, symbols, step):
            part = slice(first, first + step)
            windows = self.windows(samples, np.arange(symbols)[part])
            windows -= self.at.dc.astype(np.complex64)[:, None, None]
            grid[:, part] = self.spectra(windows)[..., form.band] * turns[:, part]
        return grid

    def unmixed(self, samples: Array, symbols: int) -> tuple[Array, Array]:
        """Return the first symbols' windows [B, T, N], and the mixer that an orthonormal FFT needs for them.

        That FFT then has the `grid` with DC in bin 0.
        """
        size, windows = self._form.fft_len, self.windows(samples, np.arange(symbols))
        windows -= self.at.dc.astype(np.complex64)[:, None, None]
        windows *= (size**0.5 / self.at.gain).astype(np.float32)[:, None, None]
        within = _phasors(-self.at.offset[:, None, None] / size * np.arange(size))
        return windows, within * self.turns(symbols)[..., None]

    def leakage(self) -> Array:
        """Return the cells [B, 2, n] of a constant, and of a ramp that rises by as much in each symbol.

        The constant is the one that gives 1 where it falls right on a carrier.
        """
        size = self._form.fft_len
        shapes = np.array([np.ones(size), (np.arange(size) - (size - 1) / 2) / self._form.period]) / size
        return fft.fft(self._mixer * shapes.astype(np.float32), overwrite_x=True)[..., self._form.band]
