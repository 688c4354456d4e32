# SPDX-License-Identifier: GPL-3.0-or-later
"""Receives windows, and those that show damage once more from repaired samples."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...detection.result import fitted_freedom
from ...kernels.messages import Array, energy
from ...model.antennas import antenna_rows, by_frame
from ..repair.stretches import Stretches
from ..repair.symptoms import Prediction, Symptoms
from .acquisition import acquired
from .antennas import listened, real_sizes, snr_shares
from .changes import first_change
from .damage import as_repaired, is_repairable, predicted, stretches_of
from .learning import first_fit, learn
from .levels import reconsidered
from .locking import FOREIGN, POINT, lock
from .passes import detected
from .request import Request
from .state import State, rows_of, with_rows
from .tracker import Step, advance

_GUIDING = 0.2
"""A window with a smaller share of points only repeats its samples, and cannot guide their repair."""
_MOST_ADDED = 0.3
"""Over the signal's power. A repair that claims to add more noise has taken a louder signal for impulses."""


def receive(request: Request, state: State) -> dict[int, Step]:
    """Return what `advance` does."""
    if not is_repairable(request):
        return advance(request, reconsidered(request, state))
    steps, seen = {}, Symptoms(state.symptoms.damaged.copy(), state.symptoms.lines.copy())
    if len(rows := np.flatnonzero(sound := ~seen.damaged)):
        some, found = request.of_rows(sound), Symptoms.none(len(rows))
        steps = _placed(advance(some, reconsidered(some, rows_of(state, sound)), found), rows)
        seen.damaged[rows], seen.lines[rows] = found
    if len(rows := np.flatnonzero(seen.damaged)):
        steps |= _placed(_repaired(request.of_rows(rows), rows_of(state, rows), seen.lines[rows]), rows)
    return steps


def _placed(steps: dict[int, Step], rows: Array | list[int]) -> dict[int, Step]:
    return {rows[row]: step for row, step in steps.items()}


def _repaired(request: Request, state: State, lines: Array, may_cut: bool = True) -> dict[int, Step]:
    steps: dict[int, Step] = {}
    stretches, span = stretches_of(request, state), request.settings.span
    repair, rows = stretches.repair, np.arange(len(request))
    repair.blind(lines)
    if may_cut:  # Beyond a change in the signal, the receiver would predict nonsense.
        some = as_repaired(request, stretches, rows)
        stops = first_change(some, lock(some, _start(some, state, stretches, rows)))
        for row in np.flatnonzero(is_cut := (stops > 0) & (stops < request.count)).tolist():
            shorter = request.cut(int(stops[row]), [row]), rows_of(state, [row]), lines[[row]]
            steps |= _placed(_repaired(*shorter, may_cut=False), [row])
        if not len(rows := rows[~is_cut]):
            return steps
    repair.guided(
        lambda some: _predict(request, state, stretches, some),
        stretches.own(span, span + request.count),
        rows,
    )
    found = stretches.table().any(axis=(1, 2))
    for group in _groups(rows, (found + 1 * stretches.impulsive)[rows]):
        if found[group[0]]:
            again = as_repaired(request, stretches, group)
            start = _start(again, rows_of(state, group), stretches, group)
        else:  # A false alarm.
            start = reconsidered(again := request.of_rows(group), rows_of(state, group))
        steps |= _placed(advance(again, start), group)
    return steps


def _groups(rows: Array, kinds: Array) -> Iterator[Array]:
    """Yield the rows of each kind. Those with impulses get another detector, whatever the others get."""
    return (rows[kinds == kind] for kind in np.unique(kinds))


def _start(request: Request, state: State, stretches: Stretches, rows: Array) -> State:
    """Learn from the training again if the windows begin with it. Otherwise allow for the repair's noise."""
    settings, channel = request.settings, state.channel
    if not (state.history.weights.size or state.doubtful.any()) and request.count >= len(settings.opening):
        return listened(request, acquired(request, state.clock.var)[0])
    added_var = by_frame(stretches.repair.added_var, settings.antennas)[rows]
    if state.mixing is not None:
        added_var = np.where(state.mixing.heard, added_var, 0) * energy(state.mixing.matrix).sum(axis=1)
    added = added_var.mean(axis=1) * settings.sampler.noise_gain * np.exp(-2 * state.carrier.gain.real)
    # The last window's noise may hold as much already.
    noise_var = np.hypot(channel.noise_var, np.minimum(added, _MOST_ADDED * channel.power))
    return reconsidered(request, state._replace(channel=channel._replace(noise_var=noise_var)))


def _predict(request: Request, state: State, stretches: Stretches, rows: Array) -> Prediction:
    """Lock, detect and learn once, and return the raw samples that this predicts."""
    settings, antennas = request.settings, request.settings.antennas
    periods = request.count + settings.overlap // 2
    parts = np.empty((2, len(rows) * antennas, periods * settings.branches), np.complex64)
    freedom = np.empty((len(rows), antennas))
    for own in _groups(np.arange(len(rows)), stretches.impulsive[rows]):
        some = as_repaired(request, stretches, rows[own])
        start = _start(some, rows_of(state, rows[own]), stretches, rows[own])
        least = stretches.caution[rows[own]] * start.channel.power * start.channel.shape.mean(axis=1)
        channel = start.channel._replace(noise_var=np.maximum(start.channel.noise_var, least))
        window = lock(some, start._replace(channel=channel))
        # A foreign symbol is fitted to its samples in full.
        fit, taken = first_fit(some, window), 2.0 * (window.labels[:, :periods] == FOREIGN).sum(axis=1)
        if (heard := (window.labels[:, : request.count] == POINT).mean(axis=1) > _GUIDING).any():
            asked, old, part = some.of_rows(heard), rows_of(fit, heard), rows_of(window, heard)
            found, moments, _ = detected(
                asked, part.is_real, part.weights, old, np.zeros(len(asked), bool), rough=True
            )
            fit = with_rows(fit, heard, learn(asked, part, old, moments, found.efficiency)[0])
            taken[heard] += fitted_freedom(found.result)
        level = np.exp(window.state.carrier.gain.real)[:, None] * real_sizes(window.state)
        with np.errstate(over="ignore"):
            parts[:, antenna_rows(own, antennas)] = [
                part * level.reshape(-1, 1).astype(np.float32)
                for part in predicted(window, fit, periods, periods)[1:]
            ]
        mixing = window.state.mixing
        guides = heard[:, None] & (True if mixing is None else mixing.heard)
        freedom[own] = (
            np.where(guides, taken[:, None] * snr_shares(mixing, fit.channel), np.inf) / parts.shape[2]
        )
    return stretches.raw(rows, Prediction(parts[0], parts[1], freedom.ravel()), settings.span)
