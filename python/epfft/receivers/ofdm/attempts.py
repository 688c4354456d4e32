# SPDX-License-Identifier: GPL-3.0-or-later
"""The hypotheses that a frame is tried under, until one passes the test of fit.

First the link is taken to be as it was. Then it is learned anew from the frame alone. Either is repeated
where some cells turn out to be disturbed, or where the gain has stepped. If the data fit neither, or lead the
estimate away from the pilots, those alone give the channel.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...core.ep import Tuning
from ...estimation.statistics import LinkStatistics
from ...kernels.messages import Array
from .acquisition import PilotPattern, acquire
from .aliases import DRIFTS, resolve_aliases
from .band import Band
from .frames import Frames
from .interference import HARMFUL, find_spurs, has_changed
from .profiles import KnownProfile, LearnedProfile
from .rounds import Settling
from .steps import PAUSE_DEPTH, SAME_NOISE, find_gain_step, holds_only_noise
from .taps import TapModel
from .tracked import Tracked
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
_STEP_PRICE = 0.1
"""In nats a cell, for a gain step. Two estimates of a frame without one differ by up to so much."""
_FIRST_FALSE_ALARM, _LEAST_FALSE_ALARM = 0.3, 1e-6
"""How often a frame may be learned anew in vain, for each test of a profile from one frame, and from many."""


@dataclass(frozen=True)
class Attempts:
    """The ways to estimate frames with one pattern of pilots.

    Args:
        delays: [G] bool: where paths can be, if the user says so.
        given: The model of a user's prior, which takes the place of any profile.
    """

    pattern: PilotPattern
    band: Band
    solver: str
    tuning: Tuning
    delays: Array | None = None
    given: TapModel | None = None
    learned: LinkStatistics | None = None

    def solutions(self, frames: Frames) -> Iterator[Tracked]:
        """Yield a solution for all the frames, and then better ones for those that need it."""
        done, doubted, score = np.zeros(len(frames), bool), np.zeros(len(frames), bool), np.zeros(len(frames))
        if self.learned is not None:
            for found in self._repeated(self._carried, frames, 1):
                done[found.frames.rows] = found.fits & (found.converged | found.disturbed)
                doubted[found.frames.rows] = found.pulled
                yield found
            if doubted.any():
                yield (found := self._carried(frames.where(doubted), use_data=False))
                # A profile that lacks something leaves it in the noise.
                usual = found.noise_var * found.frames.scale**2 < SAME_NOISE * self.learned.noise_var
                done[doubted] = found.fits & usual
        if done.all():
            return

        frames, doubted[:] = frames.where(~done), False
        frames = frames.disturbed(find_spurs(frames))
        for found in self._repeated(self._afresh, frames, _RETRIES):
            doubted[found.frames.rows] = ~found.fits & found.heard
            score[found.frames.rows] = np.where(found.fits, found.log_likelihood(), -np.inf)
            yield found

        gain = find_gain_step(frames)
        if (stepped := gain[:, -1] != 1).any():
            for found in self._across_step(frames.where(stepped), gain[stepped], score[frames.rows[stepped]]):
                doubted[found.frames.rows[found.kept]] = False
                yield found
        if doubted.any():
            from_pilots = partial(self._afresh, use_data=False)
            yield from self._repeated(from_pilots, frames.where(doubted[frames.rows]), 1)

    def _across_step(self, frames: Frames, gain: Array, score: Array) -> Iterator[Tracked]:
        """Take the quieter side for a pause, then for a lower gain. Either must match the `score` so far."""
        quiet = gain * PAUSE_DEPTH <= gain.max(axis=1, keepdims=True)
        most_noise = np.full(len(frames), np.inf)
        deep = quiet.any(axis=1)
        for use_data in (False, True) if deep.any() else ():
            found = self._afresh(frames.where(deep).silenced(quiet[deep]), use_data)
            found.kept = found.fits & holds_only_noise(frames.where(deep), quiet[deep], found.noise_var)
            found.kept &= found.log_likelihood() > score[deep] - np.log(SAME_NOISE)
            loud_noise = found.noise_var / gain[deep].max(axis=1) ** 2
            most_noise[deep] = np.where(found.kept, SAME_NOISE * loud_noise, most_noise[deep])
            yield found
        for found in self._repeated(self._afresh, frames.levelled(gain), 1):
            rows = np.searchsorted(frames.rows, found.frames.rows)
            found.kept = found.fits & (found.log_likelihood() > score[rows] + _STEP_PRICE)
            found.kept &= np.isinf(most_noise[rows]) | (found.noise_var < most_noise[rows]) & ~found.disturbed
            # With the quiet side set aside as interference, any pause would pass for a lower gain.
            most_noise[np.isfinite(most_noise)] = 0
            yield found

    def _repeated(
        self, attempt: Callable[[Frames], Tracked], frames: Frames, retries: int
    ) -> Iterator[Tracked]:
        """Yield an attempt, and others for the frames in which the last found new interference."""
        yield (found := attempt(frames))
        for _ in range(retries):
            if found.frames.interference is None:
                return
            again = has_changed(frames.interference, found.frames.interference, found.noise_var)
            if not again.any():
                return
            frames = found.frames.where(again)
            yield (found := attempt(frames))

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
        start = acquire(frames.known_cells(), pattern, self.band, link=link)
        powers = link.powers * (1 if self.delays is None else self.delays)
        model = KnownProfile(
            self.band, _by_row(frames, powers * frames.power[:, None]), link.shares, self.solver
        )
        course = self._course(pattern.reach if pattern.unaided else SPAN, 0, _KNOWING, use_data)
        found = track(frames, pattern, self.band, model, start.rotation, start.noise_var, course)

        # A profile from few frames is likely to lack something, so less evidence overturns it.
        false_alarm = max(_FIRST_FALSE_ALARM / link.count**2, _LEAST_FALSE_ALARM)
        explained = ~model.lacks_path(found.first.estimate.taps, false_alarm)
        for span, estimate, _ in found.windows:
            cells = np.count_nonzero(frames.role[:, span.symbols], axis=(1, 2))
            explained &= model.explains(estimate.taps, false_alarm)
            explained &= ~model.is_wasteful(estimate.taps, estimate.freedom / cells)
            # A profile can also be too wide for the pilots to pin down every symbol.
            vaguest = np.einsum("btn->bt", estimate.channel.var).max(axis=1) / frames.received.shape[2]
            explained &= vaguest < np.maximum(estimate.noise_var, HARMFUL * frames.spacing * frames.power)
        return self._judged(frames, found, explained, course)

    def _afresh(self, frames: Frames, use_data: bool = True) -> Tracked:
        """Estimate frames by themselves."""
        pattern, band = self.pattern, self.band
        start = acquire(frames.known_cells(), pattern, band, DRIFTS)
        rotation, expected = resolve_aliases(frames, pattern, band, start, self.delays)
        possible = np.ones(band.grid.size, bool) if self.delays is None else self.delays
        model = self.given or LearnedProfile(band, _by_row(frames, expected), possible, self.solver)
        course = self._course(pattern.reach, _PILOT_ROUNDS, _LEARNING, use_data)
        found = track(frames, pattern, band, model, rotation, start.noise_var, course, self.given is not None)
        # Pilots that look like white noise need the data to bear them out.
        borne_out = use_data & (found.windows[0].estimate.noise_var < _BORNE_OUT * frames.power)
        return self._judged(frames, found, borne_out | ~start.guessed, course)


def _by_row(frames: Frames, values: Array) -> Array:
    """Return the frames' values [B, G] at the places that their `rows` name."""
    table = np.zeros((frames.rows.max() + 1, values.shape[1]), values.dtype)
    table[frames.rows] = values
    return table
