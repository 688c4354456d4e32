# SPDX-License-Identifier: GPL-3.0-or-later
"""Several antennas as one, under a constant channel.

Whatever belongs to an antenna has a row for each antenna of each packet, B * A in all.
"""

from __future__ import annotations

import numpy as np

from ...kernels.messages import Array, energy
from ..ofdm.combining import learn_rejection

_CLEANEST = 0.01
"""An antenna with less misfit shows timing and frequency no better."""
_TINY = 1e-30


def sync_weights(misfit: Array) -> Array:
    """Return the weight of each antenna's energies: its SNR, 1 / `misfit`, or less under 0 dB."""
    return 1 / ((1 + np.abs(misfit)) * (np.abs(misfit) + _CLEANEST))


class Combiner:
    """The weights R⁻¹ h for channels [B * A, n] and noise variances [B * A]. One antenna is left as it is.

    Args:
        grid, sent: Some symbols, [B * A, T, n] and [B or 1, T, n]. What the channels leave of those cells
            that are `known` [B or 1, T, n] shows an interferer.

    Attributes:
        channel, noise_var: Of the combined cells, [B, n] and [B].
        merit: [B]: their SNR over the sum of the antennas'. It is 1 unless an interferer is rejected.
    """

    def __init__(
        self, antennas: int, channel: Array, noise_var: Array, grid: Array, sent: Array, known: Array
    ) -> None:
        self.antennas, self.channel, self.noise_var = antennas, channel, noise_var
        self.merit = np.ones(len(channel) // antennas)
        if antennas == 1:
            return
        channel = channel.reshape(-1, antennas, 1, channel.shape[1])
        residual = grid.reshape(-1, antennas, *grid.shape[1:]) - channel * sent[:, None]
        rejection = learn_rejection(residual, np.broadcast_to(known, residual[:, 0].shape))
        weights, rows = channel.conj() / noise_var.reshape(-1, antennas, 1, 1), rejection.rows
        plain = np.sum(weights[rows] * channel[rows], axis=(1, 2, 3)).real
        adjoint = rejection._replace(matrices=rejection.matrices.conj().swapaxes(2, 3))
        weights[rows] = adjoint.whitened(rejection.whitened(channel[rows])).conj()
        root = np.sqrt(np.abs(np.sum(weights * channel, axis=(1, 2))))
        self.merit[rows] = energy(root[rows]).sum(axis=1) / (plain + _TINY)
        self._weights, self.channel, self.noise_var = (
            weights / (root[:, None, None] + _TINY),
            root + 0j,
            np.ones(len(root)),
        )

    def __call__(self, grid: Array) -> Array:
        """Return the cells [B * A, T, n] as [B, T, n]."""
        if self.antennas == 1:
            return grid
        return np.sum(grid.reshape(-1, self.antennas, *grid.shape[1:]) * self._weights, axis=1)
