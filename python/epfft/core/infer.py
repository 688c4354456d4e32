# SPDX-License-Identifier: GPL-3.0-or-later
"""Inference across the transform, for any pair of factors."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..kernels.messages import Array, Moments, pick, product, store, to_cov, to_moments
from .choice import choose, worth_gabp
from .ep import PUBLISHED, ConvergenceWarning, Outcome, Schedule, Side, Solver, Tuning, propagate
from .factors import Factor, Shape
from .problem import Domain, common_shape, discrete_share, lay_out
from .restraint import Restrained
from .solvers import PUBLISHED_SOLVERS, check_solver, gabp, make_solver
from .solvers.banded import Banded
from .solvers.coupling import pinned
from .solvers.mirror import Mirrored
from .solvers.published import Published

_CLIPPED = Schedule(iterations=60, damping=0.6)
_RESTRAINED = Schedule(iterations=60, damping=0.6, stiffness=1e10)
"""For two factors that are not Gaussian. `Restrained` limits their sites."""
_LINEAR = Schedule(iterations=2000, tolerance=1e-14, stiffness=1e8)
"""For `uniform` on Gaussian factors, where EP is only a way to solve linear equations."""


@dataclass(frozen=True)
class Marginals:
    """The posterior of each sample or bin: `mean` and `var` are [..., N], and `cov` is [..., N, 2, 2]."""

    mean: Array
    var: Array
    cov: Array


class Posterior:
    """The result of `infer`.

    Attributes:
        time: The marginals of the samples.
        freq: The marginals of their spectrum.
        converged: For each block, whether both the solver and EP settled.
        rounds: For each block, the Gaussian solves that it took.
        sweeps: For each block, the passes over the butterfly graph, there and back. 0 for other solvers.
    """

    def __init__(self, shape: Shape, runs: list[_Run]) -> None:
        self._shape, self._runs = shape, runs
        self.time = self._marginals(0)
        self.converged = self._gather(bool, lambda run: run.outcome.converged)
        self.rounds = self._gather(int, lambda run: run.outcome.rounds)
        self.sweeps = self._gather(float, lambda run: run.sweeps)

    @cached_property
    def freq(self) -> Marginals:
        """The marginals of the spectrum. The banded solver works them out only when asked."""
        return self._marginals(1)

    def _gather(self, dtype: type, part: Callable[[_Run], Array]) -> Array:
        values: Array = np.zeros(self._shape[:-1], dtype)
        for run in self._runs:
            values.reshape(-1)[run.rows] = part(run)[run.rows]
        return values[()]

    def _marginals(self, domain: int) -> Marginals:
        mean, var, pseudo = (np.zeros(self._shape, dtype) for dtype in (complex, float, complex))
        flat = Moments(*(part.reshape(-1, self._shape[-1]) for part in (mean, var, pseudo)))
        with np.errstate(all="ignore"):
            for run in self._runs:
                run.report(domain, flat)
            return Marginals(mean, var, to_cov(var, pseudo))


class _Run:
    """EP on the batch rows that share a form of solver."""

    def __init__(
        self, domains: tuple[Domain, Domain], form: str, mirrored: bool, tuning: Tuning, rows: Array
    ):
        self.rows, self.form, self._domains = rows, form, domains
        gaussian = all(domain.gaussian for domain in domains)
        two_sided = not any(domain.gaussian for domain in domains)
        self._sides = time, freq = _sides(domains, form, mirrored, rows)
        freq.wanted = form != "banded"
        make = partial(_solver, form, gaussian, rows)
        self._solver = Mirrored(make, time, freq) if mirrored else make(time, freq)
        if gaussian:
            self._schedule = tuning._replace(update=None).over(_LINEAR)
        else:
            clipped = _RESTRAINED if two_sided else _CLIPPED
            self._schedule = tuning.over(PUBLISHED if form in PUBLISHED_SOLVERS else clipped)
        solver = self._solver
        if two_sided and self._schedule.update == "clipped":
            solver = Restrained(solver, self._sides)
        self.outcome: Outcome = propagate(time, freq, solver, self._schedule, rows)
        inner = self._solver.inner if isinstance(self._solver, Mirrored) else self._solver
        self.sweeps = (
            inner.sweeps if isinstance(inner, gabp.GaBP | Published) else np.zeros(len(time.site.shift))
        )

    def report(self, domain: int, out: Moments) -> None:
        """Write this run's rows of the marginals of time (0) or frequency (1)."""
        side = self._sides[domain]
        if not side.wanted:
            side.wanted = True
            self._solver.solve(*self._sides, self.rows)
        if side.tilt is not None and self._schedule.update == "published":
            store(
                out, self.rows, to_moments(product(pick(side.site, self.rows), pick(side.cavity, self.rows)))
            )
        else:
            self._domains[domain].tilt(side.cavity, out, self.rows)


