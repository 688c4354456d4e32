# SPDX-License-Identifier: GPL-3.0-or-later
"""What a window shows of the symbol clock: all of its paths move together."""

from __future__ import annotations

import numpy as np

from ...estimation.goodness import chance_level
from ...estimation.paths import respond_moving, time_basis
from ...kernels.chunks import chunk_agreement
from ...kernels.filters import correlate_valid
from ...kernels.messages import Array, energy
from ...model.antennas import over_antennas
from ...sync.clock import derivative, find_offset, is_off
from ..single_carrier.buffer import SampleBuffer
from ..single_carrier.sampling import tamed
from .channel import Channel, heed
from .layout import Layout
from .settings import MOST_DRIFT, FrameSettings
from .window import Tuning, Window

_LINE_SYMBOLS = 2048
"""The most that the clock's spectral line is looked for in."""
_STRETCH, _FALSE_WANDER, _MOST_ERROR = 32, 1e-4, 0.05
"""Timing errors are measured over so many periods. They count beyond what noise gives so often, and beyond
this deviation in symbols."""


def first_tuning(settings: FrameSettings, buffer: SampleBuffer, positions: Array, frequency: Array) -> Tuning:
    """Return the tuning of frames whose patterns begin at `positions`, with their clock if it matters."""
    branches, clock = settings.front.branches, np.zeros(len(positions))
    if settings.max_clock_offset * min(len(settings.frame), _LINE_SYMBOLS) > MOST_DRIFT and branches > 1:
        clock, var = find_offset(
            _around(settings, buffer, positions), settings.spread, settings.max_clock_offset
        )
        clock *= var < settings.max_clock_offset**2 / 6  # The line has halved the prior's variance.
    middle = (settings.pattern.start + settings.pattern.stop) / 2
    return Tuning(positions - (settings.pattern.start + middle * clock) * branches, frequency, clock)


def is_off_clock(settings: FrameSettings, buffer: SampleBuffer, positions: Array) -> Array:
    """Tell which of those frames show a clock that is off by more than is allowed."""
    if settings.front.branches == 1:
        return np.zeros(len(positions), bool)
    return is_off(_around(settings, buffer, positions), settings.spread, settings.max_clock_offset)


def _around(settings: FrameSettings, buffer: SampleBuffer, positions: Array) -> Array:
    count = min(len(settings.frame), _LINE_SYMBOLS)
    first = min(max(settings.pattern.start - count // 2, 0), len(settings.frame) - count)
    samples = tamed(buffer.take(positions + 2 * (first - settings.pattern.start), count, 2))[0]
    return samples.reshape(len(positions), -1, count)


def is_mistimed(settings: FrameSettings, window: Window, channel: Channel) -> Array:
    """Tell where the residual shows errors of timing, which decisions cannot hide as they do a slip."""
    taps = channel.paths.taps(settings.shapes)
    slopes = respond_moving(
        derivative(taps.reshape(-1, *taps.shape[2:])).reshape(taps.shape).astype(np.complex64),
        channel.symbols,
    )
    _, along, _, power = chunk_agreement(channel.residual + slopes, slopes, window.usable, _STRETCH)
    chance = (
        channel.colour
        * channel.noise_var
        * power.shape[1]
        / 2
        * chance_level(power.shape[1] / 2, _FALSE_WANDER)
    )
    return (along**2 / (power + 1e-30)).sum(axis=1) > chance + _MOST_ERROR**2 * power.sum(axis=1)


def retimed(
    settings: FrameSettings, layout: Layout, window: Window, channel: Channel, tuning: Tuning
) -> tuple[Tuning, Array]:
    """Return the tuning that holds the strongest path still in the middle, and how far [B] it has moved."""
    (_, branches, periods), antennas = channel.residual.shape, settings.antennas
    weights, batch = heed(settings, window, channel), len(tuning.position)
    profile = over_antennas(channel.paths.profile * weights[:, None], antennas)
    position = tuning.position + (profile.argmax(axis=1) - profile.shape[1] // 2) * profile.any(axis=1)
    if settings.max_clock_offset * periods <= MOST_DRIFT or branches == 1:
        return tuning._replace(position=position), np.zeros(batch)
    # A Newton step: the taps' slope in time, with what the residual has of it, against that in delay.
    taps, line = channel.paths.taps(settings.shapes), time_basis(periods)[1:2]
    moving = correlate_valid(channel.residual, line, channel.symbols)[:, 0] / np.float32(periods)
    moving += taps[:, 1:2].sum(axis=1)
    earlier = derivative(taps[:, 0])
    products = -(moving * earlier.conj()).real, energy(earlier)
    along, power = (over_antennas(part.sum(axis=(1, 2)) * weights, antennas) for part in products)
    symbols = along / (power + 1e-30)
    step = symbols * float(line[0, 1] - line[0, 0])
    step = np.clip(tuning.clock + step, -settings.max_clock_offset, settings.max_clock_offset) - tuning.clock
    position = position - step * branches * (layout.first + len(layout.kinds) / 2)
    return Tuning(position, tuning.frequency, tuning.clock + step), np.abs(step) * periods
