# SPDX-License-Identifier: GPL-3.0-or-later
"""A filter whose output is taken at any instants: a polyphase bank."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .backend import kernel
from .messages import Array

_AT_ONCE = 1 << 20
"""Products that the twin holds in memory."""


@kernel
def polyphase_filter(samples: Array, bank: Array, places: Array) -> Array:
    """Return Σ bank[p, l] samples[i + l] for each of `places`, where i and p are its divmod by len(bank).

    `samples` are complex64 [n], `bank` is float32 [phases, L], and `places` are int64 and keep i + L <= n.
    """
    out, step = np.empty(len(places), np.complex64), max(_AT_ONCE // bank.shape[1], 1)
    for first in range(0, len(places), step):
        starts, phases = np.divmod(places[first : first + step], len(bank))
        with np.errstate(all="ignore"):
            windows = sliding_window_view(samples, bank.shape[1])[starts]
            out[first : first + step] = (windows * bank[phases]).sum(axis=1)
    return out
