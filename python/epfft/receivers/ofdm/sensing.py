# SPDX-License-Identifier: GPL-3.0-or-later
"""The paper's sensing case: one symbol, and a given prior on the taps. The cells are EP's frequency side.

The frames hold all N carriers, with DC first.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import fft

from ...core.ep import CLIP_SHARE, PUBLISHED, Schedule, Side, Tilt, Tuning, propagate
from ...core.problem import Domain
from ...core.solvers import PUBLISHED_SOLVERS, make_solver
from ...kernels.cells import UNUSED
from ...kernels.messages import Array, Message, Moments, store
from ...kernels.sites import update_sites
from ...kernels.spectral import uniform_cavities
from .frames import LEAST_NOISE, MOST_NOISE, Frames
from .given import SCHEDULE, UNSEEN, tap_moments, tap_side
from .result import Paths, Solution
from .symbols import channel_moments, parts_of

_BOLD = replace(SCHEDULE, iterations=6, damping=1.0, tolerance=2e-3)
"""Most symbols settle within so many undamped updates. The others then go on with damping."""
_FIRST_NOISE = 0.1
"""Of the power: 10 dB, amid the SNRs in use. Each update corrects it."""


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


class _Sensed(Solution):
    def __init__(
        self, frames: Frames, taps: Moments, cells: Side, noise_var: Array, converged: Array
    ) -> None:
        self.frames, self.noise_var, self.converged = frames, noise_var, converged
        self.fits = self.kept = np.ones(len(frames), bool)
        self._taps, self._cells = taps, cells

    def channel(self) -> Moments:
        return Moments(fft.fft(self._taps.mean)[:, None], self._cells.moments.var[:, None])

    def cavity(self) -> Message:
        return self._cells.cavity

    def response(self) -> Array:
        return fft.fftshift(self.channel().mean, axes=-1)

    def response_var(self) -> Array:
        return fft.fftshift(self._cells.moments.var[:, None], axes=-1)

    def impulse_responses(self) -> Array:
        return self._taps.mean[:, None].copy()

    def paths(self) -> Paths:
        turns = np.ones((len(self.frames), 1))
        return Paths(self._taps.mean[:, None], turns + 0j, 0 * turns)

    def tap_var(self) -> Array:
        return np.broadcast_to(self._taps.var, self._taps.mean.shape).copy()


def sense(frames: Frames, prior: Domain, solver: str, tuning: Tuning) -> Solution:
    """Estimate frames of one symbol with any solver but "auto"."""
    schedule = tuning.over(PUBLISHED if solver in PUBLISHED_SOLVERS else SCHEDULE)
    untuned, learns = schedule is SCHEDULE, frames.given_noise == 0
    time, rows = tap_side(prior, solver), np.arange(len(frames))
    parts = parts_of(frames, np.where(learns, _FIRST_NOISE * frames.power, frames.given_noise))
    cells = parts[0].cells._replace(role=frames.role[:, 0])
    noise_var = cells.noise_var[:, 0]

    def tilt(cavity: Message, out: Moments, rows: Array) -> None:
        growth = channel_moments(cavity, parts, out, rows)
        if learns.any():
            learned = np.clip(
                noise_var[rows] * growth, LEAST_NOISE * frames.power[rows], MOST_NOISE * frames.power[rows]
            )
            noise_var[rows] = np.where(learns[rows], learned, noise_var[rows])

    if cells.role.dtype == np.float32:
        schedule = replace(schedule, stiffness=Schedule.stiffness)
    spread, energy = np.einsum("bn->b", prior.own.var)[:, None], frames.mean_energy
    floor = np.where(cells.role != UNUSED, CLIP_SHARE / (spread + cells.noise_var / energy), UNSEEN / spread)
    freq = Side(Message(np.zeros_like(cells.received), floor.copy()), tilt, floor)

    inner, converged = make_solver(solver, time, freq), np.zeros(len(frames), bool)
    if untuned and solver == "uniform" and time.tilt is not None:
        passive = Side(Message(freq.site.shift[:, :0], freq.site.precision[:, :0]))
        bold = replace(_BOLD, stiffness=schedule.stiffness)
        converged = propagate(time, passive, _CellsFirst(freq, tilt, schedule.stiffness), bold).converged
    else:
        # The first sites are those that the prior alone leads to.
        store(freq.cavity, slice(None), (fft.fft(prior.own.mean) / spread, 1 / spread, None))
        _match(freq, tilt, schedule.stiffness, rows)
    if not converged.all():
        converged |= propagate(time, freq, inner, schedule, rows[~converged]).converged

    return _Sensed(frames, tap_moments(time), freq, noise_var, converged)
