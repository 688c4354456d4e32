# SPDX-License-Identifier: GPL-3.0-or-later
"""The receiver: lock, settle and judge a window, and forecast the next."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from ...estimation.screening import QUIET_RUN
from ...kernels.chunks import scale_chunks
from ...kernels.messages import Array, energy
from ...kernels.tracking import CHUNK
from ...model.antennas import for_each, over_antennas
from ...sync.carrier import Carrier
from ...sync.chirp import find_chirp
from ...sync.clock import derivative
from ..repair.symptoms import Symptoms, is_clipped
from .antennas import whitened
from .changes import first_change, sound_part
from .channel import power_of, respond
from .damage import locked_symptoms, raw_samples, window_symptoms
from .learning import Fit
from .locking import POINT, Window, lock
from .passes import settle
from .request import Request
from .segment import Segment
from .state import History, State, first_length, rows_of
from .taps import time_basis
from .verdict import judged

_TRIES = 3
"""How often a window may be shortened."""
_SWING = 0.8
"""How far the taps may be from their mean at a window's ends, as a power over the working noise."""
_LEAST_SNR = 10.0
"""At a lower one the swing is set against the signal over this, since the linear filter must still fit."""
_HEARD = 0.01
"""A symbol with less of the usual energy is silence, as far as the taps go."""
_GROWTH = 3
"""A window is at most so many times as long as the last, whose slope it relies on."""
_LEAST_MEMORY, _STEADY_MEMORY = 8, 3
"""History is at least so many periods a tap, and no more steady windows than a parabola can follow."""
_PULL_IN = 0.01
"""The error in frequency, in radians a symbol for each least distance, that the loops bear without a slip."""
_MEMORY = 64
"""Periods of history for each tap, at which the taps' error costs under 0.1 dB."""


Step = tuple[Segment, Callable[[], State]]


def advance(
    request: Request, state: State, seen: Symptoms | None = None, tries: int = _TRIES
) -> dict[int, Step]:
    """Return for each row its symbols, and how to get the state after them.

    A window whose signal changes is done again, by itself and shorter. One that begins with training which
    does not fit is left out. So is one that shows damage, if that can be noted in `seen`.
    """
    window, count = lock(request, state), request.count
    steps: dict[int, Step] = {}
    stops = first_change(request, window) if tries else np.full(len(request), count)
    if seen is not None and (cut := stops < count).any():  # Damage passes for a change.
        seen.damaged[cut], seen.lines[cut] = locked_symptoms(request.of_rows(cut), rows_of(window, cut))
        stops[seen.damaged] = 0
    if len(rows := np.flatnonzero(whole := stops == count)):
        some, window = request.of_rows(whole), rows_of(window, whole)
        raw, antennas = raw_samples(some, window), request.settings.antennas
        clipped = over_antennas(is_clipped(raw), antennas, np.any)

        def is_damaged(marked: Array, fit: Fit) -> Array:
            assert seen is not None
            found = window_symptoms(
                some.of_rows(marked),
                rows_of(window, marked),
                fit,
                rows_of(raw, for_each(marked, antennas)),
                clipped[marked],
            )
            seen.damaged[rows[marked]], seen.lines[rows[marked]] = found
            return found.damaged

        fit, found, trust = settle(some, window, None if seen is None else is_damaged)
        if seen is not None:
            stops[seen.damaged] = 0
        if (stops[rows] == count).any():
            # In a doubtful window, the noise that the loops assumed was a guess.
            rise = fit.channel.working_noise / window.state.channel.working_noise
            window = window._replace(
                track=window.track.in_more_noise(np.where(window.state.doubtful, 1, rise))
            )
            stops[whole] = np.minimum(stops[whole], sound_part(some, window, fit) if tries else count)
            for i, segment in enumerate(judged(some, window, fit, found, trust, clipped)):
                if stops[rows[i]] == count:
                    steps[rows[i]] = segment, functools.partial(_forecast, some, window, fit, i)
    for row in np.flatnonzero((stops > 0) & (stops < count)):
        part, own = request.cut(int(stops[row]), [row]), rows_of(seen, np.s_[row : row + 1])
        if shorter := advance(part, rows_of(state, [row]), own, tries - 1):
            steps[row] = shorter[0]
    return steps


def _rounded(length: float) -> float:
    """Return the nearest length below that is 4 to 7 times a power of two: those transform fast."""
    step = 2.0 ** math.floor(math.log2(length) - 2)
    return length // step * step


