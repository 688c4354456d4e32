# SPDX-License-Identifier: GPL-3.0-or-later
"""Takes a batch of windows from the stream, with what is known of their symbols."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...detection.moving import GAUSSIAN
from ...estimation.phase import phasors
from ...estimation.screening import screen_periods
from ...kernels.messages import Array, Moments, energy
from ...kernels.tracking import CHUNK, undo_gains
from ...model.antennas import by_frame, for_each, shared
from ...sync.front_end import INTERPOLATOR
from ..single_carrier.buffer import SampleBuffer
from .layout import KNOWN, Layout
from .settings import FrameSettings

_EDGE = 4
"""The outermost periods of a window, which hear only what lies outside the frames."""
_LEVEL_SAMPLES = 64
"""About so many give a window's level to 1 dB."""


class Tuning(NamedTuple):
    """How each frame of a batch is sampled.

    Args:
        position: The baseband sample of its first symbol, on the strongest path.
        frequency: In radians a symbol.
        clock: By what share its symbols are longer than they should be.
    """

    position: Array
    frequency: Array
    clock: Array


class Window(NamedTuple):
    """What is given of each window.

    Args:
        samples: [B, S, m], over their `level` [B]. Bad ones are 0: their periods have `faults` [B, m], and
            are not `usable`. Those with an impulse are so in part.
        is_real: [B]: whether they came without an imaginary part.
        means, var: [B, n]: of the symbols, before this window is looked at.
        scales: [B, n]: those of the layout, with the level of what lies outside the frames.
    """

    samples: Array
    level: Array
    is_real: Array
    faults: Array
    usable: Array
    means: Array
    var: Array
    scales: Array

    def part(self, start: int, stop: int) -> Window:
        """Return some of the periods, with the symbols that reach them."""
        end = stop + self.means.shape[1] - self.usable.shape[1]
        periods = (
            np.ascontiguousarray(part[..., start:stop]) for part in (self.samples, self.faults, self.usable)
        )
        samples, faults, usable = periods
        return Window(
            samples, self.level, self.is_real, faults, usable, *(part[:, start:end] for part in self[5:])
        )


def take_window(
    settings: FrameSettings,
    buffer: SampleBuffer,
    layout: Layout,
    tuning: Tuning,
    found: Moments,
    repaired: tuple[Array, Array] | None = None,
) -> Window:
    """Return the windows with the frequency and the clock's offset taken out.

    Args:
        found: The frames' symbols so far, as the user gets them.
        repaired: Samples [B, S, m] and their weights [B, m], in place of the buffer's.
    """
    branches, periods = settings.front.branches, len(layout.kinds) - 2 * settings.reach
    antennas, own, first = (
        settings.antennas,
        layout.periods(layout.own),
        first_sample(settings, layout, tuning),
    )
    frequency, origins = (
        for_each(tuning.frequency, antennas),
        for_each(np.rint(first).astype(np.int64), antennas),
    )
    raw, weights = repaired or (_resampled(buffer, first, tuning.clock, periods, branches), np.float32(1))
    sent = np.flatnonzero(((layout.kinds > 0) | (layout.means != 0))[settings.reach : -settings.reach])
    level = _level(raw[:, 0, sent[:: max(len(sent) // _LEVEL_SAMPLES, 1)] if len(sent) else [0]])
    samples, faults = screen_periods(raw, 1 / level, (buffer.end - origins) // branches)
    samples = undo_gains(samples, 1j * frequency[:, None] * chunk_centres(periods))
    samples[:, 1:] *= phasors(-frequency / branches)[:, None, None]
    usable = ((faults == 0) * weights).astype(np.float32)
    for row in np.flatnonzero(origins < 0):
        usable[row, : -(origins[row] // branches)] = 0

    var = (energy(layout.scales) - energy(layout.means)).clip(0) * (layout.kinds != KNOWN)
    means, var, scales = (np.tile(part, (len(raw), 1)) for part in (layout.means, var, layout.scales))
    outside = np.flatnonzero(layout.kinds == GAUSSIAN)
    for places, edge in (
        (outside[outside < layout.own.start], np.s_[:_EDGE]),
        (outside[outside >= layout.own.stop], np.s_[-_EDGE:]),
    ):
        # Where it was not heard, it may be as strong as the frame.
        power = energy(samples[..., edge]).mean(axis=(1, 2)) + 1 - usable[:, edge].mean(axis=1)
        power = shared(power, antennas, np.min)
        scales[:, places], var[:, places] = np.sqrt(power)[:, None], power[:, None]
    if layout.recalled:
        part = layout.in_frame(layout.anchor)
        factor = settings.frame.rotation[part] / settings.amplitude
        means[:, layout.anchor] = for_each(found.mean[:, part] * factor, antennas)
        var[:, layout.anchor] = for_each(found.var[:, part] * energy(factor), antennas)
    return Window(
        samples,
        level,
        ~raw[:, 0, own.start :: _LEVEL_SAMPLES].imag.any(axis=1),
        faults,
        usable,
        means,
        var,
        scales,
    )


def first_sample(settings: FrameSettings, layout: Layout, tuning: Tuning) -> Array:
    """Return where each window begins: on a baseband sample, unless its clock has an offset."""
    first = tuning.position + (layout.first + settings.reach) * settings.front.branches * (1 + tuning.clock)
    return np.where(tuning.clock, first, np.rint(first))


def _resampled(buffer: SampleBuffer, first: Array, clock: Array, periods: int, branches: int) -> Array:
    origins = np.rint(first).astype(np.int64)
    raw = buffer.take(origins, periods, branches)
    for row in np.flatnonzero(clock):
        instants = first[row] + np.arange(periods * branches) * (1 + clock[row])
        start = origins[row] - INTERPOLATOR.reach - 1
        heard = buffer.read(start, int(instants[-1]) + INTERPOLATOR.reach + 2 - start)
        by_frame(raw, buffer.antennas)[row] = [
            INTERPOLATOR.at(own, start, instants).reshape(periods, branches).T for own in heard
        ]
    return raw


def chunk_centres(periods: int) -> Array:
    """Return the time of each chunk's middle, in periods."""
    return (np.arange(-(-periods // CHUNK)) + 0.5) * CHUNK


def _level(samples: Array) -> Array:
    """Return about the RMS of each row: the upper quartile of the sizes that are finite and not 0."""
    sizes = np.abs(samples).astype(float)
    sound = np.isfinite(sizes) & (sizes > 1e-30)
    ordered = np.sort(np.where(sound, sizes, np.inf), axis=1)
    return np.where(sound.any(axis=1), ordered[np.arange(len(sizes)), 3 * sound.sum(axis=1) // 4], 1)
