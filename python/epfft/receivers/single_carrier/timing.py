# SPDX-License-Identifier: GPL-3.0-or-later
"""Where the receivers consult the symbol clock's spectral line: to start, and to explain a bad fit."""

from __future__ import annotations

import numpy as np

from ...kernels.messages import Array
from ...sync.clock import find_offset, is_off
from .buffer import SampleBuffer
from .sampling import Places, each_tamed
from .segment import Segment
from .settings import Settings

CLOCK_OFFSET = "clock_offset"
LINE_SYMBOLS = 1024
"""Enough to show the line at an SNR of 0 dB, and at a roll-off of 0.1 at a high one."""
_UNSURE = 0.005
"""A mean posterior variance, in squared least distances, at which about one symbol in a hundred is wrong."""


def first_clock(settings: Settings, buffer: SampleBuffer, places: Places, count: int) -> tuple[Array, Array]:
    """Return the clock's offset [B] and its variance, from so many periods. One branch shows no line."""
    if not settings.max_clock_offset or settings.branches == 1:
        return np.zeros(len(places.origins)), np.full(len(places.origins), settings.max_clock_offset**2 / 3)
    return find_offset(_taken(settings, buffer, places, count), settings.span, settings.max_clock_offset)


def _taken(settings: Settings, buffer: SampleBuffer, places: Places, count: int) -> Array:
    return each_tamed(settings.sampler.take(buffer, places, count), settings.antennas)


def is_troubled(settings: Settings, segment: Segment) -> bool:
    """Tell whether symbols came out badly enough to look for a cause."""
    unsure = _UNSURE * settings.spacing * settings.amplitude**2
    return bool(segment.faults) or segment.doubt > unsure


def off_clock(settings: Settings, buffer: SampleBuffer, places: Places, count: int) -> Array:
    """Tell where so many periods, at the nominal rate, show a clock that is off by more than is allowed."""
    if settings.branches == 1:
        return np.zeros(len(places.origins), bool)
    samples = _taken(settings, buffer, places._replace(offsets=0 * places.offsets), count)
    return is_off(samples, settings.span, settings.max_clock_offset)
