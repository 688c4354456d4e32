# SPDX-License-Identifier: GPL-3.0-or-later
"""From a likelihood to symbols, and the rule by which `auto` picks a detector for each block."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...core.ep import Tuning
from ...core.kernels.spectral import fold, transform, weighted_spectrum
from ...core.messages import Array, Message, pick
from ...core.solvers import PUBLISHED_SOLVERS, banded, check_solver, has_butterflies
from ...core.solvers.coupling import widened
from ..constellation import Constellation, usable_llrs
from . import trellis
from .iterative import channel_reach, iterate
from .problem import Beliefs, Problem
from .result import Equalized, Part

CHUNK = 1 << 17
"""About how many samples are worked on together, to spread Python's overhead and still stay in cache."""
_NO_TUNING = Tuning()
_ROUGH, _NULLED = 0.4, 0.15
_SMALL_TRELLIS, _LARGE_TRELLIS = 256, 4096
_SLOW_ROUNDS = 8
_SHORT_REACH = 16


def likelihood_of(received: Array, response: Array, noise_var: Array | float) -> Message:
    """Return the likelihood of the symbols' spectrum, in canonical form so that a null is harmless.

    Args:
        received: [B, N], the circular convolution of symbols and taps, plus noise. Sets the precision.
        response: [B or 1, N], the transform of the taps.
        noise_var: Positive; a scalar or [B or 1, 1].
    """
    weights = response.conj() / (received.shape[1] * noise_var)
    shift = weighted_spectrum(
        np.ascontiguousarray(received), np.ascontiguousarray(weights, received.dtype), False
    )
    return Message(shift, np.ascontiguousarray((weights * response).real, received.real.dtype))


def detect(
    likelihood: Message,
    constellation: Constellation,
    known: Array | None = None,
    prior_llr: Array | None = None,
    solver: str = "auto",
    tuning: Tuning = _NO_TUNING,
) -> Equalized:
    """Detect all N symbols of each block.

    Args:
        likelihood: See `likelihood_of`.
        constellation: The points of the unknown symbols.
        known: [B or 1, N]: the value of each known symbol, and NaN elsewhere. Their decisions mean nothing.
        prior_llr: [B, N, bits].
        solver: One of `SOLVERS`.
        tuning: Departures from the solver's schedule.
    """
    shift, precision, _ = likelihood
    batch, n = shift.shape
    check_solver(solver, n)
    absent = np.zeros((1, n), bool) if known is None else ~np.isnan(known)
    if known is not None:
        known = np.where(absent, known, 0).astype(shift.dtype)
        shift = shift - precision * transform(known)
    gain, symbols = unit_symbols(constellation, solver)
    shift, precision = shift * gain.conjugate(), precision * abs(gain) ** 2
    if not np.iscomplexobj(symbols.points):
        shift, precision = np.ascontiguousarray(fold(shift)), np.ascontiguousarray(fold(precision))
    prior_llr = None if prior_llr is None else usable_llrs(prior_llr).astype(precision.dtype)

    parts: list[Part] = []
    for rows in chunks(batch, n):
        log_prior = None if prior_llr is None else symbols.log_prior(prior_llr[rows])
        problem = Problem(Message(shift[rows], pick(precision, rows)), symbols, pick(absent, rows), log_prior)
        parts += solve(problem, solver, tuning, rows, gain)
    return Equalized(parts, (batch, n), shift.dtype, constellation, known, prior_llr)


def unit_symbols(constellation: Constellation, solver: str) -> tuple[complex, Constellation]:
    """Return the constellation as the solver takes it, and the gain that restores it."""
    if solver not in PUBLISHED_SOLVERS:
        return constellation.canonical
    gain = constellation.energy**0.5
    return complex(gain), Constellation(constellation.points / gain)


def chunks(batch: int, n: int) -> Iterator[slice]:
    """Cut a batch of blocks of length n into about equal pieces of about CHUNK samples."""
    count = min(batch, max(1, round(batch * n / CHUNK)))
    return (slice(batch * i // count, batch * (i + 1) // count) for i in range(count))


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
            yield rows, iterate(problem.of_rows(rows), solver, tuning)


def _linear_efficiency(problem: Problem) -> Array:
    """Return an LMMSE equalizer's SINR over that of a symbol sent alone: 1 if flat, near 0 with nulls."""
    snr = float(problem.absent.shape[1]) * problem.likelihood.precision
    error = 1 / (1 + snr)
    return (snr * error).sum(axis=1) / error.sum(axis=1) / snr.mean(axis=1)
