# SPDX-License-Identifier: GPL-3.0-or-later
"""A run of output symbols, with what was learned and what went wrong there."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...kernels.messages import Array
from .settings import Settings


class Symbols(NamedTuple):
    """Posterior means and variances, the most probable points, and the extrinsic LLRs [..., bits]."""

    mean: Array
    var: Array
    indices: Array
    llr: Array

    @classmethod
    def erased(cls, settings: Settings, *shape: int) -> Symbols:
        """Return symbols of which nothing is known."""
        var = np.full(shape, settings.amplitude**2, np.float32)
        llr = np.zeros((*shape, settings.constellation.bits), np.float32)
        return cls(np.zeros(shape, np.complex64), var, np.zeros(shape, np.int32), llr)

    @classmethod
    def joined(cls, parts: Sequence[Symbols]) -> Symbols:
        """Return the parts one after another."""
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))


class Estimate(NamedTuple):
    """The channel at the start of a window, as `Reception` describes it."""

    taps: Array
    noise_var: float
    snr_db: float
    frequency_offset: float


@dataclass
class Segment:
    """Symbols as they are handed out.

    Args:
        faults: For each cause of bad input, the first of these symbols that it touches.
        estimate: None if no symbol fitted.
        start: Where the first symbol stands in its burst's payload, or in the stream.
        origin: The sample of the first symbol, were it tagged.
        lead: The samples of training just before that, in the first segment of a burst.
        total: The length of its burst's payload.
    """

    symbols: Symbols
    faults: dict[str, int] = field(default_factory=dict)
    estimate: Estimate | None = None
    start: int = 0
    origin: int = 0
    lead: int = 0
    total: int = 0

    def __len__(self) -> int:
        return len(self.symbols.mean)

    def joined(self, later: Segment) -> Segment:
        """Return both in one, with the first of each fault and the first estimate."""
        faults = {cause: len(self) + at for cause, at in later.faults.items()} | self.faults
        return Segment(Symbols.joined([self.symbols, later.symbols]), faults, self.estimate or later.estimate)

    def located_faults(self) -> list[tuple[int, str]]:
        """Return each cause of bad input with its place in the payload or stream."""
        return sorted((self.start + at, cause) for cause, at in self.faults.items())
