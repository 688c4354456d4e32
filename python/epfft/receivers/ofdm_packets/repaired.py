# SPDX-License-Identifier: GPL-3.0-or-later
"""Tries at headers and payloads whose samples are damaged.

The repair takes turns with an estimate of a constant channel and its phase, until a checksum passes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...kernels.cells import DATA, PILOT
from ...kernels.messages import Array, Moments, energy
from ...model.damage import undamaged
from ..ofdm_repair.cells import Contents, shifted, to_cells, unshifted
from ..ofdm_repair.diagnosis import diagnose, worst_symbols
from ..ofdm_repair.loop import GridRepair
from .decoder import Payloads
from .format import PacketFormat
from .header import parse_headers
from .phases import common_turns, first_turns
from .smoother import Smoother
from .symbols import Alignment, Demodulator

_TURNS, _HEADER_TURNS, _ROUNDS = 6, 3, 2
"""The most estimates of the channel for a payload and for a header, and the most rounds of EP before each."""
_TEST_TURNS = (1, 3)
"""What is left after these turns is tested for another kind of damage."""
_TESTED_CELLS = 1024
"""About so many of a packet are tested. It has failed its checksum, so a close look pays."""
_MOST_SAMPLES = 1 << 21
"""The longest packet to repair, which takes some 200 bytes a sample."""
_TINY = 1e-30

_Check = Callable[[Array, Array, Array, Array], Array]
"""check(rows, grid without its phases, channel, noise of its cells): tell which of these packets are done."""


class Heard(NamedTuple):
    """B packets: a row of samples for each, and the channel [B, n] and the noise [B] of their sync words."""

    samples: Array
    at: Alignment
    channel: Array
    noise_var: Array


class Mended(NamedTuple):
    """B packets after the repair. Where `damage` names none, the rest is as it was."""

    grid: Array
    channel: Array
    noise_var: Array
    damage: Array


class PacketMender:
    """The repair for one format."""

    def __init__(self, form: PacketFormat, smoother: Smoother) -> None:
        self._form, self._smoother = form, smoother

    def suits(self, symbols: int) -> bool:
        """Tell whether packets of so many symbols can be repaired."""
        return symbols * self._form.fft_len <= _MOST_SAMPLES

    def headers(self, heard: Heard) -> tuple[Array, Array]:
        """Return the headers of the damaged preambles, and for which one was found."""
        form, count = self._form, len(heard.samples)
        headers, found = np.zeros(count, int), np.zeros(count, bool)

        def check(rows: Array, grid: Array, channel: Array, noise: Array) -> Array:
            llr = form.header_llrs(grid[:, -1], channel, noise[:, -1].mean(axis=1))
            headers[rows], found[rows], certain = parse_headers(llr)
            return certain

        known = form.known(headers, form.lead)
        is_data = np.zeros(known.shape, bool)
        is_data[:, -1, form.header_cells] = form.pilots(form.lead)[-1, form.header_cells] == 0
        self._mend(heard, self._contents(known, is_data, form.header_points), None, _HEADER_TURNS, check)
        return headers, found

    def payloads(self, heard: Heard, headers: Array, symbols: int) -> tuple[list[bytes | None], Mended]:
        """Return the payloads of the damaged packets, with None for the others and where the CRC fails."""
        form, layout = self._form, Payloads(self._form, headers, symbols)
        payloads = np.full(len(headers), None)

        def check(rows: Array, grid: Array, channel: Array, _: Array) -> Array:
            some = Payloads(form, headers[rows], symbols)
            payloads[rows] = np.array(some.checked(some.decide(some.matched(grid, channel))), object)
            return np.array([payload is not None for payload in payloads[rows]])

        contents = self._contents(layout.known, layout.data_mask, form.payload_points)
        mended = self._mend(heard, contents, layout, _TURNS, check)
        return payloads.tolist(), mended

    def _on_all(self, values: Array, dtype: type = np.complex64) -> Array:
        return unshifted(values, self._form.band, self._form.fft_len, dtype)

    def _on_band(self, values: Array) -> Array:
        return values if values.shape[2] == 1 else shifted(values, self._form.band)

    def _contents(self, known: Array, is_data: Array, points: Array) -> Contents:
        role = np.where(is_data, DATA, PILOT * self._form.used)
        return Contents(self._on_all(known * ~is_data), self._on_all(role, np.float32), [points])

    def _mend(
        self, heard: Heard, contents: Contents, layout: Payloads | None, most: int, check: _Check
    ) -> Mended:
        form, (samples, at, channel, noise_var) = self._form, heard
        windows, mixer = Demodulator(form, at).unmixed(samples, contents.role.shape[1])
        cells = to_cells(windows * mixer)
        mended = Mended(
            self._on_band(cells).astype(complex),
            channel.copy(),
            noise_var.copy(),
            undamaged(len(cells)),
        )
        turns = np.ones((*cells.shape[:2], 1))
        if layout is not None:
            turns = first_turns(layout, mended.grid, channel, noise_var[:, None])
        power = np.mean(energy(channel[:, form.used]), axis=1) * energy(contents.points[0]).mean()
        signs = self._diagnose(
            cells, contents, self._on_all(channel[:, None] * turns), noise_var, power, mixer
        )
        if not len(rows := np.flatnonzero(signs.any(axis=1) & (power > 0))):
            return mended

        contents, mixer, turns, going = contents.of(rows), mixer[rows], turns[rows], np.arange(len(rows))
        repair = GridRepair(windows[rows], mixer, contents, power[rows], noise_var[rows], signs[rows])
        repair.faults.dc.free = at.dc[rows] != 0
        loss = repair.clipping_gain()
        error_var = self._smoother.smoothed(channel[rows], noise_var[rows] / self._smoother.word_energy)[1]
        channel, error_var = channel[rows] / loss[:, None], error_var / loss**2
        for turn in range(most):
            gain = Moments(
                self._on_all(channel[:, None] * turns), error_var.astype(np.float32)[:, None, None]
            )
            cells, var, _ = repair.run(going, gain, _ROUNDS)
            if turn in _TEST_TURNS:
                figures = repair.noise_var[going], repair.power[going], mixer[going]
                repair.allow(going, self._diagnose(cells, contents.of(going), gain.mean, *figures))
            grid, noise, *sent = map(self._on_band, (cells, var, *repair.symbols(going)[:2]))
            channel, error_var, turns = self._estimate(grid, noise, Moments(*sent), channel)
            mended.grid[rows[going]], mended.channel[rows[going]] = grid, channel
            left = ~check(rows[going], grid * turns.conj(), channel, noise)
            going, channel, error_var, turns = going[left], channel[left], error_var[left], turns[left]
            if not len(going):
                break
        mended.noise_var[rows], mended.damage[rows] = repair.noise_var, repair.damage()
        return mended

    def _diagnose(
        self, cells: Array, contents: Contents, gain: Array, noise_var: Array, power: Array, mixer: Array
    ) -> Array:
        # Where no decision can be trusted, the loudest symbols are the likeliest to show the cause. A
        # header's padding makes a peak, whose image would look like an impulse.
        loudness = np.einsum("btn->bt", energy(cells))
        loudness[:, self._form.lead - 1] *= cells.shape[1] == self._form.lead
        tested = worst_symbols(loudness, _TESTED_CELLS // self._form.fft_len)
        return diagnose(cells[tested], contents.of(tested), gain[tested], noise_var, power, mixer[tested])

    def _estimate(
        self, grid: Array, noise: Array, sent: Moments, channel: Array
    ) -> tuple[Array, Array, Array]:
        """Return the channel, its error variance and the phases, by a step of expectation maximisation."""
        turns = common_turns(grid, sent.mean, channel, noise.mean(axis=2)).astype(np.complex64)
        weights = np.sum((energy(sent.mean) + sent.var) * (1 / noise), axis=1) + _TINY
        plain = np.sum(grid * (sent.mean * turns).conj() * (1 / noise), axis=1) / weights
        channel, error_var = self._smoother.smoothed(plain, 1 / np.mean(weights[:, self._form.used], axis=1))
        return channel * self._form.used, error_var, turns
