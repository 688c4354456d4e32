# SPDX-License-Identifier: GPL-3.0-or-later
"""The cells of an OFDM grid: received = channel * symbol + noise, with the channel known only as a cavity."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .backend import kernel
from .messages import Array, Message, Moments, pick, store
from .points import bit_llrs

UNUSED, PILOT, DATA = 0.0, 1.0, 2.0


class Cells(NamedTuple):
    """What is observed, in the cavity's precision.

    Args:
        received: [B, n], finite.
        pilots: [B or 1, n], the symbols of the PILOT cells.
        role: [B, n]: UNUSED, PILOT or DATA.
        noise_var: [B, 1], positive.
        log_prior: None, or [B or 1, M, n] for the points of the DATA cells, up to a constant.
        interference: None, or [B, n]: the variance that adds to the noise of each cell.
    """

    received: Array
    pilots: Array
    role: Array
    noise_var: Array
    log_prior: Array | None
    interference: Array | None


def _noise(cells: Cells) -> Array:
    return cells.noise_var if cells.interference is None else cells.noise_var + cells.interference


def _hypotheses(cavity: Message, cells: Cells, symbols: Array) -> tuple[Array, Array, Array]:
    """Return the error, its variance and the log likelihood of each of `symbols` [.., M, n or 1]."""
    var = 1 / cavity.precision[:, None]
    error = cells.received[:, None] - cavity.shift[:, None] * var * symbols
    spread = _noise(cells)[:, None] + var * np.abs(symbols) ** 2
    return error, spread, -(error.real**2 + error.imag**2) / spread - np.log(spread)


@kernel
def cell_moments(
    cavity: Message, cells: Cells, points: Array, vacancy: float, out: Moments, rows: Array
) -> Array:
    """Write the posterior moments of the channel in each cell.

    A DATA cell is empty with `vacancy` times the prior weight of its likeliest point.

    Returns:
        For each of `rows`, Σ E[|error|² / spread²] / Σ E[1 / spread]: the factor by which the noise variance
        should grow. It is 1 where no cell is used.
    """
    cavity, cells = pick(cavity, rows), pick(cells, rows)
    is_data = (cells.role == DATA)[:, None]
    if not is_data.any():
        points, cells = points[:1], cells._replace(log_prior=None)
    symbols = np.where(is_data, np.pad(points, (0, 1))[:, None], cells.pilots[:, None])
    error, spread, metrics = _hypotheses(cavity, cells, symbols)
    if cells.log_prior is not None:
        metrics[:, :-1] += cells.log_prior - cells.log_prior.max(axis=1, keepdims=True)
    metrics[:, -1] += np.log(vacancy) if vacancy else -np.inf
    weights = np.exp(metrics - metrics.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)

    used, var = cells.role != UNUSED, 1 / cavity.precision
    pull = symbols.conj() * error / spread
    mean_pull = np.sum(weights * pull, axis=1)
    doubt = np.sum(weights * np.abs(pull - mean_pull[:, None]) ** 2, axis=1)
    expected = used * np.sum(weights / spread, axis=1)
    seen = used * np.sum(weights * np.abs(error / spread) ** 2, axis=1)
    kept = np.where(used, _noise(cells) * expected + var * doubt, 1)
    store(out, rows, (var * (cavity.shift + used * mean_pull), var * kept, None))
    return np.divide(seen.sum(axis=1), expected.sum(axis=1), out=np.ones(len(rows)), where=used.any(axis=1))


@kernel
def cell_decisions(cavity: Message, cells: Cells, points: Array) -> Array:
    """Return the index of the most probable point of each DATA cell and 0 elsewhere, int32 [B, n]."""
    metrics = _hypotheses(cavity, cells, points[:, None])[2]
    if cells.log_prior is not None:
        metrics += cells.log_prior
    return np.where(cells.role == DATA, metrics.argmax(axis=1), 0).astype(np.int32)


@kernel
def cell_llrs(cavity: Message, cells: Cells, points: Array) -> Array:
    """Return the posterior LLRs of the index bits of each DATA cell and 0 elsewhere, [B, n, bits]."""
    metrics = _hypotheses(cavity, cells, points[:, None])[2]
    if cells.log_prior is not None:
        metrics += cells.log_prior
    return bit_llrs(metrics) * (cells.role == DATA)[..., None]
