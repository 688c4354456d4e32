# SPDX-License-Identifier: GPL-3.0-or-later
"""The transform between a circle of delays and the carriers in use."""

from __future__ import annotations

import numpy as np
from scipy import fft

from ...kernels.messages import Array


class Carriers:
    """Some of the N carriers, and a circle of N * `oversampling` delays, 1 / `oversampling` samples apart.

    Args:
        columns: The carriers, in any order, counted from 0 with DC at N // 2.
        fft_len: N.
        oversampling: Delays per sample.
    """

    def __init__(self, columns: Array, fft_len: int, oversampling: int = 1) -> None:
        self.fft_len, self.oversampling, self.size = fft_len, oversampling, fft_len * oversampling
        self.columns = columns
        self.frequencies = self.columns - self.fft_len // 2
        width = int(np.ptp(self.columns)) + 1
        self.resolution = self.size / width
        """How many delays apart two paths must be to be told apart."""
        self.all_positions = (2 * np.arange(self.fft_len) - columns.min() - columns.max()) / width
        """For each of the N carriers: from -1 to 1 across the band in use."""
        self.position = self.all_positions[self.columns]
        self.taper = np.cos(np.pi / 2 * self.position * width / (width + 1)) ** 2

    def from_delays(self, taps: Array) -> Array:
        """Return the response [..., carriers] of taps [..., size]."""
        return fft.fft(taps)[..., self.frequencies]

    def everywhere(self, taps: Array) -> Array:
        """Return the response [..., N] on all carriers."""
        return fft.fft(taps)[..., np.arange(self.fft_len) - self.fft_len // 2]

    def to_delays(self, values: Array) -> Array:
        """Apply the adjoint of `from_delays`."""
        spectrum = np.zeros((*values.shape[:-1], self.size), complex)
        spectrum[..., self.frequencies] = values
        return fft.ifft(spectrum, norm="forward", overwrite_x=True)
