# SPDX-License-Identifier: GPL-3.0-or-later
"""The equalizer for a known channel, on whole arrays."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import numpy.typing as npt

from ...core.ep import ConvergenceWarning, Tuning
from ...detection.result import Equalized
from ...estimation.screening import Fault
from ...model.antennas import antenna_count, with_antenna_axis
from ...model.checks import flat_batch, numeric
from ...model.labels import labelled
from .link import Link
from .receiver import erases, receive


def equalize(
    received: npt.ArrayLike,
    taps: npt.ArrayLike,
    noise_var: npt.ArrayLike,
    points: Any,
    n_symbols: int | None = None,
    prior_llr: npt.ArrayLike | None = None,
    solver: str = "auto",
    *,
    iterations: int | None = None,
    damping: float | None = None,
    tolerance: float | None = None,
    update: str | None = None,
    repair: bool = True,
    n_antennas: int = 1,
    symbol_map: bool | None = None,
) -> Equalized:
    """Detect the symbols in blocks that went through a known channel.

    Args:
        received: [..., N], the circular convolution of symbols and taps, plus noise: `n_symbols` symbols and
            then zeros, or N symbols behind a removed cyclic prefix. complex64 stays in single precision.
        taps: [L] or [..., L], without conjugation.
        noise_var: E|noise|² of a sample; a scalar, or one for each block. 0 has it estimated.
        points: A GNU Radio constellation object or a sequence of points.
        n_symbols: N by default.
        prior_llr: [..., n_symbols, bits], positive for 1.
        solver: "auto", "uniform", "gabp", "exact", "flooding" or "layered".
        iterations: The most EP updates. 0 leaves the LMMSE equalizer, except with "auto".
        damping: See `infer`.
        tolerance: See `infer`.
        update: See `infer`.
        repair: Undo impulses, clipping, DC, tones and an I/Q image in the blocks that show them.
        n_antennas: From 1 to 8. Above 1, `received` is [..., A, N], `taps` [..., A, L], and `noise_var` a
            scalar or [..., A]. Where the antennas disagree with that, their noise is learned, and one that
            lacks the signal is left out.
        symbol_map: Whether bits and indices follow a GNU Radio constellation's Symbol Map, as the
            Constellation Modulator's do. None ignores it as False does, but warns.

    Warns:
        RuntimeWarning: If samples are not finite, 40 dB too large or all zero. Their symbols get LLRs of 0.
        ConvergenceWarning: If the solver failed on a block. All its symbols get LLRs of 0.
    """
    if (antennas := antenna_count(n_antennas)) > 1:
        received = with_antenna_axis("received", received, antennas, ("N",))
        taps = with_antenna_axis("taps", taps, antennas, ("L",))
    samples = numeric("received", received, np.complex64)
    if not samples.ndim:
        raise ValueError("received must have at least one axis")
    each = (antennas,) * (antennas > 1)
    shape, n = samples.shape[: -1 - len(each)], samples.shape[-1]
    taps = np.atleast_1d(numeric("taps", taps, complex))
    noise_var = numeric("noise_var", noise_var, float)
    if noise_var.ndim != samples.ndim or noise_var.shape[-1] != 1:
        noise_var = noise_var[..., None]
    taps = flat_batch("taps", taps, shape, (*each, taps.shape[-1]))
    link = Link(
        n,
        n if n_symbols is None else n_symbols,
        taps.reshape(len(taps), antennas, taps.shape[-1]),
        flat_batch("noise_var", noise_var, shape, (*each, 1)).reshape(-1, antennas),
        labelled(points, symbol_map),
        solver,
        Tuning(iterations, damping, tolerance, update),
        repair,
    )
    if prior_llr is not None:
        tail = (link.n_symbols, link.constellation.bits)
        prior_llr = flat_batch("prior_llr", numeric("prior_llr", prior_llr, float), shape, tail)

    result = receive(link, samples.reshape(-1, antennas, n), prior_llr)
    result._shape = (*shape, link.n_symbols)
    faults = {Fault(fault).name.lower() for fault in set(result._faults[erases(result._faults)].tolist())}
    if faults:
        warnings.warn(
            f"symbols were erased for bad samples: {', '.join(sorted(faults))}", RuntimeWarning, stacklevel=2
        )
    if not result._solved.all():
        message = (
            f"solver {solver!r} did not converge on {np.sum(~result._solved)} of {result._solved.size} blocks"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result
