# SPDX-License-Identifier: GPL-3.0-or-later
"""Ways to pass Gaussian sites across the transform. Each follows `ep.Solver`."""

from __future__ import annotations

from ..ep import Side, Solver
from .dense import Dense
from .gabp import WITHIN_EP, Effort, GaBP
from .published import Published
from .uniform import Uniform

SOLVERS = ("auto", "uniform", "gabp", "exact", "flooding", "layered")
BUTTERFLY_SOLVERS = ("gabp", "flooding", "layered")
PUBLISHED_SOLVERS = ("flooding", "layered")
MAX_LENGTH = 1 << 22


def has_butterflies(n: int) -> bool:
    """Return whether a radix-2 FFT of length n exists."""
    return n >= 2 and n & (n - 1) == 0


def check_solver(name: str, n: int) -> None:
    """Raise ValueError unless `name` is a solver that takes blocks of length n."""
    if not isinstance(name, str) or name not in SOLVERS:
        raise ValueError(f"solver must be one of {', '.join(SOLVERS)}, not {name!r}")
    if not 1 <= n <= MAX_LENGTH:
        raise ValueError(f"the block length must be from 1 to {MAX_LENGTH}, not {n}")
    if name in BUTTERFLY_SOLVERS and not has_butterflies(n):
        raise ValueError(
            f"solver {name!r} needs a block length that is a power of two, not {n}; 'auto' takes any"
        )


def make_solver(name: str, time: Side, freq: Side, effort: Effort = WITHIN_EP) -> Solver:
    """Return the solver of any name but "auto". "exact" is the dense one, and `effort` is that of "gabp"."""
    if name in PUBLISHED_SOLVERS:
        return Published(time, freq, layered=name == "layered")
    if name == "gabp":
        return GaBP(time, freq, effort)
    return Uniform() if name == "uniform" else Dense()
