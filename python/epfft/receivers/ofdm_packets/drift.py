# SPDX-License-Identifier: GPL-3.0-or-later
"""Following a DC offset that drifts through a payload, by decision feedback.

On a data carrier, decisions need the DC offset and the DC offset needs decisions. So the span of decided
symbols grows from the header on, and the data beyond it count as noise.
"""

from __future__ import annotations

import numpy as np

from ...kernels.messages import Array, energy
from .dc import DcTerms
from .decoder import Payloads
from .format import PacketFormat

_GROWTH = 1.3
"""Of the span in a round. A polynomial holds only so far beyond the symbols that it was fitted to."""
_GAIN_ERROR = 8.0
"""The variance of the preamble's channel near DC, over that of the noise. There the sync words cannot tell
the two apart well, so the data correct both."""


def follow_dc(
    form: PacketFormat,
    layout: Payloads,
    dc: DcTerms,
    grid: Array,
    channel: Array,
    turns: Array,
    noise_var: Array,
) -> Array:
    """Return the weights of the DC offset's terms.

    `grid` [B, T, n] still holds it. `channel` [B, n] and `noise_var` [B] are the preamble's, and `turns`
    [B, T, 1] is the common phase.
    """
    cells, first_gains, known, is_data = map(
        dc.near, (grid, channel[:, None], layout.known, layout.data_mask)
    )
    unknown = is_data * energy(first_gains) * energy(form.payload_points).mean()
    noise_var, gains, cleaned, span = noise_var[:, None, None], first_gains, cells, form.lead
    while True:
        indices = layout.decide((cleaned * (gains * turns).conj()).reshape(len(grid), -1)).reshape(
            cells.shape
        )
        decided = is_data & (np.arange(grid.shape[1]) < span)[:, None]
        sent = (known + decided * form.payload_points[indices]) * turns
        variance, error = unknown * ~decided + noise_var, sent * np.sqrt(_GAIN_ERROR * noise_var)
        weights = dc.fit(cells - first_gains * sent, variance, error)
        if span >= grid.shape[1]:
            return weights
        cleaned, span = (
            cells - np.einsum("bq,bqtn->btn", weights, dc.terms),
            max(int(_GROWTH * span), span + 1),
        )
        matched = np.sum(cleaned * sent.conj(), axis=1, keepdims=True)
        gains = (matched + first_gains / _GAIN_ERROR) / (
            energy(sent).sum(axis=1, keepdims=True) + 1 / _GAIN_ERROR
        )
