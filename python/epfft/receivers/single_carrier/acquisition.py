# SPDX-License-Identifier: GPL-3.0-or-later
"""The first estimate of channel and carrier, from the training sequence or a user's taps."""

from __future__ import annotations

import functools

import numpy as np
from scipy.special import gammaincc

from ...estimation.goodness import chance_of_fit
from ...estimation.phase import phasors
from ...estimation.screening import Fault, screen_periods
from ...kernels.messages import Array, energy
from ...sync.carrier import Carrier
from ...sync.clock import Clock
from ..repair.symptoms import Symptoms, sample_symptoms
from .antennas import whitened
from .buffer import SampleBuffer
from .channel import Channel, power_of, respond
from .correlation import COLOUR_LAGS, autocorrelation, interleaved
from .damage import as_repaired, is_repairable, stretches_of
from .locking import lock
from .mixing import Mixing, mixed
from .rejection import white
from .request import Request, placed
from .sampling import Places, each_tamed
from .settings import Settings
from .state import State, rows_of, with_rows
from .training import Heard, fit_training, scan

_PLAUSIBLE = 20.0
"""An alias whose log posterior is within this of the best is put to the data."""
_SIDELOBE, _BETTER_PLACE = 0.4, 10.0
"""A peak of the training's autocorrelation from this height on may set off a correlator. A mark is false if
the training's log likelihood is higher by so much a sidelobe away."""
_MOST_LEVEL = 85.0
"""In nepers: the range of single precision."""
_FALSE_ALARMS, _DECADE = (1e-1, 1e-5), 20
"""How often noise may pass for training, with no spare symbols and at best. Each so many more make it ten
times as rare, which asks the same SNR of all: short training would otherwise be missed too often."""
_LEAST_USABLE = 4
"""One in so many of the training's periods must be good. Fewer would tell the frequency far worse."""
_MOST_OF_IT = 0.75
"""An antenna with fewer of another's good periods is left out of the training. It joins on the data."""
_LOUDEST_ECHO = 4.0
"""Over the training's power. Echoes from 6 dB above it on leave its first periods worthless alike."""
_GIVEN_ERROR, _GIVEN_NOISE, _GIVEN_GAIN, _GIVEN_OFFSET = 1e-3, 0.02, 0.01, 0.2
"""A user's taps are taken as right to -30 dB, at 17 dB of SNR, with a gain and a phase that are right to 0.1,
and at an offset within this share of the largest. The data may say no."""
_MOST_SIDELOBES = 3
"""On each side. Each costs a pass over the training, and a correlator fires on the highest."""


def extent(settings: Settings) -> int:
    """Return the symbol periods that acquisition reads: the opening, and about as much data."""
    return 2 * len(settings.opening) + settings.margin


def acquire(
    settings: Settings, buffer: SampleBuffer, places: Places, clock_var: Array | float = 0.0
) -> tuple[State, Array]:
    """Learn from the training at these places. Give a Fault where it is not there."""
    request = Request(settings, buffer, places, 2 * len(settings.opening), np.zeros(0))
    state, faults = acquired(request, clock_var)
    if not is_repairable(request) or not len(
        rows := np.flatnonzero(np.isin(faults, (Fault.NO_TRAINING, Fault.HUGE)))
    ):
        return state, faults
    # Damage may hide it. There are no symbols yet, so the samples themselves must show that.
    samples = each_tamed(request.of_rows(rows).samples(extent(settings)), settings.antennas)
    damaged, lines = sample_symptoms(interleaved(samples, settings.antennas)).of_frames(settings.antennas)
    if damaged.any():
        rows, again = rows[damaged], np.zeros(len(faults), bool)
        stretches = stretches_of(request := request.of_rows(rows))
        stretches.repair.blind(lines[damaged])
        request = as_repaired(request, stretches, np.arange(len(rows)))
        second, faults[rows] = acquired(request, np.broadcast_to(clock_var, len(faults))[rows])
        again[rows] = True
        state = with_rows(state, again, second._replace(symptoms=Symptoms.of(stretches.table())))
    return state, faults


