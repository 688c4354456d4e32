# SPDX-License-Identifier: GPL-3.0-or-later
"""Frames after their antennas are combined: their symbols, their test of fit, and their results."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...estimation.statistics import LinkStatistics, of_antennas
from ...kernels.cells import DATA
from ...kernels.messages import Array, Message, Moments, each
from ...model.constellation import Constellations
from ...model.damage import Kind, worst
from .frames import Grids, flat_cells, observe
from .result import Detected, Estimates
from .rounds import VACANCY, next_noise, next_vacancy
from .symbols import detect, empty_cells
from .verdict import judge

_EXACT = 1e-4
"""The variance that the combined channel is given, over the noise. Its real error counts as noise already."""


class Joint(NamedTuple):
    """What the antennas say of B frames.

    Args:
        shift, precision: [B, T, n]: the message on the symbols. Over the root of its precision, the shift is
            a cell with that root for its channel, in noise of variance 1.
        fits, converged: [B]: whether any antenna's own estimate does, or has.
        rejected: [B]: whether an interferer was whitened out.
    """

    shift: Array
    precision: Array
    fits: Array
    converged: Array
    rejected: Array


class Combined(Detected):
    """Frames of which the antennas say `joint` on the carriers `columns`.

    Args:
        grids: Their description. Its `received` has only the right shape.
    """

    def __init__(
        self,
        grids: Grids,
        constellations: Constellations,
        columns: slice,
        estimated: int,
        joint: Joint,
    ) -> None:
        self.rejected = joint.rejected
        root = np.sqrt(joint.precision)
        cells = np.zeros(grids.received.shape, joint.shift.dtype)
        cells[..., columns] = joint.shift * (1 / root)
        given = np.zeros(len(root)), columns, root.dtype.type
        frames = observe(grids._replace(received=cells), constellations, *given, estimated=estimated)
        unit_noise, factor = frames.scale**-2, (1 / frames.scale).astype(root.dtype)[:, None, None]
        mean = (root * factor).astype(cells.dtype)
        self._channel = Moments(mean, np.zeros_like(root) + _EXACT * factor**2)

        none, vacancy = np.zeros((1, frames.length)), np.full((len(frames), len(frames.points)), VACANCY)
        doubts = np.zeros((len(frames), frames.length)), vacancy, none
        sites, position = Message(np.zeros_like(mean), np.zeros_like(root)), np.zeros(root.shape[2])
        _, error, sums, empty = detect(frames, self._channel, sites, unit_noise, doubts, position, 1.0, False)
        self.noise_var = np.maximum(next_noise(frames, unit_noise, sums), unit_noise)
        self._vacancy = next_vacancy(frames, empty)
        verdict = judge(frames, mean, error, self.noise_var)
        self.frames, self.kept = (
            replace(frames, interference=verdict.interference),
            np.ones(len(frames), bool),
        )
        void = ~frames.role[:, estimated:].any(axis=(1, 2))
        self.fits = verdict.fits & joint.fits | void
        self.converged = self.fits & verdict.whole & joint.converged | void

    def channel(self) -> Moments:
        return self._channel

    def cavity(self) -> Message:
        precision = 1 / self._channel.var
        return each(Message(self._channel.mean * precision, precision), flat_cells)

    def empty_cells(self) -> Array | None:
        return empty_cells(self.frames, self._vacancy, self._channel.mean)

    def snr(self) -> Array:
        """Return Es/N0 of the data cells, [B]."""
        data = self.frames.role == DATA
        power = np.sum(self._channel.mean.real**2 * data, axis=(1, 2)) / np.maximum(data.sum(axis=(1, 2)), 1)
        return power * self.frames.mean_energy / self.noise_var


class JointEstimates(Estimates):
    """Those of combined frames. What belongs to the channel is that of `antennas`, with an axis for them."""

    def __init__(self, antennas: Estimates, n_antennas: int, combined: list[tuple[Array, Any]]) -> None:
        count = sum(len(rows) for rows, _ in combined)
        super().__init__(count, antennas.form, combined, False)
        self._antennas, self._axes = antennas, (count, n_antennas)
        self._combined: list[Combined] = [frames for _, frames in combined]

    def _split(self, values: Array) -> Array:
        return values.reshape(*self._axes, *values.shape[1:])

    def channel(self) -> Array:
        return self._split(self._antennas.channel())

    def response(self) -> Array:
        return self._split(self._antennas.response())

    def response_var(self) -> Array:
        return self._split(self._antennas.response_var())

    def impulse_responses(self) -> Array:
        return self._split(self._antennas.impulse_responses())

    def tap_var(self) -> Array:
        return self._split(self._antennas.tap_var())

    def noise_var(self) -> Array:
        return self._split(np.where(self._antennas.is_void(), np.inf, self._antennas.noise_var()))

    def snr(self) -> Array:
        """Return Es/N0 of the data cells after combining."""
        return np.concatenate([frames.snr() for frames in self._combined])

    def faults(self) -> Array:
        return self._split(self._antennas.faults()).min(axis=1)

    def damage(self) -> Array:
        fits = self._split(self._antennas.fits())
        # An antenna that hears no signal has no level to measure damage by.
        table = worst(
            self._split(self._antennas.damage()) * (fits | ~fits.any(axis=1, keepdims=True))[..., None, None]
        )
        # An interferer's strongest carriers pass for a tone on each antenna.
        rejected = np.concatenate([np.zeros(0, bool), *(frames.rejected for frames in self._combined)])
        table[rejected, Kind.TONE] = 0
        return table

    def statistics(self, chosen: Array | None = None) -> LinkStatistics | None:
        heeded = self._split(self._antennas.fits()) & (True if chosen is None else chosen[:, None])
        return of_antennas(
            [self._antennas.statistics((heeded & own).ravel()) for own in np.eye(self._axes[1], dtype=bool)]
        )
