# SPDX-License-Identifier: GPL-3.0-or-later
"""Carrier recovery on equalized symbols: a bank of Kalman loops, of which the likeliest is believed.

The loops differ in the phase noise that they expect, and in the frequency that they start from.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import erfc

from ..kernels.chunks import chunk_summary
from ..kernels.messages import Array, Message, Moments
from ..kernels.tracking import CAUTION, CHUNK, track_carrier
from ..model.constellation import Constellation

WALKS = np.array([0, 5e-7, 6e-6, 4e-5, 2e-4, 1e-3, 4e-3])
"""The strengths of phase noise that are tried, in rad² a symbol. The level may wander as much."""
_SHIFTS = np.array([-1.75, -1.25, -0.75, -0.25, 0.25, 0.75, 1.25, 1.75])
"""Further loops start so many deviations off in frequency, and a last one starts with no offset at all."""
_SPREADS = np.append(np.full(len(_SHIFTS), 0.25), 0.02)
"""In deviations, how sure each is of that: to half the way to the next, and as sure as after a window."""
_FAR = 6.0
"""In deviations. An offset beyond is certainly there, and the last loop stays at this distance."""
_LOOP_ODDS = np.concatenate([-1.3 * np.arange(len(WALKS)), np.full(len(_SHIFTS), -1.5), [0]])
"""The loops' log prior, but for that of their shift. Each walk is a quarter as likely as the one before. The
shifted loops together are as likely as the first, and so is a link without any offset."""
_LOOP_WALKS = np.append(np.arange(len(WALKS)), np.zeros(len(_SPREADS), int))
_LEVEL_LAG, _MERGING = 64, 0.25
"""Every loop follows the level with this time constant in symbols. It is twice as long at the error variance
where points merge, since a level that moved fast would there make a signal of any noise."""
_RARE_SLIPS = 3.0
"""On short bursts near their limit, slips that seem as rare as 1 % were counted so many times as often."""
_MOST_RISE = 2.0
"""About what a false lock was measured to add to the noise. A larger rise has another cause."""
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
        risks, inherited: [B, chunks]: the probability of a slip in this stretch, and of one before it.
        evidence: [B]: the log likelihood of the counted symbols, over that of Gaussian ones.
        later: The forecast for the symbols after the counted ones, but for its `slip`.
    """

    scores: Array
    var: Array
    gains: Array
    risks: Array
    inherited: Array
    evidence: Array
    later: Carrier

    @property
    def slips(self) -> Array:
        """The probability that the phase is not the right one of those alike, [B, chunks]."""
        return np.maximum(self.risks, self.inherited)

    def in_more_noise(self, rise: Array) -> Track:
        """Return the chances of a slip for noise that has turned out higher by this factor [B].

        Their log goes with the square of the SNR where points merge. A false lock itself leaves more noise.
        """
        return self._replace(risks=self.risks ** (rise.clip(1, _MOST_RISE)[:, None] ** -2))


def llr_ceiling(slips: Array) -> Array:
    """Return the largest LLR at these chances of a slip, after which a bit is as often wrong as right."""
    return np.log(2 / np.minimum(slips + 1e-300, 1) - 1)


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
    noise, starts = np.array([var, efficiency], np.float32).T, _starts(forecast, var, efficiency)
    limit, single = np.pi / _symmetry(points), points.points.astype(np.complex64)
    levels = None if points.levels is None else points.levels.astype(np.float32)
    scores, states, rivals, ends = track_carrier(
        seen.mean, known, used.astype(np.float32), noise, single, levels, starts, last, limit
    )
    # A slip lasts until known symbols are seen again.
    anchors = chunk_summary(scores, (~np.isnan(known.real)).astype(np.float32), CHUNK)[1] > 0
    risk, epochs = erfc(limit / np.sqrt(2 * CAUTION * np.abs(states[:, 3]))), anchors.cumsum(axis=1)
    risks = np.maximum(np.maximum.accumulate(risk + epochs, axis=1) - epochs, rivals)
    risks = np.minimum(_RARE_SLIPS * risks, 1)
    inherited = forecast.slip[:, None] * (epochs == 0)

    gains = states[:, 0] + 1j * states[:, 1]
    frequency, cov = states[:, 2, last], np.abs(states[:, 3:, last])
    turn = forecast.frequency * count + frequency * (count - last * CHUNK - (CHUNK - 1) / 2)
    gain = forecast.gain + gains[:, last] + 1j * turn
    gain.imag %= 2 * np.pi
    # The frequency may drift, so what is heard replaces as much of the past.
    cov[:, 2], cov[:, 3] = cov[:, 2] * (1 + (scores[:, :count] > 0).sum(axis=1) / count), 0
    # It is also no surer than the loops agree.
    odds = ends[:, 0] / CAUTION + starts[..., 8]
    shares = np.exp(odds - odds.max(axis=1, keepdims=True))
    cov[:, 2] += (shares * (ends[:, 1] - frequency[:, None]) ** 2).sum(axis=1) / shares.sum(axis=1)
    walked = forecast.evidence + ends[:, 0, :walks] / CAUTION
    walked = _RECALL * np.maximum(walked - walked.max(axis=1, keepdims=True), -_CONVINCED)
    later = Carrier(gain, forecast.frequency + frequency, cov, walked, forecast.slip)
    return Track(scores, var, gains, risks, inherited, states[:, 6, last], later)


def _starts(forecast: Carrier, var: Array, efficiency: Array) -> Array:
    """Return the loops' first states, as `track_carrier` takes them."""
    walks, starts = len(WALKS), np.zeros((len(var), len(_LOOP_ODDS), 9))
    starts[..., 2:6] = (forecast.cov + np.array([_UNSURE, 0, 0, _UNSURE]))[:, None]
    # The shifted loops lie along the line on which the forecast's phase and frequency err together.
    along = forecast.cov[:, 1:3] / (deviation := np.sqrt(forecast.cov[:, 2:3] + 1e-30))
    shifts = np.empty((len(var), len(_SPREADS)))
    shifts[:, :-1], shifts[:, -1:] = _SHIFTS, (-forecast.frequency[:, None] / deviation).clip(-_FAR, _FAR)
    starts[:, walks:, :2], starts[:, walks:, 8] = along[:, None] * shifts[..., None], -(shifts**2) / 2
    along_cov = along[:, None, [0, 0, 1]] * along[:, None, [0, 1, 1]]
    starts[:, walks:, 2:5] -= along_cov * (1 - _SPREADS[:, None] ** 2)
    starts[:, :walks, 6], starts[:, :walks, 7] = WALKS, WALKS * efficiency[:, None] ** 2
    starts[..., 7] += (var / 2 / (_LEVEL_LAG * (1 + var / _MERGING)) ** 2)[:, None]
    starts[..., 8] += _LOOP_ODDS + forecast.evidence[:, _LOOP_WALKS]
    return starts.astype(np.float32)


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
