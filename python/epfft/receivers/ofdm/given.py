# SPDX-License-Identifier: GPL-3.0-or-later
"""Taps with a prior that the user gives, by any solver of the core. They are constant over a span."""

from __future__ import annotations

import numpy as np
from scipy import fft

from ...core.ep import Schedule, Side, propagate
from ...core.problem import Domain
from ...core.solvers import make_solver
from ...estimation.profile import Profile
from ...kernels.messages import Array, Message, Moments, product, to_moments
from .prior import TapPrior
from .taps import Sites, Taps

SCHEDULE = Schedule(iterations=60, damping=0.9, tolerance=1e-3, stiffness=1e8)
UNSEEN = 1e-8
"""The precision of a carrier that nothing is known of, as a share of the prior's."""


def tap_side(prior: Domain, solver: str) -> Side:
    """Return the time side of the EP loop, in the form that the solver takes."""
    if solver == "uniform":
        return prior.pooled_side(False, exact=prior.gaussian and bool(prior.is_flat().all()))
    return prior.side(False)


def tap_moments(side: Side) -> Moments:
    """Return the posterior of that side."""
    return to_moments(product(side.site, side.cavity)) if side.tilt is None else side.moments


class GivenTaps:
    """A `TapModel` for frames of all N carriers. `places` has the row of the prior for each frame."""

    def __init__(self, prior: TapPrior, places: Array, solver: str) -> None:
        self._prior, self._places, self._solver = prior, places, solver

    def solve(self, sites: Sites, profile: Profile | None) -> tuple[Taps, None]:
        """Sum the sites of each carrier, and run EP between these and the prior."""
        prior = self._prior.domain(self._places[sites.rows])
        shift, precision = (fft.ifftshift(part[:, 0], axes=-1) for part in sites.projected(1))
        time = tap_side(prior, self._solver)
        freq = Side(Message(shift, precision + UNSEEN / prior.own.var.sum(axis=1, keepdims=True)))
        outcome = propagate(time, freq, make_solver(self._solver, time, freq), SCHEDULE)
        mean, var = (np.broadcast_to(part, shift.shape)[:, None].copy() for part in tap_moments(time)[:2])
        carrier_var = 1 / (freq.site.precision + freq.cavity.precision)[:, None]
        response, response_var = (fft.fftshift(part, axes=-1) for part in (fft.fft(mean), carrier_var))
        residual, precision = mean[..., :0], var[:, 0, :0]
        return Taps(
            response,
            response_var,
            mean,
            var,
            var.copy(),
            outcome.solved,
            residual,
            precision,
            precision[:, None],
        ), None

    def tap_var(self, sites: Sites, taps: Taps) -> Array:
        """Return the variances of the N taps."""
        return taps.gain_var[:, 0]
