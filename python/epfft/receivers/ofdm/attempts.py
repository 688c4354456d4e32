# SPDX-License-Identifier: GPL-3.0-or-later
"""The hypotheses that a frame is tried under, until one passes the test of fit.

First the link is taken to be as it was. Then it is learned anew from the frame alone. Either is repeated
where some cells turn out to be disturbed. A drift that may be fading, a pause and a step of the gain are
weighed against that by the likelihood of the cells. If the data fit none, or lead the estimate away from the
pilots, those alone give the channel.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.ep import Tuning
from ...estimation.statistics import LinkStatistics
from ...kernels.cells import PILOT
from ...kernels.messages import Array
from .acquisition import PilotPattern, acquire, usual_start
from .aliases import DRIFTS, resolve_aliases
from .band import Band
from .frames import Frames
from .interference import HARMFUL, find_spurs, has_changed
from .profiles import KnownProfile, LearnedProfile
from .rounds import Settling
from .steps import PAUSE_DEPTH, find_gain_step
from .taps import TapModel
from .tracked import SAME_NOISE, Tracked
from .tracking import SPAN, Course, Track, track

_LEARNING = Settling(rounds=8, own=0.04)
"""A profile that is being learned creeps, so a round must move the channel by little before it is done."""
_KNOWING = Settling(rounds=6, own=0.05, noise=0.5)
"""Under a known profile a round is nearly a Newton step, and leaves about a twentieth of what it moved."""
_ADRIFT = Settling(rounds=0, own=0.05, noise=1.0)
"""A frame whose last round still moved it by this much has not converged."""
_PILOT_ROUNDS, _GROWTH_ROUNDS = 4, 1
"""On the pilots alone, and on a span that will still grow. More gained nothing on TDL channels."""
_RETRIES = 2
"""The most estimates of a frame that allow for interference. At first, the strong hides the weak."""
_BORNE_OUT = 0.5
"""The most noise, of the power, with which data confirm a channel: 0 dB. A fit to noise alone leaves more."""
_PRICE = 0.02
"""In nats a cell. Two estimates that say the same differ by up to so much."""
_FADING_DRIFT = 0.2
"""In rad a symbol. Larger drifts are rare, but a gain that passes a null between two pilots feigns one."""
_CLEAR_DRIFT = 10.0
"""In nats. Noise has a likeliest drift too, but hardly with such odds."""
_FIRST_FALSE_ALARM, _LEAST_FALSE_ALARM = 0.3, 1e-6
"""How often a frame may be learned anew in vain, for each test of a profile from one frame, and from many."""


class _Hypothesis(NamedTuple):
    """A way to estimate some frames, and the log likelihood a cell by which it must beat the others."""

    attempt: Callable[[Frames, bool], Tracked]
    frames: Frames
    price: float


@dataclass(frozen=True)
class Attempts:
    """The ways to estimate frames with one pattern of pilots.

    Args:
        delays: [G] bool: where paths can be, if the user says so.
        given: The model of a user's prior, which takes the place of any profile.
        slack: As in `Estimator`, and so for `steady`.
    """

    pattern: PilotPattern
    band: Band
    solver: str
    tuning: Tuning
    delays: Array | None = None
    given: TapModel | None = None
    learned: LinkStatistics | None = None
    slack: float = 0.0
    steady: bool = False

    def first_try(self, frames: Frames) -> Tracked:
        """Estimate all the frames under the first hypothesis."""
        return self._afresh(_without_spurs(frames)) if self.learned is None else self._carried(frames)

    def solutions(
        self, frames: Frames, relearn: bool = True, first: Tracked | None = None, wanted: Array | None = None
    ) -> Iterator[Tracked]:
        """Yield the `first_try`, and then better solutions for the `wanted` frames [B] that need one."""
        first, wanted = (
            first or self.first_try(frames),
            np.ones(len(frames), bool) if wanted is None else wanted,
        )
        if self.learned is None:
            yield from self._as_new(frames, wanted, first)
            return
        done = yield from self._as_learned(frames, first, wanted)
        if relearn and (wanted & ~done).any():
            yield from self._as_new(frames, wanted & ~done)

    def _as_learned(self, frames: Frames, first: Tracked, wanted: Array) -> Generator[Tracked, None, Array]:
        """Try the link as it was, and return for which frames that will do."""
        done, doubted = np.zeros((2, len(frames)), bool)
        for found in self._repeated(self._carried, frames, 1, wanted, first):
            done[found.frames.rows] = found.fits & (found.converged | found.disturbed)
            doubted[found.frames.rows] = found.pulled & wanted[found.frames.rows]
            yield found
        if doubted.any():
            yield (found := self._carried(frames.where(doubted), use_data=False))
            # A profile that lacks something leaves it in the noise.
            usual = found.noise_var < SAME_NOISE * found.frames.usual_noise
            done[doubted] = found.fits & usual
        return done

    def _as_new(self, batch: Frames, chosen: Array, first: Tracked | None = None) -> Iterator[Tracked]:
        """Learn the link from each chosen frame, under the likeliest hypothesis."""
        if first is not None and not chosen.any():
            yield first
            return
        hypotheses = list(self._hypotheses(batch.where(chosen)))
        score, winner, doubted = np.zeros(len(batch)), np.zeros(len(batch), int), np.zeros(len(batch), bool)
        for index, (attempt, frames, price) in enumerate(hypotheses):
            tries = (1, chosen) if index else (_RETRIES, chosen, first)
            for found in self._repeated(attempt, frames, *tries):
                rows = found.frames.rows
                worth = found.log_likelihood(batch.take(rows)) - price if len(hypotheses) > 1 else score[rows]
                found.kept = kept = (winner[rows] == index) | (worth > score[rows])
                score[rows[kept]], winner[rows[kept]] = worth[kept], index
                doubted[rows[kept]] = (found.heard & ~found.fits)[kept]
                yield found
        for index, (attempt, frames, _) in enumerate(hypotheses):
            if (again := (doubted & (winner == index))[frames.rows]).any():
                yield from self._repeated(attempt, frames.where(again), 1, chosen, use_data=False)

    def _hypotheses(self, frames: Frames) -> Iterator[_Hypothesis]:
        """Yield the plain one for all frames, and then the others that some of them suggest."""
        frames = _without_spurs(frames)
        yield _Hypothesis(self._afresh, frames, 0)
        if self.steady:
            return

        start = acquire(frames.known_cells, self.pattern, self.band)
        if (turning := (np.abs(start.drifts) > _FADING_DRIFT) & (start.odds > _CLEAR_DRIFT)).any():
            yield _Hypothesis(partial(self._afresh, still=True), frames.where(turning[:, 0]), _PRICE)

        gain = find_gain_step(frames)
        quiet = gain * PAUSE_DEPTH <= gain.max(axis=1, keepdims=True)
        for pause in np.unique(quiet[quiet.any(axis=1)], axis=0):
            rest = replace(self, pattern=PilotPattern.of(self.pattern.known & ~pause[:, None]))
            paused = frames.where(np.all(quiet == pause, axis=1)).silenced(pause[None])
            # Empty cells or interference explain a pause as well, but only this leaves it without LLRs.
            yield _Hypothesis(rest._afresh, paused, -_PRICE)
        if (stepped := gain[:, -1] != 1).any():
            yield _Hypothesis(self._afresh, frames.where(stepped).levelled(gain[stepped]), _PRICE)

    def _repeated(
        self,
        attempt: Callable[[Frames, bool], Tracked],
        frames: Frames,
        retries: int,
        wanted: Array,
        first: Tracked | None = None,
        use_data: bool = True,
    ) -> Iterator[Tracked]:
        """Yield an attempt, and others for the `wanted` frames in which the last found new interference.

        `first` is that attempt, if it was made already. It may hold more frames than these.
        """
        yield (found := first or attempt(frames, use_data))
        for _ in range(retries):
            if found.frames.interference is None:
                return
            heeded = use_data | (found.given.role == PILOT)
            again = has_changed(found.given.interference, found.frames.interference, found.noise_var, heeded)
            again &= wanted[found.frames.rows]
            if not again.any():
                return
            yield (found := attempt(found.frames.where(again), use_data))

    def _course(self, reach: int, pilot_rounds: int, final: Settling, use_data: bool) -> Course:
        iterations, damping, tolerance, _ = self.tuning
        rounds = use_data * (final.rounds if iterations is None else iterations)
        final = final._replace(rounds=rounds) if tolerance is None else Settling(rounds, tolerance)
        pilots = _LEARNING._replace(rounds=min(pilot_rounds, 1 + rounds // 2) if rounds else pilot_rounds)
        return Course(
            reach if rounds else SPAN, pilots, final._replace(rounds=_GROWTH_ROUNDS), final, damping or 1.0
        )

    def _judged(self, frames: Frames, found: Track, explained: Array, course: Course) -> Tracked:
        enough = _ADRIFT if self.tuning.tolerance is None else course.final
        return Tracked(frames, found, explained, enough if course.final.rounds else None, self.learned)

    def _carried(self, frames: Frames, use_data: bool = True) -> Tracked:
        """Estimate frames under the profile of the earlier ones."""
        pattern, link = self.pattern, self.learned
        assert link is not None
        start = (
            usual_start(frames, pattern)
            if self.steady
            else acquire(frames.known_cells, pattern, self.band, link=link)
        )
        powers = link.powers * (1 if self.delays is None else self.delays)
        model = KnownProfile(
            self.band,
            _by_row(frames, powers * frames.power[:, None]),
            link.shares,
            self.solver,
            not self.steady,
        )
        course = self._course(pattern.reach if pattern.unaided else SPAN, 0, _KNOWING, use_data)
        course = course._replace(slack=0 if frames.has_data else self.slack)
        found = track(frames, pattern, self.band, model, start.rotation, start.noise_var, course)

        # A profile from few frames is likely to lack something, so less evidence overturns it.
        false_alarm = max(_FIRST_FALSE_ALARM / link.count**2, _LEAST_FALSE_ALARM)
        explained = np.ones(len(frames), bool)
        if not course.slack:
            explained = ~model.lacks_path(found.first.estimate.taps, false_alarm)
        for span, estimate, _ in found.windows:
            cells = np.count_nonzero(frames.role[:, span.symbols], axis=(1, 2))
            explained &= model.explains(estimate.taps, false_alarm, self.slack * cells[:, None])
            explained &= ~model.is_wasteful(estimate.taps, estimate.freedom / cells - self.slack)
            # A profile can also be too wide for the pilots to pin down every symbol.
            vaguest = np.einsum("btn->bt", estimate.channel.var).max(axis=1) / frames.received.shape[2]
            explained &= vaguest < np.maximum(estimate.noise_var, HARMFUL * frames.spacing * frames.power)
        return self._judged(frames, found, explained, course)

    def _afresh(self, frames: Frames, use_data: bool = True, still: bool = False) -> Tracked:
        """Estimate frames by themselves. If `still`, the search for a drift is skipped."""
        pattern, band = self.pattern, self.band
        start = acquire(frames.known_cells, pattern, band, DRIFTS)
        start = start.without_drift() if still or self.steady else start
        rotation, expected = resolve_aliases(frames, pattern, band, start, self.delays)
        possible = np.ones(band.grid.size, bool) if self.delays is None else self.delays
        model = self.given or LearnedProfile(
            band, _by_row(frames, expected), possible, self.solver, not self.steady
        )
        course = self._course(SPAN if self.steady else pattern.reach, _PILOT_ROUNDS, _LEARNING, use_data)
        found = track(frames, pattern, band, model, rotation, start.noise_var, course, self.given is not None)
        # Pilots that look like white noise need the data to bear them out.
        borne_out = use_data & (found.windows[0].estimate.noise_var < _BORNE_OUT * frames.power)
        return self._judged(frames, found, borne_out | ~start.guessed, course)


def _without_spurs(frames: Frames) -> Frames:
    return frames.disturbed(find_spurs(frames) + (0 if frames.interference is None else frames.interference))


def _by_row(frames: Frames, values: Array) -> Array:
    """Return the frames' values [B, G] at the places that their `rows` name."""
    table = np.zeros((frames.rows.max() + 1, values.shape[1]), values.dtype)
    table[frames.rows] = values
    return table
