# SPDX-License-Identifier: GPL-3.0-or-later
"""How sites go onto the butterfly graph and messages come off it."""

from __future__ import annotations

import functools

import numpy as np

from ...kernels.messages import Array, Message, each
from ...kernels.spectral import all_bins


@functools.lru_cache(maxsize=16)
def bit_reversal(n: int) -> Array:
    """Return the bin on each edge of the graph's last level. The permutation is its own inverse."""
    order = np.zeros(1, np.intp)
    while len(order) < n:
        order = np.concatenate([2 * order, 2 * order + 1])
    return order


@functools.lru_cache(maxsize=16)
def twiddles(n: int, dtype: np.dtype[np.floating]) -> Array:
    """Return the twiddle factors in the layout of the butterfly kernels."""
    angle = -2 * np.pi * bit_reversal(n // 2) / n
    return np.stack([np.cos(angle), np.sin(angle)]).astype(dtype)


def onto_edges(values: Array, n: int) -> Array:
    """Put a whole or half spectrum into the order of the last level."""
    return np.take(all_bins(values, n), bit_reversal(n), axis=-1)


def off_edges(message: Message) -> Message:
    """Turn messages on the last level, which carries W x / √N, into messages on the bins."""
    n = message.shift.shape[-1]
    on_bins = each(message, lambda x: x[:, bit_reversal(n)] / n)
    return on_bins._replace(shift=on_bins.shift * n**0.5)
