# SPDX-License-Identifier: GPL-3.0-or-later
"""Gaussian belief propagation as Schmid, Muth and Schmalen published it, means included."""

from __future__ import annotations

import numpy as np

from ...kernels.butterflies import butterfly_stages, from_planes, to_planes
from ...kernels.messages import Array, Moments, pick, store, to_message, to_moments
from ..ep import Side
from .graph import off_edges, onto_edges, twiddles

TOLERANCE = 1e-5
MAX_SWEEPS = 1000
_NO_KNOWLEDGE = 1e12
_RUNAWAY = 1e10
"""Means have diverged once their square, in variances, exceeds that of the sites by this factor."""


class Published:
    """The flooding or the layered schedule, on complex float64 sites with skews.

    The paper's convergence test has an absolute part, so each block is measured in units of its typical
    variance. `sweeps` counts layered iterations: 2 log2 N - 1 steps of either schedule.
    """

    def __init__(self, time: Side, freq: Side, layered: bool) -> None:
        batch, self._n = time.site.shift.shape
        stages = self._n.bit_length() - 1
        order = [*range(stages), *range(stages - 2, -1, -1)]
        self._steps = [(stage, stage + 1) for stage in order] if layered else [(0, stages)]
        self._worth = len(self._steps) / len(order)
        self._rightward = np.zeros((batch, stages + 1, 5, self._n))
        self._rightward[:, :, 0] = _NO_KNOWLEDGE
        self._leftward = self._rightward.copy()
        near, far = (np.median(to_moments(side.site).var, axis=1, keepdims=True) for side in (time, freq))
        self._unit = np.minimum(near, far / self._n)
        self._sound = np.ones(batch, bool)
        self.sweeps = np.zeros(batch)

    def solve(self, time: Side, freq: Side, rows: Array) -> Array:
        """Pass messages until none changes, and fill the cavities: with NaN where they diverge."""
        unit = pick(self._unit, rows)
        self._rightward[rows, 0] = to_planes(_scaled(to_moments(pick(time.site, rows)), 1 / unit), 5)
        spectrum = _scaled(to_moments(pick(freq.site, rows)), 1 / (unit * self._n))
        self._leftward[rows, -1] = onto_edges(to_planes(spectrum, 5), self._n)

        factors = twiddles(self._n, self._leftward.dtype)
        solved, going = np.zeros(len(self.sweeps), bool), rows
        limit = _RUNAWAY * (1 + _size(self._rightward[:, 0]) + _size(self._leftward[:, -1]))
        for _ in range(round(MAX_SWEEPS / self._worth)):
            changes = [
                butterfly_stages(self._rightward, self._leftward, factors, first, stop, going)
                for first, stop in self._steps
            ]
            change = np.max(changes, axis=0)
            self.sweeps[going] += self._worth
            solved[going] = change <= TOLERANCE
            lost = ~(_size(self._leftward[going, 0]) <= limit[going]) | np.isinf(change)
            self._leftward[going[lost], 0] = self._rightward[going[lost], -1] = np.nan
            going = going[~solved[going] & ~lost]
            if not len(going):
                break

        store(time.cavity, rows, to_message(_scaled(from_planes(self._leftward[rows, 0]), unit)))
        store(freq.cavity, rows, off_edges(to_message(_scaled(from_planes(self._rightward[rows, -1]), unit))))
        # Sites that were updated from an unfinished solve stay suspect.
        self._sound[rows] &= solved[rows]
        return self._sound[rows]


def _size(planes: Array) -> Array:
    return np.max((planes[:, 3] ** 2 + planes[:, 4] ** 2) / planes[:, 0], axis=1)


def _scaled(moments: Moments, power: Array) -> Moments:
    mean, var, pseudo = moments
    return Moments(mean * np.sqrt(power), var * power, None if pseudo is None else pseudo * power)
