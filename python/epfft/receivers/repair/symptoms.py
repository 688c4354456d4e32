# SPDX-License-Identifier: GPL-3.0-or-later
"""The test of fit for damage: is a receiver's residual white, Gaussian, and free of the signal's image?"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...estimation.damage import find_rails
from ...estimation.image import image_gains
from ...estimation.impulses import has_impulses, interpolation_errors
from ...estimation.phase import phasors
from ...estimation.screening import Fault, screen
from ...estimation.tones import strongest_line
from ...kernels.messages import Array, energy
from ...model.antennas import over_antennas
from ...model.damage import Kind

HARMLESS = 1e-3
"""Errors with this power, in squared least distances, are 22 deviations from a wrong decision. They are
let be, whatever their shape: rounding and quantisation are not Gaussian."""
_UNSURE = 45.0
"""In harmless powers: a residual at which a thousandth of the decisions are wrong. Wrong ones can take up a
tone, which then shows only in the samples themselves."""
_STRONG, _ABSORBED = 0.05, 5.0
"""Such a tone has this share of their power at least, and at most so many times the residual's. Data that
repeats has lines too, but fits."""
_TOWERING, _NARROW = 40.0, 10.0
"""A line so far above the mean spectrum is no chance even on a peak of the channel, if it is the second above
its neighbours."""
_HUGE_EVENTS = 3
"""Fewer are bad samples, which erase a few symbols at far less cost."""
_RAW_SAMPLES, _RAW_EDGE = 1024, 4
"""So many hold enough of the impulses that a filter would blur into noise. The outermost lack neighbours."""
LEAST_SHARE = 0.005
"""An antenna that gives less of the SNR hears too little signal to measure damage by, and is not reported."""
IMAGE_SAMPLES = 2048
"""So many show the slightest image that matters."""


class Prediction(NamedTuple):
    """What a receiver makes of some samples, [B, n] in the order of time.

    Args:
        expected: The posterior mean of the noiseless samples.
        mirrored: The same for conjugated symbols: the shape of a sender's image.
        freedom: [B]: the real degrees of freedom, in each sample, that the soft symbols have fitted to it.
            Infinite where the receiver has failed, and predicts nothing.
    """

    expected: Array
    mirrored: Array
    freedom: Array


class Symptoms(NamedTuple):
    """For each row, whether it looks `damaged` at all, and whether it has spectral `lines`."""

    damaged: Array
    lines: Array

    @classmethod
    def none(cls, batch: int) -> Symptoms:
        """Return those of sound rows."""
        return cls(np.zeros(batch, bool), np.zeros(batch, bool))

    @classmethod
    def of(cls, table: Array) -> Symptoms:
        """Return those of the damage in a table [B, kinds, 3]."""
        found = table[..., 0] > 0
        return cls(found.any(axis=1), found[:, Kind.DC] | found[:, Kind.TONE])

    def of_frames(self, antennas: int) -> Symptoms:
        """Return those that any antenna of a frame has."""
        return Symptoms(*(over_antennas(part, antennas, np.any) for part in self))


def symptoms(
    residual: Array,
    counted: Array,
    prediction: Prediction,
    signal_power: Array,
    harmless: float,
    screened: Array,
    center: float = 0.0,
    known_noise: Array | float = 0.0,
    is_tail_telling: Array | bool = True,
    raw: Array | None = None,
) -> Symptoms:
    """Test a residual [B, n] that is 0 where it is not `counted`.

    Args:
        signal_power: [B or 1].
        harmless: Errors with this share of it do not matter.
        screened: [B]: what `is_clipped` or `has_huge_impulses` have found.
        center: The frequency that was mixed down, in cycles a sample of the residual.
        known_noise: [B]: what known symbols have left of a sample, which take up nothing. Infinite where
            the samples do not fit at all.
        is_tail_telling: [B]: whether a heavy tail of the residual can only come from impulses.
        raw: The samples before a filter, which blurs impulses.
    """
    floor = harmless * signal_power
    level = energy(residual).sum(axis=1) / np.maximum(np.count_nonzero(counted, axis=1), 1)
    errors, expected, mirrored = (part[:, :IMAGE_SAMPLES] for part in (residual, *prediction[:2]))
    image = expected.conj()
    if center:
        image *= phasors(-2 * np.pi * (2 * center * np.arange(image.shape[1]) % 1))
    lines = strongest_line(residual).found & (level > floor)
    damaged = (screened | image_gains(errors, expected, [image, mirrored]).any(axis=1)) & (level > floor)
    damaged |= has_impulses(residual, counted, signal_power, harmless) & is_tail_telling
    if len(rows := np.flatnonzero(~lines & ((left := np.maximum(level, known_noise)) > _UNSURE * floor))):
        seen = sample_symptoms((residual[rows] + prediction.expected[rows]) * counted[rows], left[rows])
        lines[rows], damaged[rows] = seen.lines, damaged[rows] | seen.damaged
    if raw is not None and len(rows := np.flatnonzero(~damaged & (level > floor))):
        damaged[rows] = _has_raw_impulses(raw[rows, :_RAW_SAMPLES])
    return Symptoms(damaged | lines, lines)


def sample_symptoms(samples: Array, left: Array | float = np.inf) -> Symptoms:
    """Test the samples [B, n] themselves, 0 where they are bad, since a fit that fails can take up anything.

    Args:
        left: [B]: the power that the fit has left of one.
    """
    (found, _, power, noise), mean, n = (
        strongest_line(samples),
        energy(samples).mean(axis=1),
        samples.shape[1],
    )
    found |= (power * n > _TOWERING * mean) & (power * n**2 > _NARROW * noise)
    lines = found & (power > _STRONG * mean) & (power < _ABSORBED * left)
    return Symptoms(lines | has_impulses(samples, samples != 0, mean, 0), lines)


def _has_raw_impulses(raw: Array) -> Array:
    with np.errstate(all="ignore"):
        raw = np.where(np.isfinite(raw), raw, 0)
        raw *= 1 / np.maximum(np.abs(raw).max(axis=1, keepdims=True), np.float32(1e-30))
        errors, counted = interpolation_errors(raw)[0], raw != 0
        counted[:, :_RAW_EDGE] = counted[:, -_RAW_EDGE:] = False
        return has_impulses(errors * counted, counted, energy(raw).mean(axis=1), 0)


def has_huge_impulses(faults: Array) -> Array:
    """Tell where the periods' faults [B, n] show impulses that were too large to get into a residual."""
    if not faults.any():
        return np.zeros(len(faults), bool)
    return np.count_nonzero(np.diff(faults == Fault.HUGE.value, axis=1), axis=1) >= 2 * _HUGE_EVENTS


def is_clipped(raw: Array) -> Array:
    """Tell where many raw samples [B, n] sit at their peak, and not because the signal has few levels."""
    faults = screen(raw, np.inf)
    if (faults == Fault.NOT_FINITE.value).any():
        faults = screen(raw := np.where(np.isfinite(raw), raw, 0), np.inf)
    clipped = faults == Fault.CLIPPED.value
    if clipped.any():
        clipped[clipped] = np.isfinite(find_rails(raw[clipped])).any(axis=1)
    return clipped
