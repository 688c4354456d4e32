# SPDX-License-Identifier: GPL-3.0-or-later
"""The kernels that sum a cell's symbol out, over all the constellations of a frame.

A kernel takes one constellation. Each gets the frame with the others' cells unused, and the results add up.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...estimation.occupancy import empty_log_odds
from ...kernels.cells import (
    DATA,
    Allowances,
    Cells,
    SymbolSums,
    cell_cavities,
    cell_decisions,
    cell_llrs,
    cell_moments,
    cell_sites,
)
from ...kernels.messages import Array, Message, Moments, each, energy, pick
from .frames import Frames, flat_cells

_REACH = 1 / 8
"""Of the squared least distance. One constellation's points lie about twice as far from another's."""
_GATE = 7.0
"""In variances. Noise takes one cell in a thousand so far."""
_MOST_EMPTY = 0.05
"""From this share of empty data cells on, a frame is taken to have some. Noise alone gives far less."""
_NEVER = 1e-30
"""A vacancy that counts for nothing. The kernel takes its logarithm."""


class Part(NamedTuple):
    """One constellation's cells, and with the first the pilots. `own` marks them, or is None for all."""

    cells: Cells
    points: Array
    own: Array | None

    def only(self, values: Array) -> Array:
        """Return values [B, T * n] on its cells, and 0 elsewhere."""
        return values if self.own is None else values * self.own


def parts_of(frames: Frames, noise_var: Array) -> list[Part]:
    """Return the frames in the kernels' form, with the noise variances [B]."""
    cells = frames.cells(noise_var)
    if frames.kind is None:
        return [Part(cells, frames.points[0], None)]
    parts = []
    for kind, points in enumerate(frames.points):
        own = flat_cells(frames.kind) == kind
        log_prior = None if cells.log_prior is None else cells.log_prior[:, : len(points)]
        parts.append(Part(cells._replace(role=cells.role * own, log_prior=log_prior), points, own))
    return parts


class Detection(NamedTuple):
    """The results of `cell_sites`, with the cells as [B, T, n]. `empty` [B, k] is for each constellation."""

    sites: Message
    score: Array
    sums: SymbolSums
    empty: Array


def detect(
    frames: Frames,
    channel: Moments,
    sites: Message,
    noise_var: Array,
    doubts: tuple[Array, Array, Array],
    position: Array,
    damping: float,
    evidence: bool,
) -> Detection:
    """Update the sites. `doubts` are the first three `Allowances`, with a vacancy for each constellation."""
    turn_var, vacancy, trust, position = (part.astype(frames.role.dtype) for part in (*doubts, position))
    parts = _with_occupancy(
        frames, noise_var, lambda: each(cell_cavities(channel, sites, turn_var[..., None]), flat_cells)
    )
    posterior, old, results = each(channel, flat_cells), each(sites, flat_cells), []
    for kind, part in enumerate(parts):
        allowances = Allowances(
            turn_var, vacancy[:, kind, None], trust, _REACH * frames.spacings[kind], _GATE
        )
        arguments = posterior, each(old, part.only), part.cells, part.points, position, allowances
        results.append(cell_sites(*arguments, damping, evidence))
    *cells, sums = (reduce(np.add, column) for column in zip(*results, strict=True))
    shift, precision, score = (values.reshape(channel.mean.shape) for values in cells)
    empty = np.stack([SymbolSums.of(result[3]).empty.sum(axis=1) for result in results], axis=1)
    return Detection(Message(shift, precision), score, SymbolSums.of(sums), empty)


