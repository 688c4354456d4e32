# SPDX-License-Identifier: GPL-3.0-or-later
"""Rounds of EP on one span of symbols: detect each cell, then estimate rotation, noise and taps again."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...estimation.doppler import polynomials
from ...estimation.goodness import chance_level
from ...estimation.profile import Profile
from ...kernels.cells import DATA, SymbolSums
from ...kernels.expansion import expand_response
from ...kernels.grids import pilot_sites
from ...kernels.messages import Array, Message, Moments, pick
from .band import Band
from .frames import LEAST_NOISE, MOST_NOISE, Frames
from .rotation import Rotation
from .symbols import Detection, detect
from .taps import Sites, TapModel, Taps

VACANCY = 0.01
"""How likely a data cell is taken to be empty, against each point, until the frame shows more."""
_INERTIA = 0.1
"""The cells that the old noise variance counts for. It stays where no cell says anything."""
_WRONG_NOISE, _FALSE_ALARM = 1.5, 1e-3
"""A given noise variance yields to a measured one that is so many times what chance explains."""
_SETTLED_NOISE = 1.5
"""A noise variance that is off by this factor costs about a percent of errors."""


class Estimate(NamedTuple):
    """All that is believed of B frames over a span. The cells are [B, T, n].

    Args:
        vacancy: [B, k]: as in `Allowances`, for each constellation.
        channel: The posterior under `sites`, with the rotation.
        error: Each cell's squared error in the last detection, whose mean should be its noise variance.
        moved: [B, T]: how far the last round moved the channel, in noise variances summed over the cells.
        freedom: [B]: how many numbers were in effect fitted.
    """

    sites: Message
    rotation: Rotation
    noise_var: Array
    vacancy: Array
    taps: Taps
    profile: Profile | None
    channel: Moments
    error: Array
    moved: Array
    freedom: Array


class Settling(NamedTuple):
    """Rounds end when one moves the channel by less than `own` of its own error, or no symbol by `noise`."""

    rounds: int
    own: float
    noise: float = 0.0

    def reached(self, estimate: Estimate, frames: Frames) -> Array:
        """Tell which frames have settled. `noise` counts noise variances a cell."""
        carriers = np.count_nonzero(frames.role.any(axis=1), axis=1)
        still = estimate.moved.sum(axis=1) <= self.own * (1 + estimate.freedom)
        return still | (estimate.moved.max(axis=1) < self.noise * carriers)


@dataclass(frozen=True)
class Span:
    """The steps on the symbols `symbols`. All their frames are cut to those.

    Args:
        anchor: The symbol of the whole frame that the delays refer to.
    """

    symbols: slice
    anchor: int
    band: Band
    model: TapModel
    damping: float = 1.0

    def sites(self, frames: Frames, cells: Message, rotation: Rotation) -> Sites:
        """Return the cells' sites as a model of the taps takes them."""
        return Sites(
            cells, rotation.turns(self.symbols, self.band.position.astype(frames.role.dtype)), frames.rows
        )

    def solve(
        self,
        frames: Frames,
        cells: Message,
        rotation: Rotation,
        noise_var: Array,
        vacancy: Array,
        profile: Profile | None,
        before: Array | None = None,
    ) -> Estimate:
        """Estimate the channel from the cells' sites. It has `moved` from `before`, or else from 0."""
        sites = self.sites(frames, cells, rotation)
        taps, profile = self.model.solve(sites, profile)
        basis = polynomials(frames.length, taps.response_var.shape[1])
        mean, var, sums = expand_response(
            taps.response,
            taps.response_var,
            self.band.columns.start,
            basis,
            sites.turns,
            cells.precision,
            before,
        )
        channel, error = Moments(mean, var), np.broadcast_to(np.nan, var.shape)
        moved, freedom = sums[..., 1], sums[..., 0].sum(axis=1)
        return Estimate(cells, rotation, noise_var, vacancy, taps, profile, channel, error, moved, freedom)

    def begin(self, known: Frames, rotation: Rotation, noise_var: Array) -> Estimate:
        """Estimate the channel from the known cells alone."""
        vacancy = np.full((len(known), len(known.points)), VACANCY)
        return self.solve(known, seeded(known, noise_var), rotation, noise_var, vacancy, None)

    def detect(self, frames: Frames, old: Estimate, trust: Array, evidence: bool = False) -> Detection:
        """Detect each cell against what all the others say of its channel."""
        doubts = old.rotation.var, old.vacancy, trust
        return detect(
            frames, old.channel, old.sites, old.noise_var, doubts, self.band.position, self.damping, evidence
        )

    def evidence(self, frames: Frames, estimate: Estimate) -> Array:
        """Return log(π density) of each cell under what all the others say of its channel, or 0 if unused.

        No cell helps to explain itself, so a model with more freedom has no advantage.
        """
        score = self.detect(frames, estimate, np.zeros((1, frames.length)), evidence=True)[1]
        kinds = 0 if frames.kind is None else frames.kind
        odds = frames.point_odds + estimate.vacancy[np.arange(len(frames))[:, None, None], kinds]
        return score - np.log(odds).astype(score.dtype) * (frames.role == DATA)

    def oscillators_and_noise(
        self, frames: Frames, old: Estimate, sums: SymbolSums
    ) -> tuple[Rotation, Array]:
        """Return the rotation and the noise variance that a detection leads to."""
        pinned = min(max(self.anchor - self.symbols.start, 0), frames.length - 1)
        rotation = old.rotation.updated(sums, pinned) if frames.length > 1 else old.rotation
        return rotation, next_noise(frames, old.noise_var, sums)

    def step(self, frames: Frames, old: Estimate, trust: Array) -> Estimate:
        """Run one round. `trust` [B or 1, T] says in which symbols the data take part."""
        cells, error, sums, empty = self.detect(frames, old, trust)
        rotation, noise_var = self.oscillators_and_noise(frames, old, sums)
        vacancy = next_vacancy(frames, empty)
        new = self.solve(frames, cells, rotation, noise_var, vacancy, old.profile, old.channel.mean)
        steady = np.abs(np.log(noise_var / old.noise_var)) < np.log(_SETTLED_NOISE)
        return new._replace(error=error, moved=np.where(steady[:, None], new.moved, np.inf))

    def checked(self, frames: Frames, old: Estimate, trust: Array, slack: float) -> Estimate:
        """Do a round but for its solve. Frames have not `moved` if that would gain less than `slack`."""
        _, error, sums, _ = self.detect(frames, old, trust)
        rotation, noise_var = self.oscillators_and_noise(frames, old, sums)
        turned = sums.weight * (rotation.phase - old.rotation.phase) ** 2
        turned += sums.tilted_weight * (rotation.slope - old.rotation.slope) ** 2
        stands = turned.sum(axis=1) < slack * sums.freedom.sum(axis=1)
        stands &= np.abs(np.log(noise_var / old.noise_var)) < np.log(_SETTLED_NOISE)
        # The residual is in units of the noise.
        residual = old.taps.residual * np.sqrt(old.noise_var / noise_var)[:, None, None]
        return old._replace(
            noise_var=noise_var,
            taps=old.taps._replace(residual=residual),
            error=error,
            moved=np.where(stands[:, None], 0 * old.moved, np.inf),
        )

    def settle(
        self,
        frames: Frames,
        estimate: Estimate,
        trust: Array,
        settling: Settling,
        most_noise: Array,
        slack: float = 0.0,
    ) -> Estimate:
        """Run at least one round, or just check with a `slack`.

        Frames drop out when they have settled, or pass `most_noise` [B].
        """
        whole = estimate = (
            self.checked(frames, estimate, trust, slack) if slack else self.step(frames, estimate, trust)
        )
        rows = np.arange(len(frames))
        for _ in range(settling.rounds - 1):
            going = np.flatnonzero(
                ~settling.reached(estimate, frames) & (estimate.noise_var < most_noise[rows])
            )
            if not len(going):
                break
            if len(going) < len(rows):
                rows, frames = rows[going], frames.take(going)
                estimate, trust = pick(estimate, going), pick(trust, going)
            estimate = self.step(frames, estimate, trust)
            whole = estimate if len(rows) == len(whole.moved) else _merged(whole, rows, estimate)
        return whole


