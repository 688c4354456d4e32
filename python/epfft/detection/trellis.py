# SPDX-License-Identifier: GPL-3.0-or-later
"""Optimal detection on short channels: BCJR on the matched filter's output (Ungerboeck's model)."""

from __future__ import annotations

import numpy as np

from ..core.solvers.coupling import lags
from ..kernels.messages import Array, pick
from ..kernels.spectral import adjoint, transform
from ..kernels.trellis import trellis_posteriors
from .problem import Beliefs, Problem

_RUN_IN = 64
"""The symbols before and after a segment in which the trellis forgets its unknown ends."""
_SEGMENT = 2048


def suits(memory: Array, count: int, n: int, branches: int) -> Array:
    """Return whether the trellis for `count` points and this channel memory has at most so many branches."""
    return (memory >= 1) & (2 * memory < n) & ((memory + 1) * np.log2(count) <= np.log2(branches))


def search(problem: Problem, memory: int) -> Beliefs:
    """Return the symbols' posteriors."""
    likelihood, symbols, absent, _, gapped = problem
    points, real = symbols.points, likelihood.precision.dtype
    batch, n = len(likelihood.shift), absent.shape[1]
    like = np.empty(n, points.dtype)
    weight = 2 if np.iscomplexobj(points) else 1

    # An absent symbol passes for point 0, whose response is added to what was received.
    matched = adjoint(likelihood.shift + likelihood.precision * transform(absent * points[0]), like)
    coupling = lags(likelihood.precision, like)
    scores = weight * (
        (matched[..., None] * points.conj()).real - coupling[:, :1, None].real * np.abs(points) ** 2 / 2
    )
    scores += problem.log_chances()

    earlier = points[np.indices((len(points),) * memory).reshape(memory, -1)]
    echo = coupling[:, None, memory:0:-1] @ earlier
    branches = -weight * (points.conj()[:, None] * echo).real
    branches = branches.reshape(len(coupling), len(points), len(points), -1).astype(real)

    # Within a long run of absent symbols the state is known, and the search need go no further.
    present = np.flatnonzero(~absent.all(axis=0)) if gapped else np.arange(n)
    first, end, run_in = present.min(initial=n), present.max(initial=-1) + 1, memory if gapped else _RUN_IN
    posterior = np.zeros((batch, len(points), n), real)
    for segment in range(first - first % _SEGMENT, end, _SEGMENT):
        start, stop = max(segment, first), min(segment + _SEGMENT, end)
        steps = np.arange(max(start - _RUN_IN, first - run_in), min(stop + _RUN_IN, end + run_in))
        window = np.take(scores, steps % n, axis=1).astype(real)
        for row in range(0, batch, 16):
            rows = slice(row, row + 16)
            found = trellis_posteriors(window[rows], pick(branches, rows))
            posterior[rows, :, start:stop] = found[:, start - steps[0] : stop - steps[0]].transpose(0, 2, 1)
    return problem.beliefs(posterior)
