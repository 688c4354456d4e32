# SPDX-License-Identifier: GPL-3.0-or-later
"""The OFDM estimator on whole arrays."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import numpy.typing as npt

from ...core.ep import ConvergenceWarning, Tuning
from ...core.factors import Factor
from ...estimation.statistics import LinkStatistics
from ...model.antennas import antenna_count, with_antenna_axis
from ...model.checks import flat_batch, numeric
from ...model.labels import all_labelled
from .antennas import estimate_jointly
from .description import check_cells, checked_mask
from .estimator import Estimator
from .frames import Grids
from .layout import check_size
from .result import ChannelEstimate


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
    learned: LinkStatistics | None = None,
    repair: bool = True,
    n_antennas: int = 1,
    symbol_map: bool | None = None,
) -> ChannelEstimate:
    """Estimate the channel of OFDM frames from their pilots and their data, and detect the data.

    Args:
        grid: The received cells, [..., T, N]: T symbols of N carriers, with DC at N // 2. Cells that are not
            finite or are huge count as missing.
        pilots: The known cells, 0 elsewhere. Broadcasts against `grid`.
        data_mask: The data cells: true, or k for the k-th of several constellations. Broadcasts likewise.
        points: The data's constellation: a GNU Radio object or a sequence of points. Or a list of those.
            One that holds 0 is for cells that may be empty.
        noise_var: E|noise|² of a cell, for all frames or for each. None or 0 has it learned.
        delays: The whole delays, in samples, that may hold a tap, such as range(-2, 16). None finds them.
        prior: A factor on the taps at `delays`, or on all N. None learns their powers.
        prior_llr: LLRs of the data's bits, [..., T, N, bits], positive for 1. `bits` is that of the largest
            constellation, and a smaller one has the first of them.
        solver: "auto", "exact", "uniform", "gabp", "flooding" or "layered".
        iterations: The most EP updates on a span of symbols.
        damping: The share of the new site in an update, in (0, 1].
        tolerance: When EP stops. Smaller values take more rounds.
        learned: The `learned` of a result for earlier frames of the link. Frames that it fits take far less
            time. Without it, each frame is learned from itself alone.
        repair: Look for impulses, clipping and an I/Q image, and undo them.
        n_antennas: Above 1, `grid` is [..., A, T, N], and `noise_var` and `prior` have that axis as their
            last batch axis. So have the results on the channel. The other arguments are the same for all
            antennas.
        symbol_map: Whether bits and indices follow a GNU Radio constellation's Symbol Map, as the
            Constellation Modulator's do. None ignores it as False does, but warns.

    Warns:
        ConvergenceWarning: If `converged` is false for any frame.
    """
    antennas, known = antenna_count(n_antennas), numeric("pilots", pilots, complex)
    grid = with_antenna_axis("grid", grid, antennas, ("T", "N"))
    batch, each = grid.shape[:-3], grid.shape[-2:]
    check_size(*each)
    constellations = all_labelled(points, symbol_map)
    mask = checked_mask(data_mask, constellations)
    check_cells(known, mask, prior_llr is not None or prior is not None)
    llr = None
    if prior_llr is not None:
        llr = numeric("prior_llr", prior_llr, float)
        llr = llr[..., None] if constellations.bits == 1 and llr.shape[-1:] == each[1:] else llr
        llr = flat_batch("prior_llr", llr, batch, (*each, constellations.bits))

    tuning = Tuning(iterations, damping, tolerance)
    estimator = Estimator(
        each[1],
        constellations,
        noise_var,
        delays,
        prior if grid.size else None,
        solver,
        tuning,
        batch + (antennas,) * (antennas > 1),
        repair=repair,
    )
    if learned is not None and not isinstance(learned, LinkStatistics):
        raise TypeError(f"learned must be the `learned` of an earlier result, not {type(learned)}")
    known, mask = flat_batch("pilots", known, batch, each), flat_batch("data_mask", mask, batch, each)
    estimates = estimate_jointly(
        estimator, Grids(grid.reshape(-1, antennas, *each), known, mask, llr), learned
    )
    estimate = ChannelEstimate(batch, estimates, learned)
    failed = np.sum(~estimate.converged)
    if failed:
        count = f"{failed} of {np.size(estimate.converged)} frames"
        message = f"solver {solver!r} did not converge on {count}, or they do not fit"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return estimate
