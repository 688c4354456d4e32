# SPDX-License-Identifier: GPL-3.0-or-later
"""Least squares on the training. It may be hardly longer than the channel, so its ends are kept exact."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...estimation.phase import phasors
from ...estimation.selection import has_signal
from ...kernels.messages import Array, energy
from ...sync.carrier import Carrier
from ...sync.clock import Clock
from ...sync.frequency import likeliest_offsets
from .channel import LEAST_NOISE, Channel
from .correlation import COLOUR_LAGS, noise_colour
from .mixing import Mixing
from .rejection import noise_whitener
from .settings import Settings
from .state import State, rows_of

_DENSITY, _ALIASES = 4, 6
"""Frequencies tried for each one that the training resolves, and the most peaks kept."""
_SCAN_NOISE = 0.03
"""Of the power: what a frequency between two tried ones leaves unexplained, and a scan's least noise."""
_CROWDED = 0.3
"""With this share of the power just before it, training follows a signal: 10 dB above a scan's noise."""
_AMPLE, _TURNS = 6, 4
"""With so many training symbols a tap, a delay profile would gain the first pass under 0.7 dB, and two turns
give the frequency. Shorter training takes more."""
_HEARD_TWICE = 4.0
"""The first window hears the training again, so its deviation of the frequency is doubled here."""
_ECHO_DEVIATIONS = 3.0
"""By which the power before the training must exceed the noise to be another signal's: 1 in 100 for noise."""


class Heard(NamedTuple):
    """The training's `samples` behind the `mixing`, over exp(`level`), and the power [B] `before` them."""

    samples: Array
    usable: Array
    before: Array
    level: Array
    mixing: Mixing | None


def regressors(symbols: Array, span: int) -> Array:
    """Return the matrix that convolves taps with the symbols, preceded by silence: [symbols, span]."""
    return sliding_window_view(np.concatenate([np.zeros(span - 1), symbols]), span)[:, ::-1].copy()


def _weights(count: int, profile: Array, ratio: Array) -> Array:
    """Weigh the periods, [B, count]. Echoes of a signal `ratio` times the noise count as dying noise."""
    echoes = profile[:, :0:-1].cumsum(axis=1)[:, ::-1] / profile.sum(axis=1, keepdims=True)
    weights = np.ones((len(ratio), count))
    weights[:, : echoes.shape[1]] /= 1 + echoes * np.maximum(ratio - 1, 0)[:, None]
    return weights


@functools.lru_cache(maxsize=4)
def _prepared(settings: Settings) -> tuple[Array, Array, Array]:
    """Return the regressors, their Gram matrix and the first delay profile."""
    matrix, delays = regressors(settings.opening, settings.span), np.arange(settings.span)
    # Of delays that periodic training cannot tell apart, those nearest to the mark get the most power.
    profile = np.exp(-np.abs(delays - settings.lead / settings.sps) / settings.span)[None]
    profile /= profile.sum() * energy(settings.training).mean()
    return matrix, matrix.conj().T @ matrix, profile


@functools.lru_cache(maxsize=4)
def _scanner(settings: Settings) -> tuple[Array, Array, Array, Array]:
    """Return the frequencies to try and the phasors that undo them. And the weights and whitened regressors
    for training that follows silence, and for training that follows a signal."""
    (matrix, _, profile), count = _prepared(settings), len(settings.opening)
    steps = int(_DENSITY * count * settings.max_offset + 0.5)
    frequencies = 2 * np.pi / (_DENSITY * count) * np.arange(-steps - bool(steps), steps + bool(steps) + 1)
    weights = _weights(count, profile, np.array([0, _CROWDED / _SCAN_NOISE]))
    adjoints = matrix.conj().T * weights[:, None]
    roots = np.linalg.cholesky(adjoints @ matrix + np.diag(_SCAN_NOISE / profile[0]))
    whitened = np.linalg.solve(roots, adjoints).swapaxes(1, 2).astype(np.complex64, order="C")
    return frequencies, phasors(-np.outer(frequencies, np.arange(count))), weights, whitened


def scan(settings: Settings, heard: Heard) -> tuple[Array, Array, Array]:
    """Return the frequencies at which taps explain the most, their log posteriors, and the noise [B] left."""
    count, crowded = heard.samples.shape[2], (heard.before > _CROWDED).astype(int)
    frequencies, turns, weights, whitened = _scanner(settings)
    turned = heard.samples[:, :, None] * turns
    explained = np.empty((len(turned), len(frequencies)))
    for case in np.unique(crowded):
        explained[crowded == case] = energy(rows_of(turned, crowded == case) @ whitened[case]).sum(3).mean(1)
    total = (energy(heard.samples).mean(axis=1) * weights[crowded]).sum(axis=1) + 1e-30
    left = (total - explained.max(axis=1)) / max(count - settings.span, 1)
    noise_var = np.maximum(left, _SCAN_NOISE * total / count)
    return *likeliest_offsets(frequencies, explained / noise_var[:, None], np.pi / count, _ALIASES), noise_var


