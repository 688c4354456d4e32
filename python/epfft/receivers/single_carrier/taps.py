# SPDX-License-Identifier: GPL-3.0-or-later
"""Learns taps and noise from samples and the symbols, known or soft, that caused them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ...kernels.filters import convolve_valid, correlate_valid
from ...kernels.messages import Array
from .samples import powers

LEAST_NOISE = 1e-8
"""The least noise variance, over the signal's power."""

LEAST_DRIFT = 0.02
"""The least change of the taps that is allowed for, over the error of one window's estimate."""

COLOUR_LAGS = 8


@dataclass(frozen=True)
class Channel:
    """A Gaussian belief about the taps, and the noise.

    Args:
        taps: Their mean, [span, sps].
        cov: The covariance of each column, [span, span].
        noise_var: Of one sample.
        colour: The noise's tapered, normalized autocorrelation at lags 1, 2, ...; None for white noise.
        coupling: Between the symbols that are sent; see `source`.
        drift: By how much the taps changed in the last window, as a power in one sample.
    """

    taps: Array
    cov: Array
    noise_var: float
    colour: Array | None = None
    drift: float = 0.0
    coupling: Array | None = None

    @cached_property
    def gain(self) -> float:
        """The power in one sample from symbols of unit energy."""
        return float(np.vdot(self.taps, self.taps).real) / self.taps.shape[1]

    @cached_property
    def _error(self) -> float:
        return float(self.cov.trace().real)

    def disturbance(self, energy: float) -> float:
        """Return the variance of noise and of the taps' error together, for symbols of this energy."""
        return self.noise_var + energy * self._error

    def profile(self) -> Array:
        """Return the power to expect of each tap: its own, and a little of its neighbours'."""
        power = powers(self.taps) + self.cov.diagonal().real
        return np.convolve(power, [0.15, 0.7, 0.15])[1:-1]

    def scaled(self, factor: float) -> Channel:
        """Return the channel of samples that are multiplied by this factor."""
        return replace(
            self, taps=self.taps * factor, cov=self.cov * factor**2, noise_var=self.noise_var * factor**2
        )

    def trimmed(self) -> Channel:
        """Drop outer taps that may well be zero. A short channel admits better detectors."""
        power, doubt = powers(self.taps), self.cov.diagonal().real
        real = power > 8 * doubt
        kept = np.logical_or.accumulate(real) & np.logical_or.accumulate(real[::-1])[::-1]
        if kept.all() or not kept.any() or power[~kept].sum() > 2 * doubt.sum():
            return self
        return replace(self, taps=self.taps * kept[:, None])

    def respond(self, symbols: Array) -> Array:
        """Return the samples that depend on these symbols alone: span - 1 periods fewer than symbols."""
        rows = convolve_valid(self.taps.T.astype(np.complex64), symbols.astype(np.complex64, copy=False))
        return np.ascontiguousarray(rows.T)

    def onset(self, symbols: Array) -> Array:
        """Return the samples of the periods of symbols that follow silence."""
        return self.respond(np.concatenate([np.zeros(len(self.taps) - 1), symbols]))

    def echo(self, symbols: Array) -> Array:
        """Return the samples that at least span - 1 symbols leave in the span - 1 periods after them."""
        span = len(self.taps)
        return self.respond(np.concatenate([symbols[len(symbols) - span + 1 :], np.zeros(span)]))[:-1]


class Evidence(NamedTuple):
    """The normal equations of some symbol periods: gram @ taps = cross. `energy` is the samples'."""

    gram: Array
    cross: Array
    energy: float
    periods: float

    def residual(self, taps: Array) -> float:
        """Return the energy that these taps leave unexplained."""
        return self.energy - float(np.vdot(taps, 2 * self.cross - self.gram @ taps).real)


@lru_cache(maxsize=8)
def _lags(span: int) -> Array:
    return np.subtract.outer(np.arange(span), np.arange(span))


def hermitian_toeplitz(column: Array) -> Array:
    """Return the matrix with this first column."""
    return np.concatenate([column, column[:0:-1].conj()])[_lags(len(column))]


