# SPDX-License-Identifier: GPL-3.0-or-later
"""A linear estimate from known cells in one step, for where learning the profile would cost too much."""

from __future__ import annotations

import numpy as np

from ...kernels.messages import Array
from ...kernels.window import window_posterior
from .carriers import Carriers

_MOST_TAPS = 256


def interpolate(
    matched: Array, energy: Array, spectrum: Array, noise_var: Array, carriers: Carriers
) -> tuple[Array, Array]:
    """Return the channel and its variance [B, n], taking a delay spectrum [B, size] for the delay profile.

    `matched` and `energy` are summed over the symbols, [B, n], and `noise_var` is [B, 1].
    """
    power = spectrum / (energy.sum(axis=1, keepdims=True) * carriers.resolution)
    if carriers.size > _MOST_TAPS:
        np.put_along_axis(power, np.argsort(power, axis=1)[:, :-_MOST_TAPS], 0, axis=1)
    gram, shift = (carriers.to_delays(part / noise_var)[:, None] for part in (energy, matched))
    taps, _, lags = window_posterior(gram[:, None], shift, power[:, None])
    return carriers.from_delays(taps[:, 0]), np.abs(carriers.from_delays(lags[:, 0, 0]))
