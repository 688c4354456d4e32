# SPDX-License-Identifier: GPL-3.0-or-later
"""What a window shows of the symbol clock: all of its paths move together."""

from __future__ import annotations

import numpy as np
from scipy import fft

from ...estimation.paths import time_basis
from ...kernels.filters import correlate_valid
from ...kernels.messages import Array, energy
from .channel import Channel
from .layout import Layout
from .settings import FrameSettings
from .window import Tuning

MOST_DRIFT = 0.25
"""In symbols. Paths that may move no further within a window follow the clock by themselves."""


def retimed(
    settings: FrameSettings, layout: Layout, channel: Channel, tuning: Tuning
) -> tuple[Tuning, Array]:
    """Return the tuning that would hold the strongest path still in the middle, and how far [B] that has moved."""
    profile, (batch, branches, periods) = channel.paths.profile, channel.residual.shape
    position = tuning.position + (profile.argmax(axis=1) - profile.shape[1] // 2) * profile.any(axis=1)
    if settings.max_clock_offset * periods <= MOST_DRIFT or branches == 1:
        return tuning._replace(position=position), np.zeros(batch)
    # A Newton step: the taps' slope in time, with what the residual has of it, against that in delay.
    taps, line = channel.paths.taps(settings.shapes), time_basis(periods)[1:2]
    moving = correlate_valid(channel.residual, line, channel.symbols)[:, 0] / np.float32(periods)
    moving += taps[:, 1:2].sum(axis=1)
    mean, moving = (fft.fft(part.swapaxes(1, 2).reshape(batch, -1)) for part in (taps[:, 0], moving))
    later = -2j * np.pi * fft.fftfreq(mean.shape[1]) * mean
    samples = (moving * later.conj()).real.sum(axis=1) / (energy(later).sum(axis=1) + 1e-30)
    step = samples * float(line[0, 1] - line[0, 0]) / branches
    step = np.clip(tuning.clock + step, -settings.max_clock_offset, settings.max_clock_offset) - tuning.clock
    position = position - step * branches * (layout.first + len(layout.kinds) / 2)
    return Tuning(position, tuning.frequency, tuning.clock + step), np.abs(step) * periods
