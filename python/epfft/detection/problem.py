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
    """

    likelihood: Message
    symbols: Constellation
    absent: Array
    log_prior: Array | None

    def of_rows(self, rows: Array) -> Problem:
        """Return some of the blocks."""
        return Problem(
            pick(self.likelihood, rows), self.symbols, pick(self.absent, rows), pick(self.log_prior, rows)
        )


class Beliefs(NamedTuple):
    """Each symbol's posterior is its `cavity` times exp(`log_prior`), and has these `moments`."""

    cavity: Message
    log_prior: Array | None
    moments: Moments
    outcome: Outcome

    def of_rows(self, rows: Array) -> Beliefs:
        """Return some of the blocks."""
        return Beliefs(*(pick(part, rows) for part in self))