def channel_moments(cavity: Message, parts: list[Part], out: Moments, rows: Array) -> Array:
    """Do the work of `cell_moments`."""
    first, *others = parts
    growth = cell_moments(cavity, first.cells, first.points, out, rows)
    counts = [np.count_nonzero(pick(part.cells.role, rows), axis=1) for part in parts] if others else []
    for index, part in enumerate(others, 1):
        further = each(out, np.copy)
        share = counts[index] / np.maximum(sum(counts[: index + 1]), 1)
        growth += share * (cell_moments(cavity, part.cells, part.points, further, rows) - growth)
        for whole, values in zip(out[:2], further[:2], strict=True):
            np.copyto(whole, values, where=part.cells.role == DATA)
    return growth


def _with_occupancy(frames: Frames, noise_var: Array, cavity: Callable[[], Message]) -> Iterator[Part]:
    """Yield the parts. Where the points hold 0 and no prior is given, the other cells show its odds.

    The probabilities sum to the number of points, as without a prior.
    """
    for part in parts_of(frames, noise_var):
        if part.points.all() or part.cells.log_prior is not None or not frames.has_data:
            yield part
            continue
        count, counted = len(part.points), (part.cells.role == DATA).reshape(-1, *frames.role.shape[1:])
        evidence = _evidence_of_nothing(part, cavity(), frames.length).reshape(frames.received.shape)
        odds = flat_cells(empty_log_odds(evidence, counted))
        filled = math.log(count) - np.log1p(np.exp(odds))
        log_prior = np.repeat(filled[:, None] - math.log(count - 1), count, axis=1)
        log_prior[:, np.abs(part.points).argmin()] = filled + odds
        yield part._replace(cells=part.cells._replace(log_prior=log_prior))


def _evidence_of_nothing(part: Part, cavity: Message, length: int) -> Array:
    """Return the log likelihood of each cell if it is empty, less that if it holds any other point."""
    cells, points, var = part.cells, part.points[part.points != 0], 1 / cavity.precision
    none, position = np.zeros((len(var), length), var.dtype), np.zeros(var.shape[1] // length, var.dtype)
    channel, sites = Moments(cavity.shift * var, var), each(cavity, np.zeros_like)
    allowances = Allowances(none, none[:, :1] + _NEVER, none, 0, _GATE)
    filled = cell_sites(channel, sites, cells, points, position, allowances, 1.0, True)[2]
    noise = cells.noise_var + (0 if cells.interference is None else cells.interference)
    return math.log(len(points)) - energy(cells.received) / noise - np.log(noise) - filled


def empty_cells(frames: Frames, vacancy: Array, channel: Array) -> Array | None:
    """Mark the data cells [B, T, n] in which nothing was sent, if the odds [B, k] say that there are any."""
    sparse = vacancy > _MOST_EMPTY * np.maximum(frames.data_counts[1], 1)
    if not sparse.any():
        return None
    sparse = sparse[np.arange(len(frames))[:, None, None], 0 if frames.kind is None else frames.kind]
    smallest = frames.per_cell(lambda points: np.abs(points).min())
    return sparse & (frames.role == DATA) & (np.abs(frames.received) < np.abs(channel) * smallest / 2)


def decisions(frames: Frames, cavity: Message, noise_var: Array) -> Array:
    """Return the most probable point of each data cell, in its own constellation: [B, T * n]."""
    parts = _with_occupancy(frames, noise_var, lambda: cavity)
    return reduce(np.add, (cell_decisions(cavity, part.cells, part.points) for part in parts))


def llrs(frames: Frames, cavity: Message, noise_var: Array) -> Array:
    """Return the extrinsic LLRs, [B, T * n, bits]. A smaller constellation's are followed by zeros."""
    found = []
    for part in _with_occupancy(frames, noise_var, lambda: cavity):
        found.append(llr := cell_llrs(cavity, part.cells, part.points))
        if frames.prior_llr is not None:
            llr -= (
                frames.prior_llr[..., : llr.shape[2]].reshape(llr.shape)
                * (part.cells.role == DATA)[..., None]
            )
    widest, *others = sorted(found, key=lambda llr: -llr.shape[2])
    for llr in others:
        widest[..., : llr.shape[2]] += llr
    return widest
