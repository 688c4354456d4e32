# SPDX-License-Identifier: GPL-3.0-or-later
"""The estimator's settings, checked, and the batches in which it takes frames."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import numpy.typing as npt

from ...core.ep import Schedule, Tuning
from ...core.factors import Factor, Shape
from ...core.solvers import check_solver
from ...estimation.statistics import LinkStatistics
from ...kernels.messages import Array, pick
from ...model.checks import flat_batch, noise_variance, numeric, switch
from ...model.constellation import Constellation, Constellations
from .acquisition import PilotPattern
from .attempts import Attempts
from .band import Band
from .frames import Grids, observe
from .given import GivenTaps
from .layout import check_size
from .prior import TapPrior
from .repaired import repaired_solutions
from .result import Estimates, Form, Solution
from .sensing import sense
from .taps import EXACT_SOLVERS

CHUNK = 1 << 19
"""About how many cells are worked on together. Python's overhead of a few milliseconds is then a tenth."""
_PRIOR_CHUNK = 1 << 17
"""The same under a given prior. EP goes over each cell many times there, so the cache matters more."""
_NO_TUNING = Tuning()


def _checked_delays(delays: npt.ArrayLike | None, fft_len: int) -> Array | None:
    if delays is None:
        return None
    values = numeric("delays", delays, float)
    if values.ndim != 1 or not values.size or np.iscomplexobj(values) or not np.all(np.abs(values) < fft_len):
        raise ValueError(
            f"delays must be a list of delays shorter than {fft_len} samples, such as range(-2, 16)"
        )
    if np.any(values % 1) or len(np.unique(values % fft_len)) < len(values):
        raise ValueError("delays must be whole numbers of samples, each named once")
    return values.astype(int)


