# SPDX-License-Identifier: GPL-3.0-or-later
"""A steady tone in a frame: amplitude * exp(j (within * n + across * t)) at sample n of symbol t.

The two frequencies are fitted apart, since a grid does not tell how many samples lay between its symbols.
"""

from __future__ import annotations

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d

from ...estimation.phase import phasors
from ...kernels.messages import Array, energy
from ...model.damage import Kind, note

_PADDING, _NEWTON_STEPS = 2, 3
"""The periodogram's peak is then within a quarter of a bin, from where Newton's method converges."""
_STANDING = 12.0
"""What a tone must explain, in variances of the rest, on top of the log of the places where it was sought."""
_STEADY = 5.0
"""The same over the scatter of its amplitude from symbol to symbol. For one loud cell, that ratio is 1."""
_NEAR_DC = 0.05
"""In carrier spacings. A tone so near to 0 is reported as DC."""
_TINY = 1e-30


class Tone:
    """The strongest tone of F frames, in those that are set `free`.

    Attributes:
        wave: [F * T, N], or None while there is none in any frame.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape, self.free = shape, np.zeros(shape[0], bool)
        self.wave: Array | None = None
        self._power, self._frequency = np.zeros((2, shape[0]))

    def fit(self, frames: Array, left: Array, var: Array) -> None:
        """Fit it anew in some frames.

        Args:
            left: [.., T, N]: what the signal and the present wave leave of their samples.
            var: [.., N]: the variance of that on each carrier, with the data that are not decided.
        """
        _, length, size = self._shape
        if self.wave is None:
            self.wave = np.zeros((self._shape[0] * length, size), np.complex64)
        waves = self.wave.reshape(self._shape)
        samples, padded = left + waves[frames], (_PADDING * length, _PADDING * size)
        var = maximum_filter1d(var, 3, mode="wrap").repeat(_PADDING, axis=1)
        peaks = (energy(fft.fft2(samples, padded)) / var[:, None]).reshape(len(frames), -1).argmax(axis=1)
        rates = [2 * np.pi * x / count for x, count in zip(np.divmod(peaks, padded[1]), padded, strict=True)]
        times = [np.arange(count) - (count - 1) / 2 for count in (length, size)]
        for step in range(_NEWTON_STEPS + 1):
            across, within = (phasors(rate[:, None] * time) for rate, time in zip(rates, times, strict=True))
            by_symbol = np.einsum("ftn,fn->ft", samples, within.conj()) * across.conj()
            amplitude = by_symbol.sum(axis=1) / (length * size)
            if step == _NEWTON_STEPS:
                break
            by_sample = np.einsum("ftn,ft->fn", samples, across.conj()) * within.conj()
            for axis, sums in enumerate((by_symbol, by_sample)):
                curvature = energy(amplitude) * np.mean(times[axis] ** 2) * length * size
                rates[axis] += (sums @ times[axis] * amplitude.conj()).imag / (curvature + _TINY)
        power = energy(amplitude)
        rest = np.maximum(
            energy(samples).mean(axis=(1, 2)) - power, var[np.arange(len(var)), peaks % padded[1]]
        )
        stands = power * samples[0].size > rest * (_STANDING + np.log(samples[0].size))
        stands &= power * length >= _STEADY * by_symbol.var(axis=1) / size**2
        waves[frames] = (amplitude * stands)[:, None, None] * across[..., None] * within[:, None]
        self._power[frames], self._frequency[frames] = power * stands, rates[1] / (2 * np.pi)

    def note(self, table: Array, signal_power: Array, shift: Array | float, least: Array) -> None:
        """Enter it if it has more than the `least` power. The samples were mixed down by `shift`."""
        frequency = (self._frequency + shift + 0.5) % 1 - 0.5
        is_dc = np.abs(frequency) * self._shape[2] < _NEAR_DC
        note(table, Kind.DC, (self._power > least) & is_dc, self._power / signal_power)
        note(table, Kind.TONE, (self._power > least) & ~is_dc, self._power / signal_power, frequency)