def next_noise(frames: Frames, noise_var: Array, sums: SymbolSums) -> Array:
    """Return the residual's energy over its degrees of freedom."""
    residual, freedom = (part[:, frames.estimated :].sum(axis=1) for part in (sums.residual, sums.freedom))
    measured = noise_var * (residual + _INERTIA) / (freedom + _INERTIA)
    measured = np.clip(measured, LEAST_NOISE * frames.power, MOST_NOISE * frames.power)
    credible = measured < frames.given_noise * _WRONG_NOISE * chance_level(freedom, _FALSE_ALARM)
    return np.where(credible, frames.given_noise, measured)


def next_vacancy(frames: Frames, empty: Array) -> Array:
    """Return the odds of an empty cell, from their count [B, k]. Points that hold 0 need no such odds."""
    (counts, odds), lacks_zero = frames.data_counts, [points.all() for points in frames.points]
    return np.maximum(odds * empty / (counts - empty + 1) * lacks_zero, VACANCY)


def _merged(whole: Any, rows: Array, part: Any) -> Any:
    """Write rows into arrays that `settle` made itself. Missing polynomials are filled with zeros."""
    if whole is None:
        return None
    if isinstance(whole, tuple):
        return type(whole)(*(_merged(a, rows, b) for a, b in zip(whole, part, strict=True)))
    if whole.ndim == 3 and whole.shape[1] != part.shape[1]:
        width = max(whole.shape[1], part.shape[1])
        whole, part = (np.pad(x, ((0, 0), (0, width - x.shape[1]), (0, 0))) for x in (whole, part))
    whole[rows] = part
    return whole


def seeded(known: Frames, noise_var: Array) -> Message:
    """Return the sites of the known cells alone."""
    noise = noise_var.astype(known.role.dtype)[:, None]
    return Message(*pilot_sites(known.received, known.pilots, noise, known.interference))
