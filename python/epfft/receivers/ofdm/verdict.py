# SPDX-License-Identifier: GPL-3.0-or-later
"""The test of fit for a whole frame: do its data and its pilots tell of one channel and one noise?"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...estimation.goodness import ratio_level
from ...kernels.grids import role_sums
from ...kernels.messages import Array, energy
from .frames import Frames
from .interference import HARMFUL, find_interference, is_suspect

_FALSE_ALARM = 1e-4
_UNEQUAL_NOISE = 1.5
"""Pilots and data of a sound frame may differ so much in noise: other senders seldom load both alike."""
_LEAST_SNR = 0.1
"""Below it, even BPSK has a third of its bits wrong."""
_MOST_DISTURBED = 0.25
"""The share of its data cells that a frame may lose to interference, and not be marked."""
_MOST_PILOTS_LOST = 0.5
"""Where more of the pilots, or of those among the data, disagree with the estimate, that is wrong."""


class Verdict(NamedTuple):
    """What the errors of B frames say.

    Args:
        interference: As from `find_interference`, or None for none at all.
        fits: [B]: whether the estimate can be believed, outside of the interference.
        whole: [B]: whether most of the frame is outside of it.
    """

    interference: Array | None
    fits: Array
    whole: Array


def _has_witnesses(frames: Frames, interference: Array) -> Array:
    """Tell in which frames the interference spares enough of the pilots, and of those among the data."""
    harmed = interference > HARMFUL * frames.spacing * frames.power[:, None, None]
    lost, (pilots, data) = role_sums(harmed.astype(frames.role.dtype), frames.role, None)[0], frames.counts
    excess = (lost - _MOST_PILOTS_LOST * pilots) * (np.arange(frames.length) >= frames.estimated)
    return (excess.sum(axis=1) <= 0) & (np.sum(excess * (data > 0), axis=1) <= 0)


def judge(frames: Frames, mean: Array, error: Array, noise_var: Array) -> Verdict:
    """Test an estimate of the channel [B, T, n] by the errors that it leaves."""
    interference, suspects = None, np.flatnonzero(is_suspect(frames, error, noise_var))
    if len(suspects):
        interference = np.zeros_like(error)
        interference[suspects] = find_interference(
            frames.take(suspects), error[suspects], noise_var[suspects], energy(mean[suspects])
        )

    def totals(sums: tuple[Array, Array]) -> list[Array]:
        return [part[:, frames.estimated :].sum(axis=1) for part in sums]

    clear, trusted = frames, np.ones(len(frames), bool)
    if interference is not None:
        clear = replace(frames, role=frames.role * (interference == 0))
        trusted = _has_witnesses(frames, interference)
    pilots, data = totals(clear.counts)
    of_pilots, of_data = totals(role_sums(error, clear.role, None))
    of_pilots, of_data = of_pilots / np.maximum(pilots, 1), of_data / np.maximum(data, 1)
    strength = sum(totals(role_sums(mean, clear.role, None))) / np.maximum(pilots + data, 1)

    harmless = np.maximum(HARMFUL * frames.spacing * strength, frames.given_noise)
    fits = of_data <= np.maximum(
        _UNEQUAL_NOISE * ratio_level(data, pilots, _FALSE_ALARM) * of_pilots, harmless
    )
    fits &= of_pilots <= np.maximum(
        _UNEQUAL_NOISE**2 * ratio_level(pilots, data, _FALSE_ALARM) * of_data, harmless
    )
    fits |= (pilots == 0) | (data == 0)
    fits &= trusted & np.isfinite(strength)
    fits &= (strength * frames.mean_energy >= _LEAST_SNR * noise_var) | (data == 0)
    whole = data >= (1 - _MOST_DISTURBED) * totals(frames.counts)[1]
    return Verdict(interference, fits, np.broadcast_to(whole, fits.shape))
