# SPDX-License-Identifier: GPL-3.0-or-later
"""Drifts and delays that the pilots cannot tell apart.

Pilots on every D-th carrier confuse delays N / D apart, and pilots in every P-th symbol drifts 2π / P apart.
The smallest drift and the shortest delays stand, unless the cells clearly speak for an alias.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...estimation.profile import SIDELOBES, noise_floor
from ...kernels.cells import DATA
from ...kernels.messages import Array, energy
from .acquisition import Acquisition, PilotPattern, summed_pilots
from .band import Band
from .frames import Frames
from .profiles import KnownProfile
from .rotation import Rotation
from .rounds import Estimate, Span

DRIFTS = 5
"""How many of a drift's aliases are weighed: the likeliest, and two to either side."""
_ALIKE = 0.4
"""The correlation from which pilots confuse two delays: twice a band's own sidelobe, and less than the 0.5 of
a comb that skips DC."""
_STARTS = np.array([0, -1, 1, -2, 2, -3, 3, -4, 4, -5, -6]) / 8 - 1 / 32
"""Where else the period of delays may begin, in periods from delay 0."""
EARLY_PART = 3
"""One part in so many of the free delays lies before the paths: echoes trail more often than they lead."""
_PATH = 8.0
"""In noise variances: a delay that noise reaches once in 3000."""
_STRONG = 0.1
"""Of the peak. Such a delay holds a path even where the channel and its aliases leave no floor."""
_USUAL_DELAY = 1 / 32
"""Of the FFT: the strongest path lies early in a prefix that is a few times as long."""
_UNLIKELY = 15.0
"""In nats below the best. Such a drift is not tried."""
_MOST_PATHS = 96
"""The strongest delays that judge. They hold nearly all the power, and bound the cost of a hypothesis."""
_REACH = 8
"""The symbols from the anchor that judge, with a constant channel. They hold a period of LTE and DVB-T
pilots, and over more a path with Doppler could cancel itself."""
_MARGIN, _SIGMAS = 7.0, 3.0
"""An alias must win by odds of 1000, and so many deviations of the votes: the model may fit neither."""
_LEAST_NOISE, _LEAST_BY_SPACING = 0.02, 0.1
"""Of the power, or else of the squared least distance. It covers what a constant channel misses: with less,
the vaguest hypothesis would win."""
_LESS_SQUARE = 0.8
"""The share of the fourth moment that an alias must keep. The right channel has the largest."""
_OUTLIER = 0.02
"""The weight of a cell's being none of the points, so that a few such cells cannot outvote the rest."""
_TINY = 1e-30


