# SPDX-License-Identifier: GPL-3.0-or-later
"""The Gaussian posterior of the path gains.

A channel is Σ gain[q, l] · basis_q(t) · delay_l: Q functions of time on each of G delays. The delays lie on a
circle, and the likelihood ties two gains only by the difference of their delays. That holds exactly for the
carriers of OFDM, and for a single carrier up to the ends of a block.
"""

from __future__ import annotations

from typing import NamedTuple

from ..kernels.messages import Array
from ..kernels.window import window_posterior


class NormalEquations(NamedTuple):
    """The likelihood exp(2 Re(shiftᴴ g) - gᴴ A g), with A[(q, l), (r, m)] = gram[q, r, l - m].

    `gram` is [B, Q, Q, G] and `shift` [B, Q, G], both complex128 and already divided by the noise variance.
    """

    gram: Array
    shift: Array


class PathGains(NamedTuple):
    """Means and variances [B, Q, G], and the covariance summed along its diagonals, laid out like `gram`."""

    mean: Array
    var: Array
    lags: Array


def solve_gains(equations: NormalEquations, power: Array) -> PathGains:
    """Return the posterior under independent zero-mean priors of `power` [B, Q, G].

    Gains of no power stay 0, and the cost is the cube of the number of the others. Each frame is solved by
    itself, so its result does not depend on the batch.
    """
    return PathGains(*window_posterior(equations.gram, equations.shift, power))
