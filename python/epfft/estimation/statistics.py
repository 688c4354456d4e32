# SPDX-License-Identifier: GPL-3.0-or-later
"""What belongs to a link and not to one frame: its delay profile, Doppler spread, carrier offset and noise.

They are sums over frames, of the two sides of MacKay's update: power = Σ |gain|² / Σ (1 - var / prior).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from ..kernels.messages import Array, Moments
from .doppler import MAX_ORDER, stretched

MEMORY = 32
"""The most frames that the past counts for, beside the new ones. A power is then known to a fifth."""
_FIRST_FRAMES = 4
"""So many are learned each by itself. One frame's profile lacks the paths that were faded in it."""
_TINY = np.finfo(float).tiny


@dataclass(frozen=True, eq=False)
class LinkStatistics:
    """Sums over `count` frames of unit received power.

    Args:
        delays: [2, G]: each delay's energy and degrees of freedom.
        orders: [2, MAX_ORDER]: the same for each function of time, as over a span of length 1.
        drifts: Of the carrier's phase, in rad a symbol.
        log_noise: Of the noise variance, in the unit of the samples.
        antennas: [2, A]: that sum for each of several antennas, and its count of frames. They share the rest.
    """

    count: float
    delays: Array
    orders: Array
    drifts: float
    log_noise: float
    antennas: Array | None = None

    @cached_property
    def powers(self) -> Array:
        """The mean power at each delay, [1, G]."""
        return self.delays[:1] / (self.delays[1:] + _TINY)

    def shares(self, length: int) -> Array:
        """Return the share of each function of time over a span, [1, MAX_ORDER]."""
        shares = stretched(self.orders[:1] / (self.orders[1:] + _TINY), length)
        shares[:, 0] = 1
        return shares

    @property
    def drift(self) -> float:
        """The mean drift."""
        return self.drifts / self.count

    @property
    def noise_var(self) -> float:
        """The geometric mean of the noise variance."""
        return float(np.exp(self.log_noise / self.count))

    def noise_vars(self, rows: Array) -> Array:
        """Return that of these rows of a batch, in which the antennas of each frame follow each other."""
        if self.antennas is None:
            return np.full(len(rows), self.noise_var)
        sums, counts = self.antennas[:, rows % self.antennas.shape[1]]
        return np.where(counts > 0, np.exp(sums / (counts + _TINY)), self.noise_var)

    def scaled(self, factor: float) -> LinkStatistics:
        """Return those of samples that are so many times as large."""
        return replace(self, log_noise=self.log_noise + 2 * self.count * np.log(factor))


def measure(
    gains: Moments,
    power: Array,
    scale: Array,
    length: int,
    drifts: Array,
    noise_var: Array,
    known: LinkStatistics | None,
) -> LinkStatistics:
    """Sum up frames of the powers `scale` [B], solved over `length` symbols under the prior `power`.

    A gain that a frame left out counts as a measured 0, unless `known` has it: then it was only too faint to
    see.
    """
    batch, order, size = power.shape
    taken = np.flatnonzero(power.any(axis=(0, 1)))
    mean, var, power = (part[..., taken] for part in (gains.mean, gains.var, power))
    energy = np.sum((mean.real**2 + mean.imag**2) / scale[:, None, None], axis=0)
    freedom = np.maximum(power - var, 0) / (power + _TINY)
    delays, orders, used = np.zeros((2, size)), np.zeros((2, MAX_ORDER)), np.zeros((batch, MAX_ORDER), bool)

    delays[1] = batch
    delays[1, taken] -= np.count_nonzero(power[:, 0], axis=0)
    delays[1] *= 1 if known is None else known.powers[0] == 0
    delays[:, taken] += energy[0], freedom[:, 0].sum(axis=0)

    used[:, :order], constant = power.any(axis=2), power[:, 0] / scale[:, None]
    orders[1] = (constant.sum(axis=1) @ ~used) * (1 if known is None else known.orders[0] == 0)
    orders[0, :order] = energy.sum(axis=1) / float(length) ** (2 * np.arange(order))
    orders[1, :order] += np.einsum("bql,bl->q", freedom, constant)
    return LinkStatistics(batch, delays, orders, float(drifts.sum()), float(np.log(noise_var).sum()))


def combined(
    old: LinkStatistics | None, new: LinkStatistics | None, memory: float = np.inf
) -> LinkStatistics | None:
    """Add new frames to old ones that count for `memory` frames at most, and for none on other delays."""
    if new is None or old is None or old.delays.shape != new.delays.shape:
        return new or old
    keep = min(memory / old.count, 1)
    antennas = new.antennas
    if antennas is not None and old.antennas is not None and antennas.shape == old.antennas.shape:
        antennas = keep * old.antennas + antennas
    return LinkStatistics(
        keep * old.count + new.count,
        keep * old.delays + new.delays,
        keep * old.orders + new.orders,
        keep * old.drifts + new.drifts,
        keep * old.log_noise + new.log_noise,
        antennas,
    )


def of_antennas(each: list[LinkStatistics | None]) -> LinkStatistics | None:
    """Return the statistics of a link from those of its antennas."""
    whole, sums = (
        reduce(combined, each),
        [(0, 0) if one is None else (one.log_noise, one.count) for one in each],
    )
    return None if whole is None else replace(whole, antennas=np.transpose(sums))


class LinkMemory:
    """The statistics of a stream. They change after fixed frames, however the stream is cut into batches.

    They do so after frame 4, 8, 16 and so on, until there are `period` samples and 16 frames between two
    changes.
    """

    def __init__(self, period: int) -> None:
        self.learned: LinkStatistics | None = None
        self._pending: LinkStatistics | None = None
        self._period, self._before, self._frames, self._samples = period, 0, 0, 0

    def admit(self, samples: int) -> bool:
        """Count a frame, and tell whether `learned` is due to change after it."""
        self._frames, self._samples = self._frames + 1, self._samples + samples
        doubled = self._frames >= max(self._before, _FIRST_FRAMES)
        return doubled or (self._frames >= MEMORY // 2 and self._samples >= self._period)

    def add(self, statistics: LinkStatistics | None) -> None:
        """Note what some of the admitted frames showed."""
        self._pending = combined(self._pending, statistics)

    def update(self) -> None:
        """Let the frames since the last change take effect."""
        self.learned, self._pending = combined(self.learned, self._pending, MEMORY), None
        self._before, self._frames, self._samples = self._before + self._frames, 0, 0
