# SPDX-License-Identifier: GPL-3.0-or-later
"""The receiver of frames, on a whole array."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import numpy.typing as npt

from ...kernels.messages import Array
from ...model.antennas import antenna_streams
from ...model.damage import Damage, described, undamaged
from ...model.frame import Frame
from ...sync.front_end import FrontEnd
from .decisions import Symbols
from .receiver import FrameReceiver
from .results import Frames
from .settings import FrameSettings

_PIECE = 1 << 18
"""Samples that are pushed at a time, which bounds the memory in use."""


@dataclass
class ReceivedFrames:
    """F frames of n symbols. Where there is no data, `mean` and `symbols` hold the pilot, and all else is 0.

    Attributes:
        starts: [F]: the input sample at the peak of each frame's first symbol, on the first strong path.
        snr_db: [F]: Es/N0, of all antennas together.
        frequency_offset: [F]: from `center`, in cycles a symbol.
        reliable: [F]: whether the frame fits the model, has not slipped, and expects under a tenth of its
            symbols to be wrong.
        mean, var: [F, n]: the posterior means and variances, with the rotation undone.
        indices: The most probable points.
        symbols: Equalized, but not drawn to the points.
        llr: [F, n, bits]: log P(1) / P(0), most significant bit first, and 0 beyond a constellation's own.
        damage: A `Finding` for each kind of damage that was repaired, with a value for each frame.
    """

    starts: Array
    snr_db: Array
    frequency_offset: Array
    reliable: Array
    mean: Array
    var: Array
    indices: Array
    symbols: Array
    llr: Array
    damage: Damage = field(default_factory=dict)


def receive_frames(
    samples: npt.ArrayLike,
    frame: Frame,
    sps: float,
    *,
    rolloff: float | None = None,
    center: float = 0.0,
    max_offset: float = 0.01,
    max_clock_offset: float = 1e-4,
    delay_spread: float = 8,
    repair: bool = True,
    n_antennas: int = 1,
) -> ReceivedFrames:
    """Find and receive all the whole frames in raw samples, through an unknown channel that may fade.

    Args:
        samples: One-dimensional: complex, or real as from a sound card.
        frame: What each symbol is.
        sps: Samples a symbol: any real number from 1.
        rolloff: The samples still need this root-raised-cosine filter. With None the pulse is part of the
            channel.
        center: The signal's nominal frequency, in cycles a sample.
        max_offset: The largest carrier offset to look for, in cycles a symbol.
        max_clock_offset: The largest relative error of `sps`.
        delay_spread: The longest echo, in symbols.
        repair: Undo impulses, clipping, DC, tones and an I/Q image where the fit shows them.
        n_antennas: From 1 to 8. Above 1, `samples` is [A, N].
    """
    raw = antenna_streams("samples", samples, n_antennas)
    front = FrontEnd(sps, rolloff, center, raw.dtype.kind != "c")
    receiver = FrameReceiver(
        settings := FrameSettings(
            frame, front, max_offset, max_clock_offset, delay_spread, repair, n_antennas
        )
    )
    batches: list[Frames] = []
    for first in range(0, raw.shape[1], _PIECE):
        receiver.push(raw[:, first : first + _PIECE])
        if first + _PIECE >= raw.shape[1]:
            receiver.finish()
        batches += receiver.drain()
    parts = [
        (np.zeros(0, np.int64), np.zeros(0), np.zeros(0), np.zeros(0, bool), *Symbols.blank(settings, 0))
    ]
    parts += [
        (np.rint(one.starts).astype(np.int64), one.snr_db, one.frequency_offset, one.reliable, *one.symbols)
        for one in batches
    ]
    fields: list[Any] = [np.concatenate(each) for each in zip(*parts, strict=True)]
    fields.append(described(np.concatenate([undamaged(0), *(one.damage for one in batches)])))
    return ReceivedFrames(*fields)
