# SPDX-License-Identifier: GPL-3.0-or-later
"""The quick tries at a payload. They take the sync words' channel, and follow only its phase.

One phase for each symbol is all that a good link needs. One for each cell follows a sampling clock offset or
slow fading, at the price of 3 dB. Either costs a few operations a cell.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...estimation.phase import phasors
from ...kernels.messages import Array, Message, energy
from ...kernels.points import point_decisions
from ...model.antennas import for_each
from .combiner import Combiner
from .format import PacketFormat
from .header import length_of

LEAST_NOISE = 1e-10
"""Of the power of a cell. Above 100 dB, the residual is only rounding."""
_TINY = np.finfo(float).tiny


class Payloads:
    """Where the data lie in the grids [B, symbols, n] of packets with these headers."""

    def __init__(self, form: PacketFormat, headers: Array, symbols: int) -> None:
        self._form, self._headers, self._symbols = form, headers, symbols
        self._lengths = length_of(headers)
        # All the cells of the last symbol, so that no packet's sums depend on the others' lengths.
        count = np.searchsorted(form.rows, symbols)
        self.rows, self.columns = form.rows[:count], form.columns[:count]
        self._places = self.rows * form.width + self.columns
        self.filled = np.arange(count) < form.cells(self._lengths)[:, None]

    @cached_property
    def known(self) -> Array:
        """The sync words, the header and the pilots, with 0 in the other cells."""
        return self._form.known(self._headers, self._symbols)

    @property
    def has_pilots(self) -> bool:
        """Whether any lie among the data."""
        return bool(self.known[0, self._form.lead :].any())

    @cached_property
    def data_mask(self) -> Array:
        """The cells that hold data."""
        return self.scatter(self.filled, np.zeros(self.known.shape, bool))

    def gather(self, grid: Array) -> Array:
        """Return the data cells in their order, [B, cells]."""
        return grid.reshape(len(grid), -1).take(self._places, axis=1)

    def scatter(self, values: Array, grid: Array) -> Array:
        """Return a copy of `grid` with values [B, cells] in the data cells, as far as each payload goes."""
        grid = grid.copy()
        grid.reshape(len(grid), -1)[:, self._places] = values * self.filled
        return grid

    def sent(self, indices: Array) -> Array:
        """Return all the cells that were sent, if the data were these points."""
        return self.scatter(self._form.payload_points[indices], self.known)

    def matched(self, grid: Array, channel: Array) -> Array:
        """Return the data cells times the conjugate of a channel [B, n]."""
        return self.gather(grid) * channel.conj().take(self.columns, axis=1)

    def decide(self, matched: Array) -> Array:
        """Return the indices of the nearest points. In a PSK, the channel's power does not move them."""
        return point_decisions(Message(matched, np.zeros((len(matched), 1))), self._form.payload_points, None)

    def checked(self, indices: Array) -> list[bytes | None]:
        """Return the payloads, with None where the CRC fails."""
        return self._form.payloads(indices, self._lengths)

    def _unmodulated(self, matched: Array) -> Array:
        """Return the cells of an M-PSK with M times their phase, which takes the data out."""
        point, size = self._form.payload_points[0], np.abs(matched)
        powers = matched * (1 / (size + _TINY)) * (point.conj() / np.abs(point))
        for _ in range(self._form.payload_width):
            powers *= powers
        return powers * (size * self.filled)

    def symbol_phases(self, matched: Array) -> Array:
        """Return the common phase of each symbol, [B, symbols], without the pilots.

        It starts from 0 at the header, and may change by less than half a step of the PSK in a symbol.
        """
        starts = np.flatnonzero(np.diff(self.rows, prepend=0))
        sums = np.add.reduceat(self._unmodulated(matched), starts, axis=1)
        sums[:, 1:] *= sums[:, :-1].conj()
        steps = np.zeros((len(matched), self._symbols))
        steps[:, self.rows[starts]] = np.angle(sums) / len(self._form.payload_points)
        return np.cumsum(steps, axis=1)

    def cell_phases(self, matched: Array) -> Array:
        """Return the phase of each cell, [B, cells], following each carrier by itself in that way."""
        order = np.argsort(self.columns, kind="stable")
        powers = self._unmodulated(matched).take(order, axis=1)
        first = np.diff(self.columns[order], prepend=-1) > 0
        steps = np.zeros((len(matched), self._symbols * self._form.width))
        steps[:, self._places[order]] = np.angle(
            powers * np.where(first, 1, np.roll(powers, 1, axis=1).conj())
        )
        phases = np.cumsum(steps.reshape(len(matched), self._symbols, -1), axis=1)
        return self.gather(phases) / len(self._form.payload_points)


def residual_noise(grid: Array, sent: Array) -> Array:
    """Return the noise variance [B] that a constant gain on each carrier leaves of steady grids."""
    sent_energy = energy(sent)
    on_carrier, occupied = sent_energy.sum(axis=1), sent_energy > 0
    explained = np.sum(energy(np.sum(grid * sent.conj(), axis=1)) / (on_carrier + _TINY), axis=1)
    # Each symbol's phase took half a complex number.
    freedom = occupied.sum(axis=(1, 2)) - np.count_nonzero(on_carrier, axis=1) - grid.shape[1] / 2
    left = np.sum(energy(grid) * occupied, axis=(1, 2)) - explained
    return np.maximum(left / np.maximum(freedom, 1), LEAST_NOISE)


class Decoded(NamedTuple):
    """The payloads, with None where the CRC fails, the noise variances [B * A], and the `merit`."""

    payloads: list[bytes | None]
    noise_var: Array
    merit: Array


def decode_coherently(layout: Payloads, grid: Array, combiner: Combiner) -> Decoded:
    """Decode the grids [B * A, T, n] with a phase for each symbol."""
    matched, antennas = layout.matched(combiner(grid), combiner.channel), combiner.antennas
    turns = phasors(-layout.symbol_phases(matched)).astype(complex)
    indices = layout.decide(matched * turns.take(layout.rows, axis=1))
    noise_var = residual_noise(
        grid * for_each(turns, antennas)[..., None], for_each(layout.sent(indices), antennas)
    )
    return Decoded(layout.checked(indices), noise_var, combiner.merit)


def decode_differentially(layout: Payloads, grid: Array, channel: Array) -> list[bytes | None]:
    """Return the payloads, with None where the CRC fails."""
    matched = layout.matched(grid, channel)
    return layout.checked(layout.decide(matched * phasors(-layout.cell_phases(matched))))
