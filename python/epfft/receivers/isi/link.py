# SPDX-License-Identifier: GPL-3.0-or-later
"""What the user says about blocks on a known channel, checked."""

from __future__ import annotations

import numbers
from dataclasses import dataclass

import numpy as np

from ...core.ep import Schedule, Tuning
from ...core.solvers import banded, check_solver, dense
from ...kernels.messages import Array
from ...model.checks import noise_variance, switch
from ...model.constellation import Constellation
from ..repair.symptoms import HARMLESS

FIRST_NOISE = 1e-2
"""Over the signal's power: where an estimate of the noise starts."""


@dataclass(frozen=True)
class Link:
    """All that is known besides the samples. `taps` is [B or 1, A, L] and `noise_var` [B or 1, A]."""

    length: int
    n_symbols: int
    taps: Array
    noise_var: Array
    constellation: Constellation
    solver: str
    tuning: Tuning
    repair: bool = True

    def __post_init__(self) -> None:
        check_solver(self.solver, self.length)
        switch("repair", self.repair)
        self.tuning.over(Schedule())
        if not isinstance(self.n_symbols, numbers.Integral) or not 1 <= self.n_symbols <= self.length:
            raise ValueError(
                f"n_symbols must be a whole number from 1 to {self.length}, not {self.n_symbols!r}"
            )
        count = self.taps.shape[2]
        if not 1 <= count <= self.length:
            raise ValueError(f"there must be from 1 to {self.length} taps (the block length), not {count}")
        if not np.isfinite(self.taps).all() or not self.taps.any(axis=(1, 2)).all():
            raise ValueError("taps must be finite and not all zero")
        largest = np.abs(self.taps).max(axis=2)
        if not np.all((largest > 1e-30) & (largest < 1e30) | (largest == 0)):
            raise ValueError("the largest of the taps must lie between 1e-30 and 1e30 in size")
        noise_variance(self.noise_var)
        if self.solver == "exact" and not banded.suits(count - 1, self.length):
            dense.check_size(self.length)

    def signal_power(self) -> Array:
        """Return the mean power of the received symbols, [B or 1, A]. Without taps, 1 stands in."""
        power = self.constellation.energy * np.sum(np.abs(self.taps) ** 2, axis=2)
        return np.where(power > 0, power, 1)

    def first_noise(self) -> Array:
        """Return `noise_var`, or where that is 0 what its estimate starts from."""
        return np.where(self.noise_var > 0, self.noise_var, FIRST_NOISE * self.signal_power())

    @property
    def harmless(self) -> float:
        """The power of errors that do not matter, over the signal's."""
        return HARMLESS * self.constellation.least_distance**2 / self.constellation.energy
