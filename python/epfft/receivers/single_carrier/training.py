# SPDX-License-Identifier: GPL-3.0-or-later
"""Least squares on the training. It may be hardly longer than the channel, so its ends are kept exact."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...estimation.phase import phasors
from ...kernels.messages import Array, energy
from ...sync.carrier import Carrier
from ...sync.frequency import likeliest_offsets
from .channel import Channel
from .correlation import COLOUR_LAGS, noise_colour
from .settings import Settings
from .state import State

_DENSITY, _ALIASES = 4, 6
"""Frequencies tried for each one that the training resolves, and the most peaks kept."""
_SCAN_NOISE = 0.03
"""Of the power: what a frequency between two tried ones leaves unexplained, and a scan's least noise."""
_AMPLE = 6
"""With so many training symbols a tap, a delay profile would gain the first pass under 0.7 dB."""


class Heard(NamedTuple):
    """The training's `samples` [B, S, n], over exp(`level`), and the power [B] just `before` them."""

    samples: Array
    usable: Array
    before: Array
    level: Array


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
def _prepared(settings: Settings) -> tuple[Array, Array, Array, Array, Array]:
    """Return the regressors, their Gram matrix and the first delay profile. And the weights and whitened
    adjoints of a scan, for training that follows silence and for training that follows a signal."""
    matrix, delays = regressors(settings.opening, settings.span), np.arange(settings.span)
    # Of delays that periodic training cannot tell apart, those nearest to the mark get the most power.
    profile = np.exp(-np.abs(delays - settings.n_precursors / settings.sps) / settings.span)[None]
    profile /= profile.sum() * energy(settings.training).mean()
    weights = _weights(len(matrix), profile, np.array([0, 0.3 / _SCAN_NOISE]))
    adjoints = matrix.conj().T * weights[:, None]
    roots = np.linalg.cholesky(adjoints @ matrix + np.diag(_SCAN_NOISE / profile[0]))
    return (
        matrix,
        adjoints[0] @ matrix,
        profile,
        weights,
        np.linalg.solve(roots, adjoints).astype(np.complex64),
    )


def scan(settings: Settings, heard: Heard) -> tuple[Array, Array, Array]:
    """Return the frequencies at which taps explain the most, their log posteriors, and the noise [B] left."""
    count, crowded = heard.samples.shape[2], (heard.before > 10 * _SCAN_NOISE).astype(int)
    steps, (weights, whitened) = int(_DENSITY * count * settings.max_offset + 0.5), _prepared(settings)[3:]
    frequencies = 2 * np.pi / (_DENSITY * count) * np.arange(-steps - bool(steps), steps + bool(steps) + 1)
    turned = heard.samples[..., None] * phasors(-np.outer(np.arange(count), frequencies))
    explained = energy(whitened[crowded, None] @ turned).sum(axis=2).mean(axis=1).astype(float)
    total = (energy(heard.samples).mean(axis=1) * weights[crowded]).sum(axis=1) + 1e-30
    left = (total - explained.max(axis=1)) / max(count - settings.span, 1)
    noise_var = np.maximum(left, _SCAN_NOISE * total / count)
    return *likeliest_offsets(frequencies, explained / noise_var[:, None], np.pi / count, _ALIASES), noise_var


def fit_training(settings: Settings, heard: Heard, frequency: Array, noise_var: Array) -> tuple[State, Array]:
    """Take turns between taps, delay profile, noise and frequency. Also return the share left unexplained."""
    (matrix, gram, profile), span, spread = _prepared(settings)[:3], settings.span, settings.frequency_var
    count, adjoint, time = len(matrix), matrix.conj().T, np.arange(len(matrix))
    usable, variance, noise_var = (
        heard.usable.sum(axis=1),
        np.zeros(len(frequency)),
        np.maximum(noise_var, 1e-8),
    )

    def inner(first: Array, second: Array) -> Array:
        return (first.conj() * second).sum(axis=(1, 2)) / settings.sps

    for later in reversed(range(2 if count >= _AMPLE * span else 4)):
        if later:
            weights = (_weights(count, profile, heard.before / noise_var) * heard.usable)[..., None]
            grams = gram - adjoint[:, :span] @ ((1 - weights[:, :span]) * matrix[:span])
            for row in np.flatnonzero(usable < count):
                grams[row] = adjoint @ (weights[row] * matrix)
            ridge = noise_var[:, None] / profile + 1e-12 * gram[0, 0].real
            grams[:, time[:span], time[:span]] += ridge
            cov = np.linalg.inv(grams)
        turned = (heard.samples * phasors(-frequency[:, None] * time)[:, None]).swapaxes(1, 2)
        taps = cov @ (adjoint @ (weights * turned))
        expected, spreads = matrix @ taps, np.abs(cov.diagonal(axis1=1, axis2=2))
        left = weights * (turned - expected)
        spare = np.maximum(usable - (1 - spreads * ridge).sum(axis=1), 0.5)
        noise_var = inner(left, left).real * usable / (weights.sum(axis=(1, 2)) + 1e-30) / spare + 1e-8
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

    colour = noise_colour(left.swapaxes(1, 2).astype(np.complex64))[:, : COLOUR_LAGS * (settings.sps > 1)]
    # A noise variance from few samples may be a deviation too low.
    doubts = noise_var[:, None] * spreads, noise_var * (1 + spare**-0.5)
    channel = Channel.of(taps.swapaxes(1, 2) + 1e-9, *doubts, colour, settings.spacing)
    # The first window hears the training again, so its word on the frequency is weakened here.
    carrier = Carrier.measured(heard.level, frequency, np.minimum(4 * variance, spread), count / 2)
    state = State.fresh(channel, carrier, heard.before > noise_var * (1 + 3 / np.sqrt(span)))
    return state, inner(turned - expected, left).real / (inner(turned, weights * turned).real + 1e-30)
