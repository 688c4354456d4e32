# SPDX-License-Identifier: GPL-3.0-or-later
"""The expectation propagation loop.

Each factor is stood in for by a Gaussian *site*. A round asks the solver what all other sites say about
each variable (its *cavity*), takes the moments of the true factor times that cavity, and moves the site
so that site times cavity has those moments.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from ..kernels.messages import Array, Message, Moments, each
from ..kernels.sites import update_sites
from .memory import blank

Tilt = Callable[[Message, Moments, Array], None]
"""tilt(cavity, out, rows): write the moments of factor times cavity for those batch rows."""

CLIP_SHARE = 0.1
"""The least precision of a site, as a share of its factor's own."""
START_SKEW = 1 - 1e-4
"""The share of its factor's pseudo-variance that a site starts with, so that a real one is not singular."""
_CAUTION_GROWTH = 1.2


class ConvergenceWarning(RuntimeWarning):
    """A result was returned with `converged` false."""


@dataclass
class Side:
    """One domain of the problem. The cavity has the layout of the site, with a row for each block.

    Args:
        site: The starting sites. The loop overwrites them if there is a `tilt`.
        tilt: The factor's moment matching, or None if the site is the factor itself.
        floor: The least precision of a site, broadcast against `site.precision`. Needed with `tilt`.
        wanted: False lets a solver skip this side's cavities.
        gather: Fills the cavity of some rows just before their tilt, so that the sides move in turn. Along a
            chain that takes half the rounds.
    """

    site: Message
    tilt: Tilt | None = None
    floor: Array | None = None
    wanted: bool = True
    gather: Callable[[Array], None] | None = None
    cavity: Message = field(init=False)
    moments: Moments = field(init=False)

    def __post_init__(self) -> None:
        shift, precision, skew = self.site = each(self.site, np.ascontiguousarray)
        layout = (len(shift), precision.shape[1])
        self.cavity = Message(
            blank(shift.shape, shift.dtype),
            blank(layout, precision.dtype),
            None if skew is None else np.empty(layout, skew.dtype),
        )
        self.moments = Moments(
            blank(shift.shape, shift.dtype),
            blank(shift.shape, precision.dtype),
            None if skew is None else np.empty(shift.shape, skew.dtype),
        )


class Solver(Protocol):
    """Gaussian inference across the transform. It may keep state from round to round."""

    def solve(self, time: Side, freq: Side, rows: Array) -> Array | bool:
        """Fill the wanted cavities from the sites for these batch rows. Return which of them converged."""


@dataclass(frozen=True)
class Schedule:
    """How sites are updated.

    Args:
        iterations: The most site updates. The solver runs once more than that.
        damping: The share of the new site in an update, in (0, 1].
        tolerance: A block stops when its Gaussian and matched means differ by less than this, in mean
            square over the cavity's variance. None runs every update and asks nothing of the result.
        update: "clipped" raises a site's precision to the floor; "published" rejects one not above 0.
        stiffness: The most that a site's precision may exceed its cavity's by, as a factor.
        caution: The same for the first update, if that is less. It grows by a fifth in each round. A low
            value keeps early wrong decisions from locking in.
        resumable: Whether the last round moves the sites as well, for another run to go on from.
    """

    iterations: int = 20
    damping: float = 0.9
    tolerance: float | None = 1e-3
    update: str = "clipped"
    stiffness: float = 1e5
    caution: float = math.inf
    resumable: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.iterations, numbers.Integral) or self.iterations < 0:
            raise ValueError(f"iterations must be a whole number, 0 or more, not {self.iterations!r}")
        if not isinstance(self.damping, numbers.Real) or not 0 < self.damping <= 1:
            raise ValueError(f"damping must be above 0 and at most 1, not {self.damping!r}")
        if self.tolerance is not None and not (
            isinstance(self.tolerance, numbers.Real) and 0 <= self.tolerance < math.inf
        ):
            raise ValueError(f"tolerance must be finite and not negative, not {self.tolerance!r}")
        if self.update not in ("clipped", "published"):
            raise ValueError(f"update must be 'clipped' or 'published', not {self.update!r}")


PUBLISHED = Schedule(iterations=4, damping=0.5, tolerance=None, update="published")


class Tuning(NamedTuple):
    """A user's departures from a solver's own schedule. None keeps the default."""

    iterations: int | None = None
    damping: float | None = None
    tolerance: float | None = None
    update: str | None = None

    def over(self, default: Schedule) -> Schedule:
        """Return the schedule to run. Asking for the published update brings the paper's other settings."""
        given = {name: value for name, value in self._asdict().items() if value is not None}
        if self.update not in (None, default.update):
            default = PUBLISHED if self.update == "published" else Schedule()
        return replace(default, **given) if given else default


class Outcome(NamedTuple):
    """For each block: whether the last solve converged, whether EP did as well, and the solves it took."""

    solved: Array
    converged: Array
    rounds: Array

    @classmethod
    def pending(cls, batch: int) -> Outcome:
        """Return the outcome of a batch that has not run yet."""
        return cls(np.zeros(batch, bool), np.zeros(batch, bool), np.zeros(batch, np.int64))


def propagate(
    time: Side, freq: Side, solver: Solver, schedule: Schedule, rows: Array | None = None
) -> Outcome:
    """Run `run_ep` on the two sides of one transform."""
    return run_ep([time, freq], partial(solver.solve, time, freq), schedule, rows)


def run_ep(
    sides: Sequence[Side],
    solve: Callable[[Array], Array | bool] | None,
    schedule: Schedule,
    rows: Array | None = None,
) -> Outcome:
    """Run EP on the given batch rows (all by default), each until it settles.

    `solve(rows)` fills the sides' cavities from their sites, and returns where that converged. Sides that
    `gather` their own need none.

    Each side with a tilt is left with its last cavity and the moments matched to it. Its site is the one
    that this cavity came from if `schedule.iterations` ran out, and one update further otherwise.
    """
    batch = len(sides[0].cavity.shift)
    rows = np.arange(batch) if rows is None else rows
    outcome = Outcome.pending(batch)
    reject = schedule.update == "published"
    for round_ in range(schedule.iterations + 1):
        outcome.solved[rows] = solve is None or solve(rows)
        outcome.rounds[rows] = round_ + 1
        damping = schedule.damping if round_ < schedule.iterations or schedule.resumable else 0.0
        stiffness = min(schedule.stiffness, schedule.caution * _CAUTION_GROWTH ** min(round_, 100))
        mismatch = np.zeros(len(rows))
        for side in sides:
            if side.gather is not None:
                side.gather(rows)
            if side.tilt is not None:
                side.tilt(side.cavity, side.moments, rows)
                mismatch += update_sites(
                    side.site, side.cavity, side.moments, side.floor, damping, stiffness, reject, rows
                )
        if all(side.tilt is None for side in sides):
            outcome.converged[rows] = True
            break
        if schedule.tolerance is None:
            outcome.converged[rows] = np.isfinite(mismatch)
            continue
        outcome.converged[rows] = (mismatch <= schedule.tolerance) & outcome.solved[rows]
        rows = rows[~outcome.converged[rows] & np.isfinite(mismatch)]
        if not len(rows):
            break
    outcome.converged[~outcome.solved] = False
    return outcome
