# SPDX-License-Identifier: GPL-3.0-or-later
"""From a likelihood to symbols, and the rule by which `auto` picks a detector for each block."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..core.ep import Tuning
from ..core.solvers import PUBLISHED_SOLVERS, banded, has_butterflies
from ..core.solvers.coupling import widened
from ..kernels.messages import Array, Message
from ..kernels.spectral import fold
from ..model.constellation import Constellation, usable_llrs
from . import beam, trellis
from .difficulty import error_exponent, linear_efficiency, spare_capacity, tone_distance
from .iterative import channel_reach, iterate
from .problem import Beliefs, Problem
from .result import Equalized, Part

_ROUGH, _NULLED = 0.4, 0.15
_SMALL_TRELLIS, _LARGE_TRELLIS = 256, 4096
_SLOW_ROUNDS = 8
_SHORT_REACH = 16
_HESITANT_ROUNDS, _STUCK_ROUNDS = 4, 12
"""EP settles sooner than the first only on sure priors. After the second it may be wrong on any channel."""
_CLEAR = 7.0
"""At this `error_exponent` even LMMSE errs once in 10 000 symbols, and EP far less often."""
_CLOSE_TONE = 2.0
"""At a `tone_distance` below this, runs of errors are about as likely as single ones. EP overlooks them."""
_HOPELESS = -0.3
"""With less `spare_capacity`, a search is lost from the start, and EP admits its doubt."""


class Detected(NamedTuple):
    """For each block, whether the trellis `searched` it, or a slower EP was `iterated` or `deferred`.

    EP overlooks the error events that a null admits, so its LLRs are as sound as the channel's linear
    `efficiency` is high.
    """

    result: Equalized
    efficiency: Array
    searched: Array
    iterated: Array
    deferred: Array


def detect(
    likelihood: Message,
    points: Constellation,
    absent: Array,
    prior_llr: Array | None,
    solver: str,
    final: Array,
    least_reach: Array | int = 0,
) -> Detected:
    """Detect all N symbols of each block, of which the last and long runs of others are absent.

    Args:
        likelihood: On the symbols' spectrum: conj(H) Y and |H|², over N times the noise variance.
        absent: [B, N], true where the symbol is 0 rather than a point. Their decisions mean nothing.
        prior_llr: None or [B, N, bits].
        solver: One of `SOLVERS`.
        final: [B]: the blocks on which "auto" may spend a slower EP. The others will be detected again.
        least_reach: [B]: the likelihood is known to tie symbols that are so far apart.
    """
    gain, symbols = unit_symbols(points, solver)
    shift, precision, _ = likelihood
    if np.complex64(gain) != 1:
        shift, precision = shift * gain.conjugate(), precision * abs(gain) ** 2
    if not np.iscomplexobj(symbols.points):
        shift, precision = fold(shift), fold(precision)
    log_prior = None
    if prior_llr is not None:
        prior_llr = usable_llrs(prior_llr).astype(precision.dtype)
        log_prior = symbols.log_prior(prior_llr)
    problem = Problem(Message(shift, precision), symbols, absent, log_prior, gapped=True)
    with np.errstate(all="ignore"):
        first = iterate(problem, "uniform" if solver == "auto" else solver, Tuning())
        plan = _plan(problem, first, solver == "auto", least_reach)
        # Decisions that never settled on a null would teach a wrong channel, and the band is cheap.
        now = final | (~first.outcome.converged & (plan.efficiency < _NULLED) & (plan.reach <= _SHORT_REACH))
        found = [(slice(None), first), *_retry(problem, plan._replace(slow=plan.slow & now), Tuning())]
    parts = [Part(rows, beliefs, symbols, gain) for rows, beliefs in found]  # type: ignore[arg-type]
    result = Equalized(parts, likelihood.shift.shape, shift.dtype, points, prior_llr)
    return Detected(result, plan.efficiency, plan.searched, plan.slow & now, plan.slow & ~now)


def unit_symbols(constellation: Constellation, solver: str) -> tuple[complex, Constellation]:
    """Return the constellation as the solver takes it, and the gain that restores it."""
    if solver not in PUBLISHED_SOLVERS:
        return constellation.canonical
    gain = constellation.energy**0.5
    return complex(gain), Constellation(constellation.points / gain)


def solve(
    problem: Problem,
    solver: str,
    tuning: Tuning,
    rows: slice,
    gain: complex,
    final: Callable[[Part], Array | bool] = lambda first: True,
) -> list[Part]:
    """Detect the blocks that are `rows` of a larger batch.

    `final` sees the first result, and marks the blocks on which "auto" may spend more.
    """
    if solver in PUBLISHED_SOLVERS:
        log_prior = None if problem.log_prior is None else problem.log_prior.astype(float)
        problem = problem._replace(likelihood=widened(problem.likelihood), log_prior=log_prior)
    with np.errstate(all="ignore"):
        first = iterate(problem, "uniform" if solver == "auto" else solver, tuning)
        found: list[tuple[Array | slice, Beliefs]] = [(rows, first)]
        now = np.flatnonzero(
            np.broadcast_to(final(Part(rows, first, problem.symbols, gain)), len(first.cavity.shift))
        )
        if solver == "auto" and len(now):
            if len(now) < len(first.cavity.shift):
                problem, first = problem.of_rows(now), first.of_rows(now)
            retries = _retry_or_search(problem, first, tuning)
            found += [(rows.start + now[some], beliefs) for some, beliefs in retries]
    return [Part(where, beliefs, problem.symbols, gain) for where, beliefs in found]


class _Plan(NamedTuple):
    """For each block: its channel's `reach` if that matters, and whether it gets the trellis or a slow EP."""

    efficiency: Array
    reach: Array
    searched: Array
    slow: Array


