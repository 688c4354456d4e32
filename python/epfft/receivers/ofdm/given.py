# SPDX-License-Identifier: GPL-3.0-or-later
"""Taps with a prior that the user gives, as in the paper's sensing case. They are constant over a span.

The frames hold all N carriers, with DC first.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import fft

from ...core.ep import CLIP_SHARE, PUBLISHED, Schedule, Side, Solver, Tilt, Tuning, propagate
from ...core.problem import Domain
from ...core.solvers import PUBLISHED_SOLVERS, gabp
from ...core.solvers.dense import Dense
from ...core.solvers.published import Published
from ...core.solvers.uniform import Uniform
from ...kernels.cells import UNUSED
from ...kernels.messages import Array, Message, Moments, pick, product, store, to_moments
from ...kernels.sites import update_sites
from ...kernels.spectral import uniform_cavities
from .acquisition import acquire
from .carriers import Carriers
from .frames import Frames
from .tracking import SCHEDULE, Fit, Tracker

_ONE_SYMBOL = Schedule(iterations=60, damping=0.9, tolerance=1e-3, stiffness=1e8)
_BOLD_ROUNDS = 6
"""Most symbols settle within so many undamped updates. The others then go on with damping."""
_UNSEEN = 1e-8
"""The precision of a carrier that nothing is known of, as a share of the prior's."""


def _time_side(prior: Domain, solver: str) -> Side:
    if solver == "uniform":
        return prior.pooled_side(False, exact=prior.gaussian and bool(prior.is_flat().all()))
    return prior.side(False)


def _solver(name: str, time: Side, freq: Side) -> Solver:
    if name in PUBLISHED_SOLVERS:
        return Published(time, freq, layered=name == "layered")
    if name == "gabp":
        return gabp.GaBP(time, freq, gabp.WITHIN_EP)
    return Dense() if name == "exact" else Uniform()


def _taps(time: Side) -> Moments:
    return to_moments(product(time.site, time.cavity)) if time.tilt is None else time.moments


def _centred(values: Array) -> Array:
    return fft.fftshift(values, axes=-1)[:, None]


class GivenTaps:
    """A `TapModel` that sums the cells of each carrier, and hands these sites to a general solver."""

    def __init__(self, prior: Domain, solver: str) -> None:
        self.side = _time_side(prior, solver)
        self._least = _UNSEEN / prior.own.var.sum(axis=1, keepdims=True)
        shape = prior.own.var.shape
        self._carriers = Side(Message(np.zeros(shape, complex), np.ones(shape)))
        self._solver = _solver(solver, self.side, self._carriers)

    def begin(self, length: int, with_data: bool) -> None:
        """Move on to another span."""

    def solve(self, sites: Message, residual: Array, rows: Array) -> tuple[Array, Array, Array]:
        """Return the channel's means and variances, and which rows the solver settled on."""
        site = Message(sites.shift.sum(axis=1), sites.precision.sum(axis=1) + self._least[rows])
        store(self._carriers.site, rows, site)
        solved = self._solver.solve(self.side, self._carriers, rows)
        mean, var, _ = to_moments(product(site, pick(self._carriers.cavity, rows)))
        return np.broadcast_to(mean[:, None], sites.shift.shape), var[:, None], np.asarray(solved)

    def response(self) -> tuple[Array, Array]:
        """Return the last means and variances on all carriers."""
        var = 1 / (self._carriers.site.precision + self._carriers.cavity.precision)
        return _centred(fft.fft(_taps(self.side).mean)), _centred(var)

    def tap_var(self) -> Callable[[], Array]:
        """Return a function that gives the present variances of the taps."""
        return _taps(self.side).var.copy().copy


def _match(cells: Side, tilt: Tilt, stiffness: float, rows: Array) -> None:
    tilt(cells.cavity, cells.moments, rows)
    update_sites(cells.site, cells.cavity, cells.moments, cells.floor, 1.0, stiffness, False, rows)


class _CellsFirst:
    """The uniform solver with the cells' update inside it. The taps then see it a round sooner."""

    def __init__(self, cells: Side, tilt: Tilt, stiffness: float) -> None:
        self._cells, self._tilt, self._stiffness = cells, tilt, stiffness

    def solve(self, time: Side, freq: Side, rows: Array) -> bool:
        """Update the cells from the taps' sites, and fill the taps' cavities."""
        cells = self._cells
        size = float(cells.site.shift.shape[1])
        cells.cavity.precision[rows] = time.site.precision[rows] / size
        cells.cavity.shift[rows] = fft.fft(time.site.shift[rows], norm="forward", overwrite_x=True)
        _match(cells, self._tilt, self._stiffness, rows)
        uniform_cavities(time.site, cells.site, time.cavity, None, rows)
        return True


def _fit_one_symbol(frames: Frames, prior: Domain, solver: str, tuning: Tuning) -> Fit:
    """Run EP with the cells themselves as the frequency side."""
    schedule = tuning.over(PUBLISHED if solver in PUBLISHED_SOLVERS else _ONE_SYMBOL)
    untuned = schedule is _ONE_SYMBOL
    time, cells, rows = _time_side(prior, solver), frames.cells(), np.arange(frames.batch)
    frames.suggest_noise(frames.power / 10)
    tilt = frames.tilt(cells)
    if cells.role.dtype == np.float32:
        schedule = replace(schedule, stiffness=Schedule.stiffness)
    spread = np.einsum("bn->b", prior.own.var)[:, None]
    floor = np.where(
        cells.role != UNUSED,
        CLIP_SHARE / (spread + frames.noise_var / frames.constellation.energy),
        _UNSEEN / spread,
    )
    freq = Side(Message(np.zeros_like(cells.received), floor.copy()), tilt, floor)

    inner, converged = _solver(solver, time, freq), np.zeros(frames.batch, bool)
    if untuned and solver == "uniform" and time.tilt is not None:
        undamped = replace(schedule, iterations=_BOLD_ROUNDS, damping=1.0, tolerance=2e-3)
        passive = Side(Message(freq.site.shift[:, :0], freq.site.precision[:, :0]))
        converged = propagate(time, passive, _CellsFirst(freq, tilt, schedule.stiffness), undamped).converged
    else:
        # The first sites are those that the prior alone leads to.
        store(freq.cavity, slice(None), (fft.fft(prior.own.mean) / spread, 1 / spread, None))
        _match(freq, tilt, schedule.stiffness, rows)
    if not converged.all():
        converged |= propagate(time, freq, inner, schedule, rows[~converged]).converged

    taps = _taps(time)
    return Fit(
        freq.cavity,
        lambda: (_centred(fft.fft(taps.mean)), _centred(freq.moments.var)),
        lambda: taps.mean,
        lambda: np.broadcast_to(taps.var, taps.mean.shape),
        converged,
    )


def fit_given(frames: Frames, prior: Domain, solver: str, tuning: Tuning) -> Fit:
    """Estimate frames with any solver but "auto"."""
    if frames.length == 1:
        return _fit_one_symbol(frames, prior, solver, tuning)
    carriers = Carriers(frames.columns, frames.fft_len)
    tracker = Tracker(frames, carriers, acquire(frames, carriers), GivenTaps(prior, solver))
    return tracker.fit(tuning.over(replace(SCHEDULE, iterations=60, stiffness=1e8)))
