# SPDX-License-Identifier: GPL-3.0-or-later
"""The first estimate of channel and carrier, from the training sequence."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import betainc

from ...kernels.messages import Array
from .carrier import Carrier, turn
from .linear import linear
from .link import Link
from .samples import HUGE, SampleBuffer, Screened, powers, screen
from .taps import Channel, Evidence, colour_of, fit

_ROUNDS = 5
_AMBIGUOUS = 0.15
"""Training is no guide to the frequency if taps can mimic all but this share of an offset."""
_FINE = 16


class Acquired(NamedTuple):
    """What training showed. `crowded`: another signal's echoes overlap its start."""

    channel: Channel
    carrier: Carrier
    crowded: bool


def opening(link: Link) -> Array:
    """Return the part of the training sequence that acquisition uses. The tracker uses the rest."""
    return link.training[: max(512, 6 * link.span)]


def extent(link: Link) -> int:
    """Return the symbol periods that acquisition reads: the opening, and about as much data."""
    return 2 * len(opening(link)) + link.margin


def regressors(symbols: Array, span: int) -> Array:
    """Return the matrix that convolves taps with the symbols, preceded by silence: [symbols, span]."""
    return sliding_window_view(np.concatenate([np.zeros(span - 1), symbols]), span)[:, ::-1].copy()


def chance(unexplained: float, count: float, freedom: float) -> float:
    """Return how likely a fit with so many parameters leaves no more than this share of mere noise."""
    return float(betainc(max(count - freedom, 0.5), max(freedom, 0.5), np.clip(unexplained, 0, 1)))