def _plan(problem: Problem, first: Beliefs, wanted: bool = True, least_reach: Array | int = 0) -> _Plan:
    """Find the blocks that `uniform` serves badly. docs/solvers.md has the evidence."""
    efficiency, n, count = linear_efficiency(problem), problem.absent.shape[1], len(problem.symbols.points)
    rough, reach = wanted & (efficiency < _ROUGH), np.zeros(len(efficiency), int) + least_reach
    slow = rough & (first.outcome.rounds >= _SLOW_ROUNDS)
    searched, near = np.zeros_like(slow), np.flatnonzero(rough & (reach <= _SHORT_REACH))
    if len(near):
        reach[near] = channel_reach(problem.of_rows(near))
        searched |= rough & trellis.suits(reach, count, n, _SMALL_TRELLIS)
        searched |= (slow | (efficiency < _NULLED)) & trellis.suits(reach, count, n, _LARGE_TRELLIS)
    return _Plan(efficiency, reach + np.zeros(len(slow), int), searched, slow & ~searched)


def _retry(problem: Problem, plan: _Plan, tuning: Tuning) -> Iterator[tuple[Array, Beliefs]]:
    """Give those blocks to a better detector."""
    n, (_, reach, searched, slow) = problem.absent.shape[1], plan
    if not (searched | slow).any():
        return
    for memory in np.unique(reach[searched]):
        rows = np.flatnonzero(searched & (reach == memory))
        yield rows, trellis.search(problem.of_rows(rows), int(memory))
    short = (reach <= _SHORT_REACH) & banded.suits(reach, n)
    for solver, chosen in (("exact", short), ("gabp", ~short & has_butterflies(n))):
        some = np.flatnonzero(slow & chosen)
        # The band's order of elimination rests on the absent symbols, and must not depend on other blocks'.
        for rows in filter(len, some[:, None] if solver == "exact" and problem.gapped else [some]):
            second = iterate(problem.of_rows(rows), solver, tuning)
            solved = second.outcome.solved  # Where it failed, the first result stands.
            if solved.any():
                yield rows[solved], second if solved.all() else second.of_rows(np.flatnonzero(solved))


def _retry_or_search(problem: Problem, first: Beliefs, tuning: Tuning) -> Iterator[tuple[Array, Beliefs]]:
    """Retry as planned, but give a beam search the blocks on which EP is likely to be wrong and sure."""
    plan = _plan(problem, first)
    doubted, nulled = _doubts(problem, first, plan)
    yield from _beam_searches(problem, first, plan.reach, np.flatnonzero(nulled))
    retries = list(_retry(problem, plan._replace(slow=plan.slow & ~nulled), tuning))
    yield from retries
    for rows, beliefs in (*retries, (np.arange(len(doubted)), first)):
        stuck = np.flatnonzero(doubted[rows] & (beliefs.outcome.rounds >= _STUCK_ROUNDS))
        doubted[rows] = False
        if len(stuck):
            some, standing = problem.of_rows(rows[stuck]), beliefs.of_rows(stuck)
            # On a long channel near its capacity, the beam is too narrow to beat EP.
            to_beat = some.log_posterior(standing)
            for own, second in _beam_searches(some, standing, plan.reach[rows[stuck]], np.arange(len(stuck))):
                if len(better := np.flatnonzero(some.of_rows(own).log_posterior(second) >= to_beat[own])):
                    yield rows[stuck[own[better]]], second.of_rows(better)


def _doubts(problem: Problem, first: Beliefs, plan: _Plan) -> tuple[Array, Array]:
    """Mark the blocks that get a beam search if EP is stuck on them, and those that get one at once."""
    doubted = (plan.efficiency < _ROUGH) & ~plan.searched & (first.outcome.rounds >= _HESITANT_ROUNDS)
    doubted &= len(problem.symbols.points) <= beam.MAX_POINTS
    nulled = doubted & (plan.efficiency < _NULLED)
    if len(rows := np.flatnonzero(doubted)):
        some = problem.of_rows(rows)
        nulled[rows] |= tone_distance(some) < _CLOSE_TONE
        nulled[rows] &= plan.slow[rows] | (error_exponent(some) < _CLEAR)
    if len(rows := np.flatnonzero(nulled | (doubted & plan.slow))):
        doubted[rows] = spare_capacity(problem.of_rows(rows)) > _HOPELESS
    return doubted & ~nulled, doubted & nulled


def _beam_searches(
    problem: Problem, guess: Beliefs, reach: Array, rows: Array
) -> Iterator[tuple[Array, Beliefs]]:
    for memory in np.unique(reach[rows]):
        some = rows[reach[rows] == memory]
        yield some, beam.search(problem.of_rows(some), int(memory), guess.moments.mean[some])
