# SPDX-License-Identifier: GPL-3.0-or-later
"""Frames whose samples are damaged: the repair and the estimator take turns, each with the other's result."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...kernels.cells import DATA, UNUSED
from ...kernels.messages import Array, Moments, energy
from ..ofdm_repair.cells import Contents, shifted, to_samples, unshifted
from ..ofdm_repair.diagnosis import diagnose, worst_symbols
from ..ofdm_repair.loop import Repair
from .attempts import Attempts
from .frames import Frames
from .tracked import Tracked

import os
_TURNS, _ROUNDS = int(os.environ.get("TU",4)), int(os.environ.get("RO",4))
"""The most estimates of a frame after its first, and the most rounds of EP between two."""
_SETTLED = float(os.environ.get("SE",0.3))
"""An estimate that moved the channel by less than this share of the noise is the last."""
_TESTED_CELLS = 256
"""About so many of a frame, in the symbols that fit worst."""

Found = Iterator[tuple[Array | slice, Tracked]]
"""Solutions, each with the frames that its `rows` count through."""
AttemptsOn = Callable[[Array | slice], Attempts]


def repaired_solutions(attempts: AttemptsOn, frames: Frames, grid: Array, relearn: bool) -> Found:
    """Yield the solutions for frames that were cut from `grid` [B, T, N]. Damaged ones come last."""
    plain, size = attempts(slice(None)), grid.shape[2]
    first, wanted = plain.first_try(frames), np.ones(len(frames), bool)
    mended: list[tuple[Array, Tracked]] = []
    channel, own = first.channel(), np.s_[:, frames.estimated :]
    tested = worst_symbols(first.misfit[own], _TESTED_CELLS // size)
    contents = _contents(frames, size, tested)
    gain = unshifted(channel.mean[own][tested], frames.columns, size) * (contents.role != UNUSED)
    suspects = diagnose(_all_cells(grid[own][tested], frames), contents, gain, first.noise_var, frames.power)
    if len(rows := np.flatnonzero(suspects.any(axis=1))):
        start = Moments(channel.mean[rows], channel.var[rows]), first.noise_var[rows], suspects[rows]
        turns = _Turns(lambda some: attempts(rows[some]), _part(frames, rows), grid[rows], relearn)
        for some, found in turns.solutions(*start):
            wanted[rows[some][found.frames.rows[found.kept]]] = False
            mended.append((rows[some], found))
    yield from ((slice(None), found) for found in plain.solutions(frames, relearn, first, wanted))
    yield from mended


def _part(frames: Frames, rows: Array) -> Frames:
    return replace(frames.take(rows), rows=np.arange(len(rows)))


def _contents(frames: Frames, size: int, index: Any = Ellipsis) -> Contents:
    """Return what the symbols that were received hold, or some of them."""
    role = frames.role if frames.kind is None else frames.role + frames.kind * (frames.role == DATA)
    known, role = (
        np.broadcast_to(part, frames.received.shape)[:, frames.estimated :][index]
        for part in (frames.pilots * (role != UNUSED), role)
    )
    columns = frames.columns
    return Contents(unshifted(known, columns, size), unshifted(role, columns, size, np.float32), frames.points)


def _all_cells(grid: Array, frames: Frames) -> Array:
    return unshifted(grid * (1 / frames.scale).astype(np.float32)[:, None, None], slice(None), grid.shape[2])


class _Turns:
    """The repair of some frames."""

    def __init__(self, attempts: AttemptsOn, frames: Frames, grid: Array, relearn: bool) -> None:
        self._attempts, self._frames, self._relearn = attempts, frames, relearn
        self._size, self._own = grid.shape[2], np.s_[:, frames.estimated :]
        self._contents, self._cells = _contents(frames, self._size), _all_cells(grid[self._own], frames)
        self._used = self._contents.role != UNUSED
        self._received, self._noise = frames.received.copy(), np.zeros(frames.received.shape, frames.role.dtype)
        self._rough = np.zeros(frames.received.shape, bool)
        self._found: list[tuple[Array, Tracked]] = []

    def solutions(self, channel: Moments, noise_var: Array, suspects: Array) -> list[tuple[Array, Tracked]]:
        """Start from a first estimate. A solution is `kept` only where some damage was confirmed."""
        frames, rows = self._frames, np.arange(len(self._frames))
        repair = Repair(to_samples(self._cells), None, self._contents, frames.power, noise_var)
        repair.allow(rows, suspects)
        channel.mean[self._own] /= repair.clipping_gain()[:, None, None]
        # An estimate from below 0 dB may be of nothing but the damage.
        blind, power = noise_var > repair.power, repair.power
        channel.mean[blind], channel.var[blind] = 0, (power / frames.mean_energy)[blind, None, None]
        self._run(repair, rows, self._on_all(channel, rows))
        for turn in range(_TURNS):
            before = channel.mean[rows]
            misfit, sound = self._estimate(rows, channel, repair.noise_var[rows], self._relearn and turn > 0)
            moved = np.mean(energy(channel.mean[rows] - before)[self._own] * shifted(self._used[rows], frames.columns), axis=(1, 2))
            gain, tested = self._on_all(channel, rows), worst_symbols(misfit[self._own], _TESTED_CELLS // self._size)
            cells = self._run(repair, rows, gain)
            suspects = diagnose(cells[tested], self._contents.of((rows[:, None], tested[1])), gain.mean[tested], repair.noise_var[rows], power[rows])
            rows = rows[repair.allow(rows, suspects) | ~sound & (turn == 0) | (moved > _SETTLED * repair.noise_var[rows])]
            if os.environ.get("V"): print(len(rows), suspects.sum(0), len(self._found))
            if not len(rows):
                break
        table = repair.damage()
        for some, found in self._found:
            places = some[found.frames.rows]
            found.kept = found.kept & table[places].any(axis=(1, 2))
            found.mend(self._received[places], self._noise[places], self._rough[places], repair.noise_var[places], table[places])
        return self._found

    def _on_all(self, channel: Moments, rows: Array) -> Moments:
        mean, var = (unshifted(x[rows][self._own], self._frames.columns, self._size, kind) for x, kind in zip(channel, (np.complex64, np.float32), strict=False))
        return Moments(mean * self._used[rows], var)

    def _run(self, repair: Repair, rows: Array, channel: Moments) -> Array:
        cells, var, _ = repair.run(rows, channel, _ROUNDS)
        own, columns = (rows, self._own[1]), self._frames.columns
        self._received[own] = shifted(cells * self._used[rows], columns)
        self._noise[own] = var if var.shape[2] == 1 else shifted(var, columns)
        return cells

    def _estimate(self, rows: Array, channel: Moments, noise_var: Array, relearn: bool) -> tuple[Array, Array]:
        """Write the channel of some frames as the repair has left them. Return their symbols' misfit."""
        some = replace(_part(self._frames, rows), received=self._received[rows])
        power = energy(some.received).sum(axis=(1, 2)) / np.count_nonzero(some.role, axis=(1, 2))
        misfit, sound = np.empty(some.received.shape[:2]), np.empty(len(rows), bool)
        excess = self._noise[rows] - noise_var[:, None, None].astype(self._noise.dtype)
        self._rough[rows] = excess > noise_var[:, None, None]
        some = some.disturbed(excess * self._rough[rows])
        for found in self._attempts(rows).solutions(replace(some, power=power), relearn):
            self._found.append((rows, found))
            places, (mean, var, _) = found.frames.rows[found.kept], found.channel()
            gain = 1 if found.frames.gain is None else found.frames.gain[found.kept][..., None]
            channel.mean[rows[places]], channel.var[rows[places]] = mean[found.kept] * gain, var[found.kept] * gain**2
            misfit[places], sound[places] = found.misfit[found.kept], found.converged[found.kept]
        return misfit, sound
