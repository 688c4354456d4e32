# SPDX-License-Identifier: GPL-3.0-or-later
"""What the radio's oscillators add to the channel: a common phase, and a slope across the carriers."""

from __future__ import annotations

import numpy as np

from ...kernels.angles import smooth_angles
from ...kernels.messages import Array

_WALKS = np.array([0, 0.01, 0.1, 1, 10, 100, 1e4])
"""The phase noise to choose from: variance a symbol, over that of one symbol's measurement."""
_THRESHOLD = 3.0


class Rotation:
    """For each symbol of each frame, the angle at the middle of the band and the further angle at its edge.

    The first drifts and wanders with carrier offset and phase noise. The second drifts with the sampling
    clock. Both are 0 at the `anchor` symbol, and a `position` runs from -1 to 1 across the band.
    """

    def __init__(self, drift: Array, length: int, anchor: int) -> None:
        self._anchor = anchor
        self._angles = np.zeros((2, len(drift), length))
        self._angles[0] = drift[:, None] * (np.arange(length) - anchor)
        self._var = np.zeros_like(self._angles)

    def extend(self, known: slice, span: slice) -> None:
        """Continue the angles of the `known` symbols in a straight line over the rest of a span."""
        first, last = self._angles[..., known.start, None], self._angles[..., known.stop - 1, None]
        rate = (last - first) / max(known.stop - 1 - known.start, 1)
        for new in (slice(span.start, known.start), slice(known.stop, span.stop)):
            self._angles[..., new] = first + rate * (np.arange(new.start, new.stop) - known.start)

    def phasors(self, rows: Array, span: slice, position: Array) -> Array:
        """Return the unit factors, to broadcast against [rows, symbols, positions]."""
        phase, slope = self._angles[:, rows, span, None]
        turns = np.exp(1j * phase)
        sloped = np.any(slope, axis=(1, 2))
        if sloped.any():
            turns = np.repeat(turns, len(position), axis=2)
            turns[sloped] *= np.exp(1j * slope[sloped] * position)
        return turns

    def spread(self, rows: Array, span: slice, position: Array) -> Array:
        """Return the variance of the angle of each cell, in rad²."""
        phase, slope = self._var[:, rows, span, None]
        return phase + slope * position**2

    def update(self, rows: Array, span: slice, overlap: Array, weight: Array, position: Array) -> None:
        """Measure the angles again, and smooth them.

        Args:
            rows: The frames.
            span: The symbols.
            overlap: Each cell's site shift times the conjugate of the channel as it was thought to be.
            weight: Each cell's site precision times that channel's power.
            position: The carriers'.
        """
        total = overlap.sum(axis=2)
        error, precision = np.angle(total), 2 * np.abs(total)
        slope_precision = 2 * (weight @ position**2)
        slope_error = 2 * ((overlap @ position) * np.exp(-1j * error)).imag / (slope_precision + 1)
        walks = _WALKS / (precision.mean(axis=1, keepdims=True) + 1)
        fixed = np.clip(self._anchor, span.start, span.stop - 1) - span.start
        measurements = (error, precision, walks), (slope_error, slope_precision, np.zeros((len(rows), 1)))
        for angles, var, (step, trust, choices) in zip(self._angles, self._var, measurements, strict=True):
            old = angles[rows, span]
            new, var[rows, span] = smooth_angles(old + step, trust, choices, _THRESHOLD)
            angles[rows, span] = new + (old - new)[:, fixed, None]