def fit_training(settings: Settings, heard: Heard, frequency: Array, noise_var: Array) -> tuple[State, Array]:
    """Take turns between taps, delay profile, noise and frequency.

    Also return the shares [2, B, A] of the power that all taps leave unexplained, and the best one by itself.
    """
    (matrix, gram, profile), span, spread = _prepared(settings), settings.span, settings.frequency_var
    count, adjoint, time = len(matrix), matrix.conj().T, np.arange(len(matrix))
    usable, variance = heard.usable.sum(axis=1), np.zeros(len(frequency))
    noise_var = np.maximum(noise_var, LEAST_NOISE)

    def inner(first: Array, second: Array) -> Array:
        return np.einsum("bis,bis->b", first.conj(), second) / first.shape[2]

    for later in reversed(range(2 if count >= _AMPLE * span else _TURNS)):
        if later:
            weights = (_weights(count, profile, heard.before / noise_var) * heard.usable)[..., None]
            grams = gram - adjoint[:, :span] @ ((1 - weights[:, :span]) * matrix[:span])
            for row in np.flatnonzero(usable < count):
                grams[row] = adjoint @ (weights[row] * matrix)
            ridge = noise_var[:, None] / profile + 1e-12 * gram[0, 0].real
            grams[:, time[:span], time[:span]] += ridge
            cov = np.linalg.inv(grams)
        turned = (heard.samples * phasors(-frequency[:, None] * time)[:, None]).swapaxes(1, 2)
        taps = cov @ (heard_by_tap := adjoint @ (weights * turned))
        expected, spreads = matrix @ taps, np.abs(cov.diagonal(axis1=1, axis2=2))
        left = weights * (turned - expected)
        spare = np.maximum(usable - (1 - spreads * ridge).sum(axis=1), 0.5)
        noise_var = inner(left, left).real * usable / (weights.sum(axis=(1, 2)) + 1e-30) / spare + LEAST_NOISE
        profile = energy(taps).mean(axis=2) + noise_var[:, None] * spreads
        if later:  # Newton's step, on the part of an offset's effect that no change of the taps could have.
            slope = (time - time.mean())[:, None] * expected
            absorbed = adjoint @ (weights * slope)
            curvature = np.maximum((inner(slope, weights * slope) - inner(absorbed, cov @ absorbed)).real, 0)
            variance = spread / (1 + spread * 2 * curvature / noise_var)
            pull = 2 * inner(slope, left).imag / noise_var - frequency / (spread + 1e-30)
            frequency = frequency + np.clip(variance * pull, -np.pi / count, np.pi / count)
        if later == 1:  # An offset within its own error is more likely none.
            frequency = frequency * np.maximum(1 - variance / (frequency**2 + 1e-30), 0)

    products = turned.conj() * weights * turned, (turned - expected).conj() * left
    total, unexplained = (
        settings.by_antenna(x.real.swapaxes(1, 2)).mean(axis=2).sum(axis=2) for x in products
    )
    alone = settings.by_antenna(energy(heard_by_tap).swapaxes(1, 2)).mean(axis=2)
    alone = (alone / grams.diagonal(axis1=1, axis2=2).real[:, None]).max(axis=2)
    residual, whitener = left.swapaxes(1, 2).astype(np.complex64), None
    colour = noise_colour(residual, settings.antennas)[:, : COLOUR_LAGS * (settings.branches > 1)]
    if settings.antennas > 1:
        explained = (total - unexplained) / (unexplained + 1e-30) * spare[:, None]
        taps = (
            taps
            * np.repeat(has_signal(explained, (usable - spare)[:, None]), settings.branches, axis=1)[:, None]
        )
        whitener = noise_whitener(settings, residual, spare, taps.swapaxes(1, 2))
    # A noise variance from few samples may be a deviation too low.
    doubts = noise_var[:, None] * spreads, noise_var * (1 + spare**-0.5)
    channel = Channel.of(taps.swapaxes(1, 2) + 1e-9, *doubts, colour, settings.spacing, whitener)
    carrier = Carrier.measured(heard.level, frequency, np.minimum(_HEARD_TWICE * variance, spread), count / 2)
    crowded = heard.before > noise_var * (1 + _ECHO_DEVIATIONS / np.sqrt(span))
    state = State.fresh(
        channel, carrier, Clock.of(settings.by_antenna(channel.taps)), crowded, mixing=heard.mixing
    )
    return state, (np.array([unexplained, total - alone]) + 1e-30) / (total + 1e-30)
