# SPDX-License-Identifier: GPL-3.0-or-later
"""How each symbol lies against the one before, by the continual pilots.

A synchroniser in front of the FFT moves its window by whole samples, turns each symbol by a new guess of the
carrier offset, and may slip by a whole carrier. Only the cells' angles are compared, so that neither a tone
nor the channel's level has a say.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft

from ...estimation.phase import phasors
from ...kernels.messages import Array, energy
from .standard import Mode

_JUMPS = np.arange(-8, 9)
"""The moves of the window that are tried first: as far as gr-dtv's goes unless it has lost the symbol."""
_SLIPS = np.array([0, -1, 1])
"""Of the offset, in carriers. It slips when the synchroniser's own part passes half a carrier."""
_COHERENT = 11.0
"""The squared sum of a symbol's phasors, over their count. Noise reaches it once in 60000 tries, and the 45
pilots of 2k do from an SNR of about 1 dB."""
_STAYING = 1.5
"""A move must give so many times the sum of none. Fast fading feigns moves by the distances between paths."""
_STILL, _CLEAR = 0.5, 0.7
"""A mean phasor of these sizes ends the search, without a move and with one. The pilots' sidelobes stay below
the first, and the best of all moves on data below the second."""
_SEARCH_PAIRS, _SEARCH_PILOTS = 20, 45
"""So many pairs of symbols and pilots vote on the offset. Between equal echoes the window leaps five
times in six, and only the other pairs can vote."""
_LEAST_VOTE, _ENOUGH_VOTES = 6.0, 16.0
"""A pair votes with what its coherence exceeds the first by. Noise gathers the second about once in 100
searches, and one clean pair gives 39."""


class Steps(NamedTuple):
    """Where each of S symbols lies, [S]. The first has no delay and no phase.

    Args:
        offset: In whole carriers.
        delay: Of the channel, in samples.
        phase: At the middle carrier, as measured.
        drift: The mean step of that.
        linked: Whether the symbol matches the one just before.
        heard: Whether it matches either neighbour. The others are taken to follow on.
    """

    offset: Array
    delay: Array
    phase: Array
    drift: float
    linked: Array
    heard: Array

    def cells(self, mode: Mode, symbols: Array, carriers: Array, rows: Array | None = None) -> Array:
        """Return `cells_of` the symbols, or of some, with their delays undone."""
        delay = self.delay if rows is None else self.delay[rows]
        return cells_of(mode, symbols, self.offset, carriers, rows) * ramps(mode, delay, carriers)


def cells_of(mode: Mode, symbols: Array, offset: Array, carriers: Array, rows: Array | None = None) -> Array:
    """Return the `carriers`, [C] or a row for each, of the `rows` of symbols [S, N] with these offsets."""
    rows = np.arange(len(symbols)) if rows is None else rows
    return symbols.take((mode.fft_len * rows + mode.first + offset[rows])[:, None] + carriers, mode="clip")


