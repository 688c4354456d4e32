# SPDX-License-Identifier: GPL-3.0-or-later
"""Covariances by belief propagation on the butterfly graph, and means by conjugate gradients.

This is the fixed point of the published method, whose means can diverge where its covariances do not.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels.butterflies import butterfly_sweep, from_planes, to_planes
from ...kernels.messages import (
    Array,
    Message,
    Moments,
    cavity_of,
    each,
    invert,
    pick,
    store,
    to_message,
    to_moments,
)
from ...kernels.spectral import conjugate_gradients, transform
from ..ep import Side
from ..memory import blank
from .graph import off_edges, onto_edges, twiddles


class Effort(NamedTuple):
    """How far one solve goes.

    Args:
        sweeps: The most sweeps over the graph.
        variance_change: Sweeps stop when no time variance changes by more than this share. None runs all.
        steps: The most conjugate-gradient steps in a pass.
        mean_error: They stop at about this squared error, in posterior standard deviations.
        passes: How often they start from the true residual, as stiff sites leave rounding errors.
        stiffness: They take a frequency site as at most so many times as precise as its cavity, if that is
            wanted. None takes it as it is.
    """

    sweeps: int
    variance_change: float | None
    steps: int
    mean_error: float
    passes: int = 1
    stiffness: float | None = None


FINAL = Effort(sweeps=500, variance_change=1e-6, steps=20000, mean_error=1e-14, passes=3)
"""For a solve that is the answer."""
WITHIN_EP = Effort(sweeps=50, variance_change=1e-2, steps=2000, mean_error=1e-8, stiffness=1e5)
"""For a solve whose sites will move again. The preconditioner does not see frequency sites, so a known bin
among unknown ones would leave conjugate gradients no digits. Softened, it yields by a share of 1e-5."""


class GaBP:
    """Keeps its messages and means from solve to solve. The length must be a power of two.

    The time sites must have skews if the frequency sites do.
    """

    def __init__(self, time: Side, freq: Side, effort: Effort) -> None:
        shift, precision, skew = time.site
        batch, self._n = shift.shape
        self._effort = effort
        self._planes = 1 if skew is None else 3
        self._edges = blank((batch, self._n.bit_length(), self._planes, self._n), precision.dtype)
        self._freq = blank((len(freq.site.precision), self._planes, self._n), precision.dtype)
        self._belief = each(Moments(*time.site), lambda x: blank(x.shape, x.dtype))
        self._belief.mean[:] = 0
        self._pull = blank(shift.shape, shift.dtype)
        self._fresh = True
        self.sweeps = np.zeros(batch)

    def solve(self, time: Side, freq: Side, rows: Array) -> Array:
        """Fill the cavities. The first call must name all the rows that later ones do."""
        moved = self._fresh or freq.tilt is not None
        if moved:
            spread = invert(pick(freq.site.precision, rows), pick(freq.site.skew, rows))
            planes = to_planes(Moments(freq.site.shift, *spread), self._planes)
            self._freq[rows if len(self._freq) > 1 else slice(None)] = onto_edges(planes / self._n, self._n)
        solved, effort = self._sweep(time, rows), self._effort
        far, arriving = freq.site, self._to_frequency(rows) if freq.wanted else None
        if arriving is not None and effort.stiffness is not None:
            far, moved = _softened(far, 1 / (effort.stiffness * arriving.precision), rows), True
        system = time.site, far, self._belief, time.cavity, self._pull
        for pass_ in range(effort.passes):
            steps = conjugate_gradients(*system, moved or pass_ > 0, effort.mean_error, effort.steps, rows)

        if time.tilt is None:
            # Stiff frequency sites leave rounding errors in the kernel's cavity, but not in its mean.
            _, precision, skew = pick(time.cavity, rows)
            store(
                time.cavity, rows, cavity_of(self._belief.mean[rows], precision, skew, pick(time.site, rows))
            )
        if arriving is not None:
            spectrum = transform(self._belief.mean[rows])
            store(freq.cavity, rows, cavity_of(spectrum, arriving.precision, arriving.skew, pick(far, rows)))
        return solved & (steps < effort.steps)

    def _to_frequency(self, rows: Array) -> Message:
        """Return the precisions that the graph sends to the bins, with shifts of 0."""
        _, var, pseudo = from_planes(self._edges[rows, -1])
        return off_edges(Message(np.zeros_like(var), *invert(var, pseudo)))

    def _sweep(self, time: Side, rows: Array) -> Array:
        """Sweep until the variances settle, and return which rows did."""
        factors, tolerance = twiddles(self._n, self._edges.dtype), self._effort.variance_change
        going, before = rows, np.zeros((len(rows), 1))
        for _ in range(self._effort.sweeps):
            butterfly_sweep(
                self._edges, time.site, self._freq, factors, self._fresh, time.cavity, self._belief, going
            )
            self._fresh = False
            self.sweeps[going] += 1
            if tolerance is not None:
                var = self._belief.var[going]
                moving = ~(np.abs(before / var - 1).max(axis=1) <= tolerance)
                going, before = going[moving], var[moving]
                if not len(going):
                    break
        return np.ones(len(rows), bool) if tolerance is None else ~np.isin(rows, going)


def _softened(site: Message, extra: Array, rows: Array) -> Message:
    """Return new sites, of which those rows have the same means, and variances larger by `extra`."""
    out, (mean, var, pseudo) = each(site, np.empty_like), to_moments(pick(site, rows))
    store(out, rows, to_message(Moments(mean, var + extra, pseudo)))
    return out
