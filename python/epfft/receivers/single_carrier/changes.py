# SPDX-License-Identifier: GPL-3.0-or-later
"""Finds where a window should end because the signal changes, and how to go on after a change of level."""

from __future__ import annotations

import numpy as np

from ...estimation.goodness import chance_level, ratio_level
from ...estimation.screening import HUGE_POWER, QUIET_RUN, Fault, long_runs
from ...kernels.filters import correlate_valid
from ...kernels.messages import Array, energy
from ...kernels.tracking import CHUNK, each_symbol
from .learning import Fit
from .locking import FOREIGN, HIDDEN, SILENT, TOUCHED, Window, lock
from .request import Request
from .state import State, rows_of
from .verdict import LEAST_TRUST

_LASTING = 256
"""Symbols that do not fit for so long may be the same signal at another level. Fewer could not show that."""
_LEVEL_RANGE = 1.0
"""Nepers that the level may move within a window, whose noise and limit on huge samples do not follow it."""
_WANED = 0.5, 0.1
"""The share of its fit that a window must keep: a first one, and one whose length allows for the motion."""
_RISE, _FALSE_RISE = 1.2, 1e-2
"""A residual that is higher by this factor than chance makes it so often comes from taps that were lost."""
_PROBE, _MOST_STEP = 512, 1e6
"""The symbols on which other levels are tried, and their range in power: 60 dB."""
_CONVINCING = 8.0
"""The log evidence that a level or a training sequence needs. Noise reaches it about once in 3000 times."""


def first_change(request: Request, window: Window) -> Array:
    """Return how many symbols of each locked window come before a change in the signal, [B]."""
    settings, count, track = request.settings, request.count, window.track
    end = count if request.closing else len(request.known)
    labels = np.where(window.lost > HIDDEN, FOREIGN, window.labels)[:, :end]
    seen = window.lost[:, :end] < TOUCHED
    changes = each_symbol(np.abs(track.gains.real) > _LEVEL_RANGE, end).copy()
    # Taps that move show as a fit that wanes: the window ends where it falls below a share of its first rate.
    data = (labels != SILENT) & seen & np.isnan(request.known[:end])
    first = np.s_[:, : np.argmax(np.isnan(request.known)) + 2 * QUIET_RUN]
    rate = (track.scores[:, :end] * data)[first].sum(axis=1) / np.maximum(data[first].sum(axis=1), 1)
    share = _WANED[bool(window.state.history.weights.size)]
    gained = (track.scores[:, :end] - np.maximum(rate * share, 0).astype(np.float32)[:, None]) * data
    totals = np.add.reduceat(gained, np.arange(0, end, CHUNK), axis=1).cumsum(axis=1)
    ends = np.minimum(CHUNK * (totals.argmax(axis=1) + 1), end - 1)
    changes[np.arange(len(ends)), ends] |= totals.max(axis=1) - totals[:, -1] > 3 * _CONVINCING
    changes[:, :QUIET_RUN] = False
    for row in np.flatnonzero(labels.any(axis=1)):
        for label in (SILENT, FOREIGN):  # A run that reaches the end may go on.
            marked = np.append(labels[row] == label, np.full(_LASTING - QUIET_RUN, labels[row, -1] == label))
            changes[row, CHUNK:] |= _onsets(marked, _LASTING)[CHUNK:end]
    # A window that has been cut fits poorly near its end.
    changes[:, max(count - (2 * settings.overlap if request.closing > request.last else CHUNK), 0) :] = False
    stops = np.where(changes.any(axis=1), changes.argmax(axis=1), count)
    for row in np.flatnonzero(stops < count):
        stops[row] = _step_in_power(rows_of(window, row), stops[row], count, settings.overlap)
    for mark in request.marks:  # Training is strange if its error is twice the expected.
        training = np.s_[:, mark : min(mark + len(settings.training), end)]
        needed = np.maximum(seen[training].sum(axis=1) * np.log((1 + 1 / track.var) / 2), _CONVINCING)
        strange = track.scores[training].sum(axis=1) < needed
        strange |= (labels[training] * seen[training]).any(axis=1)
        if strange.any():  # A change just before it is its doing.
            return np.where(strange & (stops > mark - settings.span - CHUNK), mark, stops)
    return stops