def _sides(domains: tuple[Domain, Domain], form: str, mirrored: bool, rows: Array) -> tuple[Side, Side]:
    if form == "uniform":
        pooled, other = domains[::-1] if mirrored else domains
        skewed = bool(pooled.is_skewed()[rows].any()) and not pooled.gaussian
        near = pooled.pooled_side(skewed, exact=bool(pooled.is_flat()[rows].all()))
        far = other.side(False, iterated=bool(other.is_skewed()[rows].any()))
        return (far, near) if mirrored else (near, far)
    skewed = form in PUBLISHED_SOLVERS or any(not d.gaussian or d.is_skewed()[rows].any() for d in domains)
    return domains[0].side(skewed), domains[1].side(skewed)


def _solver(form: str, gaussian: bool, rows: Array, time: Side, freq: Side) -> Solver:
    if form == "banded":
        return Banded(time, freq, rows, pinned(pick(time.site, rows), pick(freq.site, rows)).all(axis=0))
    return make_solver(
        "exact" if form == "dense" else form, time, freq, gabp.FINAL if gaussian else gabp.WITHIN_EP
    )


def _solve(time: Factor, freq: Factor, shape: Shape, solver: str, tuning: Tuning) -> list[_Run]:
    """Return the runs for all blocks. A later one replaces an earlier one on the rows that they share."""
    domains = lay_out(time, freq, shape)
    discrete = np.stack([discrete_share(factor, shape) for factor in (time, freq)])

    def runs_of(name: str, rows: Array) -> Iterator[_Run]:
        forms, mirrored = (part[rows] for part in choose(name, *domains, discrete))
        for form, mirror in sorted(set(zip(forms.tolist(), mirrored.tolist(), strict=True))):
            yield _Run(domains, form, mirror, tuning, rows[(forms == form) & (mirrored == mirror)])

    blocks = np.arange(discrete.shape[1])
    runs = list(runs_of(solver, blocks))
    spent = sum((run.outcome.rounds for run in runs if run.form == "uniform"), np.zeros_like(blocks))
    if solver == "auto" and len(slow := worth_gabp(*domains, spent)):
        for run in runs_of("gabp", slow):
            run.rows = np.flatnonzero(run.outcome.converged)
            run.outcome.rounds[:] += spent
            runs += [run] if len(run.rows) else []
    return runs


def infer(
    time: Factor,
    freq: Factor,
    solver: str = "auto",
    *,
    iterations: int | None = None,
    damping: float | None = None,
    tolerance: float | None = None,
    update: str | None = None,
) -> Posterior:
    """Return the marginals of x and of X = numpy.fft.fft(x), given a factor on each.

    Args:
        time: What is known of the samples. Leading axes are batch axes.
        freq: What is known of the bins.
        solver: "auto", "uniform", "gabp", "exact", or the paper's "flooding" or "layered".
        iterations: The most EP updates.
        damping: The share of the new site in an update, in (0, 1].
        tolerance: EP stops when its means agree to this, in mean square over the cavity's variance.
        update: "clipped", or "published" for the paper's site update with its 4 iterations and damping of
            0.5. The latter is the default for "flooding" and "layered".

    Warns:
        ConvergenceWarning: If `converged` is false for any block.
    """
    shape = common_shape(time, freq)
    check_solver(solver, shape[-1])
    tuning = Tuning(iterations, damping, tolerance, update)
    tuning.over(_CLIPPED)
    runs = []
    if all(shape):
        with np.errstate(all="ignore"):
            runs = _solve(time, freq, shape, solver, tuning)
    posterior = Posterior(shape, runs)
    failed = np.sum(~posterior.converged)
    if failed:
        message = f"solver {solver!r} did not converge on {failed} of {np.size(posterior.converged)} blocks"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return posterior
