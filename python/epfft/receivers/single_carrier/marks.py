# SPDX-License-Identifier: GPL-3.0-or-later
"""Training that comes within a stream checks the tracking. Where it fails, the stream starts afresh."""

from __future__ import annotations

import numpy as np

from ...estimation.goodness import chance_level
from ...kernels.filters import correlate_valid
from ...kernels.messages import Array, energy
from ...kernels.tracking import CHUNK
from .learning import Fit
from .locking import CONVINCING, TOUCHED, Window
from .request import Request

_STRANGE = 2.0
"""Times the expected error, which is as far as the forecast of moving taps was measured to be off."""
_ADRIFT = 0.5
"""From this chance of a slip on, the loops' frequency is in doubt too, and training alone mends only the
phase. In the survey, starting afresh there saves a fifth of the bits that are sure and wrong."""
_FALSE_RESTART = 1e-2
"""In a window. A restart costs only time, and what earlier windows knew of the taps."""


def is_strange(request: Request, window: Window, mark: int, end: int) -> Array:
    """Tell whether the locked windows' training, from `mark` up to `end` at most, does not fit, [B]."""
    track, training = window.track, np.s_[:, mark : min(mark + len(request.settings.training), end)]
    seen = window.lost[training] < TOUCHED
    needed = np.maximum(seen.sum(axis=1) * np.log((1 + 1 / track.var) / _STRANGE), CONVINCING)
    slip = np.maximum(track.slips[:, : mark // CHUNK].max(axis=1, initial=0), window.state.carrier.slip)
    unfit = (track.scores[training].sum(axis=1) < needed) | (window.labels[training] * seen).any(axis=1)
    return unfit | (slip > _ADRIFT)


def first_unexplained(request: Request, fit: Fit) -> Array:
    """Return the first mark whose training explains some of what the taps have left, or the count, [B]."""
    settings, channel, trained = request.settings, fit.channel, len(request.settings.opening)
    if not (marks := [mark for mark in request.marks if mark + trained <= request.count]):
        return np.full(len(fit.trust), request.count)
    left = np.concatenate([fit.residual[..., mark : mark + trained] for mark in marks], axis=1)
    symbols = np.append(np.zeros(settings.memory), settings.opening).astype(np.complex64)[None]
    cross = correlate_valid(left, np.ones((1, trained), np.float32), symbols)
    explained, own = (energy(part).reshape(len(left), len(marks), -1).mean(axis=2) for part in (cross, left))
    # Wrong decisions raise the noise that is assumed, but not the training's own.
    noise = np.clip(own, (channel.floor * channel.power)[:, None], channel.working_noise[:, None])
    level = noise * energy(symbols).sum() * chance_level(settings.span, _FALSE_RESTART / len(marks))
    return np.where(explained > level, marks, request.count).min(axis=1)
