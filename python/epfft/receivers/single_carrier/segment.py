# SPDX-License-Identifier: GPL-3.0-or-later
"""A run of output symbols, with what was learned and what went wrong there."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...kernels.messages import Array
from .detection import Detected
from .link import Link


class Estimate(NamedTuple):
    """The channel at the start of a window.

    Args:
        taps: At the sample rate. Samples are the symbols convolved with them, without a conjugate.
        noise_var: Of one complex sample.
        snr_db: Es/N0.
        frequency_offset: In cycles a symbol.
    """

    taps: Array
    noise_var: float
    snr_db: float
    frequency_offset: float


@dataclass
class Segment:
    """The symbols `skipped` to `stop` of a window. Without `detected`, nothing is known of them.

    Args:
        trust: A factor on each symbol's LLRs; 0 erases the symbol. None stands for 1.
        faults: For each cause of bad input, the first symbol of the window that it touches.
        start: Where the first symbol stands in its burst's payload, or in the stream.
        origin: The sample of the first symbol, were it tagged.
        lead: The samples of training just before that, in the first segment of a burst.
        total: The length of its burst's payload.
    """

    link: Link
    stop: int
    detected: Detected | None = None
    trust: Array | None = None
    faults: dict[str, int] = field(default_factory=dict)
    estimate: Estimate | None = None
    skipped: int = 0
    start: int = 0
    origin: int = 0
    lead: int = 0
    total: int = 0

    def __len__(self) -> int:
        return self.stop - self.skipped

    def located_faults(self) -> list[tuple[int, str]]:
        """Return each cause of bad input with its place in the payload or stream."""
        return sorted((self.start + max(at - self.skipped, 0), cause) for cause, at in self.faults.items())

    def mean(self) -> Array:
        """Return the posterior means, 0 where nothing is known."""
        if self.detected is None:
            return np.zeros(len(self), np.complex64)
        return self._kept(self.detected.mean, 0).astype(np.complex64)

    def var(self) -> Array:
        """Return the posterior variances."""
        energy = self.link.energy
        if self.detected is None:
            return np.full(len(self), energy, np.float32)
        return self._kept(self.detected.var, energy).astype(np.float32)

    def indices(self) -> Array:
        """Return the most probable points."""
        if self.detected is None:
            return np.zeros(len(self), np.int32)
        return self._kept(self.detected.indices(self.stop), 0)

    def llr(self) -> Array:
        """Return the extrinsic LLRs, [symbols, bits]."""
        if self.detected is None:
            return np.zeros((len(self), self.link.constellation.bits), np.float32)
        llr = self.detected.llr(self.stop)
        return (llr if self.trust is None else llr * self.trust[:, None].astype(np.float32))[self.skipped :]

    def _kept(self, values: Array, erased: float) -> Array:
        values = values[: self.stop]
        return (values if self.trust is None else np.where(self.trust > 0, values, erased))[self.skipped :]
