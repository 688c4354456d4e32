# SPDX-License-Identifier: GPL-3.0-or-later
"""The Doppler rate: a carrier whose frequency keeps changing bends the phase that the loops have followed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..kernels.messages import Array

_PARTS = 8
"""The phase is averaged over so many parts. Their steps are nearly independent also after a smoother."""
_SIGNIFICANT = 3.0
"""In deviations. Phase noise passes for a chirp in 3 of 100 stretches, and then for a small one."""
_ROUGH = 0.3
"""A rate that was believed may be off by this share of itself, so a correction need not be significant."""


class Chirp(NamedTuple):
    """A `rate` in radians a symbol², the `share` of it to believe, and its `deviation`.

    Args:
        frequency: At the stretch's middle, in radians a symbol.
    """

    frequency: float = 0.0
    rate: float = 0.0
    share: float = 0.0
    deviation: float = 0.0


def find_chirp(phases: Array, spacing: int, undone: float = 0.0) -> Chirp:
    """Fit a line to the frequency of unwrapped phases [n], so many symbols apart and with a rate `undone`."""
    if (size := len(phases) // _PARTS) == 0:
        return Chirp()
    skipped = len(phases) - size * _PARTS
    frequencies = np.diff(phases[skipped:].reshape(_PARTS, size).mean(axis=1)) / (size * spacing)
    time = (np.arange(_PARTS - 1) - (_PARTS - 2) / 2) * size * spacing
    mean, rate = float(frequencies.mean()), float(frequencies @ time / (time @ time))
    var = np.sum((frequencies - mean - rate * time) ** 2) / (_PARTS - 3) / (time @ time)
    share = max(1 - _SIGNIFICANT**2 * var / (rate**2 + 1e-300), 0) * (rate != 0)
    share = max(share, 1 - (var + 1e-300) / (var + (_ROUGH * undone) ** 2 + 1e-300))
    return Chirp(mean - rate * skipped * spacing / 2, rate, share, var**0.5)
