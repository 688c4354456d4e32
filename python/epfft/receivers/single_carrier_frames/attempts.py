# SPDX-License-Identifier: GPL-3.0-or-later
"""The hypotheses that a frame is tried under until it fits, and the verdict on it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...estimation.goodness import decibels
from ...estimation.screening import Fault
from ...kernels.messages import Array
from ...sync.rhythm import Placed
from ..single_carrier.buffer import SampleBuffer
from ..single_carrier.state import rows_of, with_rows
from .layout import layouts
from .settings import FrameSettings
from .walk import Received, Symbols, walk

_LONG_STEP, _SHORT_STEP = 2048, 192
"""The most symbols that a window decides: at first, and where the channel may move too fast for that."""
_MOST_DRIFT = 0.25
"""In symbols: how far the clock may move the paths within a window."""
_BETTER = 0.9
"""A later attempt knows less, and must leave this share of what the earlier one left unexplained."""
_MOST_DOUBT = 0.07
"""The mean posterior variance, in squared least distances, at which about one symbol in ten is wrong."""
_UNSURE = 0.5
"""The largest LLR in a frame that has slipped. It keeps the decisions, and says that 38 % are wrong."""


class Frames(NamedTuple):
    """A batch of frames, as `receive_frames` describes them. `fault` is a Fault, or NONE."""

    starts: Array
    symbols: Symbols
    snr_db: Array
    frequency_offset: Array
    noise_var: Array
    taps: Array
    reliable: Array
    fault: Array


def receive(settings: FrameSettings, buffer: SampleBuffer, frames: Sequence[Placed]) -> Frames:
    """Try each frame with its neighbours, then as one with a channel of its own, then both in short windows."""
    placed = Placed(*map(np.array, zip(*frames, strict=True)))
    positions = placed.position - settings.pattern.start * settings.front.branches
    long = int(np.clip(_MOST_DRIFT / max(settings.max_clock_offset, 1e-9), _SHORT_STEP / 2, _LONG_STEP))
    steps = [long, _SHORT_STEP] if min(long, len(settings.frame)) > 2 * _SHORT_STEP else [long]
    sides, going = 2 * placed.before + placed.after, np.ones(len(frames), bool)
    best: Received | None = None
    for step in steps:
        for alone in (False, True):
            tried = going | placed.presumed | ~best.steady if best and step == long else going
            tried = tried & ((sides > 0) | (not alone))
            joined, frequency = (0 * sides, placed.own_frequency) if alone else (sides, placed.frequency)
            for side in np.unique(joined[tried]):
                rows = tried & (joined == side)
                found = walk(
                    settings,
                    buffer,
                    layouts(settings, side >= 2, side % 2 == 1, step),
                    positions[rows],
                    frequency[rows],
                )
                if best is None:
                    best = rows_of(found, np.zeros(len(frames), int)) if not rows.all() else found
                better = (found.unexplained < _BETTER * best.unexplained[rows]) | (step == long and not alone)
                better |= (
                    found.fits & ~best.fits[rows] & (found.unexplained < best.unexplained[rows] / _BETTER)
                )
                rows[rows] = better
                if better.any():
                    best = with_rows(best, rows, rows_of(found, better))
            assert best is not None
            going = ~best.fits
    assert best is not None
    return _judged(settings, placed, best)


def _judged(settings: FrameSettings, placed: Placed, found: Received) -> Frames:
    frame, front, symbols = settings.frame, settings.front, found.symbols
    spacings = np.append(np.inf, settings.spacings * settings.sizes**2)[frame.data_mask]
    doubt = symbols.var @ (1 / spacings / np.count_nonzero(frame.data_mask)).astype(np.float32)
    symbols.llr[placed.slipped] = symbols.llr[placed.slipped].clip(-_UNSURE, _UNSURE)
    fault = np.where(placed.sighted | (found.fault > 0), found.fault, Fault.NO_TRAINING)
    fault = np.where(placed.slipped, Fault.SLIP, fault)
    starts = placed.position + found.delay - settings.pattern.start * front.branches
    reliable = found.fits & ~placed.slipped & (doubt < _MOST_DOUBT)
    snr_db = decibels(found.signal / found.noise)
    return Frames(
        starts * front.step,
        symbols,
        snr_db,
        found.frequency / (2 * np.pi),
        found.noise,
        found.taps,
        reliable,
        fault,
    )
