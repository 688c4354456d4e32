# SPDX-License-Identifier: GPL-3.0-or-later
"""The BCJR algorithm on a shift register."""

from __future__ import annotations

import numpy as np

from .backend import kernel
from .messages import Array


def log_sum(metrics: Array, axis: int) -> Array:
    """Return the logarithm of the sum of exp(metrics) along an axis. They are finite."""
    top = metrics.max(axis=axis)
    return top + np.log(np.exp(metrics - np.expand_dims(top, axis)).sum(axis=axis))


@kernel
def trellis_posteriors(symbols: Array, branches: Array) -> Array:
    """Return the log probability of each of M symbols at each step, up to a constant a step, [B, n, M].

    A path scores symbols[b, i, x] + branches[b, x, oldest, middle] for the symbol x at step i. `branches`
    is [B or 1, M, M, M^(L-1)], where `middle` spells the L - 1 symbols before x in base M, the latest last.
    Paths start and end in any state. All scores are finite.
    """
    batch, n, count = symbols.shape
    ahead = np.empty((n, batch, count, branches.shape[3]), symbols.dtype)
    state = np.zeros_like(ahead[0])
    for i in range(n):
        ahead[i] = log_sum(state[:, None] + branches, 2) + symbols[:, i, :, None]
        state = (ahead[i] - ahead[i].max(axis=(1, 2), keepdims=True)).transpose(0, 2, 1).reshape(state.shape)

    out = np.empty_like(symbols)
    behind = np.zeros_like(state)
    for i in reversed(range(n)):
        out[:, i] = log_sum(ahead[i] + behind, 2)
        state = log_sum((behind + symbols[:, i, :, None])[:, :, None] + branches, 1)
        behind = (state - state.max(axis=(1, 2), keepdims=True)).reshape(batch, -1, count).transpose(0, 2, 1)
    return out - out.max(axis=2, keepdims=True)
