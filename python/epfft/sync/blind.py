# SPDX-License-Identifier: GPL-3.0-or-later
"""A linear equalizer and the carrier from the samples alone, up to a turn that the points cannot tell.

Echoes and noise make a signal more Gaussian, so the equalizer that makes it least so undoes them (Shalvi and
Weinstein's criterion). The carrier is then a spectral line of its output, and decisions refine both.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ive

from ..kernels.messages import Array, Message, Moments, energy
from ..kernels.tracking import CHUNK
from ..model.constellation import Constellation
from .carrier import Carrier, Track, track

_STEPS, _INERTIA = 20, 0.5
"""Of the super-exponential iteration. A share of the old weights keeps it from wavering in few samples."""
_ROUNDS = 4
"""Of decisions. By measurement, further ones open no eye that these have not."""
_RIDGE = 0.02
"""Of the power. It keeps few samples from finding a false optimum where the band holds only noise."""
_DENSITY = 4
"""Frequencies tried for each one that the symbols resolve."""
_BENDS, _BEND_ODDS = np.pi / 2 * np.arange(-4, 5), -3.0
"""The Doppler rates tried bend the line's phase so far at both ends, each at these log odds against 0."""
_LEAST_SIGNAL = 0.3
"""Of the power. At a lower SNR, no points can be told apart."""
_MOST_ORDER, _FAINT_HARMONIC = 64, 0.02
_RADII = np.linspace(0, 4, 129)


class Opened(NamedTuple):
    """Equalizers [B, K] whose output is the unit-energy points, in noise of variance `var`, on a carrier.

    Args:
        gain, frequency, chirp: [B], at the middle symbol: the level plus j times the phase, and the phase's
            first two derivatives.
        evidence: [B]: the log likelihood of the output being points, over that of its being Gaussian.
    """

    weights: Array
    var: Array
    gain: Array
    frequency: Array
    chirp: Array
    evidence: Array


def cumulant(symbols: Array, points: Constellation) -> Array:
    """Return the fourth-order cumulant of rows [B, n] at unit power, in deviations of that of noise."""
    symbols = _normalised(symbols)
    fourth = (symbols.conj() * _score(symbols, points)).real.mean(axis=1)
    return fourth * np.sqrt(symbols.shape[1]) / 2


