# SPDX-License-Identifier: GPL-3.0-or-later
"""The test of fit for a whole frame: do its data and its pilots tell of one channel and one noise?"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...estimation.goodness import ratio_level
from ...kernels.cells import DATA, PILOT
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


def judge(frames: Frames, mean: Array, error: Array, noise_var: Array) -> Verdict:
    """Test an estimate of the channel [B, T, n] by the errors that it leaves."""
    gain, interference = energy(mean), None
    suspects = np.flatnonzero(is_suspect(frames, error, noise_var))
    if len(suspects):
        interference = np.zeros_like(error)
        interference[suspects] = find_interference(
            frames.take(suspects), *(x[suspects] for x in (error, noise_var, gain))
        )

    def total(values: Array, cells: Array) -> Array:
        return np.einsum("btn,btn->b", *np.broadcast_arrays(values[:, frames.estimated :], cells))

    kinds = [(frames.role[:, frames.estimated :] == kind).astype(error.dtype) for kind in (PILOT, DATA)]
    sent = [cells.sum(axis=(1, 2)) for cells in kinds]
    trusted = np.ones(len(frames), bool)
    if interference is not None:
        harmed = interference > HARMFUL * frames.spacing * frames.power[:, None, None]
        for witnesses in (kinds[0], kinds[0] * kinds[1].any(axis=2, keepdims=True)):
            trusted &= total(harmed, witnesses) <= _MOST_PILOTS_LOST * witnesses.sum(axis=(1, 2))
        kinds = [cells * (interference[:, frames.estimated :] == 0) for cells in kinds]
    pilots, data = (cells.sum(axis=(1, 2)) for cells in kinds)
    of_pilots = total(error, kinds[0]) / np.maximum(pilots, 1)
    of_data = total(error, kinds[1]) / np.maximum(data, 1)
    strength = total(gain, kinds[0] + kinds[1]) / np.maximum(pilots + data, 1)

    harmless = np.maximum(HARMFUL * frames.spacing * strength, frames.given_noise)
    fits = of_data <= np.maximum(
        _UNEQUAL_NOISE * ratio_level(data, pilots, _FALSE_ALARM) * of_pilots, harmless
    )
    fits &= of_pilots <= np.maximum(
        _UNEQUAL_NOISE**2 * ratio_level(pilots, data, _FALSE_ALARM) * of_data, harmless
    )
    fits |= (pilots == 0) | (data == 0)
    fits &= trusted & np.isfinite(strength)
    fits &= (strength * np.mean(np.abs(frames.points) ** 2) >= _LEAST_SNR * noise_var) | (data == 0)
    return Verdict(interference, fits, (data >= (1 - _MOST_DISTURBED) * sent[1]) | np.zeros(len(fits), bool))
