# SPDX-License-Identifier: GPL-3.0-or-later
"""Recursions along a row of symbols: carrier loops, and the Viterbi algorithm on runs."""

from __future__ import annotations

import numpy as np
from scipy.special import expit, softmax

from .backend import kernel
from .messages import Array, energy

CHUNK = 16
"""The symbols between two updates of a loop."""
OUTLIER = 0.01
"""The prior probability that a single symbol is none of the points."""
CHUNK_ODDS = 4.0
"""The prior log odds that a chunk holds points at all."""
GATE_ODDS = 5.0
"""More of them for a loop's update, which must go on where phase noise has taken it a little astray."""
CAUTION = 2.0
"""A loop's log likelihood is divided by this, since it rests on a noise variance that may be 1 dB too low."""


@kernel
def track_carrier(
    symbols: Array,
    known: Array,
    weights: Array,
    noise: Array,
    points: Array,
    levels: Array | None,
    starts: Array,
    last: int,
    limit: float,
) -> tuple[Array, Array, Array, Array]:
    """Run K decision-directed Kalman filters along noisy, unit-energy symbols [B, n], a chunk at a time.

    A symbol is exp(level + j phase) times the sum of a point and noise. The phase advances by the frequency,
    and it and the level each take a random walk. What is better explained as Gaussian moves nothing: a
    single symbol as one of the expected power, and a chunk as one of any power.

    Args:
        known: [B or 1, n]: the symbols that are known, and NaN elsewhere.
        weights: [B, n]: 1, or 0 for a symbol to leave out.
        noise: [B, 2]: its variance, and the share of a known symbol's information on the phase that an
            unknown one has.
        levels: Those along each axis if the points are a square grid. They only save the C++ kernel time.
        starts: [B, K, 9]: phase and frequency; their variances, with their covariance between; the variance
            of the level, which starts at 0; the walks of phase and level, as variances a symbol; and the log
            of the loop's prior probability.
        last: The chunk after which the most probable loop is chosen.
        limit: The phase by which a rival differs from it.

    Returns:
        For that loop, each symbol's log likelihood of being a point rather than Gaussian, less its share of
        what speaks against its chunk, [B, n]. Then in float64: its state at the centre of each chunk,
        [B, 7, chunks], of level, phase, frequency, the three (co)variances, and the evidence so far; the
        probability of its rivals, [B, chunks]; and each loop's evidence and frequency after `last`,
        [B, 2, K]. Evidence is the log likelihood of the symbols as predicted, over that of Gaussian ones.
    """
    scores, states = _run_loops(symbols, known, weights, noise, points, starts[..., :8])
    ends = states[:, last][:, [6, 2]].astype(float)
    odds = ends[:, 0] / CAUTION + starts[..., 8]
    rows, best = np.arange(len(odds)), odds.argmax(axis=1)
    scores, chosen = scores[rows, :, best], states[rows, :, :, best]
    doubts = np.minimum(np.diff(chosen[..., 6], prepend=0), 0) / CHUNK
    scores += np.repeat(doubts, CHUNK, axis=1)[:, : scores.shape[1]]
    rivals = (np.abs(states[:, :, 1] - chosen[..., 1:2]) > limit) @ softmax(odds, 1)[..., None]
    return scores, chosen.swapaxes(1, 2).astype(float), rivals[..., 0], ends


