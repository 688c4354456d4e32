# SPDX-License-Identifier: GPL-3.0-or-later
"""Carrier recovery on equalized symbols: a bank of Kalman loops, of which the likeliest is believed.

The loops differ in the phase noise that they expect, and in the frequency that they start from.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import erfc, softmax

from ..kernels.messages import Array, Message, Moments
from ..kernels.tracking import CHUNK, each_symbol, track_carrier
from ..model.constellation import Constellation

WALKS = np.array([0, 1e-7, 1e-6, 8e-6, 4e-5, 2e-4, 1e-3, 4e-3])
"""The strengths of phase noise that are tried, in rad² a symbol. The level may wander as much."""
_SHIFTS, _SHIFT_SPREAD = np.array([-1.75, -1.25, -0.75, -0.25, 0.25, 0.75, 1.25, 1.75]), 0.25
"""Further loops start so many deviations off in frequency, each sure of it to this many."""
_LOOP_ODDS = np.append(-1.1 * np.arange(len(WALKS)), -1.5 - _SHIFTS**2 / 2)
"""The loops' log prior. Each walk is a third as likely as the one before."""
_LOOP_WALKS = np.append(np.arange(len(WALKS)), np.zeros(len(_SHIFTS), int))
_LEVEL_LAG = 64
"""Every loop follows the level with this time constant in symbols, or more slowly from 6 dB of SNR down."""
_CAUTION = 2.0
"""A slip's log odds are divided by this, since they rest on a noise variance that may be 1 dB too low."""
_RARE_SLIPS = 3.0
"""On short bursts near their limit, slips that seem as rare as 1 % were counted so many times as often."""
_RECALL, _CONVINCED = 0.8, 15.0
"""The share of the evidence on the walk that one stretch hands to the next, and the most of it."""
_UNSURE = 1e-3
"""The least variance of the phase and level at a stretch's start, where the taps may have taken some over."""
_NOISES = np.geomspace(1 / 20, 20, 16)
"""In squared least distances. Below the first, decisions are all right, and a loop assumes no less noise."""


class Carrier(NamedTuple):
    """The forecast for a stretch of symbols, [B] each.

    Args:
        gain: The level in nepers plus j times the phase, at its start.
        frequency: In radians a symbol.
        cov: [B, 4]: the variance of the phase, its covariance with the frequency, and the variances of the
            frequency and the level.
        evidence: [B, walks]: the log likelihood of each of WALKS so far.
        slip: The probability that the phase has slipped to one that the points cannot tell from it.
    """

    gain: Array
    frequency: Array
    cov: Array
    evidence: Array
    slip: Array

    @classmethod
    def measured(cls, level: Array, frequency: Array, variance: Array, centre: float) -> Carrier:
        """Return a carrier whose phase is known best `centre` symbols on."""
        cov = variance[:, None] * [centre**2, -centre, 1, 0]
        return cls(level + 0j, frequency, cov, np.zeros((len(level), len(WALKS))), np.zeros(len(level)))


class Track(NamedTuple):
    """What the likeliest loop found.

    Args:
        scores: [B, n]: each symbol's log likelihood of being a point rather than Gaussian, less its
            share of what speaks against its chunk.
        var: [B]: the error variance that the scores assume.
        gains: [B, chunks]: what the forecast's gain lacks at the centre of each chunk.
        slips: [B, chunks]: the probability of a slip.
        evidence: [B]: the log likelihood of the counted symbols, over that of Gaussian ones.
        later: The forecast for the symbols after the counted ones.
    """

    scores: Array
    var: Array
    gains: Array
    slips: Array
    evidence: Array
    later: Carrier


