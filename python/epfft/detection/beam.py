# SPDX-License-Identifier: GPL-3.0-or-later
"""Detection where the trellis is too large: a beam search behind an MMSE decision-feedback filter.

If the symbols were Gaussian, their errors from the LMMSE estimate would be an autoregressive process of the
channel's order. Its density, times each point's probability over its Gaussian prior, is the true posterior.
A path's score so far thus allows for all later samples, as well as a linear filter can, and few paths are
needed. Where the true one may have been dropped, the LMMSE equalizer's beliefs take over.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..core.solvers.coupling import groups, widened
from ..kernels.beam import beam_posteriors
from ..kernels.messages import Array, Message, energy, pick
from ..kernels.spectral import adjoint, transform
from ..kernels.trellis import log_sum
from .problem import Beliefs, Problem

MAX_POINTS = 256
"""The result holds a number for each point and symbol."""
_WIDTH, _WIDE = 32, 128
"""The states kept. The wide beam takes up to three times as long, and spares at most a quarter of the errors
once it has found the true path. It serves for finding that."""
_NEGLIGIBLE = 1e-7
"""A path this far behind the best is dropped even if there is room, which makes clean blocks cheap."""
_RECOVERY = 0.05
"""The chance in each step that a search which has lost the true path finds it again."""
_OFTEN_LOST, _UNDERSTATED = 0.1, 1.3
"""A search lost in this share of a block is tried again if the noise seems so much stronger than stated.
Less than that costs a path under 0.3 a step, and may be chance in a block of 100."""
_NOISE_STEPS = (1, 3, 9)
"""The factors on the noise that are tried in turn. A search bears an error of about 2 either way."""
_MAX_ORDER = 128
"""A longer channel gets the best filter of this order, which bounds the work."""
_SETTLING = 24
"""The symbols, beyond the filter's order, in which the search forgets the unknown ends of a segment."""
_UNSETTLED, _LONG_RUN_IN = 1e-3, 256
"""A search from unknown symbols that has this chance of being lost at first begins again, wide and so much
earlier. On a deep null, a wrong path may fit for some hundred symbols."""
_SEGMENT = 2048
_LEAST_VAR = 1e-3
"""Of the Gaussian prior, so that the scores of sure symbols stay within single precision."""
_LOADING = 1e-12
"""The depth to which the filter follows a null. Its Cholesky factor needs the remaining digits."""


class _Linear(NamedTuple):
    """The Gaussian prior's `mean` [B, n] and `var` [B, 1], and the `estimate` and its errors' `lags`."""

    mean: Array
    var: Array
    estimate: Array
    lags: Array


def search(problem: Problem, memory: int, guess: Array) -> Beliefs:
    """Return the symbols' posteriors, for a likelihood that ties symbols up to `memory` apart.

    If the noise is stronger than stated, even the true path seems lost. Such a block is searched again with
    more noise, up to what a rough `guess` of its symbols [B, n] leaves.
    """
    order = min(max(memory, 1), _MAX_ORDER)
    posterior, lost = _search(problem, order)
    excess = _noise_excess(problem, guess)
    for tried, most in pairwise(_NOISE_STEPS):
        if len(rows := np.flatnonzero((lost > _OFTEN_LOST) & (excess > _UNDERSTATED * tried))):
            some, factor = problem.of_rows(rows), np.minimum(excess[rows, None], most)
            shift, precision, _ = some.likelihood
            again, still = _search(
                some._replace(likelihood=Message(shift / factor, precision / factor)), order
            )
            better = still < lost[rows] / 2
            posterior[rows[better]], lost[rows[better]] = again[better], still[better]
    return problem.beliefs(posterior)


def _noise_excess(problem: Problem, symbols: Array) -> Array:
    """Return the power that the symbols leave unexplained in each block, over the stated noise."""
    shift, precision, _ = problem.likelihood
    residual = energy(shift - precision * transform(symbols))
    return np.mean(residual / (precision + np.finfo(precision.dtype).tiny), axis=1)