def delay_period(has_pilot: Array, band: Band) -> int | None:
    """Return the least difference of delays, in steps of the grid, that pilots on these carriers confuse."""
    likeness = np.abs(band.to_delays(has_pilot)) / has_pilot.sum()
    peaks = (likeness > _ALIKE) & (likeness >= np.roll(likeness, 1)) & (likeness >= np.roll(likeness, -1))
    # By the sampling theorem, a nearer peak is only a sidelobe.
    nearest = max(band.grid.size // np.diff(np.flatnonzero(has_pilot)).max(initial=1), 1)
    return int(nearest + np.argmax(peaks[nearest:])) if peaks[nearest:].any() else None


def _paths(spectrum: Array, noise_var: Array) -> Array:
    """Mark the delays that stand out from the noise, from the sidelobes, and from what uneven pilots leak."""
    peak = spectrum.max(axis=1)
    level = np.maximum(np.minimum(_PATH * noise_floor(spectrum), _STRONG * peak), SIDELOBES * peak)
    return spectrum >= np.minimum(np.maximum(level, _PATH * noise_var), peak)[:, None]


def _usual_start(spectrum: Array, paths: Array, period: int) -> tuple[Array, Array]:
    """Return the strongest path, taken as at most part of a period early, and where that period begins.

    It begins late in the longest gap between the paths, which makes the channel as short as it can be.
    """
    plausible, steps = np.arange(period) - period // EARLY_PART, np.arange(period)
    strongest = plausible[np.argmax(spectrum[:, plausible], axis=1)]
    after = np.take_along_axis(paths, (strongest[:, None] + steps) % paths.shape[1], axis=1)
    gaps = steps - np.maximum.accumulate(after * steps, axis=1)
    end = period - 1 - np.argmax(gaps[:, ::-1], axis=1)
    return strongest, strongest + end - np.maximum(gaps.max(axis=1) // EARLY_PART, 1) + 1 - period


def _shape_of_data(frames: Frames, estimate: Estimate, evidence: Array) -> tuple[Array, Array]:
    """Return by how many nats the points fit the data better than a Gaussian, and how square they are.

    The latter is their fourth moment in standard deviations, which BPSK, QPSK and QAM of any size all raise.
    """
    (mean, var, _), data = estimate.channel, frames.role == DATA
    noise_var = estimate.noise_var.astype(var.dtype)[:, None, None]
    spread = frames.data_energy * (energy(mean) + var) + noise_var
    gain = evidence + np.log(spread) + energy(frames.received) / spread
    fourth = np.square(np.square(frames.received * mean.conj() * (data / spread)))
    squareness = np.abs(fourth.sum(axis=(1, 2))) / np.sqrt(energy(fourth).sum(axis=(1, 2)) + _TINY)
    return np.sum(gain * data, axis=(1, 2)), squareness


@dataclass
class _Candidates:
    """C drifts for each of B frames, as B * C rows, with the delay spectrum that each leaves."""

    frames: Frames
    pattern: PilotPattern
    band: Band
    rotation: Rotation
    noise_var: Array
    spectrum: Array
    paths: Array
    energy: Array

    def choose(self, rows: Array, windows: Array, cost: Array) -> tuple[Array, Array]:
        """Index each frame's best hypothesis, of rows [B, H] with delays [B, H, G] and prior costs."""
        paths = np.packbits(windows & self.paths[rows], axis=2)
        same = (rows[:, :, None] == rows[:, None]) & np.all(paths[:, :, None] == paths[:, None], axis=3)
        tried = (cost < _UNLIKELY) & ~np.tril(same, -1).any(axis=2)
        tried &= tried[:, 1:].any(axis=1, keepdims=True)
        score = np.full(cost.shape, -np.inf)
        if tried.any():
            owner = np.nonzero(tried)[0]
            evidence, gain, squareness = self._evidence(owner, rows[tried], windows[tried])
            usual = np.searchsorted(owner, owner)
            votes = evidence - evidence[usual]
            won = votes.sum(axis=1) - _SIGMAS * np.linalg.norm(votes, axis=1) - cost[tried] - _MARGIN
            # Undeclared data may suit a wrong alias, but not well, nor line up with its axes.
            credible = (gain >= 0) & (squareness > _LESS_SQUARE * squareness[usual] - _SIGMAS)
            score[tried] = np.where(credible, won, -np.inf)
        score[:, 0] = 0
        return np.arange(len(rows)), np.where(np.isnan(score), -np.inf, score).argmax(axis=1)

    def _evidence(self, owner: Array, rows: Array, windows: Array) -> tuple[Array, Array, Array]:
        """Return each cell's log likelihood under the interpolated pilots, and `_shape_of_data`."""
        judges, spectrum, noise_var = self.pattern.around(_REACH), self.spectrum[rows], self.noise_var[rows]
        powers = spectrum * windows * (spectrum > 2 * noise_var[:, None]) / self.band.grid.resolution
        powers *= powers >= np.sort(powers, axis=1)[:, -min(_MOST_PATHS, powers.shape[1]), None]
        model = KnownProfile(self.band, powers / self.energy[rows, None], lambda _: np.ones((1, 1)))
        span, rotation = Span(judges, self.pattern.anchor, self.band, model), self.rotation.take(rows)
        frames = replace(self.frames.during(judges).take(owner), rows=np.arange(len(rows)))
        known, no_data = frames.known_cells, np.zeros((1, frames.length))
        rotation = rotation.moved(self.pattern.near, judges)
        estimate = span.begin(known, rotation, noise_var)
        rotation, noise_var = span.oscillators_and_noise(
            known, estimate, span.detect(known, estimate, no_data)[2]
        )
        least = min(_LEAST_NOISE, _LEAST_BY_SPACING * frames.spacing) * frames.power
        estimate = span.begin(known, rotation, np.maximum(noise_var, least))
        evidence = np.maximum(span.evidence(frames, estimate), np.log(_OUTLIER / frames.power)[:, None, None])
        return evidence.reshape(len(rows), -1), *_shape_of_data(frames, estimate, evidence)


def _delay_cost(delay: Array, size: int) -> Array:
    """Return the negative log of a Cauchy prior."""
    return np.log1p((delay / (_USUAL_DELAY * size)) ** 2)


def resolve_aliases(
    frames: Frames, pattern: PilotPattern, band: Band, found: Acquisition, delays: Array | None
) -> tuple[Rotation, Array]:
    """Return the rotation to start from, and where to expect paths [B, G], if not at `delays` [G]."""
    (batch, count), size, symbols = found.drifts.shape, band.grid.size, pattern.around(pattern.reach)
    period = None if delays is not None else delay_period(pattern.known[symbols].any(axis=0), band)
    anywhere = np.broadcast_to(True if delays is None else delays, (batch, count, size))
    if period is None and np.all(found.odds[:, 1:] < found.odds[:, :1] - _UNLIKELY):
        return found.rotation, anywhere[:, 0]

    owner = np.repeat(np.arange(batch), count)
    rotation, noise_var = found.rotation.take(owner), found.noise_var[owner]
    further = (found.drifts - found.drifts[:, :1]).reshape(-1, 1) * np.arange(rotation.phase.shape[1])
    rotation = rotation._replace(phase=rotation.phase + further)
    known, judges = frames.take(owner).known_cells, pattern.around(_REACH)
    matched, sent = summed_pilots(known, judges, rotation.moved(pattern.near, judges), noise_var)
    spectrum = band.delay_spectrum(matched, sent)
    sent = np.broadcast_to(sent.sum(axis=1), owner.shape)
    paths = _paths(spectrum, noise_var)
    # Each candidate must keep its drift where the pilots that judge say nothing of it.
    own = rotation.leaning(found.drifts.reshape(-1, 1), pattern.near)
    candidates = _Candidates(frames, pattern, band, own, noise_var, spectrum, paths, sent)

    # The drifts from the likeliest on, each with its usual delays.
    strongest, usual = _usual_start(spectrum, paths, period or size)
    odds = found.odds.ravel() - _delay_cost(strongest, size)
    rows = np.argsort(-odds.reshape(batch, count), axis=1, kind="stable") + count * np.arange(batch)[:, None]
    cost = odds[rows[:, :1]] - odds[rows]
    if period is None:
        return rotation.take(rows[candidates.choose(rows, anywhere, cost)]), anywhere[:, 0]

    def windows(starts: Array) -> Array:
        return (np.arange(size) - starts[..., None]) % size < period

    # Then the likeliest with other delays.
    starts = np.hstack([usual[rows], np.tile(np.floor(_STARTS * period).astype(int), (batch, 1))])
    rows = np.hstack([rows, np.repeat(rows[:, :1], len(_STARTS), axis=1)])
    cost = np.hstack([cost, np.tile(np.arange(len(_STARTS)) / 2, (batch, 1))])
    cuts = [
        np.take_along_axis(paths[rows], (starts[..., None] - step) % size, axis=2)[..., 0] for step in (0, 1)
    ]
    cost[:, count:] += np.where(cuts[0] & cuts[1], np.inf, 0)[:, count:]  # No path is half of an alias.
    best = candidates.choose(rows, windows(starts), cost)
    return rotation.take(rows[best]), windows(starts[best])
