# SPDX-License-Identifier: GPL-3.0-or-later
"""Exact EP through taps that move within the block, whose likelihood no transform makes diagonal.

It is banded instead. Each symbol has a variance of its own, and may have a constellation of its own.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..core.ep import CLIP_SHARE, Schedule, Side, propagate
from ..kernels.messages import Array, Message, Moments
from ..kernels.moving import band_cavities, symbol_equations
from ..model.antennas import for_each, over_antennas
from ..model.constellation import Constellation

GAUSSIAN = 0
"""The kind of a symbol that is no point. Kind k is a point of the k-th constellation."""
SCHEDULE = Schedule(iterations=12, damping=0.6, tolerance=2e-2, stiffness=300, caution=5)
"""Stiffer sites would cost their cavities the digits of single precision, and cancel no better."""


class MovingChannel(NamedTuple):
    """Taps [B, Q, S, L] on a `basis` [Q, m] as in `kernels.filters`, and each period's precision [B, m].

    With several `antennas`, these and the samples have a row for each, and the symbols one for them all.
    """

    gains: Array
    basis: Array
    weights: Array
    antennas: int = 1


class Unknowns(NamedTuple):
    """The symbols to find: at each of `places` [U], `scales` [B or 1, U] times one of unit energy.

    Args:
        kinds: [U].
        constellations: Complex, and of unit energy.
    """

    places: Array
    scales: Array
    kinds: Array
    constellations: Sequence[Constellation]

    def by_kind(self) -> Iterator[tuple[Constellation, Array]]:
        """Yield each constellation that occurs, with its entries of `places`."""
        for kind, constellation in enumerate(self.constellations, 1):
            if len(columns := np.flatnonzero(self.kinds == kind)):
                yield constellation, columns


def linear_cavities(channel: MovingChannel, samples: Array, unknowns: Unknowns) -> Message:
    """Return what the samples [B, S, m] and Gaussian priors on all others say of each symbol: LMMSE."""
    batch = len(samples) // channel.antennas
    solver, side = _Banded(channel, samples, unknowns), Side(_prior(batch, len(unknowns.places)))
    solver.solve(side, side, np.arange(batch))
    return side.cavity


def detect_moving(channel: MovingChannel, samples: Array, unknowns: Unknowns) -> tuple[Message, Moments]:
    """Return the symbols' cavities and posterior moments, [B, U], from samples that hold no others."""
    groups = sorted(unknowns.by_kind(), key=lambda group: -len(group[1]))
    gaussian = np.flatnonzero(unknowns.kinds == GAUSSIAN)

    def tilt(cavity: Message, out: Moments, rows: Array) -> None:
        for constellation, _ in groups[:1]:  # On all symbols, which is cheaper than picking its own.
            constellation.tilt()(cavity, out, rows)
        for constellation, columns in groups[1:]:
            own = rows[:, None], columns
            out.mean[own], out.var[own], _ = constellation.moments(
                Message(cavity.shift[own], cavity.precision[own])
            )
        own = rows[:, None], gaussian
        out.var[own] = var = 1 / (1 + cavity.precision[own])
        out.mean[own] = cavity.shift[own] * var

    prior = _prior(len(samples) // channel.antennas, len(unknowns.places))
    side = Side(prior, tilt, np.full((1, 1), CLIP_SHARE, np.float32))
    propagate(side, Side(_prior(0, 0)), _Banded(channel, samples, unknowns), SCHEDULE)
    return side.cavity, side.moments


def _prior(batch: int, count: int) -> Message:
    return Message(np.zeros((batch, count), np.complex64), np.ones((batch, count), np.float32))


class _Banded:
    """The solver. The likelihood is all its own, so the EP loop's other side is empty."""

    def __init__(self, channel: MovingChannel, samples: Array, unknowns: Unknowns) -> None:
        used = channel.gains.any(axis=(1, 2))
        width = int(
            (used.shape[1] - used.argmax(axis=1) - used[:, ::-1].argmax(axis=1))[used.any(axis=1)].max(
                initial=1
            )
        )
        scales = unknowns.scales if len(unknowns.scales) == 1 else for_each(unknowns.scales, channel.antennas)
        each = symbol_equations(*channel[:3], samples, unknowns.places, scales, width)
        self._band, self._shift = (over_antennas(part, channel.antennas) for part in each)

    def solve(self, time: Side, freq: Side, rows: Array) -> bool:
        band_cavities(self._band, self._shift, time.site, time.cavity, rows)
        return True
