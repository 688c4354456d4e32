# SPDX-License-Identifier: GPL-3.0-or-later
"""The BCJR algorithm on the likeliest states alone (M-BCJR), with one more state for all the others."""

from __future__ import annotations

import numpy as np

from .backend import kernel
from .messages import Array, energy
from .trellis import log_sum

_NEVER = -1e30


@kernel
def beam_posteriors(
    scores: Array,
    centres: Array,
    filters: Array,
    points: Array,
    width: int,
    negligible: float,
    recovery: float,
) -> Array:
    """Return the log probability of each of M points at each step, and last that the search was lost there.

    The result is [B, n, M + 1], up to a constant a step. With e = points[x] - centres [B, n], a path scores
    scores[b, i, x] - |Σ_d filters[b, min(i, p), d] e[i - d]|² at step i. `filters` is [B or 1, p + 1, p + 1],
    and real in its first column. Everything is finite.

    A state is the last p symbols. A step keeps the `width` likeliest, but none with a `negligible` share of
    its best branch. The others go to the lost state. That scores 0 a step, and hands the share `recovery` of
    its probability back to the kept states.
    """
    batch, n, count = scores.shape
    order, each_row, slots = filters.shape[1] - 1, np.arange(batch)[:, None], np.arange(width)
    ahead = np.tile(np.where(slots, _NEVER, 0).astype(scores.dtype), (batch, 1))
    history, lost = np.zeros((batch, width, order), centres.dtype), np.full(batch, _NEVER)
    out, steps = np.empty((batch, n, count + 1), scores.dtype), []

    def branches(i: int, echo: Array) -> Array:
        own = filters[:, min(i, order), :1] * (points - centres[:, i, None])
        return scores[:, i, :, None] - energy(own[:, :, None] + echo[:, None])

    for i in range(n):
        echo = (history @ filters[:, min(i, order), 1:, None])[..., 0]
        metrics = ahead[:, None] + branches(i, echo)
        top = metrics.max(axis=(1, 2))
        weights = np.exp(metrics - top[:, None, None])
        # The states are sorted by their latest symbols, so those about to merge are neighbours.
        differs = (history[:, 1:, :-1] != history[:, :-1, :-1]).any(axis=2)
        members = np.cumsum(np.pad(differs, ((0, 0), (1, 0))), axis=1)[:, None] == slots[:, None]
        merged = (weights @ members.transpose(0, 2, 1).astype(scores.dtype)).reshape(batch, -1)
        best = np.argsort(-merged, axis=1, kind="stable")[:, :width]
        best = np.sort(np.where(merged[each_row, best] > negligible, best, best + count * width), axis=1)
        alive, best = best < count * width, best % (count * width)
        symbol, parents = best // width, members[each_row, best % width] & alive[..., None]
        steps.append((ahead, echo, symbol, parents))
        out[:, i, count] = lost

        kept = merged[each_row, best] * alive
        merged[each_row, best] -= kept
        with np.errstate(divide="ignore"):
            ahead = np.maximum(np.log(kept / kept.sum(axis=1, keepdims=True)), scores.dtype.type(_NEVER))
            lost = np.logaddexp(lost - top, np.log(merged.sum(axis=1, dtype=float)))
        lost += np.log1p(-recovery) - np.logaddexp(np.log(kept.sum(axis=1)), np.log(recovery) + lost)
        past = history[each_row, parents.argmax(axis=2), :-1]
        history = np.concatenate([(points[symbol] - centres[:, i, None])[..., None], past], axis=2)

    behind = np.zeros_like(ahead)  # The likelihood of the later steps, over that after the lost state.
    for i, (ahead, echo, symbol, parents) in reversed(list(enumerate(steps))):
        onward = (symbol[:, None] == np.arange(count)[:, None]) * behind[:, None]
        metrics = branches(i, echo) + onward @ parents.astype(scores.dtype)
        out[:, i, :count] = log_sum(ahead[:, None] + metrics, 2)
        behind = log_sum(metrics, 1)
        behind -= np.logaddexp(np.log1p(-recovery), np.log(recovery) + log_sum(ahead + behind, 1))[:, None]
    return out
