# SPDX-License-Identifier: GPL-3.0-or-later
"""Damage hits the raw samples, and a receiver sees baseband. This leads there and back."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from ...estimation.screening import QUIET_RUN, long_runs
from ...kernels.messages import Array
from ...kernels.spectral import fast_length
from ...model.antennas import antenna_rows, by_frame, for_each, over_antennas
from ...sync.front_end import INTERPOLATOR, FrontEnd
from .loop import Repair
from .symptoms import Prediction

MOST_SAMPLES = 1 << 22
"""A longer stretch is not repaired, which bounds the memory in use."""
_LEAST_RESPONSE = 0.15
"""The front end's filter is undone down to this gain. What that neglects of a matched pulse is at -43 dB."""
_EDGE = 4
"""In symbols: so near its ends, the way back rings."""

Reader = Callable[[int, int, int], Array]
"""read(row, first, count) gives the raw samples [A, count], and zeros where there are none."""


class Stretches:
    """The raw samples behind a batch of windows, under `repair`.

    Its methods take the places of windows. Arrays of samples have a row for each antenna of those.

    Args:
        starts, steps: [B]: the raw sample of each window's first baseband sample, and those to the next.
        periods: The symbol periods of a window.
        most_step: Of any row, whatever the batch.
        harmless, erases, level: As for `Repair`.
        heeded: [B, A]: the antennas whose damage counts.
    """

    def __init__(
        self,
        front: FrontEnd,
        read: Reader,
        starts: Array,
        steps: Array,
        periods: int,
        most_step: float,
        harmless: float,
        erases: bool,
        heeded: Array,
        level: Array | float = np.inf,
    ) -> None:
        self._heeded, self.antennas = heeded.ravel(), heeded.shape[1]
        starts, steps = for_each(starts, self.antennas), for_each(steps, self.antennas)
        self._front, self._starts, self._steps = front, starts, steps
        self._size, self._firsts = periods * front.branches, np.floor(starts).astype(int) - front.reach
        self._raw = np.zeros((len(starts), front.extent(self._size, most_step)), np.complex64)
        for row, own in enumerate(by_frame(self._raw, self.antennas)):
            count = min(front.extent(self._size, steps[row * self.antennas]), own.shape[1])
            own[:, :count] = read(row, int(self._firsts[row * self.antennas]), count)
        silent = self._raw == 0
        if silent.any():  # Also a short run at either end, where the stream may have begun or ended.
            run = math.ceil(QUIET_RUN * front.sps)
            silent = long_runs(np.pad(silent, ((0, 0), (run, run)), constant_values=True), run)[:, run:-run]
        self.repair = Repair(
            np.where(silent, np.nan, self._raw), front.real, front.sps, harmless, erases, level, self.antennas
        )

    def table(self) -> Array:
        """Return the damage of each window."""
        return self.repair.table(self._heeded)

    def _worst(self, values: Array, reduce: Callable[..., Array], sound: float) -> Array:
        """Return a figure of the `repair` for each window. Antennas that are not heeded are `sound`."""
        return over_antennas(np.where(self._heeded, values, sound), self.antennas, reduce)

    @property
    def impulsive(self) -> Array:
        """Marks the windows with impulses."""
        return self._worst(self.repair.impulsive, np.any, False)

    @property
    def caution(self) -> Array:
        """That of each window's worst antenna."""
        return self._worst(self.repair.caution, np.max, 0)

    @property
    def rarity(self) -> Array:
        """That of each window's worst antenna."""
        return self._worst(self.repair.rarity, np.min, np.inf)

    @property
    def clipping_trust(self) -> Array:
        """That of each window's worst antenna."""
        return self._worst(self.repair.clipping_trust, np.min, 1)

    def baseband(self, rows: Array) -> Array:
        """Return some windows as now repaired, [B A, S, periods]. Missing samples are as they came."""
        rows = antenna_rows(rows, self.antennas)
        front, raw = (
            self._front,
            np.where(self.repair.missing[rows], self._raw[rows], self.repair.samples(rows)),
        )
        if front.filters or front.center:
            raw = np.array([self._forward(row, samples) for row, samples in zip(rows, raw, strict=True)])
        return np.ascontiguousarray(raw.reshape(len(raw), -1, front.branches).swapaxes(1, 2))

    def own(self, first: int, stop: int) -> slice:
        """Return about the raw samples of some periods."""
        return slice(*(self._front.reach + round(period * self._front.sps) for period in (first, stop)))

    def raw(self, rows: Array, prediction: Prediction, ahead: int) -> Prediction:
        """Return for the raw samples a prediction of the baseband that begins so many periods on."""
        front, both, rows = self._front, np.stack(prediction[:2], axis=1), antenna_rows(rows, self.antennas)
        if front.filters:
            size = fast_length(both.shape[2] + 2 * front.branches * _EDGE)
            response = np.maximum(front.response(fft.fftfreq(size, front.step)), _LEAST_RESPONSE)
            both = fft.ifft(fft.fft(both, size) / response.astype(np.float32))[..., : both.shape[2]]
        out = np.full((len(rows), 2, self._raw.shape[1]), np.nan, np.complex64)
        for row, source, target in zip(rows.tolist(), both, out, strict=True):
            self._backward(row, source, ahead * front.branches, target)
        return Prediction(out[:, 0], out[:, 1], prediction.freedom / front.step)

    def weights(self, rows: Array) -> Array:
        """Return the precision of each period [B A, periods], over that of one without an impulse."""
        rows = antenna_rows(rows, self.antennas)
        front, extra = self._front, 1 / self.repair.weights(rows) - 1
        if not front.filters:
            return 1 / (
                1
                + extra.reshape(len(extra), -1, front.branches)
                @ np.full(front.branches, front.sps**-1, np.float32)
            )
        # Each period gets the mean noise of the raw samples that are nearest to it.
        places, steps = np.arange(0, self._size + 1, front.branches) - 0.5, self._steps[rows, None]
        edges, time = (
            (self._starts - self._firsts)[rows, None] + steps * places + 0.5,
            np.arange(extra.shape[1] + 1),
        )
        sums = [
            np.interp(at, time, np.append(0, row.cumsum(dtype=float)))
            for at, row in zip(edges, extra, strict=True)
        ]
        return (1 / (1 + np.diff(sums, axis=1) / (steps * front.branches))).astype(np.float32)

    def _forward(self, row: int, raw: Array) -> Array:
        front, first = self._front, int(self._firsts[row])
        mixed, instants = (
            front.mixed(raw, first),
            self._starts[row] + self._steps[row] * np.arange(self._size),
        )
        return front.at(mixed, first, instants) if front.filters else mixed

    def _backward(self, row: int, baseband: Array, ahead: int, out: Array) -> None:
        front, first, step = self._front, int(self._firsts[row]), self._steps[row]
        start, edge = self._starts[row] + ahead * step - first, front.filters * INTERPOLATOR.reach
        low = max(math.ceil(start + edge * step), 0)
        high = min(
            math.floor(start + (baseband.shape[1] - 1 - edge - front.filters) * step) + 1, out.shape[1]
        )
        if front.filters:
            instants = (np.arange(low, high) - start) / step
            baseband = np.array([INTERPOLATOR.at(np.ascontiguousarray(x), 0, instants) for x in baseband])
        if front.center:
            baseband = front.mixed(baseband.conj(), first + low).conj() * (1 + front.real)
        out[:, low:high] = baseband
