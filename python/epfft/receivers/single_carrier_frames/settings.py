# SPDX-License-Identifier: GPL-3.0-or-later
"""What the user says about a link of frames, checked, and the sizes that follow from it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...kernels.messages import Array, energy
from ...model.antennas import antenna_count
from ...model.checks import between, switch
from ...model.constellation import Constellation
from ...model.frame import Frame
from ...sync.frame_search import choose_pattern
from ...sync.front_end import FrontEnd, pulse_reach, raised_cosine
from ..repair.symptoms import HARMLESS
from ..single_carrier.settings import MAX_OFFSET

MAX_CLOCK_OFFSET, MAX_SPREAD = 0.01, 128
MOST_DRIFT = 0.25
"""In symbols. Paths that may move no further within a window follow the clock by themselves."""
CONTEXT = 96
"""Symbols beyond a window's own in which pilots are looked for, also among a neighbour's."""
_UNKNOWN_PULSE = 3
"""Symbols on each side that are allowed for a pulse which is part of the channel."""
_HARMLESS, _LEAST_NOISE = 3e-4, 1e-5
"""Less noise than this, in squared least distances, is not assumed: no symbol errs at 30 times as much. The
other, over the signal, is what single precision can solve."""


class FrameSettings:
    """`receive_frames` describes the arguments. A ValueError or TypeError names the first bad one.

    Attributes:
        constellations: Of unit energy, which `sizes` restore to the user's.
        pilots, scales: [n]: the known symbols, and the factor on each data symbol. The frame has unit energy.
        pattern: The part of the frame that is searched for.
        agreement: Frequencies that differ by more, a quarter of a cycle over it, are those of two senders.
        shapes: [P, S, L]: the response of a path at each delay. The strongest path lies in the middle.
        reach: The symbols from there to the last tap.
        floor: The least noise that is assumed, over the signal.
        harmless: The power of errors that are not repaired, likewise.
        raw_front: The front end of repaired samples, which also follows a clock that may matter.
    """

    def __init__(
        self,
        frame: Frame,
        front: FrontEnd,
        max_offset: Any,
        max_clock_offset: Any,
        delay_spread: Any,
        repair: bool = True,
        n_antennas: int = 1,
    ) -> None:
        if not isinstance(frame, Frame):
            raise TypeError(f"frame must be an epfft.Frame, not {frame!r:.60}")
        self.frame, self.front, self.repair = frame, front, switch("repair", repair)
        self.antennas = antenna_count(n_antennas)
        self.max_offset = between("max_offset", max_offset, 0, MAX_OFFSET)
        self.max_clock_offset = between("max_clock_offset", max_clock_offset, 0, MAX_CLOCK_OFFSET)
        self.spread = math.ceil(between("delay_spread", delay_spread, 0, MAX_SPREAD))
        given = [Constellation.of(points) for points in frame.points]
        self.sizes = np.sqrt([constellation.energy for constellation in given])
        self.constellations = [Constellation.of(one.points / one.energy**0.5) for one in given]
        self.bits = max(constellation.bits for constellation in given)
        self.spacings = np.array([one.least_distance**2 for one in self.constellations])
        self.floor = max(_HARMLESS * self.spacings.min(), _LEAST_NOISE)
        self.harmless = HARMLESS * self.spacings.min()

        scales = np.append(0, self.sizes)[frame.data_mask] * frame.rotation
        sent = energy(frame.pilots + scales)
        self.amplitude = float(sent[sent > 0].mean() ** 0.5)
        self.pilots, self.scales = frame.pilots / self.amplitude, scales / self.amplitude
        self.pattern = choose_pattern(self.pilots)
        self.agreement = np.pi / 2 / (self.pattern.stop - self.pattern.start)
        self.shapes = _shapes(front, self.spread)
        self.reach = self.shapes.shape[2] // 2
        drifts = self.max_clock_offset * (len(frame) + 2 * (CONTEXT + 4 * self.reach)) > MOST_DRIFT
        self.raw_front = (
            FrontEnd(front.sps, front.rolloff, front.center, front.real, True) if drifts else front
        )


def _shapes(front: FrontEnd, spread: int) -> Array:
    """Paths lie a sample apart, since any may be the strongest up to `spread` symbols on both sides."""
    branches, rolloff = front.branches, front.rolloff
    paths = spread + 1 + _UNKNOWN_PULSE * (rolloff is None and branches > 1)
    tail = 0 if rolloff is None else pulse_reach(rolloff) - 1
    delays, taps = (
        np.arange(-paths * branches, paths * branches + 1),
        np.arange(-paths - tail, paths + tail + 1),
    )
    time = taps + (np.arange(branches)[:, None] - delays[:, None, None]) / branches
    pulse = time == 0 if rolloff is None else raised_cosine(time, rolloff) * (np.abs(time) <= tail)
    return pulse.astype(np.float32)