def acquire(link: Link, buffer: SampleBuffer, origin: int) -> tuple[Acquired | None, Screened]:
    """Learn from training whose response begins at sample `origin`. None means that it is not there.

    It reads `extent(link)` symbol periods.
    """
    symbols = opening(link)
    count, present = len(symbols), (buffer.end - origin) // link.sps
    screened = screen(buffer.take(origin, count, link.sps), present, np.ones(count, bool))
    times = np.arange(count) if screened.bad is None else np.flatnonzero(~screened.bad)
    rows, samples = regressors(symbols, link.span)[times], screened.samples[times]
    if len(times) < min(count, max(count // 4, link.span)) or not rows.any() or not samples.any():
        return None, screened

    before = float(powers(buffer.take(origin - link.span * link.sps, link.span, link.sps)).mean())
    training = _Training(link, rows, samples, times, before)
    frequencies, costs = training.scan(4)
    acquired, distinct = training.learn(frequencies[np.argmin(costs)], 0.0, link.frequency_var)
    ambiguous = distinct < _AMBIGUOUS and link.max_offset and 2 * link.span <= count == len(link.training)
    if acquired is not None and ambiguous:
        frequency = _ask_the_data(training, acquired, buffer, origin)
        if frequency != acquired.carrier.frequency:
            better, _ = training.learn(frequency, frequency, (2 * np.pi / _FINE / count) ** 2 / 4)
            acquired = better and better._replace(
                carrier=replace(acquired.carrier, frequency=better.carrier.frequency)
            )
    return acquired, screened


def assume(link: Link, taps: Array, buffer: SampleBuffer, origin: int) -> Acquired:
    """Start from a user's taps. The noise is guessed from the power that they leave unexplained."""
    columns = np.pad(taps, (0, link.span * link.sps - len(taps))).reshape(link.span, link.sps)
    gain = float(powers(columns).sum())
    signal = gain * link.energy
    seen = powers(buffer.take(origin, link.shortest + link.margin, link.sps))
    excess = float(np.minimum(np.nan_to_num(seen), 10 * signal).mean()) - signal
    channel = Channel(columns, 1e-3 * gain / link.span * np.eye(link.span), max(excess, 0.02 * signal))
    return Acquired(channel, Carrier(0.0, link.frequency_var / 25), crowded=True)


class _Training:
    """The normal equations of the training's good symbol periods, which are at `times`.

    Args:
        before: The power just before them. Its echoes count as noise that dies away.
    """

    def __init__(self, link: Link, rows: Array, samples: Array, times: Array, before: float) -> None:
        self.link, self.times, self._unweighted = link, times, (rows, samples)
        self.power = power = float(powers(samples).mean())
        self._before = min(before, 4 * power) if np.isfinite(before) else power
        tap_var = power * len(times) / np.vdot(rows, rows).real
        self._vague = Channel(np.zeros((link.span, link.sps)), tap_var * np.eye(link.span), 0.03 * power)
        self._crowded = True
        self._weigh(self._vague)

    def _weigh(self, channel: Channel) -> None:
        """Weigh each period by the noise and the echoes that this channel gives it."""
        was = self._crowded
        self._crowded = self._before > channel.noise_var * (1 + 3 / np.sqrt(self.link.span))
        if was or self._crowded:
            profile = channel.profile()
            echoes = np.cumsum(np.append(0, profile[:0:-1]))[::-1][np.minimum(self.times, self.link.memory)]
            echoes *= self._crowded * self._before / profile.sum()
            weights = (1 + echoes / channel.noise_var) ** -0.5
            self._rows, self._samples = (part * weights[:, None] for part in self._unweighted)
            self._adjoint = self._rows.conj().T
            self._gram = self._adjoint @ self._rows
            self._energy = float(np.vdot(self._samples, self._samples).real)

    def evidence(self, frequency: float) -> tuple[Evidence, Array]:
        """Return the equations, and the samples, with this frequency taken out."""
        turned = self._samples * turn(-frequency * self.times)
        return Evidence(self._gram, self._adjoint @ turned, self._energy, len(self.times)), turned

    def scan(self, density: int) -> tuple[Array, Array]:
        """Return frequencies, `density` to a bin of the training, and their negative log posterior."""
        link, times = self.link, self.times
        length = times[-1] - times[0] + 1
        steps = int(density * length * link.max_offset + 0.5)
        bins = np.arange(-steps, steps + 1) / density
        phasors = turn(np.outer(times, -2 * np.pi / length * bins).ravel()).reshape(len(times), -1)
        ridge = 0.1 * np.trace(self._gram).real / len(times) * np.eye(link.span)
        cross = np.hstack([(self._adjoint * column) @ phasors for column in self._samples.T])
        explained = np.sum(cross.conj() * np.linalg.solve(self._gram + ridge, cross), axis=0).real
        left = 1 - explained.reshape(link.sps, -1).sum(axis=0) / self._energy
        # A chirp that is shifted in frequency looks delayed, so the smaller offset must win a near tie.
        costs = len(times) * np.log(np.maximum(left, 1e-9)) + 6 * np.log1p(4 * bins**2)
        return 2 * np.pi / length * bins, costs

    def learn(self, frequency: float, usual: float, spread: float) -> tuple[Acquired | None, float]:
        """Take turns between taps, delay profile, noise and frequency, whose prior is N(usual, spread).

        Also return the share of a frequency offset's effect that no change of the taps could have.
        """
        link, count, channel = self.link, len(self.times), self._vague
        centred = (self.times - self.times.mean())[:, None]
        for round_ in range(_ROUNDS):
            evidence, turned = self.evidence(frequency)
            noise_var, channel = channel.noise_var, fit(evidence, channel)
            expected = self._rows @ channel.taps
            if round_ == _ROUNDS - 1:
                break
            slope, scale = centred * expected, 2 / (link.sps * channel.noise_var)
            absorbed, whole = self._adjoint @ slope, np.vdot(slope, slope).real + 1e-300
            distinct = max(1 - np.vdot(absorbed, channel.cov @ absorbed).real / noise_var / whole, 1e-6)
            variance = spread / (1 + spread * scale * whole * distinct)
            if spread:
                frequency += variance * (
                    scale * np.vdot(slope, turned - expected).imag - (frequency - usual) / spread
                )
            if round_ == _ROUNDS - 2:  # An offset within its own error is more likely none.
                frequency *= max(1 - variance / (frequency**2 + 1e-30), 0)
            self._weigh(channel)

        freedom = min(link.span, count / 2)
        false_alarm = 10 ** -min(1 + (count - freedom) / 20, 5)
        if not chance(evidence.residual(channel.taps) / self._energy, count, freedom) < false_alarm:
            return None, distinct
        slopes, weight = (turned * expected.conj()).imag.mean(axis=1), 2 / channel.noise_var
        wander = Carrier(0.0, variance).refined(
            self.times, np.zeros(count), weight * slopes, weight * powers(expected)
        )
        # Some phase noise has passed for an offset, and one that taps can mimic is less sure than it seems.
        variance = min(2 * variance / np.sqrt(distinct) + wander.walk / count, spread + 1e-12)
        carrier = Carrier(frequency, variance, scores=0.6 * wander.scores, trained=len(opening(link)))
        channel = replace(channel, colour=colour_of((turned - expected) / self.power**0.5))
        return Acquired(channel, carrier, self._crowded), distinct


def _ask_the_data(training: _Training, first: Acquired, buffer: SampleBuffer, origin: int) -> float:
    """Among frequencies that the training cannot tell apart, choose the one that puts the data on points."""
    link, guess, scale = training.link, first.channel, training.power**-0.5
    count, (frequencies, costs) = len(link.training), training.scan(_FINE)
    samples = scale * buffer.take(origin, extent(link), link.sps)
    samples[~(powers(samples) < HUGE)] = 0
    flat = replace(guess, taps=0 * guess.taps, cov=guess.gain / link.span * np.eye(link.span))
    var = linear(link, guess.scaled(scale), samples).var
    likely = np.argsort(costs)[: min(24, np.sum(costs < costs.min() + 20))]
    # The first estimate stands unless the data speaks clearly against it.
    kept = np.argmin(np.abs(frequencies - first.carrier.frequency))
    frequencies[kept], likely = first.carrier.frequency, np.union1d(likely, kept)
    costs[kept] -= 4
    for i in likely:
        channel = fit(training.evidence(frequencies[i])[0], flat)
        turned = samples * turn(-frequencies[i] * np.arange(len(samples)))
        symbols = linear(link, channel.scaled(scale), turned).symbols[count : -link.lookahead]
        costs[i] += np.sum(np.abs(symbols - link.constellation.points[link.nearest(symbols)]) ** 2) / var
    return float(frequencies[likely[np.argmin(costs[likely])]])
