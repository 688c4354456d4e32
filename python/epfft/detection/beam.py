# SPDX-License-Identifier: GPL-3.0-or-later
"""Detection where the trellis is too large: a beam search behind an MMSE decision-feedback filter.

If the symbols were Gaussian, their errors from the LMMSE estimate would be an autoregressive process of the
channel's order. Its density, times each point's probability over its Gaussian prior, is the true posterior.
A path's score so far thus allows for all later samples, as well as a linear filter can, and few paths are
needed. Where the true one may have been dropped, the LMMSE equalizer's beliefs take over.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.solvers.coupling import groups, widened
from ..kernels.beam import beam_posteriors
from ..kernels.messages import Array, energy
from ..kernels.spectral import adjoint, transform
from ..kernels.trellis import log_sum
from .problem import Beliefs, Problem

MAX_POINTS = 256
"""The result holds a number for each point and symbol."""
_WIDTH = 32
"""Four times as many states take three times as long, and spare a tenth to a quarter of the errors."""
_NEGLIGIBLE = 1e-7
"""A path this far behind the best is dropped even if there is room, which makes clean blocks cheap."""
_RECOVERY = 0.05
"""The chance in each step that a search which has lost the true path finds it again."""
_MAX_ORDER = 128
_SETTLING = 24
"""The symbols, beyond the filter's order, in which the search forgets the unknown ends of a segment."""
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


def search(problem: Problem, memory: int) -> Beliefs:
    """Return the symbols' posteriors, for a likelihood that ties symbols up to `memory` apart."""
    batch, n, count = len(problem.likelihood.shift), problem.absent.shape[1], len(problem.symbols.points)
    posterior = np.empty((batch, count, n), problem.likelihood.precision.dtype)
    order = min(max(memory, 1), _MAX_ORDER)
    run_in = order + _SETTLING
    for rows in groups(batch, n * count):
        some = problem.of_rows(np.arange(batch)[rows])
        linear = _lmmse(some)
        filters = _prediction_filters(linear.lags, order)
        for start in range(0, n, _SEGMENT):
            steps = np.arange(start - run_in, min(start + _SEGMENT, n) + run_in) % n
            found = _posteriors(some, linear, filters, steps)
            posterior[rows, :, start : start + _SEGMENT] = found[:, run_in:-run_in].transpose(0, 2, 1)
    return problem.beliefs(posterior)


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


def _posteriors(problem: Problem, linear: _Linear, filters: Array, steps: Array) -> Array:
    """Return the log probabilities [B, steps, M] of the symbols at consecutive steps."""
    real, order = problem.likelihood.precision.dtype, filters.shape[1] - 1
    kind = np.result_type(real, np.complex64)
    weight = 1.0 if np.iscomplexobj(problem.symbols.points) else 0.5  # Of a Gaussian's exponent.
    points, mean, estimate = (
        x.astype(kind) for x in (problem.symbols.points, linear.mean[:, steps], linear.estimate[:, steps])
    )
    gains = linear.var * filters[:, np.minimum(np.arange(len(steps)), order), 0].real ** 2
    scores = problem.log_chances(steps) + (weight * np.log(gains)).astype(real)[..., None]
    scores += energy(points - mean[..., None]) * (weight / linear.var).astype(real)[..., None]
    scores = np.broadcast_to(scores, (len(estimate), *scores.shape[1:]))
    found = beam_posteriors(
        scores, estimate, (filters * weight**0.5).astype(kind), points, _WIDTH, _NEGLIGIBLE, _RECOVERY
    )
    sharpness = (weight / linear.lags[:, :1, None].real).astype(real)
    fallback = scores - energy(points - estimate[..., None]) * sharpness
    fallback += found[..., -1:] - log_sum(fallback, 2)[..., None]
    return np.logaddexp(found[..., :-1], fallback)
