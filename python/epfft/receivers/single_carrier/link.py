# SPDX-License-Identifier: GPL-3.0-or-later
"""What the user says about a link, checked, and the sizes that follow from it."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ...kernels.messages import Array
from ...model.checks import whole
from ...model.constellation import Constellation

MAX_TAPS = 1024
MAX_TRAINING = 1 << 20
MAX_PAYLOAD = 1 << 24
MAX_WINDOW = 1 << 16
MAX_OFFSET = 0.1
SOLVERS = ("auto", "uniform", "gabp")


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


@dataclass(frozen=True, eq=False)
class Link:
    """The settings that bursts and streams share. `equalize_burst` describes them."""

    constellation: Constellation
    training: Array
    n_taps: int
    sps: int = 1
    n_precursors: int = 0
    max_offset: float = 0.01
    window: int = 0
    solver: str = "auto"

    @classmethod
    def of(
        cls,
        constellation: Any,
        training_sequence: Any,
        n_taps: int,
        sps: int = 1,
        n_precursors: int = 0,
        max_offset: float = 0.01,
        window: int = 0,
        solver: str = "auto",
    ) -> Link:
        """Check a user's values, and raise a ValueError that names the first bad one."""
        n_taps, sps = whole("n_taps", n_taps, 1, MAX_TAPS), whole("sps", sps, 1, 2)
        if not isinstance(max_offset, numbers.Real) or not 0 <= max_offset <= MAX_OFFSET:
            raise ValueError(f"max_offset must be from 0 to {MAX_OFFSET} cycles a symbol, not {max_offset!r}")
        if solver not in SOLVERS:
            raise ValueError(f"solver must be one of {', '.join(SOLVERS)}, not {solver!r}")
        link = cls(
            Constellation.of(constellation),
            sequence("training_sequence", training_sequence, MAX_TRAINING),
            n_taps,
            sps,
            whole("n_precursors", n_precursors, 0, n_taps - 1),
            float(max_offset),
            whole("window", window, 0, MAX_WINDOW),
            solver,
        )
        if 0 < len(link.training) < link.span:
            raise ValueError(
                f"training_sequence has {len(link.training)} symbols, too few to learn a channel of "
                f"{link.span} symbols (n_taps={n_taps}); lower n_taps, or send more training"
            )
        if len(link.training) and not 1e-3 < np.abs(link.training).max() / link.energy**0.5 < 1e3:
            raise ValueError(
                "training_sequence must be on the constellation's scale, within a factor of 1000"
            )
        if 0 < link.window < link.shortest:
            raise ValueError(f"window must be 0 (automatic) or at least {link.shortest}, not {window}")
        return link

    @cached_property
    def energy(self) -> float:
        """The mean energy of a symbol."""
        return self.constellation.energy

    @cached_property
    def span(self) -> int:
        """The length of the channel in symbols."""
        return -(-self.n_taps // self.sps)

    @cached_property
    def memory(self) -> int:
        """How many earlier symbols a sample depends on."""
        return self.span - 1

    @cached_property
    def overlap(self) -> int:
        """Symbols detected beyond a window and dropped. Errors at an edge go further among dense points."""
        return max(self.span * int(np.clip(np.ceil(3 / np.sqrt(self.spacing) - 0.2), 2, 12)), 48)

    @cached_property
    def padding(self) -> int:
        """Zeros after the overlap, which keep its edge from wrapping around to the window's start."""
        return self.memory + self.overlap // 2

    @cached_property
    def lookahead(self) -> int:
        """Symbols beyond the overlap that are estimated linearly and cancelled."""
        return 3 * self.overlap // 2

    @cached_property
    def margin(self) -> int:
        """Symbols that must have arrived beyond a window."""
        return self.overlap + self.lookahead

    @cached_property
    def shortest(self) -> int:
        """The fewest symbols that a window shrinks to."""
        return max(2 * self.overlap, 128)

    @cached_property
    def longest(self) -> int:
        """The most symbols in a window. The automatic choice makes its transform a power of two."""
        return (
            self.window or max(16384, 1 << (8 * self.overlap - 1).bit_length()) - self.overlap - self.padding
        )

    @cached_property
    def spacing(self) -> float:
        """The squared least distance between points, over their mean energy."""
        return float(self._tree.query(self._tree.data, 2)[0][:, 1].min() ** 2 / self.constellation.energy)

    @cached_property
    def phase_slack(self) -> float:
        """The phase error, in radians, that detection hardly notices."""
        crest = np.abs(self.constellation.points).max() ** 2 / self.constellation.energy
        return max(0.085 * float(np.sqrt(self.spacing / crest)), 1e-3)

    @cached_property
    def frequency_var(self) -> float:
        """The variance of the carrier's frequency before any sample is seen, in (radians a symbol)²."""
        return (2 * np.pi * self.max_offset) ** 2 / 3

    @cached_property
    def is_real(self) -> bool:
        """Whether the points lie on a line through 0."""
        return not np.iscomplexobj(self.constellation.canonical[1].points)

    @cached_property
    def _tree(self) -> KDTree:
        points = self.constellation.points
        return KDTree(np.column_stack([points.real, points.imag]))

    def nearest(self, symbols: Array) -> Array:
        """Return the index of the point nearest to each symbol."""
        return self._tree.query(np.column_stack([symbols.real, symbols.imag]))[1]
