# SPDX-License-Identifier: GPL-3.0-or-later
"""Finds where a window should end because the signal changes."""

from __future__ import annotations

import functools

import numpy as np

from ...estimation.goodness import ratio_level
from ...estimation.screening import HUGE_POWER, QUIET_RUN, Fault, long_runs
from ...kernels.chunks import chunk_summary
from ...kernels.messages import Array, energy
from ...kernels.tracking import CHUNK
from .learning import Fit
from .locking import CONVINCING, FOREIGN, HIDDEN, SILENT, TOUCHED, Window
from .marks import first_unexplained, is_strange
from .mixing import mixed
from .request import Request
from .sampling import tamed
from .state import State, rows_of
from .verdict import LEAST_TRUST

_LEVEL_RANGE = 1.0
"""Nepers that the level may move within a window, whose noise and limit on huge samples do not follow it."""
_WANED = 0.5, 0.1
"""The share of its fit that a window must keep: a first one, and one whose length allows for the motion."""
_RISE, _FALSE_RISE = 1.2, 1e-2
"""A residual that is higher by this factor than chance makes it so often comes from taps that were lost."""
_FIRST_DATA = 128
"""The data symbols that give the first rate of fit, to about a tenth of a nat a symbol."""
_WANING, _STEP = 3 * CONVINCING, 2 * CONVINCING
"""The log evidence for a fit that wanes and for a step in power. Each is the best of many places, and a
linear equalizer's errors stay alike for two or three symbols."""
_FELT = 3
"""A linear filter feels a rise in power up to so many overlaps early, and a fall one overlap less."""
_UNFORESEEN = 0.03
"""Of the power: echoes that the taps, as they were at the start of a window, may fail to foretell."""
_KEPT = 3
"""Of a window that went astray, the first of so many parts is tried again. The last part shows it."""


def first_change(request: Request, window: Window) -> Array:
    """Return how many symbols of each locked window come before a change in the signal, [B]."""
    settings, count, track = request.settings, request.count, window.track
    end = count if request.closing else len(request.known)
    labels, seen = window.labels[:, :end].copy(), window.lost[:, :end] < TOUCHED
    labels[window.lost[:, :end] > HIDDEN] = FOREIGN
    changes = np.zeros(labels.shape, bool)
    changes[:, ::CHUNK] = np.abs(track.gains.real[:, : -(-end // CHUNK)]) > _LEVEL_RANGE
    # Taps that move show as a fit that wanes: the window ends where it falls below a share of its first rate.
    data = ((labels != SILENT) & seen & request.unknown[:end]).astype(np.float32)
    sizes, scores, _ = chunk_summary(track.scores[:, :end], data, CHUNK)
    first = np.s_[:, : (request.unknown.argmax() + _FIRST_DATA) // CHUNK]
    rate = scores[first].sum(axis=1) / np.maximum(sizes[first].sum(axis=1), 1)
    share = _WANED[bool(window.state.history.weights.size)]
    totals = (scores - np.maximum(rate * share, 0)[:, None] * sizes).cumsum(axis=1)
    ends = np.minimum(CHUNK * (totals.argmax(axis=1) + 1), end - 1)
    changes[np.arange(len(ends)), ends] |= totals.max(axis=1) - totals[:, -1] > _WANING
    changes[:, :QUIET_RUN] = False
    for row in np.flatnonzero(labels.any(axis=1)):
        for label in (SILENT, FOREIGN):  # A run that reaches the end may go on.
            beyond = np.full(request.lasting - QUIET_RUN, labels[row, -1] == label)
            marked = np.append(labels[row] == label, beyond)
            changes[row, CHUNK:] |= _onsets(marked, request.lasting)[CHUNK:end]
    # A window that has been cut fits poorly near its end.
    changes[:, max(count - (2 * settings.overlap if request.closing > request.last else CHUNK), 0) :] = False
    stops = np.where(changes.any(axis=1), changes.argmax(axis=1), count)
    for row in np.flatnonzero(stops < count):
        stops[row] = _step_in_power(rows_of(window, row), stops[row], count, settings.overlap)
    for mark in request.marks:
        if (strange := is_strange(request, window, mark, end)).any():  # A change just before it is its doing.
            return np.where(strange & (stops > mark - settings.span - CHUNK), mark, stops)
    return stops


def _step_in_power(window: Window, near: int, count: int, overlap: int) -> int:
    """Return where one window's power steps, which a linear filter feels early, or else `near`."""
    power = np.where(window.faults == Fault.HUGE, HUGE_POWER, energy(window.samples).mean(axis=0))
    power = power[near : min(near + _FELT * overlap, count)]
    counts = np.arange(len(power), 0, -1)
    means = power[::-1].cumsum()[::-1] / counts / np.exp(2 * window.track.gains[near // CHUNK].real) + 1e-9
    at = int(np.argmax(evidence := counts * (means - 1 - np.log(means))))
    return near + at * (evidence[at] > _STEP and (means[at] > 1 or at < (_FELT - 1) * overlap))


def _onsets(marked: Array, length: int) -> Array:
    """Mark the first entry of each run of at least this length."""
    return np.diff(long_runs(marked, length).astype(np.int8), prepend=0) > 0


def is_followed(samples: Array, state: State) -> Array:
    """Tell where the power does not die away as echoes do, in samples whose last L - 1 follow a burst."""
    channel, memory = state.channel, state.channel.taps.shape[2] - 1
    power = energy(tamed(mixed(state.mixing, samples), state.carrier.gain.real)[0]).mean(axis=1)
    total = (channel.power + channel.noise_var)[:, None]
    level = np.maximum(power[:, : power.shape[1] - memory].mean(axis=1, keepdims=True), total)
    echoes = energy(channel.taps).mean(axis=1)[:, :0:-1].cumsum(axis=1)[:, ::-1]
    share = np.minimum((echoes + channel.noise_var[:, None]) / total + _UNFORESEEN, 1)
    evidence = power[:, power.shape[1] - memory :] / level * (1 / share - 1) + np.log(share)
    return evidence.sum(axis=1) > CONVINCING


def sound_part(request: Request, window: Window, fit: Fit) -> Array:
    """Return how many symbols of each settled window to keep, [B]. Decisions can lead the taps astray."""
    settings, count, state = request.settings, request.count, window.state
    stops = np.full(len(fit.trust), count)
    if count > settings.shortest:
        # The noise was measured on the history or the training, but not with a user's taps.
        heard = state.history.weights.shape[1] or (0 if state.doubtful.any() else len(settings.opening))
        late = fit.trust[:, (count - count // _KEPT) // CHUNK : count // CHUNK]
        poor = 2 * (late < LEAST_TRUST).sum(axis=1) > late.shape[1]
        risen = fit.channel.noise_var > state.channel.working_noise * _most_rise(count, heard)
        stops[poor | risen] //= _KEPT
    return np.minimum(stops, first_unexplained(request, fit))


@functools.lru_cache(maxsize=64)
def _most_rise(count: int, heard: int) -> float:
    return _RISE * float(ratio_level(count, heard, _FALSE_RISE))
