# SPDX-License-Identifier: GPL-3.0-or-later
"""Between the cells of OFDM frames [B, T, n] and a few functions of time on each carrier [B, Q, n].

`basis` is [T, P]. It and the coefficients are in double precision, and the cells in that of the turns.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft

from .backend import kernel
from .messages import Array


class Turns(NamedTuple):
    """The unit factor common * exp(j slope * position) on each cell: [B, T], [B, T] and [n]."""

    common: Array
    slope: Array
    position: Array


def _factors(turns: Turns) -> Array:
    common = turns.common[..., None]
    return common * np.exp(1j * turns.slope[..., None] * turns.position) if turns.slope.any() else common


def _means(mean: Array, basis: Array, turns: Turns) -> Array:
    return (basis[:, : mean.shape[1]] @ mean).astype(turns.common.dtype) * _factors(turns)


@kernel
def expand_response(
    mean: Array,
    var: Array | None,
    start: int,
    basis: Array,
    turns: Turns,
    precision: Array | None,
    before: Array | None,
) -> tuple[Array, Array, Array]:
    """Return the cells' means and variances, on the n carriers from `start` on.

    Their coefficients are [B, Q <= P, N] and [B, P, N]. Also return float64 [B, T, 2]: the sums of
    precision * variance and of precision * |mean - before|². None is 0. Without `var`, only the means are
    worked out.
    """
    band = slice(start, start + len(turns.position))
    cell_mean = _means(mean[..., band], basis, turns)
    sums = np.zeros((len(mean), len(basis), 2))
    if var is None:
        return cell_mean, cell_mean.real[..., :0], sums
    cell_var = np.abs(basis @ var[..., band]).astype(turns.slope.dtype)
    if precision is not None:
        change = np.abs(cell_mean if before is None else cell_mean - before) ** 2
        sums[..., 0], sums[..., 1] = (np.sum(precision * part, axis=2) for part in (cell_var, change))
    return cell_mean, cell_var, sums


@kernel
def expand_taps(mean: Array, basis: Array, turns: Turns) -> Array:
    """Return the inverse FFT of each symbol's means. The n carriers are all there are, with DC at n // 2."""
    return fft.ifft(fft.ifftshift(_means(mean, basis, turns), axes=-1), overwrite_x=True)


@kernel
def equalize_expanded(
    received: Array, first: Array, chosen: Array, mean: Array, basis: Array, turns: Turns, least: float
) -> Array:
    """Divide symbols [S, N] by their channel, and return some of the cells, [S, m].

    Args:
        first: [S]: where the n carriers begin in each symbol.
        chosen: [P, m]: those of them to return, for each of P symbols in turn.
        mean: [B, Q, n], in the precision of the turns. The symbols are the first S of these frames.
        least: It adds to the channel's power, so that a null divides nothing by 0.
    """
    rows = np.arange(len(received))
    carriers = chosen[rows % len(chosen)]
    channel = _means(mean, basis, turns).reshape(-1, mean.shape[2])[rows[:, None], carriers]
    weight = 1 / (channel.real**2 + channel.imag**2 + channel.real.dtype.type(least))
    return received[rows[:, None], first[:, None] + carriers] * (weight * channel).conj()


@kernel
def project_sites(
    shift: Array, precision: Array, basis: Array, turns: Turns, order: int
) -> tuple[Array, Array]:
    """Apply the adjoint to the cells' sites. Return the shifts' first `order` sums, and the precisions' P."""
    return basis[:, :order].T @ (shift * _factors(turns).conj()), basis.T @ precision