def track(
    forecast: Carrier, points: Constellation, seen: Moments, known: Array, used: Array, count: int
) -> Track:
    """Follow unit-energy symbols [B, n] of one error variance each [B], with the forecast taken out of them.

    Args:
        known: [B or 1, n]: the symbols that are known, and NaN elsewhere.
        used: [B, n]: those that may be looked at.
        count: The first so many choose the loop.
    """
    spacing, last, walks = points.least_distance**2, (count - 1) // CHUNK, len(WALKS)
    var = np.maximum(seen.var, _NOISES[0] * spacing)
    efficiency = np.interp(var / spacing, _NOISES, _efficiencies(points))
    real = used, np.transpose([var, efficiency]), _starts(forecast, var, efficiency)
    used, noise, starts = (part.astype(np.float32) for part in real)
    scores, states = track_carrier(seen.mean, known, used, noise, points.points.astype(np.complex64), starts)

    evidence = states[:, last, 6].astype(float)
    odds = evidence / _CAUTION + _LOOP_ODDS + forecast.evidence[:, _LOOP_WALKS]
    rows, best, limit = np.arange(len(var)), odds.argmax(axis=1), np.pi / _symmetry(points)
    scores, chosen = scores[rows, :, best], states[rows, :, :, best].astype(float)
    doubts = np.minimum(np.diff(chosen[..., 6], prepend=0), 0).astype(np.float32) / CHUNK
    scores += each_symbol(doubts, scores.shape[1])
    # A slip lasts until known symbols are seen again.
    anchors = np.add.reduceat(scores * ~np.isnan(known), np.arange(0, scores.shape[1], CHUNK), axis=1) > 0
    risk, epochs = erfc(limit / np.sqrt(2 * _CAUTION * np.abs(chosen[..., 3]))), anchors.cumsum(axis=1)
    risk[:, 0] = np.maximum(risk[:, 0], forecast.slip * ~anchors[:, 0])
    rivals = (np.abs(states[:, :, 1] - np.float32(chosen[..., 1:2])) > limit) @ softmax(odds, 1)[..., None]
    slips = np.maximum(np.maximum.accumulate(risk + epochs, axis=1) - epochs, rivals[..., 0])

    gains = chosen[..., 0] + 1j * chosen[..., 1]
    frequency, cov = chosen[:, last, 2], np.abs(chosen[:, last, 3:])
    turn = forecast.frequency * count + frequency * (count - last * CHUNK - (CHUNK - 1) / 2)
    gain = forecast.gain + gains[:, last] + 1j * turn
    gain.imag %= 2 * np.pi
    # The frequency may drift, so what is heard replaces as much of the past.
    cov[:, 2], cov[:, 3] = cov[:, 2] * (1 + (scores[:, :count] > 0).sum(axis=1) / count), 0
    walked = forecast.evidence + evidence[:, :walks] / _CAUTION
    walked = _RECALL * np.maximum(walked - walked.max(axis=1, keepdims=True), -_CONVINCED)
    later = Carrier(gain, forecast.frequency + frequency, cov, walked, slips[:, last])
    return Track(scores, var, gains, np.minimum(_RARE_SLIPS * slips, 1), evidence[rows, best], later)


def _starts(forecast: Carrier, var: Array, efficiency: Array) -> Array:
    """Return the loops' first states, as `track_carrier` takes them."""
    walks, starts = len(WALKS), np.zeros((len(var), len(_LOOP_ODDS), 8))
    starts[..., 2:6] = (forecast.cov + np.array([_UNSURE, 0, 0, _UNSURE]))[:, None]
    # The shifted loops lie along the line on which the forecast's phase and frequency err together.
    along = forecast.cov[:, 1:3] / np.sqrt(forecast.cov[:, 2:3] + 1e-30)
    starts[:, walks:, :2] = along[:, None] * _SHIFTS[:, None]
    starts[:, walks:, 2:5] -= (along[:, [0, 0, 1]] * along[:, [0, 1, 1]] * (1 - _SHIFT_SPREAD**2))[:, None]
    # Where the points merge, a level that moved fast would make a signal of any noise.
    starts[:, :walks, 6], starts[:, :walks, 7] = WALKS, WALKS * efficiency[:, None] ** 2
    starts[..., 7] += (var / 2 / (_LEVEL_LAG * (1 + 4 * var)) ** 2)[:, None]
    return starts


@functools.lru_cache(maxsize=32)
def _symmetry(constellation: Constellation) -> int:
    """Return the number of rotations that leave the points as they are."""
    points, near = constellation.points, constellation.least_distance / 10
    turned = ((k, points * np.exp(2j * np.pi / k)) for k in range(min(len(points), 64), 0, -1))
    return next(k for k, some in turned if np.abs(points[constellation.nearest(some)] - some).max() < near)


@functools.lru_cache(maxsize=32)
def _efficiencies(constellation: Constellation) -> Array:
    """Return an unknown symbol's Fisher information on the phase over a known one's, for each of _NOISES."""
    nodes, weights = np.polynomial.hermite.hermgauss(8)
    var = _NOISES[:, None] * constellation.least_distance**2
    points = np.random.default_rng(0).permutation(constellation.points)[:16]
    seen = np.repeat(points, 64) + var**0.5 * np.tile((nodes[:, None] + 1j * nodes).ravel(), len(points))
    slopes = 2 / var * (seen * constellation.moments(Message(seen / var, 1 / var)).mean.conj()).imag
    information = slopes**2 @ np.tile(np.outer(weights, weights).ravel(), len(points)) / np.pi
    return np.minimum(information * var[:, 0] / (2 * np.sum(np.abs(points) ** 2)), 1)
