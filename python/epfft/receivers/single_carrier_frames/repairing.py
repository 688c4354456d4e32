# SPDX-License-Identifier: GPL-3.0-or-later
"""Solves windows, and those that show damage once more from repaired samples."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...detection.weighted import trust_among_impulses
from ...estimation.paths import respond_moving
from ...estimation.phase import phasors
from ...kernels.messages import Array, Moments, energy
from ...kernels.tracking import undo_gains
from ...model.antennas import by_frame, for_each, over_antennas
from ...model.damage import undamaged
from ..repair.stretches import MOST_SAMPLES, Stretches
from ..repair.symptoms import LEAST_SHARE, Prediction, Symptoms, has_huge_impulses, is_clipped, symptoms
from ..single_carrier.correlation import interleaved
from ..single_carrier.state import rows_of, with_rows
from .buffer import FrameBuffer
from .channel import snr_shares
from .layout import Layout
from .link import Link
from .settings import FrameSettings
from .solution import Solution, solve
from .window import Tuning, chunk_centres, first_sample, take_window

_EDGE = 4
"""The periods beyond a window's own that are predicted: the way back to the raw samples loses so many."""


class Task(NamedTuple):
    """A batch of windows to solve, and the frames' symbols that were `found` so far."""

    settings: FrameSettings
    buffer: FrameBuffer
    layout: Layout
    link: Link | None
    tuning: Tuning
    found: Moments

    def of_rows(self, rows: Array) -> Task:
        """Return some of the windows."""
        return self._replace(tuning=rows_of(self.tuning, rows), found=rows_of(self.found, rows))

    def solved(self, repaired: tuple[Array, Array] | None = None, caution: Array | None = None) -> Solution:
        """Solve them from the buffer, or from `repaired` samples and their weights."""
        window = take_window(self.settings, self.buffer, self.layout, self.tuning, self.found, repaired)
        return solve(self.settings, self.layout, window, self.link, caution)


def solve_or_repair(task: Task) -> tuple[Solution, Array, Array]:
    """Also return for each frame the table of its damage, and the factor that this puts on the LLRs."""
    settings, solution, batch = task.settings, task.solved(), len(task.tuning.position)
    table, trust, antennas = undamaged(batch), np.ones(batch), settings.antennas
    # A frame that fits a sound link is sound.
    doubted = (solution.most_noise < np.inf) | (solution.channel.excess.max(axis=1) > 1)
    doubted = over_antennas(doubted | has_huge_impulses(solution.window.faults), antennas, np.any)
    doubted |= task.link is None or task.link.damaged[0]
    if not (settings.repair and len(task.layout.kinds) * settings.front.sps < MOST_SAMPLES and doubted.any()):
        return solution, table, trust
    seen = _symptoms(task.of_rows(doubted), rows_of(solution, for_each(doubted, antennas)))
    damaged, lines = seen.of_frames(antennas)
    if not len(rows := np.flatnonzero(doubted)[damaged]):
        return solution, table, trust

    task, own = task.of_rows(rows), task.layout.periods(task.layout.own)
    heeded = by_frame(snr_shares(settings, *solution[:2]), antennas)[rows] > LEAST_SHARE
    stretches, periods = _stretches(task, heeded), slice(max(own.start - _EDGE, 0), own.stop + _EDGE)

    def solved(some: Array, caution: Array | None = None) -> Solution:
        return task.of_rows(some).solved((stretches.baseband(some), stretches.weights(some)), caution)

    def predict(some: Array) -> Prediction:
        rough = solved(some, for_each(stretches.caution[some], antennas))
        _, (expected, mirrored, freedom) = _predicted(task.of_rows(some), rough, periods)
        level = rough.window.level.astype(np.float32)[:, None]
        return stretches.raw(some, Prediction(expected * level, mirrored * level, freedom), periods.start)

    stretches.repair.blind(lines[damaged])
    stretches.repair.guided(predict, stretches.own(own.start, own.stop))
    table[rows] = stretches.table()
    if not (found := table.any(axis=(1, 2))).any():
        return solution, table, trust
    final = solved(some := np.flatnonzero(found[rows]))
    power = energy(final.channel.paths.taps(settings.shapes)).sum(axis=(1, 2)) + 1e-30
    power = over_antennas(power / final.beliefs.noise[:, None], antennas)
    margin, strongest = settings.spacings.min() * power.sum(axis=1), power.max(axis=1) / power.sum(axis=1)
    trust[found] = trust_among_impulses(strongest / settings.front.sps, margin, stretches.rarity[some])
    trust[found] *= stretches.clipping_trust[some]
    return with_rows(solution, for_each(found, antennas), final), table, trust


def _stretches(task: Task, heeded: Array) -> Stretches:
    settings, front = task.settings, task.settings.raw_front
    return Stretches(
        front,
        lambda row, first, count: task.buffer.raw.read(first, count),
        first_sample(settings, task.layout, task.tuning) * front.step,
        front.step * (1 + task.tuning.clock),
        len(task.layout.kinds) - 2 * settings.reach,
        front.step * (1 + settings.max_clock_offset * front.filters),
        settings.harmless,
        front.branches == 1,
        heeded,
    )


def _symptoms(task: Task, solution: Solution) -> Symptoms:
    front, own = task.settings.front, task.layout.periods(task.layout.own)
    residual, prediction = _predicted(task, solution, own)
    starts = first_sample(task.settings, task.layout, task.tuning) * front.step + own.start * front.sps
    raw = task.buffer.raw.take(starts.astype(int), int((own.stop - own.start) * front.sps), 1)[:, 0]
    # Nothing that a window has fitted vouches for it, if it leaves more than its pilots or the link allow.
    known_noise = np.where(solution.channel.noise_var < solution.most_noise, solution.first_noise, np.inf)
    screened = is_clipped(raw) | has_huge_impulses(solution.window.faults[:, own])
    rest = np.ones(1), task.settings.harmless, screened, front.center * front.step, known_noise
    return symptoms(residual, residual != 0, prediction, *rest, raw=raw if front.filters else None)


def _predicted(task: Task, solution: Solution, periods: slice) -> tuple[Array, Prediction]:
    """Return the residual and the prediction of some periods, with the carrier but without the level."""
    (window, channel, beliefs, *_), frequency = (
        solution,
        for_each(task.tuning.frequency, task.settings.antennas),
    )
    (batch, branches, count), taps = channel.residual.shape, channel.paths.taps(task.settings.shapes)
    turns = undo_gains(np.ones((batch, 1, count), np.complex64), -1j * channel.phase)
    turns = undo_gains(turns, -1j * frequency[:, None] * chunk_centres(count))[..., periods]
    turns = turns * phasors(np.outer(frequency, np.arange(branches) / branches))[..., None]
    parts = (
        channel.residual * (window.faults == 0)[:, None],
        channel.samples - channel.residual,
        respond_moving(taps, channel.symbols.conj()),
    )
    residual, expected, mirrored = (interleaved(part[..., periods] * turns) for part in parts)
    taken = (
        2 * np.minimum(beliefs.var * beliefs.precision, 1) * (task.layout.kinds[task.layout.kinds >= 0] > 0)
    )
    taken = taken.sum(axis=1) * snr_shares(task.settings, window, channel) + 2 * channel.paths.freedom
    return residual, Prediction(expected, mirrored, taken / (count * branches))