def open_eye(regressors: Array, first: Array, points: Constellation, usual: float, widest: float) -> Opened:
    """Find the weights that make points of `regressors` [B, n, K], starting from the `first` [B, K].

    Args:
        usual, widest: The carrier offsets that are expected and that are looked for, in cycles a symbol.
    """
    n, adjoint = regressors.shape[1], np.ascontiguousarray(regressors.conj().swapaxes(1, 2))
    gram = (adjoint @ regressors).astype(complex)
    ridge = _RIDGE * gram.diagonal(axis1=1, axis2=2).real.mean(axis=1) + 1e-30
    inverse = np.linalg.inv(gram + ridge[:, None, None] * np.eye(gram.shape[1])).astype(np.complex64)

    def fitted(wanted: Array) -> Array:
        return inverse @ (adjoint @ wanted[..., None].astype(np.complex64))

    symbols = _normalised((regressors @ first[..., None])[..., 0])
    for _ in range(_STEPS):
        weights = fitted(_INERTIA * symbols - _score(symbols, points))
        symbols = _normalised((regressors @ weights)[..., 0])
    # The second and fourth moments tell the signal's share of the power, but too roughly to trust it fully.
    share = (np.mean(energy(symbols) ** 2, axis=1) - 2) / min(np.mean(energy(points.points) ** 2) - 2, -0.1)
    share = np.sqrt(share.clip(_LEAST_SIGNAL**2, 1))
    var = np.maximum(1 / share - 1, points.least_distance**2 / 8)
    symbols = symbols / np.sqrt(share, dtype=np.float32)[:, None]
    phase, frequency, chirp = _carrier_line(symbols, points, usual, widest)
    time = np.arange(n) - n // 2
    line = np.exp(1j * (phase[:, None] + (frequency[:, None] + chirp[:, None] * time / 2) * time))
    for left in reversed(range(_ROUNDS + 1)):
        turn = line.astype(np.complex64)
        followed, gains = follow(symbols * turn.conj(), var, points, n / 2)
        if left:
            turn *= np.exp(gains)
            mean, doubt, _ = decide(symbols / turn, var, points)
            weights = fitted(mean * turn)
            found = (regressors @ weights)[..., 0]
            scale = ((found / turn * mean.conj()).real.sum(axis=1) + 1e-9) / (energy(mean) + doubt).sum(1)
            weights, symbols = weights / scale[:, None, None], found / scale[:, None]
            var = (energy(symbols / turn - mean) + doubt).mean(axis=1) + 1e-6
    return Opened(weights[..., 0], var, gains[:, n // 2] + 1j * phase, frequency, chirp, followed.evidence)


def follow(symbols: Array, var: Array, points: Constellation, centre: float) -> tuple[Track, Array]:
    """Run the carrier loops on symbols [B, n] whose phase is about right `centre` symbols on.

    Also return each symbol's log gain.
    """
    (batch, n), order = symbols.shape, _harmonic(points)[0]
    # A line that Doppler has smeared leaves the phase at the ends wrong by a good part of what can be told.
    spread = np.full(batch, (1 / order / max(centre, 2 * CHUNK)) ** 2)
    carrier = Carrier.measured(np.zeros(batch), np.zeros(batch), spread, centre)
    unknown, seen = np.full((1, n), np.nan, np.complex64), Moments(symbols.astype(np.complex64), var)
    followed = track(carrier, points, seen, unknown, np.ones((batch, n), bool), n)
    centres = CHUNK * np.arange(followed.gains.shape[1]) + (CHUNK - 1) / 2
    return followed, np.array([np.interp(np.arange(n), centres, row) for row in followed.gains], np.complex64)


def decide(symbols: Array, var: Array, points: Constellation) -> Moments:
    """Return the posterior of points seen as symbols [B, n], in noise of variance `var` [B]."""
    precision = (1 / var[:, None]).astype(np.float32)
    return points.moments(Message((symbols * precision).astype(np.complex64), precision))


def _normalised(symbols: Array) -> Array:
    return symbols / np.sqrt(energy(symbols).mean(axis=1, keepdims=True) + np.float32(1e-30))


def _score(symbols: Array, points: Constellation) -> Array:
    """Return the gradient of the cumulant of symbols at unit power."""
    score = (energy(symbols) - 2) * symbols
    if _harmonic(points)[0] <= 2:  # Real points have a mean square, which turns with the carrier.
        n = symbols.shape[1]
        lines = fft.fft(symbols * symbols, 2 * n)
        best = energy(lines).argmax(axis=1)[:, None]
        turns = _circle(2 * n)[best * np.arange(n) % (2 * n)]
        score -= np.take_along_axis(lines, best, axis=1) / np.float32(n) * turns * symbols.conj()
    return score


@functools.lru_cache(maxsize=16)
def _circle(size: int) -> Array:
    return np.exp(2j * np.pi / size * np.arange(size)).astype(np.complex64)


def _carrier_line(symbols: Array, points: Constellation, usual: float, widest: float) -> tuple[Array, ...]:
    """Return the phase [B] at the middle symbol and its first two derivatives, after Viterbi and Viterbi."""
    (order, weights), (batch, n) = _harmonic(points), symbols.shape
    tone = (np.interp(np.abs(symbols), _RADII, weights) * np.exp(1j * order * np.angle(symbols))).astype(
        np.complex64
    )
    offsets = fft.fftfreq(_DENSITY * n) / order
    bins = np.flatnonzero(np.abs(offsets) <= widest)
    lines = fft.fft(tone[:, None] * _dechirps(n), _DENSITY * n)[..., bins]
    odds = energy(lines) / (energy(tone).sum(axis=1)[:, None, None] + 1e-30)
    odds += _BEND_ODDS * (_BENDS != 0)[:, None] - np.log1p((offsets[bins] / (usual + 1 / n)) ** 2)
    bend, place = np.divmod(odds.reshape(batch, -1).argmax(axis=1), len(bins))
    frequency = 2 * np.pi * offsets[bins[place]]
    phase = np.angle(lines[np.arange(batch), bend, place]) / order + frequency * (n // 2)
    return phase, frequency, 2 * _BENDS[bend] / order / (n // 2) ** 2


@functools.lru_cache(maxsize=16)
def _dechirps(n: int) -> Array:
    return np.exp(-1j * _BENDS[:, None] * (np.arange(n) / (n // 2) - 1) ** 2).astype(np.complex64)


@functools.lru_cache(maxsize=32)
def _harmonic(constellation: Constellation) -> tuple[int, Array]:
    """Return the lowest harmonic of the points' likelihood over the phase, and its weight at _RADII."""
    points, var = constellation.points[:, None], constellation.least_distance**2 / 6
    near = -((_RADII - np.abs(points)) ** 2) / var
    near, sharpness = np.exp(near - near.max(axis=0)), 2 * _RADII * np.abs(points) / var
    total = (near * ive(0, sharpness)).sum(axis=0)
    for order in range(1, _MOST_ORDER + 1):
        weights = (near * ive(order, sharpness) * np.exp(-1j * order * np.angle(points))).sum(axis=0) / total
        if np.abs(np.interp(np.abs(points), _RADII, weights)).mean() > _FAINT_HARMONIC:
            break
    return order, weights
