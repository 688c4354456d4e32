# SPDX-License-Identifier: GPL-3.0-or-later
"""Detection by expectation propagation: the symbols are the time side, the likelihood the frequency side."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.ep import CLIP_SHARE, PUBLISHED, START_SKEW, Schedule, Side, Solver, Tilt, Tuning, propagate
from ..core.memory import for_each_block
from ..core.solvers import BUTTERFLY_SOLVERS, PUBLISHED_SOLVERS, banded, make_solver
from ..core.solvers.coupling import lags, reach
from ..core.solvers.gabp import Effort
from ..core.solvers.uniform import Uniform
from ..kernels.gaps import clear_gaps, fill_gaps
from ..kernels.messages import Array, Message, Moments, each, to_message
from .problem import Beliefs, Problem

_SCHEDULES = {
    "uniform": Schedule(iterations=15, damping=0.7, tolerance=2e-3, caution=8),
    "gabp": Schedule(iterations=15, damping=0.55, tolerance=3e-3, caution=3),
    "exact": Schedule(iterations=15, damping=0.3, tolerance=3e-3),
    "flooding": PUBLISHED,
    "layered": PUBLISHED,
}
_EFFORT = Effort(sweeps=1, variance_change=None, steps=400, mean_error=1e-3)
_NULL_SNR = 1e-9
_KNOWN = 1e-6
"""The starting variance of a known symbol, as a share of what the channel alone could tell."""


def channel_reach(problem: Problem) -> Array:
    """Return how many symbols apart the likelihood still ties two together, [B or 1]."""
    precision = problem.likelihood.precision
    like = np.empty(problem.absent.shape[1], problem.symbols.points.dtype)
    return reach(lags(precision, like), precision.dtype)


def iterate(problem: Problem, solver: str, tuning: Tuning) -> Beliefs:
    """Run EP with the named solver, which is not "auto"."""
    likelihood, n = problem.likelihood, problem.absent.shape[1]
    skewed = solver not in ("uniform", "gabp") and np.iscomplexobj(problem.symbols.points)
    if solver in BUTTERFLY_SOLVERS:  # Their messages are variances, which a null would make infinite.
        skew = np.zeros_like(likelihood.shift) if solver in PUBLISHED_SOLVERS else None
        likelihood = Message(likelihood.shift, np.maximum(likelihood.precision, _NULL_SNR / n), skew)
    time = _symbol_side(problem, pooled=solver == "uniform", skewed=skewed)
    freq = Side(likelihood, wanted=False)
    method = (
        _Gapped(time, problem.absent)
        if problem.gapped and solver == "uniform"
        else _solver(problem, solver, time, freq)
    )
    outcome = propagate(time, freq, method, tuning.over(_SCHEDULES[solver]))
    return Beliefs(time.cavity, problem.log_prior, time.moments, outcome)


def _solver(problem: Problem, name: str, time: Side, freq: Side) -> Solver:
    if name == "exact" and banded.suits(int(channel_reach(problem).max()), problem.absent.shape[1]):
        return banded.Banded(time, freq, np.arange(len(time.site.shift)), problem.absent.all(axis=0))
    return make_solver(name, time, freq, _EFFORT)


def _symbol_side(problem: Problem, pooled: bool, skewed: bool) -> Side:
    """Return the time side, with sites at the symbols' prior moments."""
    likelihood, symbols, absent, log_prior, gapped = problem
    real = likelihood.precision.dtype
    kind = likelihood.shift.dtype if np.iscomplexobj(symbols.points) else real
    batch, n = len(likelihood.shift), absent.shape[1]
    tilt = symbols.tilt(log_prior)
    if not (gapped and pooled):  # `_Gapped` sees to those.
        tilt = _with_absent(tilt, absent)

    if gapped and pooled and log_prior is None and symbols.is_centred:  # Every prior is N(0, 1).
        site = Message(np.zeros((batch, n), kind), np.ones((batch, 1), real))
        return Side(site, tilt, np.full((1, 1), CLIP_SHARE, real))

    count = max(len(absent), 1 if log_prior is None else batch)
    prior = Moments(
        np.empty((count, n), kind), np.empty((count, n), real), np.empty((count, n), kind) if skewed else None
    )
    tilt(Message(np.zeros((count, n), kind), np.zeros((count, 1), real)), prior, np.arange(count))
    var = prior.var.mean(axis=1, keepdims=True) if pooled else prior.var
    var = var + _KNOWN / (1 + float(n) * likelihood.precision.mean(axis=1, keepdims=True))
    site = to_message(Moments(prior.mean, var, None if prior.pseudo is None else START_SKEW * prior.pseudo))
    site = each(site, lambda x: for_each_block(x, batch))
    return Side(site, tilt, np.full((1, 1), CLIP_SHARE, real))


class _Gapped(Uniform):
    """The uniform solver between long runs of absent symbols, whose own updates would diverge.

    Their sites stay at 0, and they get the moments that ask for no change.
    """

    def __init__(self, time: Side, absent: Array) -> None:
        tilt, site, self._absent = time.tilt, time.site, absent

        def filled(cavity: Message, out: Moments, rows: Array) -> None:
            assert tilt is not None
            tilt(cavity, out, rows)
            fill_gaps(cavity, site, out, absent, rows)

        time.tilt = filled

    def solve(self, time: Side, freq: Side, rows: Array) -> bool:
        """Fill the cavities."""
        clear_gaps(time.site.shift, self._absent, rows)
        return super().solve(time, freq, rows)


def _with_absent(tilt: Tilt, absent: Array) -> Tilt:
    columns = np.flatnonzero(absent)
    if not len(columns):
        return tilt
    places: Any = absent if len(absent) > 1 else (slice(None), columns)
    if len(absent) == 1 and columns[-1] - columns[0] < len(columns):
        places = np.s_[:, columns[0] : columns[-1] + 1]

    def masked(cavity: Message, out: Moments, rows: Array) -> None:
        tilt(cavity, out, rows)
        for part in out:
            if part is not None:
                part[places] = 0

    return masked
