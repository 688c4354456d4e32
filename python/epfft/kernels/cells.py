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
        role: [B or 1, n]: UNUSED, PILOT or DATA.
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


class _Summed(NamedTuple):
    """Means over a cell's symbol x, with e = received - cavity mean * x and s = noise + cavity var * |x|²."""

    share: Array  # noise / s
    seen: Array  # |e / s|²
    misfit: Array  # |e|² / s
    energy: Array  # |x|² / s
    pull: Array  # conj(x) e / s
    spread: Array  # the variance of that
    vacant: Array  # x = 0
    evidence: Array  # not a mean: the log likelihood, up to a constant


def _sum_out(cavity: Message, cells: Cells, points: Array, vacancy: Array | None) -> _Summed:
    is_data = (cells.role == DATA)[:, None]
    if not is_data.any():
        points, cells = points[:1], cells._replace(log_prior=None)
    symbols = np.where(is_data, np.pad(points, (0, 1))[:, None], cells.pilots[:, None])
    error, spread, metrics = _hypotheses(cavity, cells, symbols)
    own = metrics[:, 0].copy()
    metrics[:, -1] += -np.inf if vacancy is None else np.log(vacancy)
    if cells.log_prior is not None:
        metrics[:, :-1] += cells.log_prior
        metrics[:, -1] += cells.log_prior.max(axis=1)
    best = metrics.max(axis=1)
    weights = np.exp(metrics - best[:, None])
    total = weights.sum(axis=1)
    weights /= total[:, None]
    sharp, pull, square = weights / spread, symbols.conj() * error / spread, error.real**2 + error.imag**2
    mean_pull = np.sum(weights * pull, axis=1)
    return _Summed(
        _noise(cells) * sharp.sum(axis=1),
        np.sum(sharp * square / spread, axis=1),
        np.sum(sharp * square, axis=1),
        np.sum(sharp * np.abs(symbols) ** 2, axis=1),
        mean_pull,
        np.sum(weights * np.abs(pull - mean_pull[:, None]) ** 2, axis=1) * is_data[:, 0],
        weights[:, -1] * is_data[:, 0],
        np.where(is_data[:, 0], best + np.log(total), own),
    )


@kernel
def cell_moments(cavity: Message, cells: Cells, points: Array, out: Moments, rows: Array) -> Array:
    """Write the posterior moments of the channel in each cell.

    Returns:
        For each of `rows`, Σ E[|error|² / spread²] / Σ E[1 / spread]: the factor by which the noise
        variance should grow. It is 1 where no cell is used.
    """
    cavity, cells = pick(cavity, rows), pick(cells, rows)
    summed, used, var = _sum_out(cavity, cells, points, None), cells.role != UNUSED, 1 / cavity.precision
    kept = np.where(used, summed.share + var * summed.spread, 1)
    store(out, rows, (var * (cavity.shift + used * summed.pull), var * kept, None))
    seen, expected = (np.sum(used * part, axis=1) for part in (summed.seen, summed.share / _noise(cells)))
    return np.divide(seen, expected, out=np.ones(len(rows)), where=used.any(axis=1))


class Allowances(NamedTuple):
    """What `cell_sites` allows for, beside the noise.

    Args:
        turn_var: [B, T]: the variance of each symbol's common gain and phase, over the channel's power.
        vacancy: [B, 1], positive: a DATA cell is empty with so many times the weight of its likeliest point.
        trust: [B or 1, T]: a factor on the sites of each symbol's DATA cells.
        reach: A DATA cell fades out as its squared error goes from this share of the channel's power to
            twice that. It holds something else than was declared, and must not pull the channel. So it does
            as the variance of its channel passes both a quarter of that and the noise: it could lock onto a
            wrong point.
        gate: But not before its error is so many times its variance. From there on, a PILOT cell counts
            with the inverse of its squared error, as under a noise of heavy tails.
    """

    turn_var: Array
    vacancy: Array
    trust: Array
    reach: float
    gate: float


