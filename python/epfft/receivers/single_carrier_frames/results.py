# SPDX-License-Identifier: GPL-3.0-or-later
"""A batch of frames as it is handed out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...estimation.goodness import decibels
from ...estimation.screening import Fault
from ...kernels.messages import Array
from ...sync.rhythm import Placed
from .decisions import Symbols
from .settings import FrameSettings
from .walk import Received

_MOST_DOUBT = 0.07
"""The mean posterior variance, in squared least distances, at which about one symbol in ten is wrong."""
_UNSURE = 0.5
"""The largest LLR in a frame that has slipped. It keeps the decisions, and says that 38 % are wrong."""
_CREEP = 0.05
"""In symbols a frame: how fast the start gives up a first path that has faded."""


class Frames(NamedTuple):
    """As `receive_frames` describes them, but `starts` lie between the samples. `fault` is a Fault,
    and `damage` a table. `noise_var` and `taps` have an axis for the antennas.
    """

    starts: Array
    symbols: Symbols
    snr_db: Array
    frequency_offset: Array
    noise_var: Array
    taps: Array
    reliable: Array
    fault: Array
    damage: Array

    def data(self, settings: FrameSettings, name: str) -> Array:
        """Return a field of `symbols` for the data alone, [B, items]. LLRs are not padded."""
        values, mask = getattr(self.symbols, name), settings.frame.data_mask
        widths = np.array([0, *(one.bits if name == "llr" else 1 for one in settings.constellations)])[mask]
        values = values.reshape(len(values), len(mask), -1)
        return values.reshape(len(values), -1).take(
            np.flatnonzero(np.arange(values.shape[2]) < widths[:, None]), axis=1
        )


def results(settings: FrameSettings, placed: Placed, found: Received, last_start: float) -> Frames:
    """Return the frames that follow the one at `last_start`."""
    (symbols, verdict, response, damage), frame, front = found, settings.frame, settings.front
    spacings = np.append(np.inf, settings.spacings * settings.sizes**2)[frame.data_mask]
    doubt = symbols.var @ (1 / spacings / np.count_nonzero(frame.data_mask)).astype(np.float32)
    reliable = verdict.fits & ~placed.slipped & (doubt < _MOST_DOUBT)
    unsure = placed.slipped | (verdict.fault == Fault.CLOCK_OFFSET)
    symbols.llr[unsure] = symbols.llr[unsure].clip(-_UNSURE, _UNSURE)
    causes = [placed.slipped, verdict.fault > 0, ~placed.sighted, ~verdict.fits]
    fault = np.select(causes, [Fault.SLIP, verdict.fault, Fault.NO_TRAINING, Fault.POOR_FIT], Fault.NONE)

    # Frames in a row keep their start with a first path that fades.
    starts = response.delay * front.step
    period, slack = len(frame) * front.sps, (len(frame) * settings.max_clock_offset + _CREEP) * front.sps
    for i, (start, joined, sighted) in enumerate(
        zip(starts.tolist(), placed.before, placed.sighted, strict=True)
    ):
        held = min(start, last_start + period + slack) if sighted else last_start + period
        starts[i] = last_start = held if joined else start
    figures = (
        decibels((verdict.signal / verdict.noise).sum(axis=1)),
        verdict.frequency / (2 * np.pi),
        response.noise_var,
    )
    return Frames(starts, symbols, *figures, response.taps, reliable, fault, damage)
