# SPDX-License-Identifier: GPL-3.0-or-later
"""What the user says about a link, checked, and the sizes that follow from it."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sized
from typing import Any

import numpy as np

from ...detection.weighted import MOST_TAPS as MOST_WEIGHTED_TAPS
from ...kernels.messages import Array
from ...model.antennas import antenna_count, per_antenna
from ...model.checks import between, switch, whole
from ...model.constellation import Constellation
from ...sync.clock import MAX_CLOCK_OFFSET
from ...sync.front_end import FrontEnd
from ..repair.symptoms import HARMLESS
from .sampling import Sampler

MAX_TAPS, _MOST_RAW_TAPS = 1024, 1 << 14
"""Behind the front end, and in input samples."""
MAX_TRAINING = 1 << 20
MAX_PAYLOAD = 1 << 24
MAX_WINDOW = 1 << 16
MAX_OFFSET = 0.1
SOLVERS = ("auto", "uniform", "gabp")
BLIND_SPAN = 12
"""The channel of a blind start, in symbols by default: a pulse's tails, and echoes as long again."""
_LEAST_GUARD, _MOST_GUARD = 2, 8
"""In symbols. From one over its roll-off on, a raised cosine is 35 dB down, as is the low-pass at 2."""


def sequence(name: str, values: Any, most: int) -> Array:
    """Return a copy of a finite vector of at most `most` numbers that is empty or not all zero."""
    try:
        if values is not None and len(values) > most:
            raise OverflowError
        vector = np.array(() if values is None else values, complex)
    except OverflowError:
        raise ValueError(f"{name} may hold at most {most} numbers, not {len(values)}") from None
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a sequence of numbers, not {values!r:.60}") from None
    if vector.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, not of shape {vector.shape}")
    if len(vector) and not 1e-36 < np.abs(vector).max() < 1e36:
        raise ValueError(f"{name} must be finite, within single precision and not all zero")
    return vector