class SymbolSums(NamedTuple):
    """Sums over the cells of each symbol, [B, T], with the new sites and the old posterior mean."""

    overlap: Array  # shift * conj(mean)
    tilted_overlap: Array  # that times the position
    weight: Array  # precision * |mean|²
    tilted_weight: Array  # that times the position²
    residual: Array  # over the frame's noise variance
    freedom: Array  # the residual's degrees of freedom
    empty: Array  # the probability of being empty
    pilot_overlap: Array  # `overlap` without the data

    @classmethod
    def of(cls, sums: Array) -> SymbolSums:
        """Name the columns that `cell_sites` returns."""
        overlaps = [sums[..., column] + 1j * sums[..., column + 1] for column in (0, 2, 9)]
        return cls._make([*overlaps[:2], *np.moveaxis(sums[..., 4:9], 2, 0), overlaps[2]])


def cell_cavities(posterior: Moments, sites: Message, turn_var: Array) -> Message:
    """Return what all other cells say of the channel in each. `turn_var` broadcasts against the cells."""
    mean, var, _ = posterior
    var = var / np.maximum(1 - var * sites.precision, 100 * np.finfo(var.dtype).eps)
    precision = 1 / (var + (mean.real**2 + mean.imag**2) * turn_var)
    return Message((mean - var * (sites.shift - sites.precision * mean)) * precision, precision)


@kernel
def cell_sites(
    posterior: Moments,
    sites: Message,
    cells: Cells,
    points: Array,
    position: Array,
    allowances: Allowances,
    damping: float,
    evidence: bool,
) -> tuple[Array, Array, Array, Array]:
    """Do a whole EP update of the sites of frames [B, T * n], whose carriers lie at `position` [n].

    Returns:
        The new shifts and precisions, of which none is negative. Each cell's squared error, scaled so that
        its mean is the cell's noise variance, or with `evidence` its log likelihood. And `SymbolSums` as
        float64 [B, T, 11], with Re and Im apart.
    """
    turn_var, vacancy, trust, reach, gate = allowances
    cavity = cell_cavities(posterior, sites, np.repeat(turn_var, len(position), axis=1))
    summed, noise, var = _sum_out(cavity, cells, points, vacancy), _noise(cells), 1 / cavity.precision
    used, power = cells.role != UNUSED, posterior.mean.real**2 + posterior.mean.imag**2
    level = np.maximum(gate, reach * power * summed.share / noise)
    vague = var / np.maximum(noise, reach / 4 * power)
    kept = np.clip(2 - np.maximum(summed.misfit / level, vague), 0, 1) * np.repeat(
        trust, len(position), axis=1
    )
    weight = np.where(cells.role == DATA, kept, gate / np.maximum(summed.misfit, gate) * used)
    curvature = np.maximum(summed.energy - summed.spread, 0) / (summed.share + var * summed.spread)
    precision = sites.precision + damping * (weight * curvature - sites.precision)
    shift = weight * (curvature * var * (cavity.shift + summed.pull) + summed.pull)
    shift = sites.shift + damping * (shift - sites.shift)

    overlap, quiet = shift * posterior.mean.conj(), weight * cells.noise_var / noise
    place = np.tile(position, turn_var.shape[1])
    terms = [overlap.real, overlap.imag, place * overlap.real, place * overlap.imag]
    terms += [precision * power, precision * power * place**2]
    terms += [quiet * summed.seen * noise, quiet * summed.share, summed.vacant]
    terms += [(cells.role != DATA) * part for part in (overlap.real, overlap.imag)]
    sums = np.stack([term.reshape(len(shift), -1, len(position)).sum(axis=2) for term in terms], axis=2)
    return (
        shift,
        precision,
        used * (summed.evidence if evidence else summed.misfit * noise),
        sums.astype(float),
    )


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
