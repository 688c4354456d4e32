# SPDX-License-Identifier: GPL-3.0-or-later
"""A run of output symbols, with what was learned and what went wrong there."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...kernels.messages import Array
from ...model.damage import pooled, undamaged
from .settings import Settings


def symbol_of(sample: float, origin: float, period: float) -> int:
    """Return the last symbol that begins before a sample is over, of those from `origin` on."""
    return math.ceil((sample + 1 - origin) / period - 1e-6) - 1


class Symbols(NamedTuple):
    """Posterior means and variances, the most probable points, and the extrinsic LLRs [..., bits].

    Args:
        equalized: The symbols before they are drawn to the points, or None unless the settings ask for them.
    """

    mean: Array
    var: Array
    indices: Array
    llr: Array
    equalized: Array | None = None

    @classmethod
    def erased(cls, settings: Settings, *shape: int) -> Symbols:
        """Return symbols of which nothing is known."""
        var = np.full(shape, settings.amplitude**2, np.float32)
        llr = np.zeros((*shape, settings.constellation.bits), np.float32)
        equalized = np.zeros(shape, np.complex64) if settings.output_symbols else None
        return cls(np.zeros(shape, np.complex64), var, np.zeros(shape, np.int32), llr, equalized)

    @classmethod
    def joined(cls, parts: Sequence[Symbols]) -> Symbols:
        """Return the parts one after another."""
        if len(parts) == 1:
            return parts[0]
        return cls(*(np.concatenate(each) for each in zip(*parts, strict=True) if each[0] is not None))


class Estimate(NamedTuple):
    """The channel at the start of a window, as `Reception` describes it."""

    taps: Array
    noise_var: Any
    snr_db: float
    frequency_offset: float


@dataclass
class Segment:
    """Symbols as they are handed out.

    Args:
        faults: For each cause of bad input, the first of these symbols that it touches.
        estimate: None if no symbol fitted.
        start: Where the first symbol stands in its burst's payload, or in the stream.
        origin, period: The first of the input samples that belong to the first symbol, and their number.
        lead: The samples before that whose tags it takes as well: in a burst, the training's.
        total: The length of its burst's payload.
        damage: The table of what was repaired, or None.
    """

    symbols: Symbols
    faults: dict[str, int] = field(default_factory=dict)
    estimate: Estimate | None = None
    start: int = 0
    origin: float = 0.0
    period: float = 1.0
    lead: float = 0.0
    total: int = 0
    damage: Array | None = None

    def __len__(self) -> int:
        return len(self.symbols.mean)

    @functools.cached_property
    def doubt(self) -> float:
        """The symbols' mean posterior variance."""
        return float(self.symbols.var.sum()) / len(self)

    def joined(self, later: Segment) -> Segment:
        """Return both in one, with the first of each fault and the first estimate."""
        faults = {cause: len(self) + at for cause, at in later.faults.items()} | self.faults
        both = Segment(Symbols.joined([self.symbols, later.symbols]), faults, self.estimate or later.estimate)
        both.damage = pooled_damage([self, later])
        return both

    def located_faults(self) -> list[tuple[int, str]]:
        """Return each cause of bad input with its place in the payload or stream."""
        return sorted((self.start + at, cause) for cause, at in self.faults.items())


def pooled_damage(segments: Sequence[Segment]) -> Array | None:
    """Return one table for the damage of all of these, or None if they have none."""
    if all(segment.damage is None for segment in segments):
        return None
    tables = [undamaged() if segment.damage is None else segment.damage for segment in segments]
    return pooled(np.array(tables), [len(segment) for segment in segments])
