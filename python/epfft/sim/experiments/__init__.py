# SPDX-License-Identifier: GPL-3.0-or-later
"""The paper's experiments. Each is a frozen dataclass of settings, whose defaults are the paper's."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...core.solvers import has_butterflies
from ...kernels.messages import Array

Row = dict[str, Any]
Scores = dict[str, Array]
"""Named measurements, each with one value for each block."""

EP_METHODS: dict[str, dict[str, Any]] = {
    "ep-dft": {"solver": "exact", "update": "published"},
    "ep-fft": {"solver": "flooding"},
    "ep-fft-layered": {"solver": "layered"},
    "gabp": {"solver": "gabp"},
    "uniform": {"solver": "uniform"},
    "exact": {"solver": "exact"},
    "auto": {"solver": "auto"},
}
"""The arguments of `infer` and `equalize` for each method's name."""


@dataclass(frozen=True)
class Experiment(ABC):
    """What a sweep needs of an experiment.

    Args:
        points: The values along `axis`.
        methods: Those of `known_methods` to run.
        blocks: Random problems at each point.
        seed: Of all randomness.
    """

    name: ClassVar[str]
    axis: ClassVar[str]
    known_methods: ClassVar[Collection[str]]
    quick: ClassVar[dict[str, Any]]
    """The settings of a run that takes seconds."""

    points: tuple[float, ...]
    methods: tuple[str, ...]
    blocks: int = 100
    seed: int = 0

    def __post_init__(self) -> None:
        if self.blocks < 1:
            raise ValueError(f"blocks must be at least 1, not {self.blocks}")
        if self.seed < 0:
            raise ValueError(f"the seed must not be negative, not {self.seed}")
        if not all(abs(point) <= 200 for point in self.points):
            raise ValueError(f"{self.axis} must lie within ±200, not {self.points}")
        if list(self.points) != sorted(set(self.points)):
            raise ValueError(f"{self.axis} must rise, without repeats, not {self.points}")
        for method in self.methods:
            if method not in self.known_methods:
                raise ValueError(f"no method {method!r}; choose from {', '.join(self.known_methods)}")

    def obstacle(self, method: str) -> str | None:
        """Return why a method cannot run with these settings, if so."""
        return None

    @abstractmethod
    def trial(self, point: float, rng: np.random.Generator, blocks: int) -> dict[str, Scores]:
        """Draw some blocks and score each method on them."""

    @abstractmethod
    def summarize(self, scores: Scores) -> Row:
        """Reduce the scores of one method at one point to the columns of its row."""

    @abstractmethod
    def findings(self, rows: Sequence[Row]) -> list[str]:
        """Return the figures that the paper makes claims about, as lines of text."""


def needs_butterflies(method: str, fft_len: int) -> str | None:
    """Return the obstacle of a method that runs on the butterfly graph, at other lengths than 2^k."""
    if method in ("ep-fft", "ep-fft-layered", "gabp") and not has_butterflies(fft_len):
        return "it needs a block length that is a power of two"
    return None


def curves(rows: Sequence[Row], *columns: str) -> dict[str, Array]:
    """Return each method's columns, [columns, points]."""
    methods = dict.fromkeys(row["method"] for row in rows)
    return {m: np.array([[row[c] for row in rows if row["method"] == m] for c in columns]) for m in methods}


def crossings(rows: Sequence[Row], column: str, level: float) -> list[str]:
    """Tell at which SNR each method's curve falls through a level, interpolating its logarithm."""
    lines = []
    for method, (snr, value) in curves(rows, "snr_db", column).items():
        steps = np.flatnonzero((value[:-1] >= level) & (value[1:] < level) & (value[1:] > 0))
        if len(steps):
            pair = [steps[-1] + 1, steps[-1]]
            found = np.interp(np.log(level), np.log(value[pair]), snr[pair])
            lines.append(f"{method}: {column.upper()} {level:g} at {found:.2f} dB")
    return lines
