# SPDX-License-Identifier: GPL-3.0-or-later
"""How to go on where the power has changed."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...kernels.messages import energy
from .antennas import can_teach, noise_covariance, remixed, sample_covariance, with_taps_of
from .locking import CONVINCING, lock
from .mixing import mixed
from .request import Request
from .state import State, rows_of, stacked

_PROBE, _MOST_STEP = 512, 1e6
"""The symbols on which other levels are tried, and their range in power: 60 dB."""
_SETTLING = 8
"""One part in so many of the probe is left out, since it may still hold the old level's echoes."""
_SCATTER = 1.25
"""By chance, a probe's power may be so many times the signal's: two deviations over 64 symbols."""


def reconsidered(request: Request, state: State) -> State:
    """Explain a change in one window's power by the receiver's gain, the signal's, or more noise.

    With several antennas it may also be an interferer, or a change on some of them.
    """
    count = min(request.count, _PROBE, *request.marks)
    if not (state.doubtful[0] and count):
        return state
    states = _on_all(request, state, count)
    if state.mixing is not None:
        states = stacked([states, *_on_antennas(request, state, count)])
    if len(states.length) == 1:
        return state
    evidence = lock(request.cut(count, [0] * len(states.length)), states).track.evidence
    return rows_of(states, [np.argmax([max(evidence[0], 0) + CONVINCING, *evidence[1:]])])


def _on_all(request: Request, state: State, count: int) -> State:
    """Return the state as it is, and under each change that all antennas share."""
    seen = energy(mixed(state.mixing, request.samples(count)[..., count // _SETTLING :]).astype(complex))
    seen, signal, noise = seen[np.isfinite(seen)], state.channel.power[0], state.channel.noise_var[0]
    power = seen.sum() / max(seen.size, 1) / np.exp(2 * state.carrier.gain[0].real)
    if not 1 / _MOST_STEP < power < _MOST_STEP:
        return state
    noisier = power - signal if power > noise + _SCATTER * signal else noise
    steps = np.array([1, power / (signal + noise), max(power - noise, power / 2) / signal, 1])
    noises = np.array([noise, noise, min(noise, power / 2) / steps[2], noisier])
    states = rows_of(state, [0] * len(steps))
    cov = states.carrier.cov + np.outer(steps != 1, [0, 0, 0, 1 / count])  # of a level measured as a power
    carrier = states.carrier._replace(gain=states.carrier.gain + np.log(steps) / 2, cov=cov)
    return states._replace(channel=states.channel._replace(noise_var=noises), carrier=carrier)


def _on_antennas(request: Request, state: State, count: int) -> Iterator[State]:
    """Yield the state with a new interferer, with the taps of one antenna alone, and with all others'."""
    assert state.mixing is not None
    settings, (matrix, heard), channel = request.settings, state.mixing, state.channel
    seen = sample_covariance(request, state, count, count // _SETTLING)
    heard_seen = matrix @ (seen * (heard[:, None] & heard[..., None])) @ matrix.conj().swapaxes(1, 2)
    taps = channel.taps.reshape(1, settings.antennas, -1)
    powers, ways = np.linalg.eigh(heard_seen - taps @ taps.conj().swapaxes(1, 2) / settings.branches)
    way = np.linalg.solve(matrix, ways[..., -1:]) * np.sqrt(
        np.maximum(powers[0, -1] - channel.noise_var[0], 0)
    )
    covariance = noise_covariance(state.mixing, channel) + way @ way.conj().swapaxes(1, 2)
    yield remixed(settings, state, covariance, heard, heard)
    each, teaching = np.eye(settings.antennas, dtype=bool)[heard[0]], can_teach(state)
    for kept in np.unique(np.concatenate([each, heard & ~each]), axis=0):
        if kept.sum() < heard.sum() and (kept & teaching).any():
            yield with_taps_of(settings, state, seen, heard, kept[None])
