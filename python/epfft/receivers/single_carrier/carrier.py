# SPDX-License-Identifier: GPL-3.0-or-later
"""Follows the carrier's phase: a frequency offset, and a random walk whose strength is learned."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...kernels.messages import Array, Message
from .linear import Linear
from .link import Link

WALKS = np.array([0, 1e-7, 1e-6, 4e-6, 1.6e-5, 6e-5, 2.5e-4, 1e-3])
"""The strengths of phase noise that are tried, in rad² a symbol."""

CHUNK = 8
"""Symbol periods that are summed up together."""

_KNOTS = 20


def turn(phase: Array) -> Array:
    """Return exp(j phase) as a column. Single precision makes it several times faster."""
    phase = phase.astype(np.float32)
    out = np.empty((len(phase), 1), np.complex64)
    out.real[:, 0], out.imag[:, 0] = np.cos(phase), np.sin(phase)
    return out


@dataclass(frozen=True)
class Carrier:
    """The phase along a window: frequency * t, plus a line through the points (times, phases).

    Args:
        frequency: In radians a symbol.
        variance: Of the frequency.
        scores: The log probability of each of WALKS.
        trained: The first symbols, whose slope of phase is in the frequency already.
    """

    frequency: float
    variance: float
    times: Array = field(default_factory=lambda: np.zeros(1))
    phases: Array = field(default_factory=lambda: np.zeros(1))
    scores: Array = field(default_factory=lambda: -0.7 * np.arange(len(WALKS)))
    trained: int = 0

    @cached_property
    def walk(self) -> float:
        """The expected strength of the phase noise."""
        return float(_weights(self.scores) @ WALKS)

    def at(self, times: Array | float) -> Array:
        """Return the phase at these times, in symbols."""
        return self.frequency * times + np.interp(times, self.times, self.phases)

    def undone(self, samples: Array) -> Array:
        """Return samples [n, sps] turned back by the phase. Within a chunk only the frequency counts."""
        within = np.arange(CHUNK) - (CHUNK - 1) / 2
        phasors = (
            turn(-self.at(np.arange(0, len(samples), CHUNK) - within[0])) * turn(-self.frequency * within).T
        )
        return samples * phasors.reshape(-1, 1)[: len(samples)]

    def reach(self, slack: float) -> float:
        """Return how many symbols ahead the phase can be foretold to within `slack` radians."""
        walk = self.walk
        return float(2 * slack**2 / (walk + np.sqrt(walk**2 + 4 * self.variance * slack**2) + 1e-30))

    def later(self, count: int) -> Carrier:
        """Return the forecast for a window that begins `count` symbols on."""
        phase = self.at(np.array([count])) % (2 * np.pi)
        scores = 0.8 * np.maximum(self.scores - self.scores.max(), -30)
        return Carrier(self.frequency, min(2 * self.variance, 1e-2), np.zeros(1), phase, scores)

    def refined(self, times: Array, used: Array, slopes: Array, information: Array) -> Carrier:
        """Combine this forecast with what evenly spaced observations tell of the phase.

        Args:
            times: When they were made, in symbols.
            used: The phases that their samples were turned back by.
            slopes: The derivative there of each one's log likelihood.
            information: Its expected curvature.
        """
        count, lump = len(times), int(np.searchsorted(times, self.trained - 0.5))
        knots = min(_KNOTS, count - lump, int(times[-1] - times[min(lump, count - 1)]) // CHUNK + 1)
        edges = lump + np.arange(knots) * (count - lump) // max(knots, 1)
        edges = np.append(0, edges) if lump else edges
        sums = np.add.reduceat(np.array([np.ones(count), times, used, slopes, information]), edges, axis=1)
        times, used = sums[1:3] / sums[0]
        noise = 1 / (sums[4] + 1e-3) + 1e-8
        seen = used + np.clip(sums[3] * noise, -1, 1) - self.at(times)

        # A Gaussian process for each strength of the walk.
        shared = (
            0.01 + self.variance * self.trained**2 + self.variance * np.outer(times, times) + np.diag(noise)
        )
        covs = shared + WALKS[:, None, None] * np.minimum.outer(times, times)
        pulls, alongs = np.linalg.solve(covs, np.column_stack([seen, times])[None]).transpose(2, 0, 1)
        scores = self.scores - (pulls @ seen + np.linalg.slogdet(covs)[1]) / 2
        weights = _weights(scores)
        shifts = self.variance * (pulls @ times)
        shift = float(weights @ shifts)
        variances = (
            self.variance * np.maximum(1 - self.variance * (alongs @ times), 1e-9) + (shifts - shift) ** 2
        )
        phases = self.phases[0] + seen - noise * (weights @ pulls) - shift * times
        return Carrier(self.frequency + shift, float(weights @ variances), times, phases, scores)


def _weights(scores: Array) -> Array:
    weights = np.exp(scores - scores.max())
    return weights / weights.sum()


def scout(
    link: Link, forecast: Carrier, carrier: Carrier, done: int, estimate: Linear, known: Array
) -> tuple[Carrier, int]:
    """Follow the carrier beyond `done` symbols on a linear equalizer's output, for as long as that is safe.

    Decisions made at a wrong phase hide much of its error. A linear estimate just turns with it.

    Args:
        estimate: From samples turned back by `carrier`; 0 where there is none.
        known: The symbols that are known, and NaN elsewhere.

    Returns:
        The carrier, and the number of symbols that it holds for.
    """
    symbols, var = estimate
    times, given, least = np.arange(len(symbols)), ~np.isnan(known), done + max(done, link.shortest) / 2
    symbols = symbols * turn(carrier.at(times))[:, 0]
    while True:
        step = max(min(carrier.reach(link.phase_slack), done / 3), done / 16, 12)
        done = min(done + int(step), len(symbols))
        for _ in range(3):
            used = carrier.at(times[:done])
            turned = symbols[:done] * turn(-used)[:, 0]
            cavity = Message((turned / var).astype(np.complex64)[None], np.full((1, 1), 1 / var, np.float32))
            mean, doubt, _ = link.constellation.moments(cavity)
            soft = np.where(given[:done], known[:done], mean[0])
            slopes = 2 / var * (turned * soft.conj()).imag
            blind = ~given[:done] & (turned != 0)
            complete = 2 / var * np.abs(soft) ** 2 * (turned != 0)
            curvature = 2 / var * ((turned * soft.conj()).real - np.abs(turned) ** 2 * doubt[0] / var)
            # Both measure the information. The larger one is the safer to divide by.
            measures = [part @ blind / max(blind.sum(), 1) for part in (slopes**2, curvature, complete)]
            each = min(max(measures[:2]), measures[2])
            carrier = forecast.refined(times[:done], used, slopes, np.where(blind, each, complete))
            if abs(carrier.at(done - 1) - used[-1]) < link.phase_slack:
                break
        if done == len(symbols) or (done > least and each * done * link.phase_slack**2 < 4):
            return carrier, done
