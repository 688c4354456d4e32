# SPDX-License-Identifier: GPL-3.0-or-later
"""A try at payloads whose samples are damaged. The repair takes turns with a constant channel and its phase."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels.cells import DATA, PILOT
from ...kernels.messages import Array, Moments, energy
from ...model.damage import undamaged
from ..ofdm_repair.cells import Contents, shifted, to_cells, unshifted
from ..ofdm_repair.diagnosis import diagnose, worst_symbols
from ..ofdm_repair.loop import Repair
from .decoder import Payloads
from .format import PacketFormat
from .phases import common_turns, first_turns
from .smoother import Smoother
from .symbols import Alignment, Demodulator

import os
_TURNS, _ROUNDS = int(os.environ.get("TU",6)), int(os.environ.get("RO",3))
"""The most estimates of the channel, and the most rounds of EP before each."""
_TESTED_CELLS = 1024
"""About so many of a packet are tested for damage. It has failed its CRC, so a closer look pays."""
_MOST_SAMPLES = 1 << 21
"""The longest packet to repair, which takes some 200 bytes a sample."""
_TINY = 1e-30


class Mended(NamedTuple):
    """B packets after the repair. `grid` is without the damage, where `damage` names any."""

    payloads: list[bytes | None]
    grid: Array
    channel: Array
    noise_var: Array
    damage: Array


class Mender:
    """The repair for one format."""

    def __init__(self, form: PacketFormat) -> None:
        self._form, self._smoother = form, Smoother(form)
        self._points = [form.payload_points]

    def suits(self, symbols: int) -> bool:
        """Tell whether packets of so many symbols can be repaired."""
        return symbols * self._form.fft_len <= _MOST_SAMPLES

    def __call__(
        self, samples: Array, at: Alignment, headers: Array, symbols: int, channel: Array, noise_var: Array
    ) -> Mended:
        """Test packets for damage, and repair those that have some. `channel` and the noise are the preamble's."""
        form, layout = self._form, Payloads(self._form, headers, symbols)
        windows, mixer = Demodulator(form, at).unmixed(samples, symbols)
        cells = to_cells(windows * mixer)
        grid = shifted(cells, form.band).astype(complex)
        role = np.where(layout.data_mask, DATA, PILOT * form.used)
        contents = Contents(self._on_all(layout.known), self._on_all(role, np.float32), self._points)
        turns = first_turns(layout, grid, channel, noise_var[:, None])
        power = np.mean(energy(channel[:, form.used]), axis=1) * energy(form.payload_points).mean()
        suspects = self._diagnose(cells, contents, self._on_all(channel[:, None] * turns), noise_var, power, mixer)
        mended = Mended([None] * len(grid), grid, channel.copy(), noise_var.copy(), undamaged(len(grid)))
        if not len(rows := np.flatnonzero(suspects.any(axis=1))):
            return mended

        contents, power, turns, going = contents.of(rows), power[rows], turns[rows], np.arange(len(rows))
        repair = Repair(windows[rows], mixer[rows], contents, power, noise_var[rows])
        repair.allow(going, suspects[rows])
        loss = repair.clipping_gain()
        channel, error_var = channel[rows] / loss[:, None], noise_var[rows] / loss**2 / self._smoother.word_energy
        for turn in range(_TURNS):
            gain = self._on_all(channel[:, None] * turns)
            cells, var, _ = repair.run(going, Moments(gain, error_var.astype(np.float32)[:, None, None]), _ROUNDS)
            if turn and turn % 2 == 0:
                found = self._diagnose(cells, contents.of(going), gain, repair.noise_var[going], power[going], mixer[rows[going]])
                repair.allow(going, found)
            grid, places = shifted(cells, form.band), rows[going]
            sent = Moments(*(shifted(part, form.band) for part in repair.symbols(going)[:2]))
            channel, error_var, turns = self._estimate(grid, var if var.shape[2] == 1 else shifted(var, form.band), sent, channel)
            layout = Payloads(form, headers[places], symbols)
            payloads = layout.checked(layout.decide(layout.matched(grid * turns.conj(), channel)))
            mended.grid[places], mended.channel[places] = grid, channel
            for place, payload in zip(places.tolist(), payloads, strict=True):
                mended.payloads[place] = payload
            failed = np.array([payload is None for payload in payloads])
            if os.environ.get("V"): print(turn, len(grid), failed.sum(), suspects.sum(0))
            going, channel, error_var, turns = (x[failed] for x in (going, channel, error_var, turns))
            if not len(going):
                break
        mended.noise_var[rows], mended.damage[rows] = repair.noise_var, repair.damage()
        return mended

    def _on_all(self, values: Array, dtype: type = np.complex64) -> Array:
        return unshifted(values, self._form.band, self._form.fft_len, dtype)

    def _diagnose(self, cells: Array, contents: Contents, gain: Array, noise_var: Array, power: Array, mixer: Array) -> Array:
        # Where no decision can be trusted, the loudest symbols are the likeliest to show the cause.
        tested = worst_symbols(np.einsum("btn->bt", energy(cells)), _TESTED_CELLS // self._form.fft_len)
        return diagnose(cells[tested], contents.of(tested), gain[tested], noise_var, power, mixer[tested])

    def _estimate(self, grid: Array, var: Array, sent: Moments, channel: Array) -> tuple[Array, Array, Array]:
        """Return the channel, its error variance and the phases, by a step of expectation maximisation."""
        turns = common_turns(grid, sent.mean, channel, var.mean(axis=2)).astype(np.complex64)
        weights = np.sum((energy(sent.mean) + sent.var) * (1 / var), axis=1) + _TINY
        plain = np.sum(grid * (sent.mean * turns).conj() * (1 / var), axis=1) / weights
        channel, error_var = self._smoother.smoothed(plain, 1 / np.mean(weights[:, self._form.used], axis=1))
        return channel * self._form.used, error_var, turns