class Settings:
    """What bursts and streams share. `equalize_burst` describes it; a ValueError names the first bad value.

    Attributes:
        frequency_var: Of the carrier before any sample is seen, in (radians a symbol)².
        amplitude: The RMS of the user's points. `constellation` and `training` are divided by it.
        front, sampler: What makes `branches` samples a symbol of the input's `sps`.
        span: The length of the channel in symbols, and `memory` one less. It includes the front end's tails.
        lead, tail: The input samples from the start of that span to a mark, and from there to the last echo.
        lookahead, history: The input samples that are needed after a window, and kept before a mark.
        has_zero: Whether a point lies at 0, or nearer to it than a quarter of the least distance.
        spacing: The squared least distance between points.
        harmless: The power of errors that do not matter, over the signal's.
        least_noise: On an antenna, likewise. With less, only rounding would weigh it against the others.
        erases: Whether the detector heeds the weight of each single sample among impulses.
        overlap: Symbols detected beyond a window and dropped. Edge errors go further among dense points.
        padding: Zeros after the overlap, which keep its edge from wrapping around to the window's start.
        margin: Symbols that must have arrived beyond a window: the overlap, and more to cancel linearly.
        beyond: What the longest of a window's transforms holds beyond it.
        shortest, longest: The limits of a window. The automatic one makes its transform a power of two.
        opening: The part of the training that acquisition uses. The windows use all of it.
    """

    def __init__(
        self,
        constellation: Any,
        training_sequence: Any,
        n_taps: int,
        sps: float = 1,
        n_precursors: int = 0,
        max_offset: Any = 0.01,
        window: int = 0,
        solver: str = "auto",
        rolloff: float | None = None,
        center: float = 0.0,
        max_clock_offset: float = 0,
        real_input: bool = False,
        output_symbols: bool = False,
        repair: bool = True,
        n_antennas: int = 1,
    ) -> None:
        self.repair, self.antennas = switch("repair", repair), antenna_count(n_antennas)
        self.max_clock_offset = between("max_clock_offset", max_clock_offset, 0, MAX_CLOCK_OFFSET)
        self.front = FrontEnd(sps, rolloff, center, bool(real_input), bool(self.max_clock_offset))
        self.sps, self.branches, self.output_symbols = (
            self.front.sps,
            self.front.branches,
            bool(output_symbols),
        )
        self.most_taps = _most_taps(self.sps)
        self.n_taps = whole("n_taps", n_taps, 1, self.most_taps)
        if not isinstance(max_offset, numbers.Real) or not 0 <= float(max_offset) <= MAX_OFFSET:
            raise ValueError(f"max_offset must be from 0 to {MAX_OFFSET} cycles a symbol, not {max_offset!r}")
        if solver not in SOLVERS:
            raise ValueError(f"solver must be one of {', '.join(SOLVERS)}, not {solver!r}")
        self.max_offset, self.solver = float(max_offset), solver
        self.frequency_var = (2 * np.pi * self.max_offset) ** 2 / 3
        given = Constellation.of(constellation)
        self.amplitude = given.energy**0.5
        self.constellation = Constellation.of(given.points / self.amplitude)
        self.training = sequence("training_sequence", training_sequence, MAX_TRAINING) / self.amplitude
        self.n_precursors = whole("n_precursors", n_precursors, 0, self.n_taps - 1)
        window = whole("window", window, 0, MAX_WINDOW)

        stated = math.ceil(self.n_taps / self.sps)
        guard = self._guard(stated)
        self.sampler = Sampler(self.front, self.n_taps, guard)
        self.span, self.lead = self.sampler.span, self.n_precursors + guard * self.sps
        self.tail = max(self.n_taps - self.n_precursors, guard * self.sps * (rolloff is not None))
        self.lookahead = math.ceil(self.front.reach + 2 * self.sps + 2) * self.front.filters
        self.history = math.ceil(4 * MAX_TAPS * self.front.step) + self.lookahead
        self.memory, self.opening = self.span - 1, self.training[: max(512, 6 * self.span)]
        self.spacing = self.constellation.least_distance**2
        self.harmless = HARMLESS * self.spacing
        self.least_noise = self.harmless**2
        self.erases = self.branches == 1 and self.span <= MOST_WEIGHTED_TAPS
        self.is_real = not np.iscomplexobj(self.constellation.canonical[1].points)
        self.has_zero = np.abs(self.constellation.points).min() < self.constellation.least_distance / 4
        self.overlap = max(self.span * int(np.clip(np.ceil(3 / np.sqrt(self.spacing) - 0.2), 2, 12)), 48)
        self.padding, self.margin = self.memory + self.overlap // 2, 5 * self.overlap // 2
        self.shortest = max(2 * self.overlap, 128)
        self.beyond = max(self.overlap + self.padding, self.margin + self.overlap // 2)
        self.longest = window or max(16384, 1 << (8 * self.overlap - 1).bit_length()) - self.beyond

        if 0 < len(self.training) < stated:
            raise ValueError(
                f"training_sequence has {len(self.training)} symbols, too few to learn a channel of "
                f"{stated} symbols (n_taps={n_taps}); lower n_taps, or send more training"
            )
        if len(self.training) and not 1e-3 < np.abs(self.training).max() < 1e3:
            raise ValueError(
                "training_sequence must be on the constellation's scale, within a factor of 1000"
            )
        if 0 < window < self.shortest:
            raise ValueError(f"window must be 0 (automatic) or at least {self.shortest}, not {window}")

    def by_antenna(self, branches: Array) -> Array:
        """Return [B, A S, n] as [B, A, S, n]."""
        return branches.reshape(len(branches), self.antennas, self.branches, branches.shape[2])

    def _guard(self, stated: int) -> int:
        """Return the symbols to add on each side of the channel, as far as the training suffices."""
        rolloff, trained = self.front.rolloff, len(self.training) or MAX_TRAINING
        wanted = (
            _LEAST_GUARD
            if rolloff is None
            else max(math.ceil(1 / max(rolloff, 1 / _MOST_GUARD)), _LEAST_GUARD)
        )
        spare = max((trained // 2 - stated) // 2, trained >= stated + 2)
        return min(wanted, spare) * self.front.filters


def _most_taps(sps: float) -> int:
    return min(int(MAX_TAPS * max(sps / 2, 1)), _MOST_RAW_TAPS)


def starting_taps(taps: Any, most: int, antennas: int) -> Array:
    """Return a user's taps as [A, n], which may be empty. One antenna's may be zero, but not all."""
    if antennas == 1 or taps is None or (isinstance(taps, Sized) and not len(taps)):
        return np.tile(sequence("taps", taps, most), (antennas, 1))
    rows = per_antenna("taps", taps, antennas)
    if rows.ndim != 2:
        raise ValueError(f"taps must have a row for each of {antennas} antennas, not the shape {rows.shape}")
    return sequence("taps", rows.ravel(), antennas * most).reshape(antennas, -1)


def stream_length(n_taps: int, taps: Any, training_sequence: Any, sps: Any, n_antennas: int = 1) -> int:
    """Return a stream's `n_taps`. For 0, that is the length of the taps, or enough for a blind start."""
    sps = FrontEnd(sps).sps
    if length := n_taps or starting_taps(taps, _most_taps(sps), antenna_count(n_antennas)).shape[1]:
        return length
    if len(sequence("training_sequence", training_sequence, MAX_TRAINING)):
        raise ValueError("give n_taps, the length of the channel, or taps to start from")
    return min(math.ceil(BLIND_SPAN * sps), _most_taps(sps))
