# SPDX-License-Identifier: GPL-3.0-or-later
"""Soft demapping: a cavity against the points of a constellation.

`points` are [M], of the cavity's type, real or complex. `log_prior` is None or [B or 1, M, n].
"""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp

from .backend import kernel
from .messages import Array, Message, Moments, pick, store


def _metrics(cavity: Message, points: Array, log_prior: Array | None) -> Array:
    """Return the log probability of each point up to a constant, [B, M, n]."""
    x = points[:, None]
    metrics = 2 * (cavity.shift[:, None] * x.conj()).real - cavity.precision[:, None] * np.abs(x) ** 2
    if cavity.skew is not None:
        metrics = metrics - (cavity.skew[:, None] * x.conj() ** 2).real
    if not np.iscomplexobj(points):
        metrics = metrics / 2
    return metrics if log_prior is None else metrics + log_prior


def _moments(metrics: Array, points: Array, skewed: bool) -> Moments:
    weights = np.exp(metrics - metrics.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    mean = np.sum(weights * points[:, None], axis=1)
    offset = points[:, None] - mean[:, None]
    var = np.sum(weights * np.abs(offset) ** 2, axis=1)
    return Moments(mean, var, np.sum(weights * offset**2, axis=1) if skewed else None)


def bit_llrs(metrics: Array) -> Array:
    """Turn the points' log probabilities [B, M, n] into the LLRs of their index bits, [B, n, bits]."""
    count = metrics.shape[1]
    ones = (np.arange(count) & (1 << np.arange((count - 1).bit_length())[::-1, None])) != 0
    llrs = [logsumexp(metrics[:, one], axis=1) - logsumexp(metrics[:, ~one], axis=1) for one in ones]
    return np.stack(llrs, axis=-1).astype(metrics.dtype)


@kernel
def point_moments(cavity: Message, points: Array, log_prior: Array | None, out: Moments, rows: Array) -> None:
    """Write the posterior moments of the symbols."""
    metrics = _metrics(pick(cavity, rows), points, pick(log_prior, rows))
    store(out, rows, _moments(metrics, points, out.pseudo is not None))


@kernel
def axis_moments(cavity: Message, levels: Array, out: Moments, rows: Array) -> None:
    """Do the same for a circular cavity, and equally likely points with the real `levels` on each axis."""
    shift, precision, _ = pick(cavity, rows)

    def along(axis_shift: Array, axis_precision: Array) -> Moments:
        return _moments(_metrics(Message(axis_shift, axis_precision), levels, None), levels, False)

    if np.iscomplexobj(shift):
        re, im = along(2 * shift.real, 2 * precision), along(2 * shift.imag, 2 * precision)
        store(out, rows, (re.mean + 1j * im.mean, re.var + im.var, None))
    else:
        store(out, rows, along(shift, precision))


@kernel
def point_decisions(cavity: Message, points: Array, log_prior: Array | None) -> Array:
    """Return the index of the most probable point, int32 [B, n]."""
    return np.argmax(_metrics(cavity, points, log_prior), axis=1).astype(np.int32)


@kernel
def point_llrs(cavity: Message, points: Array, log_prior: Array | None) -> Array:
    """Return the posterior log P(1) / P(0) of the index bits, most significant first, [B, n, bits]."""
    return bit_llrs(_metrics(cavity, points, log_prior))
