# SPDX-License-Identifier: GPL-3.0-or-later
"""Starts a stream that has neither training nor taps.

Probes of several lengths are tried all along a stretch: short ones fit into short bursts, and long ones open
the eye of a hard channel. From a probe whose eye opens, the carrier is followed back to where the signal
begins, and the decisions then serve as training.
"""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...estimation.cancellation import has_steady_tones, without_tones
from ...kernels.messages import Array, energy
from ...kernels.tracking import CHUNK
from ...sync.blind import Opened, cumulant, decide, follow, open_eye
from ...sync.carrier import Carrier
from ...sync.chirp import find_chirp
from ...sync.clock import Clock
from .antennas import widened
from .buffer import SampleBuffer
from .channel import LEAST_NOISE, Channel, power_of
from .correlation import COLOUR_LAGS, interleaved, noise_colour
from .sampling import Places, tamed
from .settings import MAX_OFFSET, Settings
from .state import State, rows_of
from .timing import first_clock
from .training import regressors

_PROBES = 128, 256, 512, 1024, 2048, 4096
_SYMBOLS_A_TAP = 128
"""A probe's equalizer reaches one symbol further to each side for so many of its symbols."""
_STRETCH, _KEPT = 2048, 4
"""Probes begin within so many symbols. One part in so many is tried again, for what begins there unseen."""
_PROMISING = -2.0
"""The cumulant, in deviations, from which a probe is equalized. Of noise, a few in a hundred are."""
_OPEN, _OPEN_A_WEIGHT = 30.0, 3.0
"""The log evidence that an eye needs, and more for each weight that was fitted to gain it. In noise, each
was measured to gain 2.7, and the best of 1000 probes 20 more."""
_WHITE = 0.08
"""The least eigenvalue of the decisions' correlation. A tone or a periodic preamble has less, and cannot tell
the taps. Random symbols have 0.1 where they are twice as many as the taps."""
_DOUBT = 30.0
"""A start lies as early as loses so much log evidence. A rough equalizer can lose that on good symbols, and
the first window tells silence from signal far better."""
_SAME_ONSET = 2 * CHUNK
"""Probes that lead back to within so many symbols of each other have found the same beginning."""
_AS_GOOD = 0.9
"""A longer probe tells taps and clock better, unless the signal moves. It may lose so much of the quality."""
_AMPLE, _CLEAR = 256, 1.0
"""A start from so many symbols needs no better one at this quality, where under 1 % of decisions are wrong.
Longer probes then only look for an earlier signal."""
_STEADY = 128
"""The symbols over which the first frequency is measured. Doppler hardly bends the phase in so few."""
_UNSURE_GAIN, _UNSURE_FREQUENCY = 0.01, 5e-4**2
"""Variances that the first carrier has on top of its noise, since it is carried back before the signal."""
_CROWDED = 2.0
"""With so many times the noise before it, the first symbol follows others."""
_PULSE = np.array([0.55, 1, 0.55], np.float32)
"""Near enough to the matched filter of any pulse, at two samples a symbol, to start from."""


class Start(NamedTuple):
    """The `state` at a symbol whose response begins at sample `origin`, and is strongest at `instant`.

    Args:
        quality: The log evidence of each symbol of its probe, less what fitting gains in noise.
    """

    state: State
    origin: float
    instant: float
    quality: float


