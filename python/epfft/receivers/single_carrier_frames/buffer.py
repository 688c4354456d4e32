# SPDX-License-Identifier: GPL-3.0-or-later
"""The recent part of a stream, before and behind the front end."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...estimation.cancellation import ToneCanceller
from ...kernels.messages import Array
from ...sync.front_end import Resampler
from ..single_carrier.buffer import SampleBuffer
from .settings import FrameSettings

_TONE_SYMBOLS = 512
"""So many foretell a tone for as many more, to 20 dB below the signal."""


def _each_pushed(stages: Sequence[Resampler | ToneCanceller], samples: Array, last: bool) -> Array:
    given = [stage.push(own, last) for stage, own in zip(stages, samples, strict=True)]
    return np.stack(given) if len(given) > 1 else given[0][None]


class FrameBuffer(SampleBuffer):
    """Baseband samples by their position. Without `repair` it holds no more.

    Attributes:
        raw: The samples that they were made of.
        searched: The same without strong tones, which would blind the search.
    """

    def __init__(self, settings: FrameSettings) -> None:
        super().__init__(antennas=(antennas := settings.antennas))
        self._front, self.raw = settings.raw_front, SampleBuffer(antennas=antennas)
        self._resamplers = [Resampler(settings.front) for _ in range(antennas)]
        self._cancellers = [ToneCanceller(_TONE_SYMBOLS * settings.front.branches) for _ in range(antennas)]
        self.searched: SampleBuffer = SampleBuffer(antennas=antennas) if settings.repair else self

    def receive(self, samples: Array, last: bool = False) -> None:
        """Add raw samples [A, n]."""
        self.push(baseband := _each_pushed(self._resamplers, samples, last))
        if self.searched is not self:
            with np.errstate(over="ignore"):
                self.raw.push(samples.astype(np.complex64, copy=False))
            self.searched.push(_each_pushed(self._cancellers, baseband, last))
        self.ended = self.searched.ended = last

    def drop_before(self, position: int) -> None:
        """Forget older samples."""
        super().drop_before(position)
        if self.searched is not self:
            self.searched.drop_before(position)
            self.raw.drop_before(math.floor(position * self._front.step) - self._front.reach)
