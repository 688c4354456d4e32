# SPDX-License-Identifier: GPL-3.0-or-later
"""The carriers in use, and the transform between them and a circle of delays."""

from __future__ import annotations

import numpy as np
from scipy import fft

from ...estimation.profile import DelayGrid
from ...kernels.messages import Array

_LANES = 16
"""A band is widened to a multiple of this, so that the kernels see whole vectors."""
_CROWDED = 0.7
"""In a band that fills more of the FFT than this, whole delays cannot stand in for fractional ones."""
_TINY = np.finfo(float).tiny


class Band:
    """The n neighbouring carriers that hold all those marked in `used` [N], which has DC at N // 2.

    Frequencies count from the band's first carrier. That turns each gain by an angle, and leaves its power.

    Args:
        fractional: Whether the circle may have half-sample delays.

    Attributes:
        columns: The band, among the N.
        position: [n], from -1 to 1 across the carriers in use. `all_positions` has it for all N.
    """

    def __init__(self, used: Array, fractional: bool = False) -> None:
        self.fft_len = size = len(used)
        first, last = (int(column) for column in np.flatnonzero(used)[[0, -1]])
        width = last - first + 1
        count = min(-(-width // _LANES) * _LANES, size)
        start = min(first, size - count)
        self.columns = slice(start, start + count)
        oversampling = 2 if fractional and width - 1 > _CROWDED * size else 1
        self.grid = DelayGrid(size * oversampling, size * oversampling / width, oversampling)
        self.all_positions = (2 * np.arange(size) - first - last) / width
        self.position = self.all_positions[self.columns]
        self._taper = np.cos(np.pi / 2 * np.clip(self.position * width / (width + 1), -1, 1)) ** 2
        self._bins = (np.arange(size) - start) % self.grid.size

    def from_delays(self, gains: Array) -> Array:
        """Return the response on all carriers, [..., N], of gains [..., G]."""
        return fft.fft(gains).take(self._bins, axis=-1)

    def to_delays(self, values: Array) -> Array:
        """Apply the adjoint to values on the band, [..., n]."""
        return fft.ifft(values, self.grid.size, norm="forward")

    def delay_spectrum(self, matched: Array, energy: Array) -> Array:
        """Return the tapered power at each delay, scaled so that noise alone gives its variance.

        `matched` [B, n] is received * conj(sent) and `energy` is |sent|², both summed over the symbols.
        """
        weight = self._taper / np.sqrt(energy + energy.mean(axis=1, keepdims=True) + _TINY)
        delays = self.to_delays(matched * weight)
        return (delays.real**2 + delays.imag**2) / (np.sum(weight**2 * energy, axis=1, keepdims=True) + _TINY)