def acquired(windows: Request, clock_var: Array | float) -> tuple[State, Array]:
    """Do so with the samples of any windows that begin with the training, as they are."""
    settings, places, count, span = (
        windows.settings,
        windows.places,
        len(windows.settings.opening),
        windows.settings.span,
    )
    known = placed(2 * count + settings.overlap, settings.training, [0])
    request = Request(settings, windows.buffer, places, 2 * count, known, repaired=windows.repaired)
    raw, mixing = request.samples(span + count, -span), None
    if settings.antennas > 1:  # A first fit shows their noise.
        heard, _ = _heard(request, raw, _balanced(settings, raw[..., span:]))
        frequencies, _, noise_var = scan(settings, heard)
        mixing = whitened(settings, fit_training(settings, heard, frequencies[:, 0], noise_var)[0]).mixing
    heard, faults = _heard(request, raw, mixing)

    frequencies, scores, noise_var = scan(settings, heard)
    scores[scores < scores[:, :1] - _PLAUSIBLE] = -np.inf
    owners, ranks = np.nonzero(scores > -np.inf)
    aliases = rows_of(heard, owners), frequencies[owners, ranks], noise_var[owners]
    states, unexplained = fit_training(settings, *aliases)
    usable, chosen, freedom = heard.usable.sum(axis=1), np.flatnonzero(ranks == 0), min(span, count / 2)
    false_alarm = np.maximum(_FALSE_ALARMS[0] * 0.1 ** ((usable - freedom) / _DECADE), _FALSE_ALARMS[1])
    # One strong path shows by itself long before it does among all the taps.
    dense, sparse = chance_of_fit(unexplained[:, chosen], usable[:, None], np.array([[[freedom]], [[1]]]))
    found = _jointly(np.minimum(dense, span * sparse), mixing) < false_alarm
    found &= usable >= min(count, max(count // _LEAST_USABLE, span))
    if len(rivals := np.flatnonzero((found & (np.bincount(owners) > 1))[owners])):
        probe = request.of_rows(owners[rivals])
        scores[owners[rivals], ranks[rivals]] += lock(probe, rows_of(states, rivals)).track.evidence
    state = rows_of(states, chosen + scores.argmax(axis=1))
    clock = Clock.of(settings.by_antenna(state.channel.taps), places.offsets, clock_var)
    state = State.fresh(state.channel, state.carrier, clock, state.skipped > 0, mixing=mixing)
    causes = np.where(faults.any(axis=1), faults.max(axis=1), Fault.NO_TRAINING)
    return state, np.where(found & ~_on_sidelobe(request, state), Fault.NONE, causes)


def _heard(request: Request, raw: Array, mixing: Mixing | None) -> tuple[Heard, Array]:
    """Return the training in samples that begin a span before it, and the Fault of each of its periods."""
    span, raw = request.settings.span, mixed(mixing, raw)
    before, seen = np.split(energy(raw.astype(complex)).mean(axis=1), [span], axis=1)
    level, sound = _level(seen)
    samples, faults = screen_periods(
        raw[..., span:], np.exp(-level), request.present, request.settings.antennas
    )
    faults[(sound == 0) & ~faults.any(axis=1)] = Fault.SILENT
    echoes = np.fmin(before.mean(axis=1) * np.exp(-2 * level), _LOUDEST_ECHO)
    return Heard(samples, faults == 0, echoes, level, mixing), faults


def _level(powers: Array) -> tuple[Array, Array]:
    """Return the log amplitude of each row of powers, and how many of them are finite and not 0."""
    # The upper quartile, since a delayed channel begins with silence.
    sound = np.isfinite(powers) & (powers > 0)
    ranks = 3 * (counts := sound.sum(axis=1)) // 4
    usual = np.partition(np.where(sound, powers, np.inf), np.unique(ranks), axis=1)[
        np.arange(len(ranks)), ranks
    ]
    return np.clip(np.log(np.where(counts, usual, 1)) / 2, -_MOST_LEVEL, _MOST_LEVEL), counts


def _balanced(settings: Settings, samples: Array) -> Mixing:
    """Return a mixing that gives equal power to the antennas which have most of the training."""
    powers = energy(settings.by_antenna(samples).astype(complex)).mean(axis=2)
    level, sound = (part.reshape(powers.shape[:2]) for part in _level(powers.reshape(-1, powers.shape[2])))
    heard = sound >= _MOST_OF_IT * sound.max(axis=1, keepdims=True)
    return Mixing.of(np.exp(heard * (np.mean(level, axis=1, keepdims=True, where=heard) - level)), heard)


def _jointly(chances: Array, mixing: Mixing | None) -> Array:
    """Return how often noise fits as well as on all the antennas, given that on each: Fisher's method."""
    if mixing is None:
        return chances[:, 0]
    return gammaincc(
        mixing.heard.sum(axis=1), -np.log(chances.clip(1e-300, 1)).sum(axis=1, where=mixing.heard)
    )


def assume(settings: Settings, taps: Array, clock_offset: Array, clock_var: Array) -> State:
    """Start from a user's taps."""
    span, branches, mixing, whitener = settings.span, settings.sampler.inner_taps(taps), None, None
    if settings.antennas > 1:
        sizes = np.sqrt(power_of(settings.by_antenna(branches)[0]))[None]
        mixing = Mixing.of(sizes.max() / np.where(sizes > 0, sizes, sizes.max()), sizes > 0)
        branches, whitener = mixed(mixing, branches), white(settings, mixing.heard)
    norm = np.sqrt(power_of(branches)) + 1e-300
    colour = np.zeros((1, COLOUR_LAGS * (settings.branches > 1)), complex)
    error_var = np.full((1, span), _GIVEN_ERROR / span)
    channel = Channel.of(
        branches / norm, error_var, np.array([_GIVEN_NOISE]), colour, settings.spacing, whitener
    )
    level = np.clip(np.log(norm * settings.amplitude), -_MOST_LEVEL, _MOST_LEVEL)
    carrier = Carrier.measured(level, np.zeros(1), np.array([settings.frequency_var * _GIVEN_OFFSET**2]), 0)
    carrier = carrier._replace(cov=carrier.cov + np.array([_GIVEN_GAIN, 0, 0, _GIVEN_GAIN]))
    clock = Clock.of(settings.by_antenna(channel.taps), clock_offset, clock_var)
    return State.fresh(channel, carrier, clock, np.ones(1, bool), True, mixing)


@functools.lru_cache(maxsize=8)
def _sidelobes(settings: Settings) -> Array:
    """Return the lags, of both signs, of the highest sidelobes of the training."""
    lags = np.abs(autocorrelation(settings.opening.astype(np.complex64)[None], len(settings.opening) + 1)[0])
    peaks = 1 + np.flatnonzero(lags[1:-1] > np.maximum(np.maximum(lags[:-2], lags[2:]), _SIDELOBE * lags[0]))
    return np.outer(peaks[np.argsort(-lags[peaks])[:_MOST_SIDELOBES]], [-1, 1]).ravel()


def _on_sidelobe(request: Request, state: State) -> Array:
    """Tell where the training, through the same taps, is better found a sidelobe earlier or later."""
    settings, count, shares = request.settings, len(request.settings.opening), []
    if not len(_sidelobes(settings)):
        return np.zeros(len(request), bool)
    expected = respond(state.channel.taps, np.append(np.zeros(settings.memory), settings.opening)[None])
    expected *= phasors(state.carrier.frequency[:, None] * np.arange(count))[:, None]
    scale, present = np.exp(-state.carrier.gain.real), np.full(len(expected), count)
    for lag in (0, *_sidelobes(settings)):
        seen = screen_periods(
            mixed(state.mixing, request.samples(count, lag)), scale, present, request.settings.antennas
        )[0]
        powers = energy(seen).sum(axis=(1, 2)) * energy(expected).sum(axis=(1, 2)) + 1e-30
        shares.append(np.maximum(1 - energy((seen * expected.conj()).sum(axis=(1, 2))) / powers, 1e-4))
    return count * np.log(shares[0] / np.min(shares[1:], axis=0)) > _BETTER_PLACE