class BlindSearch:
    """Looks for the first signal in a stretch. A short `window` shortens that, and with it the delay.

    Attributes:
        needed: The symbols that must have arrived.
        passed: Those that hold no signal, if none is found.
    """

    def __init__(self, settings: Settings, buffer: SampleBuffer) -> None:
        self._all, self._settings, self._buffer = settings, copy.copy(settings), buffer
        self._settings.antennas = 1
        shortest = max(_PROBES[0], 4 * settings.span)
        longest = max(settings.longest, 2 * shortest)
        self._lengths = [length for length in _PROBES if shortest <= length <= longest] or [shortest]
        self._stretch = min(_STRETCH, settings.longest)
        self._extent = max(self._stretch + self._lengths[-1] // 2, self._lengths[-1])
        self.needed = math.ceil((self._extent + 4 * settings.span) * (1 + 2 * settings.max_clock_offset))
        self.passed = self._stretch - self._stretch // _KEPT

    def find(self, time: float) -> Start | None:
        """Return the earliest start from this sample on. Each antenna searches by itself."""
        if self._all.antennas == 1:
            return self._find(self._buffer, time)
        found = [(self._find(self._buffer.of_antenna(own), time), own) for own in range(self._all.antennas)]
        starts = [start._replace(state=widened(self._all, start.state, own)) for start, own in found if start]
        return max(self._earliest(starts), key=lambda start: start.quality, default=None)

    def _earliest(self, starts: list[Start]) -> list[Start]:
        latest = min((start.instant for start in starts), default=0) + _SAME_ONSET * self._settings.sps
        return [start for start in starts if start.instant <= latest]

    def _find(self, given: SampleBuffer, time: float) -> Start | None:
        settings, buffer, starts = self._settings, given, []
        stretch = tamed(settings.sampler.take(buffer, Places.at([time]), self._extent))[0]
        if settings.repair and has_steady_tones(interleaved(stretch))[0]:
            before = math.ceil((4 * settings.span + CHUNK) * settings.sps) + settings.lookahead
            buffer = SampleBuffer(math.floor(time) - before)
            count = before + math.ceil(self.needed * settings.sps) + settings.lookahead
            buffer.push(without_tones(given.read(buffer.first, count)[0]))
            stretch = tamed(settings.sampler.take(buffer, Places.at([time]), self._extent))[0]
        smoothed = _windows(stretch, 1) @ _first_weights(settings, 1).T
        until = self._stretch
        for length in self._lengths:
            firsts = np.arange(0, min(until, self._extent - length + 1), length // 2)
            if not len(firsts):
                break
            probes = sliding_window_view(np.pad(smoothed[0].T, ((0, 0), (1, 1))), length, axis=1)[:, firsts]
            cumulants = cumulant(probes.reshape(-1, length), settings.constellation).reshape(probes.shape[:2])
            if (promising := cumulants.min(axis=0) < _PROMISING).any() and (
                start := self._first_open(buffer, time, time + firsts[promising] * settings.sps, length)
            ):
                starts.append(start)
                ample = length >= _AMPLE and start.quality > _CLEAR
                until = min(until, int((start.instant - time) / settings.sps) + length * (-1 if ample else 2))
        if not (starts := self._earliest(starts)):
            return None
        good = _AS_GOOD * max(start.quality for start in starts)
        return next(start for start in reversed(starts) if start.quality >= good)

    def _first_open(self, buffer: SampleBuffer, time: float, origins: Array, length: int) -> Start | None:
        """Equalize probes, and start from the first that holds a signal."""
        settings = self._settings
        reach = min(1 + length // _SYMBOLS_A_TAP, 2 * settings.span)
        offsets, spreads = first_clock(settings, buffer, Places.at(origins), length)
        places = Places.at(origins, offsets)
        samples, levels = tamed(settings.sampler.take(buffer, places, length + 2 * reach, -reach))
        windows, choices = _windows(samples, reach), _first_weights(settings, reach)
        first = choices[energy(windows @ choices.T).sum(axis=1).argmax(axis=1)]
        opened = open_eye(windows, first, settings.constellation, settings.max_offset, MAX_OFFSET)
        for row in np.flatnonzero(opened.evidence > _OPEN + _OPEN_A_WEIGHT * windows.shape[2]):
            probe = _Probe(rows_of(places, [row]), length, reach, levels[row], spreads[row])
            if start := _started(settings, buffer, time, probe, rows_of(opened, [row])):
                return start
        return None


class _Probe(NamedTuple):
    """So many symbols, at the log `level` that their equalizer expects, and the variance of their clock."""

    places: Places
    length: int
    reach: int
    level: float
    clock_var: float


def _windows(samples: Array, reach: int) -> Array:
    """Return for each period of [B, S, n] its samples and those within `reach`, [B, n - 2 reach, K]."""
    batch, branches, _ = samples.shape
    flat = samples.swapaxes(1, 2).reshape(batch, -1)
    return np.ascontiguousarray(sliding_window_view(flat, branches * (2 * reach + 1), axis=1)[:, ::branches])


def _first_weights(settings: Settings, reach: int) -> Array:
    """Return the equalizers [S, K] that take one branch of the middle period, with its noise filtered."""
    weights = np.eye(settings.branches * (2 * reach + 1), dtype=np.complex64)[settings.branches * reach :]
    if settings.branches == 1 or settings.front.rolloff is not None:
        return weights[: settings.branches]
    return np.array([np.convolve(row, _PULSE, "same") for row in weights[:2]])


class _Decided(NamedTuple):
    """The symbols from `lead` before a probe on, of which those that `fit` are `decided`.

    Args:
        samples, gains: [S, n] and [n]. The former have the latter taken out.
        earliest: Where the signal may begin.
    """

    lead: int
    samples: Array
    gains: Array
    fit: slice
    decided: Array
    earliest: int


def _decided(settings: Settings, buffer: SampleBuffer, time: float, probe: _Probe, eye: Opened) -> _Decided:
    """Follow an open eye from its middle, on to its end and back as far as the sample `time`."""
    period, points = settings.sps * (1 + probe.places.offsets[0]), settings.constellation
    lead = math.ceil((probe.places.origins[0] - time) / period) + probe.reach
    count, middle = lead + probe.length, lead + probe.length // 2
    raw = settings.sampler.take(buffer, probe.places, count + 2 * probe.reach, -lead - probe.reach)
    samples, since = tamed(raw, np.array([probe.level]))[0], np.arange(count) - middle
    gains = eye.gain + 1j * (eye.frequency + eye.chirp * since / 2) * since
    symbols, totals = _windows(samples, probe.reach)[0] @ eye.weights[0], []
    for way in (np.s_[middle - 1 :: -1], np.s_[middle:]):
        followed, more = follow((symbols * np.exp(-gains))[None, way], eye.var, points, 0)
        gains[way] += more[0]
        totals.append(np.append(0, followed.scores[0].cumsum()))
    back, on = totals
    fit, earliest = (
        slice(middle - back.argmax(), middle + on.argmax()),
        np.flatnonzero(back > back.max() - _DOUBT)[-1],
    )
    decided = decide((symbols * np.exp(-gains))[None], eye.var, points).mean[0, fit]
    still = samples[0, :, probe.reach : probe.reach + count] * np.exp(-gains)
    return _Decided(lead, still, gains, fit, decided, middle - int(earliest))


def _started(
    settings: Settings, buffer: SampleBuffer, time: float, probe: _Probe, eye: Opened
) -> Start | None:
    """Learn channel and carrier from the symbols around a probe, as from training."""
    lead, samples, gains, fit, decided, earliest = _decided(settings, buffer, time, probe, eye)
    if len(decided) < 3 * settings.span or not (fitted := _fitted(settings, samples[:, fit], decided)):
        return None
    (channel, delay, norm), period = fitted, settings.sps * (1 + probe.places.offsets[0])
    peak = energy(channel.taps[0].T).argmax() / settings.branches
    zero = probe.places.origins[0] + (delay - lead) * period
    first = max(earliest - CHUNK // 2, math.ceil((time - zero) / period - peak))
    places = Places.at([zero + first * period], probe.places.offsets)

    carrier, chirp = _carrier(gains[fit] + probe.level + np.log(norm), fit.start - first - delay, eye.var)
    before, _ = tamed(settings.sampler.take(buffer, places, CHUNK, -CHUNK), carrier.gain.real)
    crowded = energy(before).mean(axis=(1, 2)) > _CROWDED * channel.noise_var
    state = State.fresh(
        channel,
        carrier,
        Clock.of(settings.by_antenna(channel.taps), places.offsets, probe.clock_var),
        crowded,
        True,
    )
    state = state._replace(
        chirp=np.array([chirp]), length=np.minimum(state.length, max(fit.stop - first, _STEADY))
    )
    quality = (eye.evidence[0] - _OPEN_A_WEIGHT * eye.weights.size) / probe.length
    return Start(state, places.origins[0], places.origins[0] + peak * period, quality)


def _carrier(gains: Array, later: int, var: Array) -> tuple[Carrier, float]:
    """Return carrier and chirp, given the log gains of symbols of variance `var` that begin so much later."""
    found, steady = find_chirp(gains.imag, 1), gains[:_STEADY]
    chirp, time = found.share * found.rate, later + np.arange(len(steady))
    frequency, phase = np.polyfit(time, steady.imag - chirp * time**2 / 2, 1)
    spread = 24 * var / len(time) ** 3 + _UNSURE_FREQUENCY  # Eight times Cramér and Rao's bound.
    carrier = Carrier.measured(steady.real.mean(keepdims=True), np.array([frequency]), spread, time.mean())
    cov = carrier.cov + np.array([_UNSURE_GAIN, 0, 0, _UNSURE_GAIN])
    return carrier._replace(gain=carrier.gain + 1j * phase, cov=cov), chirp


def _fitted(settings: Settings, samples: Array, symbols: Array) -> tuple[Channel, int, float] | None:
    """Return the channel that makes samples [S, n] of symbols [n], its first tap's delay, and its size."""
    span, n = settings.span, len(symbols)
    matrix = regressors(np.pad(symbols, (0, span)), 2 * span + 1)[span:]
    gram, cross = matrix.conj().T @ matrix, matrix.conj().T @ samples.T
    power = gram[span, span].real
    profile = energy(np.linalg.solve(gram + power / n * np.eye(len(gram)), cross)).sum(axis=1)
    # Of the spans that hold nearly all of the channel, the one that has it in its middle leaves most room.
    first = int(
        np.convolve(profile, np.sin(np.pi * (np.arange(span) + 0.5) / span) ** 0.05, "valid").argmax()
    )
    kept = np.s_[first : first + span]
    if not np.linalg.eigvalsh(gram[kept, kept])[0] > _WHITE * power:
        return None
    cov = np.linalg.inv(gram[kept, kept])
    taps = cov @ cross[kept]
    # At both ends there are echoes of symbols that were not decided.
    left = (samples - (matrix[:, kept] @ taps).T)[None, :, span // 2 : n - span // 2]
    noise_var = energy(left).mean(axis=(1, 2)) * n / (n - span)
    norm = float(np.sqrt(power_of(taps.T[None]) + noise_var)[0])
    noise_var = noise_var / norm**2 + LEAST_NOISE
    colour = noise_colour(left.astype(np.complex64))[:, : COLOUR_LAGS * (settings.branches > 1)]
    doubts = noise_var[:, None] * cov.diagonal().real, noise_var
    return Channel.of(taps.T[None] / norm, *doubts, colour, settings.spacing), first - span, norm
