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


def follow_dc(
    form: PacketFormat, layout: Payloads, dc: DcTerms, grid: Array, response: Array, noise_var: Array
) -> Array:
    """Return the weights of the DC offset's terms.

    `grid` [B, T, n] still holds it, `response` is the channel in each of its cells, and `noise_var` is [B].
    """
    cells, gains, known, is_data = (dc.near(part) for part in (grid, response, layout.known, layout.data_mask))
    residual, weights = cells - gains * known, np.zeros(dc.terms.shape[:2], complex)
    unknown = is_data * energy(gains) * energy(form.payload_points).mean()
    span = form.lead
    while True:
        matched = (residual - np.einsum("bq,bqtn->btn", weights, dc.terms)) * gains.conj()
        points = form.payload_points[layout.decide(matched.reshape(len(grid), -1))].reshape(cells.shape)
        decided = is_data & (np.arange(grid.shape[1]) < span)[:, None]
        weights = dc.fit(residual - decided * gains * points, unknown * ~decided + noise_var[:, None, None])
        if span >= grid.shape[1]:
            return weights
        span = max(int(_GROWTH * span), span + 1)
