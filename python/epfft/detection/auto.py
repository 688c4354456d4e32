# SPDX-License-Identifier: GPL-3.0-or-later
"""From a likelihood to symbols, and the rule by which `auto` picks a detector for each block."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..core.ep import Tuning
from ..core.solvers import PUBLISHED_SOLVERS, banded, has_butterflies
from ..core.solvers.coupling import widened
from ..kernels.messages import Array, Message
from ..kernels.spectral import fold, transform
from ..model.constellation import Constellation, usable_llrs
from . import trellis
from .iterative import channel_reach, iterate
from .problem import Beliefs, Problem
from .result import Equalized, Part

_ROUGH, _NULLED = 0.4, 0.15
_SMALL_TRELLIS, _LARGE_TRELLIS = 256, 4096
_SLOW_ROUNDS = 8
_SHORT_REACH = 16


def detect(
    likelihood: Message, constellation: Constellation, known: Array, prior_llr: Array | None, solver: str
) -> Equalized:
    """Detect all N symbols of each block, some of which may be known.

    Args:
        likelihood: On the symbols' spectrum: conj(H) Y and |H|², over N times the noise variance.
        constellation: The points of the unknown symbols.
        known: [B or 1, N]: the value of each known symbol, and NaN elsewhere. Their decisions mean nothing.
        prior_llr: None or [B, N, bits].
        solver: One of `SOLVERS`.
    """
    shift, precision, _ = likelihood
    absent = ~np.isnan(known)
    known = np.where(absent, known, 0).astype(shift.dtype, copy=False)
    if known.any():
        shift = shift - precision * transform(known)
    gain, symbols = unit_symbols(constellation, solver)
    shift, precision = shift * gain.conjugate(), precision * abs(gain) ** 2
    if not np.iscomplexobj(symbols.points):
        shift, precision = fold(shift), fold(precision)
    log_prior = None
    if prior_llr is not None:
        prior_llr = usable_llrs(prior_llr).astype(precision.dtype)
        log_prior = symbols.log_prior(prior_llr)
    problem = Problem(Message(shift, precision), symbols, absent, log_prior)
    parts = solve(problem, solver, Tuning(), slice(0, len(shift)), gain)
    return Equalized(parts, likelihood.shift.shape, shift.dtype, constellation, known, prior_llr)


def unit_symbols(constellation: Constellation, solver: str) -> tuple[complex, Constellation]:
    """Return the constellation as the solver takes it, and the gain that restores it."""
    if solver not in PUBLISHED_SOLVERS:
        return constellation.canonical
    gain = constellation.energy**0.5
    return complex(gain), Constellation(constellation.points / gain)


def solve(problem: Problem, solver: str, tuning: Tuning, rows: slice, gain: complex) -> list[Part]:
    """Detect the blocks that are `rows` of a larger batch."""
    if solver in PUBLISHED_SOLVERS:
        log_prior = None if problem.log_prior is None else problem.log_prior.astype(float)
        problem = problem._replace(likelihood=widened(problem.likelihood), log_prior=log_prior)
    with np.errstate(all="ignore"):
        first = iterate(problem, "uniform" if solver == "auto" else solver, tuning)
        retries = _retry(problem, first, tuning) if solver == "auto" else ()
        found = [(rows, first), *((rows.start + some, beliefs) for some, beliefs in retries)]
    return [Part(where, beliefs, problem.symbols, gain) for where, beliefs in found]


def _retry(problem: Problem, first: Beliefs, tuning: Tuning) -> Iterator[tuple[Array, Beliefs]]:
    """Give the blocks that `uniform` serves badly to a better detector. docs/solvers.md has the evidence."""
    efficiency = _linear_efficiency(problem)
    if efficiency.min() >= _ROUGH:
        return
    n, count = problem.absent.shape[1], len(problem.symbols.points)
    reach = np.broadcast_to(channel_reach(problem), first.outcome.rounds.shape)
    rough, nulled = efficiency < _ROUGH, efficiency < _NULLED
    slow = rough & (first.outcome.rounds >= _SLOW_ROUNDS)
    searched = rough & trellis.suits(reach, count, n, _SMALL_TRELLIS)
    searched |= (slow | nulled) & trellis.suits(reach, count, n, _LARGE_TRELLIS)
    for memory in np.unique(reach[searched]):
        rows = np.flatnonzero(searched & (reach == memory))
        yield rows, trellis.search(problem.of_rows(rows), int(memory))
    short = (reach <= _SHORT_REACH) & banded.suits(reach, n)
    for solver, chosen in (("exact", short), ("gabp", ~short & has_butterflies(n))):
        rows = np.flatnonzero(slow & ~searched & chosen)
        if len(rows):
            second = iterate(problem.of_rows(rows), solver, tuning)
            solved = second.outcome.solved  # Where it failed, the first result stands.
            if solved.any():
                yield rows[solved], second if solved.all() else second.of_rows(np.flatnonzero(solved))


def _linear_efficiency(problem: Problem) -> Array:
    """Return an LMMSE equalizer's SINR over that of a symbol sent alone: 1 if flat, near 0 with nulls."""
    snr = float(problem.absent.shape[1]) * problem.likelihood.precision
    error = 1 / (1 + snr)
    return (snr * error).sum(axis=1) / error.sum(axis=1) / snr.mean(axis=1)
