# SPDX-License-Identifier: GPL-3.0-or-later
"""The receiver: lock, settle and judge a window, and forecast the next."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from ...estimation.screening import QUIET_RUN
from ...kernels.messages import energy
from ...kernels.tracking import CHUNK
from .changes import first_change, sound_part
from .channel import power_of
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
_MEMORY = 64
"""Periods of history for each tap, at which the taps' error costs under 0.1 dB."""


Step = tuple[Segment, Callable[[], State]]


def advance(request: Request, state: State, tries: int = _TRIES) -> dict[int, Step]:
    """Return for each row its symbols, and how to get the state after them.

    A window whose signal changes is done again, by itself and shorter. One that begins with training which
    does not fit is left out.
    """
    window, count = lock(request, state), request.count
    steps: dict[int, Step] = {}
    stops = first_change(request, window) if tries else np.full(len(request.origins), count)
    if len(rows := np.flatnonzero(whole := stops == count)):
        some, window = request._replace(origins=request.origins[whole]), rows_of(window, whole)
        fit, found, trust = settle(some, window)
        stops[whole] = sound_part(some, window, fit) if tries else count
        for i, segment in enumerate(judged(some, window, fit, found, trust)):
            if stops[rows[i]] == count:
                steps[rows[i]] = segment, functools.partial(_forecast, some, window, fit, i)
    for row in np.flatnonzero((stops > 0) & (stops < count)):
        if shorter := advance(request.cut(int(stops[row]), [row]), rows_of(state, [row]), tries - 1):
            steps[row] = shorter[0]
    return steps


def _rounded(length: float) -> float:
    """Return the nearest length below that is 2 or 3 times a power of two: those transform fast."""
    power = 2.0 ** np.floor(np.log2(length))
    return float(1.5 * power if length >= 1.5 * power else power)


def _forecast(request: Request, window: Window, fit: Fit, row: int) -> State:
    window, fit = rows_of(window, np.s_[row : row + 1]), rows_of(fit, np.s_[row : row + 1])
    settings, count, past = request.settings, request.count, window.state.history.weights.shape[1]
    (samples, symbols, weights), channel, end = fit.signal, fit.channel, past + count
    # Taps and gain are taken where they were last measured, and nothing is foretold past a gap.
    heard = np.flatnonzero(weights[0, :end] * energy(symbols[0, settings.memory :][:end]) > 0.01)
    last, basis = int(heard[-1]) if len(heard) else past, time_basis(weights.shape[1])
    taps, slope = np.tensordot([basis[:, last], basis[:, last + 1] - basis[:, last]], fit.gains, (1, 1))
    # What all taps do together is the carrier's.
    slope = (slope - taps * np.vdot(taps, slope) / np.vdot(taps, taps)) * (end - last < QUIET_RUN)
    taps, chunk = taps + slope * (end - last), max(last - past, 0) // CHUNK
    bearable = _SWING * min(channel.working_noise[0], channel.power[0] / 10)
    steady = _rounded(2 * np.sqrt(bearable / (power_of(slope)[0] + 1e-30)))

    norm = float(np.sqrt(power_of(taps)[0] + channel.noise_var[0]))
    variances = {"error_var": channel.error_var / norm**2, "noise_var": channel.noise_var / norm**2}
    channel = channel._replace(taps=taps / norm, slope=slope / norm, **variances)
    gain = window.track.later.gain + fit.common[:, chunk] - window.track.gains[:, chunk] + np.log(norm)
    first = max(end - int(min(max(3 * steady, 8 * settings.span), _MEMORY * max(settings.span, CHUNK))), 0)
    weights = weights * np.append(np.ones(past), np.repeat(fit.trust[0], CHUNK))[: weights.shape[1]]
    samples, weights = samples[..., first:end] / np.float32(norm), weights[:, first:end].astype(np.float32)
    history = History(samples, symbols[:, first : end + settings.memory], weights)
    doubtful = (window.labels[:, count : count + CHUNK] != POINT).any(axis=1)
    # Windows grow threefold, but what does not fit is cheap and need not start short.
    extra = settings.overlap + settings.padding
    length = min(steady, _rounded(max(3 * (count + extra), first_length(settings.span) * doubtful[0])))
    lengths = np.array([max(int(length) - extra, settings.shortest)])
    return State(channel, window.track.later._replace(gain=gain), history, 0 * lengths, lengths, doubtful)
