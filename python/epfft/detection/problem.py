# SPDX-License-Identifier: GPL-3.0-or-later
"""Blocks of symbols under a frequency-domain likelihood, as the detectors take and leave them."""

from __future__ import annotations

from typing import NamedTuple

from ..core.ep import Outcome
from ..kernels.messages import Array, Message, Moments, pick
from ..model.constellation import Constellation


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

    def of_rows(self, rows: Array) -> Problem:
        """Return some of the blocks."""
        likelihood, absent, log_prior = (
            pick(x, rows) for x in (self.likelihood, self.absent, self.log_prior)
        )
        return self._replace(likelihood=likelihood, absent=absent, log_prior=log_prior)


class Beliefs(NamedTuple):
    """Each symbol's posterior is its `cavity` times exp(`log_prior`), and has these `moments`."""

    cavity: Message
    log_prior: Array | None
    moments: Moments
    outcome: Outcome

    def of_rows(self, rows: Array) -> Beliefs:
        """Return some of the blocks."""
        return Beliefs(*(pick(part, rows) for part in self))
