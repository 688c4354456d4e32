# SPDX-License-Identifier: GPL-3.0-or-later
"""Scores on OFDM signals recorded off the air.

"lte_cells" is derived from JiaoXianjun/LTE-Cell-Scanner (AGPL-3.0), and "freedv_700d" from drowe67/codec2
(LGPL-2.1).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..kernels.messages import Array
from .baselines import nearest
from .channels import CONSTELLATIONS

LTE_SYMBOL_SECONDS = 1e-3 / 14

Estimator = Callable[[Array, Array], Array]
"""From subframes [F, T, N] and one port's pilots [T, N] to that port's response [F, T, N]."""


class Broadcast(NamedTuple):
    """The symbol errors and the error vector's mean power in each subframe's broadcast channel, [F]."""

    errors: Array
    error_power: Array


def interpolate_linearly(grids: Array, pilots: Array) -> Array:
    """Interpolate the least-squares estimates on the pilots across the carriers, and then in time."""
    time, carriers = map(np.arange, pilots.shape)
    symbols = np.flatnonzero(pilots.any(axis=1))
    weights = np.transpose([np.interp(time, symbols, unit) for unit in np.eye(len(symbols))])

    def across(cells: Array, known: Array) -> Array:
        columns = np.flatnonzero(known)
        return np.interp(carriers, columns, cells[columns] / known[columns])

    return weights @ np.array([[across(grid[t], pilots[t]) for t in symbols] for grid in grids])


def lte_broadcast(
    arrays: dict[str, Array], cell: int, estimator: Estimator, added_hz: float = 0.0
) -> Broadcast:
    """Receive a cell's broadcast channel (PBCH) by Alamouti combining of its two antenna ports."""
    grids, pilots, mask, sent = (arrays[f"{name}_{cell}"] for name in ("grid", "pilots", "pbch_mask", "pbch"))
    grids = grids * np.exp(2j * np.pi * added_hz * LTE_SYMBOL_SECONDS * np.arange(len(mask)))[:, None]
    pairs = (len(grids), -1, 2)
    first, second = grids[:, mask].reshape(pairs).T
    # A pair of cells carries (a, b) from port 0 and (-b*, a*) from port 1.
    h0, h1 = (estimator(grids, port)[:, mask].reshape(pairs).mean(axis=-1).T for port in pilots)
    combined = np.array([h0.conj() * first + h1 * second.conj(), h0.conj() * second - h1 * first.conj()])
    symbols = (combined / (np.abs(h0) ** 2 + np.abs(h1) ** 2)).T.reshape(sent.shape)
    # The cell does not tell the broadcast channel's power beside that of the pilots.
    symbols /= np.sqrt(np.mean(np.abs(symbols) ** 2))
    wrong = nearest(symbols, CONSTELLATIONS["qpsk"]) != nearest(sent, CONSTELLATIONS["qpsk"])
    return Broadcast(wrong.sum(axis=1), np.mean(np.abs(symbols - sent) ** 2, axis=1))


def freedv_errors(arrays: dict[str, Array], indices: Array) -> int:
    """Count the wrong decisions [13, T, N] on the cells of the codewords that met their parity checks."""
    sent = arrays["sent"]
    return int(np.sum((indices != nearest(sent, arrays["points"]))[sent != 0]))
