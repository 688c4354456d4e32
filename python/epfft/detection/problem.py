# SPDX-License-Identifier: GPL-3.0-or-later
"""Blocks of symbols under a frequency-domain likelihood, as the detectors take and leave them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.ep import Outcome
from ..kernels.messages import Array, Message, Moments, energy, pick
from ..kernels.spectral import all_bins, transform
from ..kernels.trellis import log_sum
from ..model.constellation import Constellation

_NEVER = -1e30
"""A finite stand-in for the logarithm of 0."""


class Problem(NamedTuple):
    """A batch of blocks of n symbols.

    Args:
        likelihood: On the symbols' spectrum. For real points it is folded to the half spectrum.
        symbols: The constellation, with unit energy.
        absent: [B or 1, n], true where the symbol is 0 rather than a point.
        log_prior: None, or [B, M, n].
        gapped: Whether the absent symbols come in long runs, of which one ends the block. They then do not
            ease the interference among the others.
    """

    likelihood: Message
    symbols: Constellation
    absent: Array
    log_prior: Array | None
    gapped: bool = False

    @property
    def weight(self) -> float:
        """Of a Gaussian's exponent: 1 for complex points, and half that for real ones."""
        return 1.0 if np.iscomplexobj(self.symbols.points) else 0.5

    def of_rows(self, rows: Array) -> Problem:
        """Return some of the blocks."""
        likelihood, absent, log_prior = (
            pick(x, rows) for x in (self.likelihood, self.absent, self.log_prior)
        )
        return self._replace(likelihood=likelihood, absent=absent, log_prior=log_prior)

    def log_chances(self, steps: Array | slice = np.s_[:]) -> Array:
        """Return each point's log probability, [B or 1, steps, M]. An absent symbol passes for point 0."""
        count, real = len(self.symbols.points), self.likelihood.precision.dtype
        given = np.full(count, -np.log(count), real)
        if self.log_prior is not None:
            given = self.log_prior[:, :, steps].transpose(0, 2, 1)
            given = given - log_sum(given, 2)[..., None]
        return np.where(
            self.absent[:, steps, None], np.where(np.arange(count), _NEVER, 0).astype(real), given
        )

    def log_posterior(self, beliefs: Beliefs) -> Array:
        """Return the log probability of each block's hard decisions as a whole, up to a constant."""
        (shift, precision, _), points, n = self.likelihood, self.symbols.points, self.absent.shape[1]
        decided = np.where(self.absent, 0, self.symbols.decide(beliefs.cavity, beliefs.log_prior))
        spectrum = transform(points[decided] * ~self.absent)
        fit = all_bins(2 * (shift.conj() * spectrum).real - precision * energy(spectrum), n).sum(axis=1)
        prior = np.take_along_axis(self.log_chances(), decided[..., None], axis=2).sum(axis=(1, 2))
        return self.weight * fit + prior

    def beliefs(self, posterior: Array) -> Beliefs:
        """Return the result of a search that found the points' log probabilities, [B, M, n]."""
        batch, _, n = posterior.shape
        kind = self.likelihood.shift.dtype if np.iscomplexobj(self.symbols.points) else posterior.dtype
        nothing = Message(np.zeros((batch, n), kind), np.zeros((batch, 1), posterior.dtype))
        moments = self.symbols.moments(nothing, posterior)
        for part in (moments.mean, moments.var):
            part[np.broadcast_to(self.absent, (batch, n))] = 0
        done = np.ones(batch, bool)
        return Beliefs(nothing, posterior, moments, Outcome(done, done, np.ones(batch, np.int64)))


class Beliefs(NamedTuple):
    """Each symbol's posterior is its `cavity` times exp(`log_prior`), and has these `moments`."""

    cavity: Message
    log_prior: Array | None
    moments: Moments
    outcome: Outcome

    def of_rows(self, rows: Array) -> Beliefs:
        """Return some of the blocks."""
        return Beliefs(*(pick(part, rows) for part in self))