def ramps(mode: Mode, delay: Array, carriers: Array) -> Array:
    """Return the factors [S, C] that undo S delays on the `carriers` [C] or [S, C]."""
    cycles = ((delay / mode.fft_len + 0.5) % 1 - 0.5).astype(np.float32)
    return phasors(2 * np.pi * cycles[:, None] * (carriers - mode.carriers // 2).astype(np.float32))


def directions(cells: Array) -> Array:
    """Return the cells at a size of 1, or 0 for those that have no angle."""
    size = np.abs(cells)
    usable = (size > np.finfo(size.dtype).tiny) & (size < np.inf)
    return np.where(usable, cells * (1 / size), 0)


def _offsets(mode: Mode) -> Array:
    return np.arange(1 - mode.first, mode.fft_len - mode.first - mode.carriers)


def find_offset(mode: Mode, symbols: Array) -> int | None:
    """Return the whole carrier offset of symbols [S, N], if any of those within the FFT shows pilots."""
    offsets, pilots = _offsets(mode), mode.continual[:: len(mode.continual) // (_SEARCH_PILOTS - 1)]
    later = np.linspace(1, len(symbols) - 1, _SEARCH_PAIRS).astype(int)
    products = directions(symbols[later]) * directions(symbols[later - 1]).conj()
    candidates = products.take(mode.first + offsets[:, None] + pilots, axis=1)
    sums = candidates.reshape(-1, len(pilots)) @ ramps(mode, _JUMPS, pilots).T
    coherence = energy(sums).max(axis=1).reshape(len(later), -1) / len(pilots)
    votes = np.maximum(coherence - _LEAST_VOTE, 0).sum(axis=0)
    return int(offsets[votes.argmax()]) if votes.max() > _ENOUGH_VOTES else None


class _Match(NamedTuple):
    """For P pairs of symbols: indices into `_SLIPS`, the window's move, and the sum of the phasors."""

    later: Array
    earlier: Array
    jump: Array
    total: Array


def _match(mode: Mode, pilots: Array, later: Array, earlier: Array, clock: float) -> _Match:
    """Compare pairs of the symbols whose continual pilots under each slip are `pilots` [S, 3 or 1, C].

    Those that do not match as they are, are tried with small moves, then with slips as well, and then with
    any move within the longest guard interval.
    """
    carriers, slips = mode.continual, np.arange(pilots.shape[1])
    turned = pilots[later] * ramps(mode, clock * (later - earlier), carriers)[:, None]
    total = np.sum(turned[:, 0] * pilots[earlier, 0].conj(), axis=1)
    found, stay = _Match._make([*np.zeros((3, len(later)), int), total]), np.abs(total)
    for these, those, jumps in (
        (slips[:1], slips[:1], _JUMPS),
        (slips.repeat(len(slips)), np.tile(slips, len(slips)), _JUMPS),
        (slips, slips, np.arange(-mode.fft_len // 4, mode.fft_len // 4 + 1)),
    ):
        rows = np.flatnonzero((stay < _STILL * len(carriers)) & (np.abs(total) < _CLEAR * len(carriers)))
        if len(rows):
            products = turned[rows[:, None], these] * pilots[earlier[rows, None], those].conj()
            sums = _sums(mode, products.reshape(-1, len(carriers)), jumps).reshape(len(rows), -1)
            best = energy(sums).argmax(axis=1)
            (slip, step), other = np.divmod(best, len(jumps)), sums[np.arange(len(rows)), best]
            wins = _is_coherent(mode, other) & (
                np.abs(other) > np.maximum(_STAYING * stay[rows], np.abs(total[rows]))
            )
            for part, values in zip(found, (these[slip], those[slip], jumps[step], other), strict=True):
                part[rows[wins]] = values[wins]
    return found


def _sums(mode: Mode, products: Array, jumps: Array) -> Array:
    """Return the sums of the continual pilots' products [P, C] with each move undone. Many take an FFT."""
    if len(jumps) <= len(_JUMPS):
        return products @ ramps(mode, jumps, mode.continual).T
    spectrum = np.zeros((len(products), mode.fft_len), products.dtype)
    spectrum[:, mode.continual - mode.carriers // 2] = products
    return fft.ifft(spectrum, norm="forward", overwrite_x=True).take(jumps, axis=1, mode="wrap")


def _is_coherent(mode: Mode, total: Array) -> Array:
    return energy(total) > _COHERENT * len(mode.continual)


def find_steps(mode: Mode, symbols: Array, offset: int, clock: float) -> Steps:
    """Follow symbols [S, N] whose offset is about `offset`, and whose delay grows by `clock` a symbol."""
    offset, times = int(np.clip(offset, *_offsets(mode)[[0, -1]])), np.arange(len(symbols))
    pilots = directions(symbols.take(mode.first + offset + _SLIPS[:, None] + mode.continual, axis=1))
    match = _match(mode, pilots, times[1:], times[:-1], clock)
    linked = np.append(False, _is_coherent(mode, match.total))
    heard = linked | np.append(linked[1:], False)
    slip = np.where(linked, np.append(0, match.later), np.append(match.earlier, 0))
    jump, total = np.append(0, match.jump) * linked, np.append(0, match.total) * linked
    drift = float(np.angle(total.sum()))

    # A symbol that matches only the next is compared with the last one heard, now that both slips are known.
    last = np.maximum.accumulate(np.where(heard, times, -1))
    later = np.flatnonzero(heard[1:] & ~linked[1:] & (last[:-1] >= 0)) + 1
    total *= np.exp(-1j * drift)
    if len(later):
        match = _match(mode, pilots[times, slip, None], later, last[later - 1], clock)
        bridged = _is_coherent(mode, match.total)
        jump[later] = match.jump * bridged
        total[later] = match.total * bridged * np.exp(-1j * drift * (later - last[later - 1]))
    phase = drift * times + np.cumsum(np.angle(total) * (total != 0))
    offsets = offset + np.where(last >= 0, _SLIPS[slip[last]], 0)
    return Steps(offsets, np.cumsum(jump) + clock * times, phase, drift, linked, heard)


def find_clock(mode: Mode, symbols: Array, steps: Steps) -> float:
    """Return what `steps` miss of the delay's growth in a symbol, up to whole samples."""
    pilots = directions(steps.cells(mode, symbols, mode.continual))
    upper = mode.continual > mode.carriers // 2
    products = (pilots[1:] * pilots[:-1].conj())[steps.linked[1:]]
    tilt = np.angle(products[:, ~upper].sum(axis=1) * products[:, upper].sum(axis=1).conj())
    cycles = (mode.continual[upper].mean() - mode.continual[~upper].mean()) / mode.fft_len
    return float(np.angle(np.sum(np.exp(1j * tilt / cycles))) / (2 * np.pi))


def signalling_bits(mode: Mode, symbols: Array, steps: Steps) -> Array:
    """Return the mean factor from the last symbol's TPS cells to those of each: near ±1, or 0 if unknown."""
    cells = directions(steps.cells(mode, symbols, mode.signalling)) * phasors(-steps.phase)[:, None]
    return np.append(0, np.mean(cells[1:] * cells[:-1].conj(), axis=1).real) * steps.linked
