# SPDX-License-Identifier: GPL-3.0-or-later
"""Single passes over the cells of OFDM frames [B, T, n], for which NumPy would need several."""

from __future__ import annotations

import numpy as np

from .backend import kernel
from .cells import DATA, PILOT
from .messages import Array, energy


@kernel
def role_sums(values: Array, role: Array, minus: Array | None) -> tuple[Array, Array]:
    """Return the sums over the PILOT and over the DATA cells of each symbol: float64 [B, T] each.

    Real values are summed as they are. Complex ones count with their energy, or that of `values - minus`.
    `role` is [B or 1, T, n].
    """
    if np.iscomplexobj(values):
        values = energy(values if minus is None else values - minus)
    pilots, data = (np.where(role == kind, values, 0).sum(axis=2).astype(float) for kind in (PILOT, DATA))
    return pilots, data


@kernel
def pilot_sites(
    received: Array, pilots: Array, noise_var: Array, interference: Array | None
) -> tuple[Array, Array]:
    """Return the channel's shifts and precisions from `pilots` [B or 1, T, n], under `noise_var` [B, 1]."""
    weight = 1 / (noise_var[..., None] + (0 if interference is None else interference))
    return received * pilots.conj() * weight, energy(pilots) * weight


@kernel
def equalize_cells(received: Array, mean: Array, var: Array, scale: float) -> Array:
    """Return `scale` times the least-squares symbols, under a channel of this mean and variance."""
    return received * mean.conj() * (scale / (energy(mean) + var))
