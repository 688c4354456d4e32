# SPDX-License-Identifier: GPL-3.0-or-later
"""Exact normal equations of taps that move, in single precision: for the symbols, and for the taps.

Taps, basis and symbols are laid out as in `filters`, so that n = m + L - 1 symbols reach m periods.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .backend import kernel
from .messages import Array, Message

LEAST_PRECISION = 1e-5
"""Of a cavity, over its site's. It is a difference, and single precision shows no less."""


@kernel
def symbol_equations(
    gains: Array, basis: Array, weights: Array, samples: Array, places: Array, scales: Array, width: int
) -> tuple[Array, Array]:
    """Return Hᴴ W H and Hᴴ W samples, where H has a column for the symbol at each of `places` [U], rising.

    Args:
        weights: [B, m]: the precision of each period's samples [B, S, m].
        scales: [B or 1, U]: a complex factor on each column.
        width: No row's taps may reach further, from the first that is not 0 to the last.

    Returns:
        The matrix as a band [B, U, width], with the entry (u + d, u) at [u, d], and the vector [B, U].
    """
    span, count, root = gains.shape[3], len(places), np.sqrt(weights)[:, None]
    edges, taps = ((0, 0), (0, 0), (span - 1, span - 1)), np.flatnonzero(gains.any(axis=(0, 1, 2)))
    columns = np.zeros((span, len(gains), gains.shape[2], count + width), np.complex64)
    shift, seen = np.zeros((len(gains), count), np.complex64), np.pad(root * samples, edges)
    for tap in taps:
        moving = np.pad(root * (gains[..., tap].swapaxes(1, 2) @ basis), edges)
        columns[tap, ..., :count] = moving[..., places + tap] * scales[:, None]
        shift += (columns[tap, ..., :count].conj() * seen[..., places + tap]).sum(axis=1)
    band, padded = np.zeros((len(gains), count, width), np.complex64), np.pad(places, (0, width), "edge")
    for step in range(width):
        apart, later = padded[step : step + count] - places, np.arange(step, step + count)
        for tap in taps:
            other = columns[np.maximum(tap - apart, 0), ..., later].transpose(1, 2, 0) * (apart <= tap)
            band[..., step] += (other.conj() * columns[tap, ..., :count]).sum(axis=1)
    return band, shift


@kernel
def band_cavities(band: Array, shift: Array, site: Message, out: Message, rows: Array) -> None:
    """Write the exact cavities of circular sites [B, U] under the likelihood of `symbol_equations`.

    The posterior's precision is L D Lᴴ, and Takahashi's recursion gives the diagonal of its inverse.
    """
    _, count, width = band.shape
    own, lower = site.precision[rows].T, np.zeros((count + width, 2 * width, len(rows)), np.complex64)
    mean, var = np.zeros((count + width, len(rows)), np.complex64), np.empty_like(own)
    lower[:count, :width], mean[:count] = band[rows].transpose(1, 2, 0), (shift[rows] + site.shift[rows]).T
    hankel = 1 + np.add.outer(np.arange(width - 1), np.arange(width - 1))
    for i in range(count):
        var[i] = 1 / (np.maximum(lower[i, 0].real, 0) + own[i])
        column = lower[i, 1:width] * var[i]
        lower[i + 1 : i + width, : width - 1] -= column.conj()[:, None] * lower[i][hankel]
        mean[i + 1 : i + width] -= column * mean[i]
        lower[i, 1:width] = column
    inverse = np.zeros((width, width, len(rows)), np.complex64)
    for i in reversed(range(count)):
        column = lower[i, 1:width]
        mean[i] = mean[i] * var[i] - (column.conj() * mean[i + 1 : i + width]).sum(axis=0)
        inverse[1:, 1:] = inverse[:-1, :-1].copy()
        beside = -(inverse[1:, 1:] * column).sum(axis=1)
        var[i] -= (beside * column.conj()).real.sum(axis=0)
        inverse[1:, 0], inverse[0, 1:], inverse[0, 0] = beside, beside.conj(), var[i]
    out.precision[rows] = np.maximum(1 / var - own, np.float32(LEAST_PRECISION) * own).T
    out.shift[rows] = mean[:count].T * (out.precision[rows] + own.T) - site.shift[rows]


@kernel
def tap_gram(symbols: Array, weights: Array, basis: Array) -> Array:
    """Return Σ weights[b, i] basis[r, i] conj(x[b, i, l]) x[b, i, m] as [B, R, L, L].

    x[b, i, l] = symbols[b, i + L - 1 - l] is the symbol that tap l brings to period i.
    """
    regressors = sliding_window_view(symbols, symbols.shape[1] - basis.shape[1] + 1, axis=1)[..., ::-1].copy()
    adjoint = regressors.conj().swapaxes(1, 2)
    return np.stack([(adjoint * (weights * function)[:, None]) @ regressors for function in basis], axis=1)
