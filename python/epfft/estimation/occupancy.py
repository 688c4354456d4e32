# SPDX-License-Identifier: GPL-3.0-or-later
"""Which cells are empty. A scheduler leaves whole blocks unused, so a cell is mostly like the one before it.

Each carrier is a hidden Markov chain in time. Its two parameters are measured on the frame: the share of
empty cells, and the correlation of neighbours. Where cells are empty at random, only the share counts.
"""

from __future__ import annotations

import numpy as np

from ..kernels.messages import Array

_SHARE_ROUNDS = 4
"""Of expectation maximisation. Even at 5 dB, a fifth round moves the share by less than 0.02."""
_CORRELATIONS = (0.0, 0.5, 0.8, 0.95, 0.99, 0.998)
"""To choose from. The last still lets a few clear cells overrule all the others of their carrier."""
_SIGNIFICANT = 5.0
"""In nats. Independent cells give a correlation so much once in 1000 frames."""
_MOST_EVIDENCE = 30.0
"""Of one cell, in nats. It keeps the odds within single precision."""


def empty_log_odds(evidence: Array, counted: Array) -> Array:
    """Return the log odds that each cell is empty, from all the others: [B, T, n].

    Args:
        evidence: The log likelihood of each cell if it is empty, less that if it is not.
        counted: The cells that may be empty. The chain passes through the others unseen.
    """
    counted = np.broadcast_to(counted, evidence.shape)
    ratio = np.exp(np.clip(evidence, -_MOST_EVIDENCE, _MOST_EVIDENCE) * counted)
    share = _share(ratio, counted)
    correlation = _correlation(_posterior(share[:, None], ratio), share[:, None])
    before, after = (_foretold(ratio[:, ::step], share, correlation)[:, ::step] for step in (1, -1))
    return _logit(before) + _logit(after) - _logit(share[:, None])


def _logit(probability: Array) -> Array:
    return np.log(probability / (1 - probability))


def _posterior(prior: Array, ratio: Array) -> Array:
    weight = prior * ratio
    return weight / (weight + (1 - prior))


def _share(ratio: Array, counted: Array) -> Array:
    """Return the share of empty cells, [B, 1], by Laplace's rule."""
    share, count = np.full((len(ratio), 1), 0.5, ratio.dtype), np.count_nonzero(counted, axis=(1, 2))
    for _ in range(_SHARE_ROUNDS):
        empty = np.sum(_posterior(share[:, None], ratio), axis=(1, 2), where=counted, dtype=float)
        share[:, 0] = (empty + 1) / (count + 2)
    # The chain's least probability must not round to 0 against 1.
    margin = np.finfo(ratio.dtype).eps / (1 - _CORRELATIONS[-1]) * 4
    return np.clip(share, margin, 1 - margin)


def _correlation(posterior: Array, share: Array) -> Array:
    """Return the one under which pairs of neighbours are likeliest, [B, 1]."""
    score = (posterior - share) / np.sqrt(share * (1 - share))
    pairs = score[:, 1:] * score[:, :-1]
    choices = np.array(_CORRELATIONS, score.dtype)
    gains = [np.log1p(choice * pairs).sum(axis=(1, 2)) - _SIGNIFICANT * (choice > 0) for choice in choices]
    return choices[np.argmax(gains, axis=0), None]


def _foretold(ratio: Array, share: Array, correlation: Array) -> Array:
    """Return the probability that each cell is empty, given the earlier ones of its carrier."""
    prior = np.empty_like(ratio)
    prior[:, 0] = share
    for time in range(1, ratio.shape[1]):
        prior[:, time] = share + correlation * (_posterior(prior[:, time - 1], ratio[:, time - 1]) - share)
    return prior