def _run_loops(
    symbols: Array, known: Array, weights: Array, noise: Array, points: Array, starts: Array
) -> tuple[Array, Array]:
    """Return the scores [B, n, K] and the states [B, chunks, 7, K] of all loops."""
    (batch, n), loops = symbols.shape, starts.shape[1]
    scores = np.empty((batch, n, loops), weights.dtype)
    states = np.empty((batch, -(-n // CHUNK), 7, loops), weights.dtype)
    fields = np.moveaxis(starts.astype(float), 2, 0)
    phase, frequency, phase_var, cov, frequency_var, level_var, walk, level_walk = fields
    level, evidence = np.zeros((2, batch, loops))
    var, efficiency = noise.T[..., None, None].astype(float)
    # All that does not depend on the loops' states, [B, n, 1] or [B, chunks, 1].
    given, used, edges = ~np.isnan(known.real[..., None]), weights[..., None], np.arange(0, n, CHUNK)
    odds = np.log((1 - OUTLIER) / OUTLIER * (1 + var) / var) - np.log(len(points)) * ~given
    sizes, heard = (
        np.add.reduceat(part, edges, axis=1) for part in (used, used * energy(symbols[..., None]))
    )
    ratios = (heard / np.maximum(sizes, 1) + 1e-6) / (1 + var)
    # A fitted power gains half a nat by chance.
    bases = CHUNK_ODDS + sizes * (1 + 0.5 / CHUNK + np.log(ratios))
    sums = np.stack(np.broadcast_arrays(used, used * np.where(given, 1, efficiency)), axis=1)[..., 0]
    sharp, wide, offsets = 1 / var, 1 / (1 + var), -1j * (np.arange(CHUNK)[:, None] - (CHUNK - 1) / 2)
    trained, every = np.logical_or.reduceat(given.any(axis=0), edges)[:, 0], points[:, None, None, None]
    for chunk, first in enumerate(edges.tolist()):
        part, step = np.s_[:, first : first + CHUNK], CHUNK if chunk else (CHUNK - 1) / 2
        phase, level_var = phase + step * frequency, level_var + step * level_walk
        ahead = cov + step * frequency_var
        phase_var, cov = phase_var + step * (cov + ahead + walk), ahead

        turns = frequency[:, None] * offsets[: n - first] - (level + 1j * phase)[:, None]
        seen = symbols[part][..., None] * np.exp(turns)
        options = np.where(given[part], known[part][..., None], every) if trained[chunk] else every
        metrics = energy(seen - options) * -sharp
        best = metrics.max(axis=0)
        shares = np.exp(metrics - best)
        total = shares.sum(axis=0)
        fit = best + energy(seen) * wide + odds[part] + np.log(total) * ~given[part]
        scores[part] = score = used[part] * (np.logaddexp(fit, 0) + np.log(OUTLIER))
        shares *= expit(fit) / total
        cross = (sums[:, :1, part[1]] @ (seen * (shares * options.conj()).sum(axis=0)))[:, 0]
        complete, information = (sums[..., part[1]] @ (shares * energy(options)).sum(axis=0)).swapaxes(0, 1)

        misfit = sizes[:, chunk] * (2 * level + ratios[:, chunk] * np.exp(-2 * level))
        belief = score.sum(axis=1) + bases[:, chunk] - misfit
        evidence = evidence + np.logaddexp(belief, 0) - np.logaddexp(CHUNK_ODDS, 0)
        weight = 2 * sharp[:, 0] * expit(belief + GATE_ODDS)
        keep, slope = 1 / (1 + phase_var * weight * information), weight * cross.imag
        frequency_var = frequency_var - cov**2 * weight * information * keep
        phase_var, cov, level_var = (
            phase_var * keep,
            cov * keep,
            level_var / (1 + level_var * weight * complete),
        )
        level = level + level_var * weight * (cross.real - complete)
        phase, frequency = phase + phase_var * slope, frequency + cov * slope
        states[:, chunk].swapaxes(0, 1)[:] = level, phase, frequency, phase_var, cov, frequency_var, evidence
    return scores, states


@kernel
def undo_gains(samples: Array, gains: Array) -> Array:
    """Divide samples [B, S, n] by exp(gains), which are complex128 [B, chunks] at the centres of the chunks.

    Within a chunk the gain follows the slope between its neighbours. Beyond the last one it stands still.
    """
    chunk, offset = np.divmod(np.arange(samples.shape[2]), CHUNK)
    before, here, after = (np.clip(chunk + step, 0, gains.shape[1] - 1) for step in (-1, 0, 1))
    slope = (gains[:, after] - gains[:, before]) / np.maximum(after - before, 1) / CHUNK
    factors = np.exp(-gains[:, here] - slope * (offset - (CHUNK - 1) / 2))
    return samples * factors[:, None].astype(samples.dtype)


@kernel
def label_runs(scores: Array, penalties: Array) -> Array:
    """Return the labels, int8 [B, n], with the highest sum of `scores` [B, K, n] less the penalties.

    A label that differs from the one before costs `penalties` [n] at its place. The one before the first
    is 0, and of equally good ways, the one that keeps its label is taken.
    """
    labels = np.zeros(scores[:, 0].shape, np.int8)
    for row, values in zip(labels, scores, strict=True):
        # Mostly no stretch could gain what it costs to leave the first label and to come back.
        gained = np.append(0, np.cumsum(values[1:].max(axis=0, initial=-1e30) - values[0], dtype=float))
        if (
            gained[1:] - np.pad(penalties[1:], (0, 1)) < np.minimum.accumulate(gained[:-1] + penalties)
        ).all():
            continue
        totals, steps = [0.0] + [-np.inf] * (len(values) - 1), []
        for gains, cost in zip(values.T.tolist(), penalties.tolist(), strict=True):
            switched = max(totals) - cost
            steps.append((totals, switched))
            totals = [(a if a >= switched else switched) + b for a, b in zip(totals, gains, strict=True)]
        label, path = totals.index(max(totals)), []
        for totals, switched in reversed(steps):
            path.append(label)
            if totals[label] < switched:
                label = totals.index(max(totals))
        row[::-1] = path
    return labels