def _step_in_power(window: Window, near: int, count: int, overlap: int) -> int:
    """Return where one window's power steps, which a linear filter feels early, or else `near`."""
    power = np.where(window.faults == Fault.HUGE, HUGE_POWER, energy(window.samples).mean(axis=0))
    power = power[near : min(near + 3 * overlap, count)]
    counts = np.arange(len(power), 0, -1)
    means = power[::-1].cumsum()[::-1] / counts / np.exp(2 * window.track.gains[near // CHUNK].real) + 1e-9
    at = int(np.argmax(evidence := counts * (means - 1 - np.log(means))))
    return near + at * (evidence[at] > 2 * _CONVINCING and (means[at] > 1 or at < 2 * overlap))


def _onsets(marked: Array, length: int) -> Array:
    """Mark the first entry of each run of at least this length."""
    return np.diff(long_runs(marked, length).astype(np.int8), prepend=0) > 0


def sound_part(request: Request, window: Window, fit: Fit) -> Array:
    """Return how many symbols of each settled window to keep, [B]. Decisions can lead the taps astray."""
    settings, count, state = request.settings, request.count, window.state
    stops, trained = np.full(len(fit.trust), count), len(settings.opening)
    if count > settings.shortest:
        heard = state.history.weights.shape[1] or trained * ~state.doubtful  # A user's taps measure no noise.
        most = state.channel.working_noise * _RISE * ratio_level(count, heard, _FALSE_RISE)
        poor = (fit.trust[:, 2 * count // 3 // CHUNK : count // CHUNK] < LEAST_TRUST).mean(axis=1) > 0.5
        stops[poor | (fit.channel.noise_var > most)] //= 3
    if marks := [mark for mark in request.marks if mark + trained <= count]:
        # Training then explains some of what they have left.
        left = np.concatenate([fit.residual[..., mark : mark + trained] for mark in marks], axis=1)
        symbols = np.append(np.zeros(settings.memory), settings.opening).astype(np.complex64)[None]
        cross = correlate_valid(left, np.ones((1, left.shape[2]), np.float32), symbols)
        explained = energy(cross).reshape(len(left), len(marks), -1).mean(axis=2) / energy(symbols).sum()
        level = fit.channel.working_noise * chance_level(settings.span, _FALSE_RISE / len(marks))
        stops = np.minimum(stops, np.where(explained > level[:, None], marks, count).min(axis=1))
    return stops


def reconsidered(request: Request, state: State) -> State:
    """Explain a change in one window's power by the receiver's gain, the signal's, or more noise."""
    count = min(request.count, _PROBE, *request.marks)
    if not (state.doubtful[0] and count):
        return state
    seen = energy(request.samples(count)[..., count // 8 :].astype(complex))
    seen, signal, noise = seen[np.isfinite(seen)], state.channel.power[0], state.channel.noise_var[0]
    power = seen.sum() / max(seen.size, 1) / np.exp(2 * state.carrier.gain[0].real)
    if not 1 / _MOST_STEP < power < _MOST_STEP:
        return state
    noisier = power - signal if power > noise + 1.25 * signal else noise  # Less may be chance.
    steps = np.array([1, power / (signal + noise), max(power - noise, power / 2) / signal, 1])
    noises = np.array([noise, noise, min(noise, power / 2) / steps[2], noisier])
    states = rows_of(state, [0] * len(steps))
    cov = states.carrier.cov + np.outer(steps != 1, [0, 0, 0, 1 / count])  # of a level measured as a power
    carrier = states.carrier._replace(gain=states.carrier.gain + np.log(steps) / 2, cov=cov)
    states = states._replace(channel=states.channel._replace(noise_var=noises), carrier=carrier)
    evidence = lock(request.cut(count, [0] * len(steps)), states).track.evidence
    return rows_of(states, [np.argmax([max(evidence[0], 0) + _CONVINCING, *evidence[1:]])])
