# SPDX-License-Identifier: GPL-3.0-or-later
"""Follows the carrier from a window's anchor through long runs of data, behind a linear equalizer."""

from __future__ import annotations

import numpy as np

from ...detection.moving import Unknowns, linear_cavities
from ...kernels.messages import Array, Moments
from ...kernels.tracking import CHUNK
from ...model.antennas import for_each, over_antennas
from ...sync.carrier import Carrier, track
from .channel import Channel, for_detection
from .layout import KNOWN, Layout
from .settings import FrameSettings
from .window import Window

BRIDGED = 48
"""Pilots and passes find the phase by themselves in runs of up to so many data symbols."""
_FREQUENCY_VAR = 24.0
"""Times the error variance, over the pilots and their span squared: four times the Cramér-Rao bound."""


def longest_run(marked: Array) -> int:
    """Return the most marked entries in a row."""
    return int(np.diff(np.flatnonzero(np.diff(marked, prepend=False, append=False)))[::2].max(initial=0))


def follow_carrier(
    settings: FrameSettings, layout: Layout, window: Window, channel: Channel
) -> tuple[Channel, Array]:
    """Return the belief with the phase that was found, and the chance [B, chunks] that it has slipped."""
    slips, periods = np.zeros(channel.phase.shape), window.usable.shape[1]
    heard = np.s_[settings.reach : settings.reach + periods]
    kinds, unheld = layout.kinds[heard], layout.unheld[heard]
    if longest_run(unheld) <= BRIDGED or not (kinds > 0).any():
        return channel, slips
    # The loops know one constellation. They coast through the others, and take pilots on its scale.
    kind = int(np.bincount(kinds[kinds > 0]).argmax())
    size = np.float32(settings.sizes[kind - 1] / settings.amplitude)
    antennas = settings.antennas
    scales = np.where(layout.kinds == KNOWN, size, window.scales[::antennas])
    unknowns = Unknowns(np.arange(len(layout.kinds)), scales, layout.kinds, settings.constellations)
    shift, precision, _ = linear_cavities(
        for_detection(settings, channel, window.usable), channel.samples, unknowns
    )
    symbols, precision = (shift / precision)[:, heard], precision[:, heard]
    known = np.where(kinds == KNOWN, window.means[::antennas, heard] / size, np.complex64(np.nan))
    used = over_antennas(window.usable > 0, antennas, np.any) & (
        (kinds == kind) | ((kinds == KNOWN) & (known != 0))
    )
    var = (used / precision).sum(axis=1) / np.maximum(used.sum(axis=1), 1) + 1e-6

    start, stop, _ = layout.periods(layout.anchor).indices(periods)
    span, zeros, phase = stop - start, np.zeros(len(var)), np.zeros((len(var), slips.shape[1]))
    count = np.maximum((used & (kinds == KNOWN))[:, start:stop].sum(axis=1), 1)
    forecast = Carrier.measured(zeros, zeros, _FREQUENCY_VAR * var / (count * span**2), span / 2)
    first, last = start // CHUNK, min(stop // CHUNK, periods // CHUNK)
    for part, chunks, needed in (
        (
            np.s_[:, last * CHUNK - 1 :: -1],
            np.s_[:, last - 1 :: -1],
            last and unheld[:start].sum() > BRIDGED,
        ),
        (np.s_[:, first * CHUNK :], np.s_[:, first:], unheld[stop:].sum() > BRIDGED),
    ):
        if needed:
            seen = Moments(symbols[part], var)
            found = track(
                forecast, settings.constellations[kind - 1], seen, known[part], used[part], seen.mean.shape[1]
            )
            phase[chunks], slips[chunks] = found.gains.imag, for_each(found.slips, antennas)
    return channel.turned(window, channel.phase + for_each(phase, antennas)), slips