def gather(symbols: Array, residual: Array, taps: Array) -> Evidence:
    """Sum up n + span - 1 symbols, and what these taps leave unexplained of their samples [n, sps].

    The long sums are in single precision. Starting from the residual keeps that from limiting the SNR.
    """
    span, count = len(taps), len(residual)
    sums = correlate_valid(np.concatenate([symbols[None, span - 1 :], residual.T]), symbols).astype(complex)
    # Down a diagonal of the Gram matrix, each sum gains a term at its start and loses one at its end.
    gained, lost = (
        np.append(0, part[::-1]).astype(complex) for part in (symbols[: span - 1], symbols[count:])
    )
    lags, columns = _lags(span), np.arange(span)
    steps = np.zeros((2 * span - 1, span), complex)
    steps[lags, columns] = np.outer(gained.conj(), gained) - np.outer(lost.conj(), lost)
    gram = hermitian_toeplitz(sums[0]) + np.cumsum(steps, axis=1)[lags, columns]
    gram[columns, columns] = gram.diagonal().real + 1e-5 * sums[0, 0].real  # positive despite rounding

    surprise, explained = sums[1:].T, gram @ taps
    energy = float(powers(residual).sum()) * residual.shape[1] + np.vdot(taps, 2 * surprise + explained).real
    return Evidence(gram, surprise + explained, energy, count)


def colour_of(residual: Array) -> Array | None:
    """Describe the noise between samples. A matched filter correlates it at 2 samples a symbol."""
    if residual.shape[1] == 1 or residual.size < 8 * COLOUR_LAGS or not residual.any():
        return None
    flat = residual.ravel()
    lags = correlate_valid(flat[None, COLOUR_LAGS:], flat)[0]
    return lags[1:] / (lags[0].real + 1e-30) * (1 - np.arange(1, COLOUR_LAGS + 1) / (COLOUR_LAGS + 1))


def fit(evidence: Evidence, guess: Channel) -> Channel:
    """Estimate a channel from this evidence alone. The guess supplies the delay profile and the noise."""
    prior = np.diag(guess.profile())
    return _update(evidence, replace(guess, taps=np.zeros_like(guess.taps), cov=prior, drift=0.0))


def follow(evidence: Evidence, before: Channel) -> Channel:
    """Update a channel with later evidence, forgetting as much as the evidence shows it to have changed."""
    gram, (span, sps) = evidence.gram, before.taps.shape
    weight = float(np.trace(gram).real) / span
    surprise: Array = evidence.cross - gram @ before.taps
    free_fit = np.linalg.solve(gram + 1e-6 * weight * np.eye(span), surprise)
    explained = float(np.vdot(surprise, free_fit).real)
    noise_var = (evidence.residual(before.taps) - explained) / (sps * max(evidence.periods - span, 1))
    noise_var = max(noise_var, LEAST_NOISE * evidence.energy / (sps * evidence.periods))
    by_chance = noise_var * (span + 2 * np.sqrt(span)) + float(np.vdot(gram, before.cov).real)
    change = max(explained / sps - by_chance, 0.0) / weight
    profile = before.profile()
    # A third of the change may be in paths that were not there before.
    shares = (2 * profile / profile.sum() + 1 / span) / 3
    cov = before.cov + np.diag((change + LEAST_DRIFT * span * noise_var / weight) * shares)
    return _update(evidence, Channel(before.taps, cov, noise_var, None, change * weight / evidence.periods))


def _update(evidence: Evidence, prior: Channel) -> Channel:
    gram, (span, sps) = evidence.gram, prior.taps.shape
    gain = np.linalg.solve(prior.cov @ gram + prior.noise_var * np.eye(span), prior.cov)
    gain = (gain + gain.conj().T) / 2
    taps = prior.taps + gain @ (evidence.cross - gram @ prior.taps)
    freedom = max(evidence.periods - float(np.vdot(gram, gain).real), 0.5)
    noise_var = max(evidence.residual(taps), LEAST_NOISE * evidence.energy) / (sps * freedom)
    return replace(prior, taps=taps, cov=gain * prior.noise_var, noise_var=noise_var)
