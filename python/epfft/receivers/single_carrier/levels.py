# SPDX-License-Identifier: GPL-3.0-or-later
"""How to go on where the power has changed."""

from __future__ import annotations

import numpy as np

from ...kernels.messages import energy
from .locking import CONVINCING, lock
from .request import Request
from .state import State, rows_of

_PROBE, _MOST_STEP = 512, 1e6
"""The symbols on which other levels are tried, and their range in power: 60 dB."""
_SETTLING = 8
"""One part in so many of the probe is left out, since it may still hold the old level's echoes."""
_SCATTER = 1.25
"""By chance, a probe's power may be so many times the signal's: two deviations over 64 symbols."""


def reconsidered(request: Request, state: State) -> State:
    """Explain a change in one window's power by the receiver's gain, the signal's, or more noise."""
    count = min(request.count, _PROBE, *request.marks)
    if not (state.doubtful[0] and count):
        return state
    seen = energy(request.samples(count)[..., count // _SETTLING :].astype(complex))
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
    states = states._replace(channel=states.channel._replace(noise_var=noises), carrier=carrier)
    evidence = lock(request.cut(count, [0] * len(steps)), states).track.evidence
    return rows_of(states, [np.argmax([max(evidence[0], 0) + CONVINCING, *evidence[1:]])])
