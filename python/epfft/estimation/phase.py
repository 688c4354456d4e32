# SPDX-License-Identifier: GPL-3.0-or-later
"""The common phase error: a steady drift from the carrier offset, and a random walk from phase noise."""

from __future__ import annotations

import numpy as np

from ..kernels.angles import smooth_angles
from ..kernels.messages import Array

WALKS = np.array([0, 0.01, 0.1, 1, 10, 100, 1e4])
"""The strengths of the walk to choose from: its variance a step, over that of one measurement."""
STEADY = WALKS[:1]
"""For an angle that only drifts, as that of a sampling clock."""
SIGNIFICANT = 3.0
"""Twice the log likelihood that a drift or a walk must gain to be believed: 1.5 times Akaike's price."""


def smooth_phase(measured: Array, precision: Array, walks: Array = WALKS) -> tuple[Array, Array]:
    """Return the Kalman smoother's angles and variances for evenly spaced, unwrapped angles [B, T].

    The walk with the most evidence is used. A measurement of precision 0 is missing.
    """
    measured, precision = (np.asarray(part, float) for part in (measured, precision))
    scale = 1 / (precision.mean(axis=1, keepdims=True) + 1)
    return smooth_angles(measured, precision, walks * scale, SIGNIFICANT)


def phasors(angles: Array, dtype: type | np.dtype = np.complex64) -> Array:
    """Return exp(j angles). In single precision this is several times as fast as `np.exp`."""
    out = np.empty(angles.shape, dtype)
    angles = angles.astype(out.real.dtype, copy=False)
    out.real, out.imag = np.cos(angles), np.sin(angles)
    return out