def _forecast(request: Request, window: Window, fit: Fit, row: int) -> State:
    own = np.arange(len(request)) == row
    window, fit = rows_of(window, own), rows_of(fit, own)
    settings, count, past = request.settings, request.count, window.state.history.weights.shape[1]
    (samples, symbols, weights), channel, end = fit.signal, fit.channel, past + count
    # Taps and gain are taken where they were last measured, and nothing is foretold past a gap.
    heard = weights[0, :end] * energy(symbols[0, settings.memory :][:end]) > _HEARD
    last, basis = end - 1 - int(heard[::-1].argmax()) if heard.any() else past, time_basis(weights.shape[1])
    taps, slope = np.einsum("qi,bqsl->ibsl", basis[:, last : last + 2].astype(float), fit.gains)
    slope = slope - taps
    # What all taps do together is the carrier's.
    slope = (slope - taps * np.vdot(taps, slope) / np.vdot(taps, taps)) * (end - last < QUIET_RUN)
    taps, chunk = taps + slope * (end - last), max(last - past, 0) // CHUNK
    late = 0.0
    if settings.max_clock_offset:  # And how they drift together is the clock's.
        drift = derivative(settings.by_antenna(taps)).reshape(taps.shape)
        drift -= taps * np.vdot(taps, drift) / np.vdot(taps, taps)
        slope = slope - drift * np.vdot(drift, slope).real / (np.vdot(drift, drift).real + 1e-30)
        late = _timing_error(fit, drift, past, count)
    clock = window.state.clock.followed(settings.by_antenna(taps), late, count, settings.max_clock_offset)
    swing = _SWING * min(channel.working_noise[0], channel.power[0] / _LEAST_SNR)
    steady = _rounded(2 * np.sqrt(swing / (power_of(slope)[0] + 1e-30)))

    norm = float(np.sqrt(power_of(taps)[0] + channel.noise_var[0]))
    channel = channel._replace(error_var=channel.error_var / norm**2, noise_var=channel.noise_var / norm**2)
    channel = channel.with_taps(taps / norm)._replace(slope=slope / norm)
    gain = window.track.later.gain + fit.common[:, chunk] - window.track.gains[:, chunk] + np.log(norm)
    recalled = max(_STEADY_MEMORY * steady, _LEAST_MEMORY * settings.span)
    first = max(end - int(min(recalled, _MEMORY * max(settings.span, CHUNK))), 0)
    weights = np.concatenate([weights[:, :past], scale_chunks(weights[:, past:], fit.trust, CHUNK)], axis=1)
    samples, weights = samples[..., first:end] * np.complex64(1 / norm), weights[:, first:end]
    history = History(samples, symbols[:, first : end + settings.memory], weights)
    doubtful = (window.labels[:, count : count + CHUNK] != POINT).any(axis=1)
    # What does not fit is cheap, and need not start short.
    grown = _rounded(max(_GROWTH * count + settings.beyond, first_length(settings.span) * doubtful[0]))
    carrier = window.track.later._replace(gain=gain, slip=window.track.slips[:, (count - 1) // CHUNK])
    carrier, chirp, horizon = _chirped(request, window, fit, carrier)
    foreseen = _rounded(min(clock.horizon[0], horizon) + settings.beyond)
    lengths = np.array([max(int(min(steady, grown, foreseen)) - settings.beyond, settings.shortest)])
    seen = Symptoms.none(1) if request.repaired is None else Symptoms.of(request.repaired.table[own])
    later = State(
        channel, carrier, chirp, clock, history, 0 * lengths, lengths, doubtful, seen, window.state.mixing
    )
    return whitened(settings, later)


def _timing_error(fit: Fit, drift: Array, past: int, count: int) -> float:
    """Return the delay that the later half of a window's residual holds, given the taps' derivative.

    The taps also fit the history, so at a low SNR they lag, and a loop on them alone would oscillate.
    """
    first, end = past + count // 2, past + count
    slope = respond(drift, fit.signal.symbols[:, first : end + drift.shape[2] - 1])
    weighted = slope * fit.signal.weights[:, None, first:end]
    # Half a window of full signal is the least that is divided by, so that a pause moves nothing.
    power = max(np.vdot(weighted, slope).real, energy(drift).sum() * (end - first) / 2) + 1e-30
    return float(-np.vdot(weighted, fit.residual[..., count // 2 : count]).real / power)


def _chirped(request: Request, window: Window, fit: Fit, carrier: Carrier) -> tuple[Carrier, Array, float]:
    """Add the Doppler rate to the loops' forecast. Also return that rate, and for how long it will hold."""
    count, before, rate = request.count, window.state.carrier, window.state.chirp
    unfit = np.flatnonzero(window.labels[0, :count:CHUNK] != POINT)
    first, end = unfit.max(initial=-1) + 1, count // CHUNK
    found = find_chirp(fit.common[0, first:end].imag, CHUNK, rate[0])
    latest = before.frequency + found.frequency + found.rate * (count - CHUNK * (first + end) / 2)
    frequency = carrier.frequency + found.share * (latest - carrier.frequency) + rate * count
    cov = carrier.cov + np.array([0, 0, found.share * (found.deviation * count) ** 2, 0])
    carrier = carrier._replace(gain=carrier.gain + 0.5j * rate * count**2, frequency=frequency, cov=cov)
    error = found.deviation + (1 - found.share) * abs(found.rate) + 1e-30
    return carrier, rate + found.share * found.rate, _PULL_IN * request.settings.spacing**0.5 / error