@dataclass
class Estimator:
    """The arguments of `estimate_channel` that a stream of frames shares, checked once."""

    fft_len: int
    constellation: Constellation | Constellations
    noise_var: Any = None
    delays: Any = None
    prior: Factor | None = None
    solver: str = "auto"
    tuning: Tuning = _NO_TUNING
    batch: Shape = ()
    """The batch axes that `noise_var` and `prior` may have. Further frames repeat `noise_var`."""
    real: type = np.float64
    """The precision of the results."""
    slack: float = 0.0
    """The share of the noise that an estimate may leave unexplained, however significant that is."""
    steady: bool = False
    """Whether the frames are cut from one signal without any drift of the phase or step of the gain.

    All that changes is then fading, which may be as fast as the symbols. The frames share their level, so
    that those of pilots alone also share one solve.
    """

    repair: bool = False
    """Whether to look for damaged samples. The grids must then be whole FFTs."""

    def __post_init__(self) -> None:
        self.repair = switch("repair", self.repair)
        check_size(1, self.fft_len)
        self.constellations = Constellations.of(self.constellation)
        check_solver(self.solver, self.fft_len)
        self.tuning.over(Schedule())
        noise_var = noise_variance(0 if self.noise_var is None else self.noise_var)
        while noise_var.ndim > len(self.batch) and noise_var.shape[-1] == 1:
            noise_var = noise_var[..., 0]
        self._noise_var = flat_batch("noise_var", noise_var, self.batch, ()).astype(float)
        self._delays = _checked_delays(self.delays, self.fft_len)
        self._prior = (
            None if self.prior is None else TapPrior(self.prior, self._delays, self.batch, self.fft_len)
        )
        self._solvers = np.array([self.solver]) if self._prior is None else self._prior.solvers(self.solver)
        self._single = self._prior is not None and self._prior.suits_float32(self._noise_var)

    def __call__(
        self, grids: Grids, learned: LinkStatistics | None = None, estimated: int = 0, relearn: bool = True
    ) -> Estimates:
        """Estimate frames, each by itself. `estimated` is as in `Frames`.

        Without `relearn`, those that do not fit `learned` are only marked, and cost no more than the others.
        """
        count, length, _ = grids.received.shape
        return self.gathered(count, length, self.solutions(grids, learned, estimated, relearn))

    def gathered(self, count: int, length: int, solutions: list[tuple[Array, Solution]]) -> Estimates:
        """Return the estimates of so many frames of so many symbols."""
        single = self._prior is not None and all(s.frames.role.dtype == np.float32 for _, s in solutions)
        real = np.float32 if single else self.real
        return Estimates(
            count, Form((length, self.fft_len), self.constellations.bits, real), solutions, self.repair
        )

    def solutions(
        self,
        grids: Grids,
        learned: LinkStatistics | None,
        estimated: int,
        relearn: bool = True,
        places: Array | None = None,
    ) -> list[tuple[Array, Solution]]:
        """Do the work of a call. `places` has each frame's row of `noise_var` and `prior`, if not its own."""
        count, length, _ = grids.received.shape
        places = np.arange(count) if places is None else places
        known = grids.pilots != 0
        grids = grids._replace(data_mask=grids.data_mask * ~known)
        used = known.any(axis=1) | grids.data_mask.any(axis=1)
        used[~used.any(axis=1)] = True

        # Frames are only estimated together where that changes nothing.
        groups: dict[tuple[Any, ...], list[int]] = {}
        patterns = (
            [row.tobytes() for row in known],
            [row.tobytes() for row in used],
            pick(self._solvers, places),
        )
        if count and all(len(keys) == 1 for keys in patterns):
            groups[patterns[2][0],] = list(range(count))
        else:
            for row in range(count):
                groups.setdefault(tuple(keys[row % len(keys)] for keys in patterns), []).append(row)
        chunk = CHUNK if self._prior is None else _PRIOR_CHUNK
        solutions: list[tuple[Array, Solution]] = []
        with np.errstate(all="ignore"):
            for (*_, solver), members in groups.items():
                pieces = max(len(members) * length * self.fft_len // chunk, 1)
                for rows in np.array_split(members, min(pieces, len(members))):
                    run = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows
                    found = self._solve(
                        pick(grids, run),
                        places[rows],
                        used[rows[0] % len(used)],
                        solver,
                        learned,
                        estimated,
                        relearn,
                    )
                    solutions += ((rows[some], solution) for some, solution in found)
        return solutions

    def _solve(
        self,
        grids: Grids,
        rows: Array,
        used: Array,
        solver: str,
        learned: LinkStatistics | None,
        estimated: int,
        relearn: bool,
    ) -> Iterable[tuple[Array | slice, Solution]]:
        """Estimate the frames `rows`, which have one pattern of pilots. Each solution counts some of them."""
        noise_var, prior = self._noise_var[rows % len(self._noise_var)], self._prior
        single = grids.received.dtype == np.complex64
        if prior is not None and grids.received.shape[1] == 1:
            single &= solver == "uniform" and self._single
            columns, real = np.fft.ifftshift(np.arange(self.fft_len)), np.float32 if single else np.float64
            frames = observe(grids, self.constellations, noise_var, columns, real, pick(prior.power, rows))
            taps = prior.single(len(rows)) if single else prior.domain(rows)
            return [(slice(None), sense(frames, taps, solver, self.tuning))]

        band = Band(
            used | (prior is not None), prior is None and self._delays is None and solver in EXACT_SOLVERS
        )
        real = np.float32 if single and prior is None else np.float64
        power = None if prior is None else pick(prior.power, rows)
        frames = observe(
            grids, self.constellations, noise_var, band.columns, real, power, estimated, self.steady
        )
        size = band.grid.size
        if learned is not None:
            frames = replace(frames, usual_noise=learned.noise_vars(rows) / frames.scale**2)
        plain = Attempts(
            PilotPattern.of(grids.pilots[0, :, band.columns]),
            band,
            solver,
            self.tuning,
            None if self._delays is None else np.isin(np.arange(size), self._delays % size),
            None,
            learned if learned is not None and prior is None and learned.powers.size == size else None,
            self.slack,
            self.steady,
        )

        def attempts(some: Array | slice) -> Attempts:
            return plain if prior is None else replace(plain, given=GivenTaps(prior, rows[some], solver))

        if self.repair:
            return repaired_solutions(attempts, frames, grids.received, relearn)
        return ((slice(None), found) for found in attempts(slice(None)).solutions(frames, relearn))