def _search(problem: Problem, order: int) -> tuple[Array, Array]:
    """Return the log probabilities [B, M, n], and the share of each block in which the search was lost."""
    batch, n, count = len(problem.likelihood.shift), problem.absent.shape[1], len(problem.symbols.points)
    posterior, lost = np.empty((batch, count, n), problem.likelihood.precision.dtype), np.zeros(batch)
    for rows in groups(batch, max(n * count, order**2)):
        some = problem.of_rows(np.arange(batch)[rows])
        linear = _lmmse(some)
        filters = _prediction_filters(linear.lags, order)
        for start in range(0, n, _SEGMENT):
            found, astray = _segment(some, linear, filters, start)
            posterior[rows, :, start : start + _SEGMENT] = found.transpose(0, 2, 1)
            lost[rows] += astray.sum(axis=1) / n
    return posterior, lost


def _segment(problem: Problem, linear: _Linear, filters: Array, start: int) -> tuple[Array, Array]:
    """Return the `_posteriors` of one segment, searched from early enough to have found the true path."""
    n, order = problem.absent.shape[1], filters.shape[1] - 1
    margin, count = order + _SETTLING, min(_SEGMENT, n - start)

    def after(run_in: int, width: int, rows: Array) -> tuple[Array, Array]:
        steps = np.arange(start - run_in, start + count + margin) % n
        return _posteriors(problem.of_rows(rows), pick(linear, rows), pick(filters, rows), steps, width)

    found, lost = after(margin, _WIDTH, np.arange(len(linear.estimate)))
    padded = problem.absent[:, np.arange(start - order, start) % n].all(axis=1)
    late = np.flatnonzero(~padded & (lost[:, : 2 * margin].max(axis=1) > _UNSETTLED))
    if len(late):
        extra = min(_LONG_RUN_IN, n)
        found[late], lost[late] = (part[:, extra:] for part in after(margin + extra, _WIDE, late))
    return found[:, margin:-margin], lost[:, margin:-margin]


def _lmmse(problem: Problem) -> _Linear:
    shift, precision, _ = widened(problem.likelihood)
    points, absent = problem.symbols.points, problem.absent
    chances, n = np.exp(problem.log_chances()), absent.shape[1]
    mean = chances @ points
    spread = np.sum(chances @ energy(points) - energy(mean), axis=1, keepdims=True)
    var = np.maximum(spread / np.maximum(np.sum(~absent, axis=1, keepdims=True), 1), _LEAST_VAR)
    error = 1 / (1 / var + n * precision)
    estimate = mean + adjoint(error * (shift - precision * transform(mean - absent * points[0])), mean)
    return _Linear(mean, var, estimate, adjoint(error + _LOADING * error.mean(1, keepdims=True), mean) / n)


def _prediction_filters(lags: Array, order: int) -> Array:
    """Return the prediction error filters of each order up to that, with outputs of unit variance."""
    apart = np.subtract.outer(np.arange(order + 1), np.arange(order + 1))
    whitening = np.linalg.inv(np.linalg.cholesky(lags[:, apart]))
    return np.tril(whitening[:, np.arange(order + 1)[:, None], apart])


def _posteriors(
    problem: Problem, linear: _Linear, filters: Array, steps: Array, width: int
) -> tuple[Array, Array]:
    """Return the log probabilities [B, steps, M] at consecutive steps, and the chance of being lost there."""
    real, order = problem.likelihood.precision.dtype, filters.shape[1] - 1
    kind, weight = np.result_type(real, np.complex64), problem.weight
    points, mean, estimate = (
        x.astype(kind) for x in (problem.symbols.points, linear.mean[:, steps], linear.estimate[:, steps])
    )
    gains = linear.var * filters[:, np.minimum(np.arange(len(steps)), order), 0].real ** 2
    scores = problem.log_chances(steps) + (weight * np.log(gains)).astype(real)[..., None]
    scores += energy(points - mean[..., None]) * (weight / linear.var).astype(real)[..., None]
    scores = np.broadcast_to(scores, (len(estimate), *scores.shape[1:]))
    found = beam_posteriors(
        scores, estimate, (filters * weight**0.5).astype(kind), points, width, _NEGLIGIBLE, _RECOVERY
    )
    found -= log_sum(found, 2)[..., None]
    sharpness = (weight / linear.lags[:, :1, None].real).astype(real)
    fallback = scores - energy(points - estimate[..., None]) * sharpness
    fallback += found[..., -1:] - log_sum(fallback, 2)[..., None]
    return np.logaddexp(found[..., :-1], fallback), np.exp(found[..., -1])
