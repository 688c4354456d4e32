# SPDX-License-Identifier: GPL-3.0-or-later
"""Frames whose samples are damaged: the repair and the estimator take turns, each with the other's result."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...kernels.cells import DATA, UNUSED
from ...kernels.messages import Array, Moments, energy
from ..ofdm_repair.cells import Contents, shifted, to_samples, unshifted, without_wild
from ..ofdm_repair.diagnosis import FALSE_ALARM, Suspect, diagnose, worst_symbols
from ..ofdm_repair.loop import GridRepair
from .attempts import Attempts
from .frames import Frames
from .interference import HARMFUL, LEAST_FLAW
from .tracked import Tracked

_TURNS, _ROUNDS = 4, 4
"""The most estimates of a frame after its first, and the most rounds of EP between two."""
_SETTLED = 0.3
"""A turn is the last if it moved the channel by less than this share of the noise, and the cells by less than
all of it."""
_ROUGH = 2.0
"""A cell with so many times the noise holds more damage than noise, so the estimator is told its variance."""
_TESTED_CELLS = 256
"""About so many of a frame are tested for damage, in the symbols that fit worst."""
_TESTS = (64, 2e-3), (_TESTED_CELLS, FALSE_ALARM)
"""The cells and the false alarms of a first test, which costs little, and of the one that decides."""

AttemptsOn = Callable[[Array | slice], Attempts]
"""Gives the attempts for some of the frames."""


def repaired_solutions(
    attempts: AttemptsOn, frames: Frames, grid: Array, relearn: bool
) -> Iterator[tuple[Array | slice, Tracked]]:
    """Yield solutions for frames that were cut from `grid` [B, T, N], each with those that its `rows` count.

    The frames that no damage is found in get just what they would without a repair.
    """
    plain = attempts(slice(None))
    first, wanted = plain.first_try(frames), np.ones(len(frames), bool)
    channel, mended = first.channel(), []
    rows, signs = _suspects(first, channel.mean, grid)
    if len(rows):
        turns = _Turns(lambda some: attempts(rows[some]), _part(frames, rows), grid[rows], relearn)
        start = Moments(channel.mean[rows], channel.var[rows]), first.noise_var[rows]
        for some, found in turns.run(*start, signs):
            wanted[rows[some][found.frames.rows[found.kept]]] = False
            mended.append((rows[some], found))
    yield from ((slice(None), found) for found in plain.solutions(frames, relearn, first, wanted))
    yield from mended


def _suspects(found: Tracked, channel: Array, grid: Array) -> tuple[Array, Array]:
    """Return the frames that show signs of damage, and those. A glance at few cells clears most frames."""
    frames, size = found.frames, grid.shape[2]
    misfit, rows = found.misfit[:, frames.estimated :], np.arange(len(frames))
    role, signs = np.broadcast_to(frames.role, channel.shape), np.zeros((0, len(Suspect)), bool)
    for count, false_alarm in _TESTS:
        tested = rows[:, None], worst_symbols(misfit[rows], count // size)[1] + frames.estimated
        gain, used = channel[tested], role[tested] != UNUSED
        weakest = np.where(used, energy(gain), np.inf).min(axis=(1, 2))
        harmless = np.maximum(HARMFUL * frames.spacing * weakest, LEAST_FLAW * frames.power[rows])
        harmful = misfit[rows].max(axis=1) > harmless * used.sum(axis=2).max(axis=1)
        if not len(rows := rows[harmful]):
            break
        tested, gain = (
            (rows[:, None], tested[1][harmful]),
            unshifted((gain * used)[harmful], frames.columns, size),
        )
        cells, contents = _all_cells(grid[tested], frames, rows), _contents(frames, size, tested)
        signs = diagnose(cells, contents, gain, found.noise_var[rows], frames.power[rows], None, false_alarm)
        rows, signs = rows[signs.any(axis=1)], signs[signs.any(axis=1)]
        if not len(rows):
            break
    return rows, signs


def _part(frames: Frames, rows: Array) -> Frames:
    return replace(frames.take(rows), rows=np.arange(len(rows)))


def _contents(frames: Frames, size: int, symbols: Any) -> Contents:
    """Return what the cells of some symbols hold."""
    role = frames.role if frames.kind is None else frames.role + frames.kind * (frames.role == DATA)
    known, role = (
        unshifted(np.broadcast_to(part, frames.received.shape)[symbols], frames.columns, size, dtype)
        for part, dtype in ((frames.pilots * (role != UNUSED), np.complex64), (role, np.float32))
    )
    return Contents(known, role, frames.points)


def _all_cells(grid: Array, frames: Frames, rows: Array | slice) -> Array:
    """Return the grids of some frames in their units, with 0 for unusable cells, in the band or not."""
    cells = unshifted(grid, slice(None), grid.shape[2])
    parts: Array = cells.view(np.float32)
    parts *= (1 / frames.scale[rows]).astype(np.float32)[:, None, None]
    return without_wild(cells, frames.power[rows])


class _Turns:
    """The repair of some frames. It leaves out the first symbols that are only an estimate."""

    def __init__(self, attempts: AttemptsOn, frames: Frames, grid: Array, relearn: bool) -> None:
        self._attempts, self._frames, self._relearn = attempts, frames, relearn
        self._size, self._own = grid.shape[2], slice(frames.estimated, None)
        self._contents = _contents(frames, self._size, np.s_[:, self._own])
        self._cells, self._used = (
            _all_cells(grid[:, self._own], frames, slice(None)),
            self._contents.role != UNUSED,
        )
        shape = frames.received.shape
        self._received, self._noise = frames.received.copy(), np.zeros(shape, frames.role.dtype)
        self._rough = np.zeros(shape, bool)
        self._found: list[tuple[Array, Tracked]] = []

    def run(self, channel: Moments, noise_var: Array, signs: Array) -> list[tuple[Array, Tracked]]:
        """Start from a first estimate. A solution is `kept` only where damage was found."""
        frames, rows = self._frames, np.arange(len(self._frames))
        repair = GridRepair(to_samples(self._cells), None, self._contents, frames.power, noise_var, signs)
        channel.mean[:] /= repair.clipping_gain()[:, None, None]
        # An estimate from below 0 dB may be of nothing but the damage.
        blind = noise_var > repair.power
        channel.mean[blind], channel.var[blind] = 0, (repair.power / frames.mean_energy)[blind, None, None]
        self._clean(repair, rows, channel)
        for turn in range(_TURNS):
            before, seen = channel.mean[rows], self._received[rows]
            # What the first repair has left is no reason to learn the link anew.
            misfit, sound = self._estimate(rows, channel, repair.noise_var[rows], self._relearn and turn > 0)
            cells, gain = self._clean(repair, rows, channel)
            moved = energy(channel.mean[rows] - before) / _SETTLED + energy(self._received[rows] - seen)
            moved = moved[:, self._own] * shifted(self._used[rows], frames.columns)
            tested = worst_symbols(misfit[:, self._own], _TESTED_CELLS // self._size)
            contents, noise_var = self._contents.of((rows[:, None], tested[1])), repair.noise_var[rows]
            signs = diagnose(cells[tested], contents, gain[tested], noise_var, repair.power[rows])
            unsettled = (moved.mean(axis=(1, 2)) > noise_var) | (~sound & (turn == 0))
            if (new := repair.allow(rows, signs)).any():
                self._clean(repair, rows[new], channel)
            if not len(rows := rows[new | unsettled]):
                break
        table = repair.damage()
        for some, found in self._found:
            places = some[found.frames.rows]
            found.kept = found.kept & table[places].any(axis=(1, 2))
            found.mend(
                *(x[places] for x in (self._received, self._noise, self._rough, repair.noise_var, table))
            )
        return self._found

    def _clean(self, repair: GridRepair, rows: Array, channel: Moments) -> tuple[Array, Array]:
        """Run EP on some frames. Return all their cells without the damage, and the channel of those."""
        own, columns, used = (rows, self._own), self._frames.columns, self._used[rows]
        gain = unshifted(channel.mean[own], columns, self._size) * used
        var = unshifted(channel.var[own], columns, self._size, np.float32)
        # A cell that is missing, or that the user has cleared, may have held any damage.
        vague = (self._cells[rows] == 0) * self._frames.power[rows, None, None].astype(np.float32)
        cells, noise, _ = repair.run(rows, Moments(gain, var), _ROUNDS, vague)
        self._received[own] = shifted(cells * used, columns)
        self._noise[own] = noise if noise.shape[2] == 1 else shifted(noise, columns)
        return cells, gain

    def _estimate(
        self, rows: Array, channel: Moments, noise_var: Array, relearn: bool
    ) -> tuple[Array, Array]:
        """Write the channel of some frames anew. Return their symbols' misfit, and which converged."""
        received, noise = self._received[rows], noise_var[:, None, None].astype(self._noise.dtype)
        frames = _part(self._frames, rows)
        power = energy(received).sum(axis=(1, 2)) / np.count_nonzero(frames.role, axis=(1, 2))
        self._rough[rows] = rough = self._noise[rows] > _ROUGH * noise
        frames = replace(frames, received=received, power=power).disturbed(
            (self._noise[rows] - noise) * rough
        )
        misfit, sound = np.empty(received.shape[:2]), np.empty(len(rows), bool)
        for found in self._attempts(rows).solutions(frames, relearn):
            self._found.append((rows, found))
            kept, (mean, var, _) = found.kept, found.channel()
            places, gain = found.frames.rows[kept], found.frames.gain
            level = 1 if gain is None else gain[kept][..., None]
            channel.mean[rows[places]], channel.var[rows[places]] = mean[kept] * level, var[kept] * level**2
            misfit[places], sound[places] = found.misfit[kept], found.converged[kept]
        return misfit, sound
