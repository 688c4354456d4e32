# SPDX-License-Identifier: GPL-3.0-or-later
"""Moment matching for Gaussian mixtures."""

from __future__ import annotations

from typing import Any

import numpy as np

from .backend import kernel
from .messages import (
    Array,
    Message,
    Moments,
    add_skews,
    apply,
    determinant,
    each,
    invert,
    pick,
    store,
    to_moments,
)


@kernel
def mixture_moments(
    cavity: Message, log_weights: Array, components: Moments, out: Moments, rows: Array
) -> None:
    """Write the moments of a mixture times a complex cavity of positive precision.

    `log_weights` and each part of `components` are [B or 1, K, n or 1]. A weight may be -inf, and a
    variance 0.
    """
    seen = each(to_moments(pick(cavity, rows)), lambda part: part[:, None])
    prior = pick(components, rows)
    total = seen.var + prior.var, add_skews(seen.pseudo, prior.pseudo)
    error = seen.mean - prior.mean
    pull = apply(*invert(*total), error)
    mean = prior.mean + apply(prior.var, prior.pseudo, pull)

    pseudo: Any
    exponent = pick(log_weights, rows) - (error.conj() * pull).real
    if total[1] is None:
        var, pseudo, width = seen.var * (prior.var / total[0]), 0, total[0]
    else:
        # V (V + C)⁻¹ C = (det V · C + det C · V) / det(V + C) for 2x2 matrices
        det = determinant(*total)
        of_seen, of_prior = determinant(*prior[1:]) / det, determinant(*seen[1:]) / det
        var, width = of_seen * seen.var + of_prior * prior.var, np.sqrt(det)
        pseudo = (0 if seen.pseudo is None else of_seen * seen.pseudo) + (
            0 if prior.pseudo is None else of_prior * prior.pseudo
        )
    weights = np.exp(exponent - exponent.max(axis=1, keepdims=True)) / width
    weights /= weights.sum(axis=1, keepdims=True)

    centre = np.sum(weights * mean, axis=1)
    offset = mean - centre[:, None]
    spread = np.sum(weights * (var + offset.real**2 + offset.imag**2), axis=1)
    skewed = None if out.pseudo is None else np.sum(weights * (pseudo + offset**2), axis=1)
    store(out, rows, (centre, spread, skewed))
