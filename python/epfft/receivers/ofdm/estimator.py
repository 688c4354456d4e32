# SPDX-License-Identifier: GPL-3.0-or-later
"""Channel estimation on arrays: the checks, and the choice of method for each frame."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import numpy.typing as npt

from ...core.ep import ConvergenceWarning, Tuning
from ...core.factors import Factor, Shape
from ...core.solvers import check_solver
from ...kernels.messages import Array, pick
from ...model.checks import flat_batch, noise_variance, numeric
from ...model.constellation import Constellation
from .frames import Frames
from .given import fit_given
from .interference import find_interference, has_changed
from .learned import fit_learned
from .prior import TapPrior
from .result import ChannelEstimate, Part
from .tracking import SCHEDULE

MAX_FFT_LEN = 1 << 16
MAX_CELLS = 1 << 24
"""The most cells, T * N, in one frame."""
CHUNK = 1 << 17
"""About how many cells are worked on together, so that the messages stay in cache."""
_NO_TUNING = Tuning()
_RETRIES = 3


def check_size(length: int, fft_len: int) -> None:
    """Raise ValueError unless frames of so many symbols and carriers are within the limits."""
    if not 2 <= fft_len <= MAX_FFT_LEN:
        raise ValueError(f"the FFT length must be from 2 to {MAX_FFT_LEN}, not {fft_len}")
    if not 1 <= length <= MAX_CELLS // fft_len:
        raise ValueError(
            f"a frame of {fft_len} carriers must have 1 to {MAX_CELLS // fft_len} symbols, not {length}"
        )


def check_cells(pilots: Array, data_mask: Array, has_prior: bool) -> None:
    """Raise ValueError unless the pilots and the data mask give something to estimate from."""
    if not np.isfinite(pilots).all():
        raise ValueError("pilots must be finite, with 0 in the cells that are not known")
    if data_mask.dtype.kind not in "biuf" or not np.isin(data_mask, (0, 1)).all():
        raise ValueError("data_mask must be true or false for each cell")
    if not pilots.any() and not (has_prior and data_mask.any()):
        raise ValueError("nothing shows the channel: give pilots, or data cells with prior_llr")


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
    constellation: Constellation
    noise_var: Any = None
    delays: Any = None
    prior: Factor | None = None
    solver: str = "auto"
    tuning: Tuning = _NO_TUNING
    batch: Shape = ()
    """The batch axes that `noise_var` and `prior` may have."""

    def __post_init__(self) -> None:
        check_size(1, self.fft_len)
        check_solver(self.solver, self.fft_len)
        self._schedule = self.tuning.over(SCHEDULE)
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
        self, grid: Array, pilots: Array, data_mask: Array, prior_llr: Array | None = None
    ) -> ChannelEstimate:
        """Estimate frames [..., T, N]. The other arguments have one flat batch axis, of B or 1 rows."""
        frames = grid.reshape(-1, *grid.shape[-2:])
        data_mask = data_mask & (pilots == 0)
        used = np.any(pilots != 0, axis=1) | data_mask.any(axis=1)
        used[~used.any(axis=1)] = True

        # Frames are only estimated together where that changes nothing.
        groups: dict[tuple[Any, ...], list[int]] = {}
        patterns = [row.tobytes() for row in pilots != 0], [row.tobytes() for row in used], self._solvers
        if len(frames) and all(len(keys) == 1 for keys in patterns):
            groups[self._solvers[0],] = list(range(len(frames)))
        else:
            for row in range(len(frames)):
                groups.setdefault(tuple(keys[row % len(keys)] for keys in patterns), []).append(row)
        parts: list[Part] = []
        step = max(CHUNK // (frames.shape[1] * self.fft_len), 1)
        with np.errstate(all="ignore"):
            for (*_, solver), members in groups.items():
                for rows in np.array_split(members, -(-len(members) // step)):
                    run = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows
                    cells = [pick(part, run) for part in (frames, pilots, data_mask, prior_llr)]
                    parts += self._estimates(rows, used[rows[0] % len(used)], solver, cells)
        return ChannelEstimate(grid.shape, self.constellation.bits, parts)

    def _estimates(self, rows: Array, used: Array, solver: str, cells: list[Any]) -> Iterator[Part]:
        """Yield an estimate of the frames, and then better ones for those that turn out to be disturbed."""
        yield (part := self._estimate(rows, used, solver, cells, None))
        if self._prior is not None and part.frames.length == 1:
            return
        for _ in range(_RETRIES):
            found = find_interference(part.frames, part.fit.cavity)
            again = np.flatnonzero(has_changed(part.frames.interference, found, part.frames.noise_var))
            if not len(again):
                return
            rows, cells = rows[again], [pick(values, again) for values in cells]
            yield (part := self._estimate(rows, used, solver, cells, found[again]))

    def _estimate(
        self, rows: Array, used: Array, solver: str, cells: list[Any], interference: Array | None
    ) -> Part:
        grid, pilots, data_mask, prior_llr = cells
        noise_var = np.broadcast_to(pick(self._noise_var, rows), rows.shape)
        if prior_llr is not None:
            prior_llr = np.broadcast_to(prior_llr, (len(rows), *prior_llr.shape[1:]))
        seen = partial(
            Frames,
            grid,
            pilots,
            data_mask,
            self.constellation,
            prior_llr,
            noise_var,
            interference=interference,
        )
        if self._prior is None:
            frames = seen(np.flatnonzero(used))
            return Part(rows, frames, fit_learned(frames, self._delays, solver, self._schedule))
        single = grid.dtype == np.complex64 and grid.shape[1] == 1 and solver == "uniform" and self._single
        columns = np.fft.ifftshift(np.arange(self.fft_len))
        frames = seen(columns, pick(self._prior.power, rows), np.float32 if single else np.float64)
        prior = self._prior.single(len(rows)) if single else self._prior.domain(rows)
        return Part(rows, frames, fit_given(frames, prior, solver, self.tuning))


def estimate_channel(
    grid: npt.ArrayLike,
    pilots: npt.ArrayLike,
    data_mask: npt.ArrayLike,
    points: Any,
    noise_var: npt.ArrayLike | None = None,
    delays: npt.ArrayLike | None = None,
    prior: Factor | None = None,
    prior_llr: npt.ArrayLike | None = None,
    solver: str = "auto",
    *,
    iterations: int | None = None,
    damping: float | None = None,
    tolerance: float | None = None,
) -> ChannelEstimate:
    """Estimate the channel of OFDM frames from their pilots and their data, and detect the data.

    Args:
        grid: The received cells, [..., T, N]: T symbols of N carriers, with DC at N // 2. Cells that are not
            finite or are huge count as missing.
        pilots: The known cells, 0 elsewhere. Broadcasts against `grid`.
        data_mask: The data cells. Broadcasts against `grid`.
        points: The data's constellation: a GNU Radio object or a sequence of points.
        noise_var: E|noise|² of a cell, for all frames or for each. None or 0 has it learned.
        delays: The whole delays, in samples, that may hold a tap, such as range(-2, 16). None finds them.
        prior: A factor on the taps at `delays`, or on all N. None learns their powers.
        prior_llr: LLRs of the data's bits, [..., T, N, bits], positive for 1.
        solver: "auto", "exact", "uniform", "gabp", "flooding" or "layered".
        iterations: The most EP updates on a span of symbols.
        damping: The share of the new site in an update, in (0, 1].
        tolerance: When EP stops. Smaller values take more rounds.

    Warns:
        ConvergenceWarning: If `converged` is false for any frame.
    """
    grid, known, mask = np.asarray(grid), numeric("pilots", pilots, complex), np.asarray(data_mask)
    if grid.ndim < 2 or grid.dtype.kind not in "iufc":
        raise ValueError(f"grid must hold numbers, [..., T, N], not {grid.dtype} of shape {grid.shape}")
    batch, each = grid.shape[:-2], grid.shape[-2:]
    check_size(*each)
    check_cells(known, mask, prior_llr is not None or prior is not None)
    constellation = Constellation.of(points)
    llr = None
    if prior_llr is not None:
        llr = numeric("prior_llr", prior_llr, float)
        llr = llr[..., None] if constellation.bits == 1 and llr.shape[-1:] == each[1:] else llr
        llr = flat_batch("prior_llr", llr, batch, (*each, constellation.bits))

    tuning = Tuning(iterations, damping, tolerance)
    estimator = Estimator(
        each[1], constellation, noise_var, delays, prior if grid.size else None, solver, tuning, batch
    )
    estimate = estimator(
        grid, flat_batch("pilots", known, batch, each), flat_batch("data_mask", mask != 0, batch, each), llr
    )
    failed = np.sum(~estimate.converged)
    if failed:
        message = f"solver {solver!r} did not converge on {failed} of {np.size(estimate.converged)} frames"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return estimate
