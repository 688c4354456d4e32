# SPDX-License-Identifier: GPL-3.0-or-later
"""The common phase of each symbol of packets, as unit factors [B, T, 1], under a constant channel [B, n]."""

from __future__ import annotations

import numpy as np

from ...estimation.phase import smooth_phase
from ...kernels.messages import Array
from .decoder import Payloads


def first_turns(layout: Payloads, grid: Array, channel: Array, noise_var: Array) -> Array:
    """Return it before any decision: from the pilots, if there are any."""
    if layout.has_pilots:
        return common_turns(grid, layout.known, channel, noise_var)
    return np.exp(1j * layout.symbol_phases(layout.matched(grid, channel)))[..., None]


def common_turns(grid: Array, sent: Array, channel: Array, noise_var: Array) -> Array:
    """Return it from the cells that were `sent`, in noise of the variance [B, T or 1]."""
    overlap = np.einsum("btn,bn->bt", grid * sent.conj(), channel.conj())
    angles = smooth_phase(np.unwrap(np.angle(overlap)), 2 * np.abs(overlap) / noise_var)[0]
    return np.exp(1j * angles)[..., None]
