# SPDX-License-Identifier: GPL-3.0-or-later
"""Detection where samples count unequally, since some were lost to impulses.

One variance for a block cannot say which, so this is exact EP on the banded likelihood. The band is solved in
overlapping tiles, because its kernel is fast only across rows.
"""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..core.ep import CLIP_SHARE, Outcome, Side, run_ep
from ..kernels.filters import convolve_valid
from ..kernels.messages import Array, Message
from ..kernels.moving import band_cavities, symbol_equations
from ..model.constellation import Constellation, usable_llrs
from .moving import SCHEDULE
from .problem import Beliefs
from .result import Part

MOST_TAPS = 48
"""The work grows with their square."""
_TILE, _OVERLAP = 256, 16
"""The symbols that a tile decides, and the samples beyond their responses that it hears."""
_ROUGH = replace(SCHEDULE, iterations=2)
"""Enough for beliefs that only serve to find the impulses."""
_NOT_ALONE = 0.85
"""Several wrong symbols may pass for an impulse together, as well as one. This factor on the LLRs allows for
that, as measured on Rayleigh channels of 3 to 32 taps."""


def detect_weighted(
    samples: Array,
    weights: Array,
    taps: Array,
    points: tuple[complex, Constellation],
    absent: Array,
    prior_llr: Array | None,
    final: bool,
) -> Part:
    """Detect the n symbols of circular blocks.

    Args:
        samples, weights: [B, A, n]: the latter are their precisions.
        taps: [B or 1, A, L].
        points: From `unit_symbols`.
        absent: [B or 1, n], true where the symbol is 0.
        prior_llr: None or [B or 1, n, bits].
    """
    (gain, symbols), (batch, _, n), memory = points, samples.shape, taps.shape[2] - 1
    tiles = -(-n // _TILE)
    own, lead = -(-n // tiles), memory + _OVERLAP

    def tiled(values: Array, before: int) -> Array:
        places = np.arange(-before, tiles * own + lead) % n
        rows = np.broadcast_to(values, (batch, *values.shape[1:])).take(places, axis=1)
        cut = np.moveaxis(sliding_window_view(rows, before + own + lead, axis=1)[:, ::own], -1, 2)
        return np.ascontiguousarray(cut).reshape(-1, *cut.shape[2:])

    def equations(samples: Array, weights: Array, taps: Array) -> tuple[Array, Array]:
        # Single precision holds any scale of the taps only if it is taken out.
        size = np.linalg.norm(taps * gain, axis=1, keepdims=True)
        size[size == 0] = np.inf
        gains = np.repeat(np.broadcast_to(taps * gain / size, (batch, memory + 1)), tiles, axis=0)
        heard = tiled((samples / size).astype(np.complex64), _OVERLAP)[:, None]
        return symbol_equations(
            gains.astype(np.complex64)[:, None, None],
            np.ones((1, heard.shape[2]), np.float32),
            tiled((weights * np.nan_to_num(size**2, posinf=0)).astype(np.float32), _OVERLAP),
            heard,
            np.arange(own + 2 * lead),
            tiled(~absent, lead).astype(np.complex64),
            memory + 1,
        )

    antennas = map(equations, *(part.swapaxes(0, 1) for part in (samples, weights, taps)))
    band, shift = (reduce(np.add, parts) for parts in zip(*antennas, strict=True))
    prior = None if prior_llr is None else usable_llrs(prior_llr).astype(np.float32)
    found = _cavities(band, shift, symbols, None if prior is None else tiled(prior, lead), final)
    real = samples.real.dtype
    cavity = Message(
        *(
            part[:, lead : lead + own].reshape(batch, -1)[:, :n].astype(np.result_type(part, real))
            for part in found[:2]
        )
    )
    log_prior = None if prior is None else symbols.log_prior(prior.astype(real))
    solved = np.isfinite(cavity.shift).all(axis=1)
    moments = symbols.moments(cavity, log_prior)
    for part in moments[:2]:
        np.copyto(part, 0, where=absent)
    return Part(
        slice(None), Beliefs(cavity, log_prior, moments, Outcome(solved, solved, 0 * solved)), symbols, gain
    )


def _cavities(
    band: Array, shift: Array, symbols: Constellation, prior_llr: Array | None, final: bool
) -> Message:
    is_real = not np.iscomplexobj(symbols.points)
    if is_real:  # Real symbols see twice the real part, which the complex kernel solves as well.
        band, shift = band + band.conj(), shift + shift.conj()
    site = Message(
        np.zeros(shift.shape, np.float32 if is_real else np.complex64), np.ones(shift.shape, np.float32)
    )
    tilt = symbols.tilt(None if prior_llr is None else symbols.log_prior(prior_llr))
    side = Side(site, tilt, np.full((1, 1), CLIP_SHARE, np.float32))
    cavity = Message(np.zeros_like(shift), side.cavity.precision) if is_real else side.cavity

    def solve(rows: Array) -> bool:
        site = side.site._replace(shift=side.site.shift.astype(np.complex64, copy=False))
        band_cavities(band, shift, site, cavity, rows)
        if is_real:
            side.cavity.shift[:] = cavity.shift.real
        return True

    run_ep([side], solve, SCHEDULE if final else _ROUGH)
    return side.cavity


def response_means(values: Array, power: Array) -> Array:
    """Return the mean of real values [B, n + L - 1] under each of n responses, whose taps have this power."""
    shares = power[:, ::-1] / (power.sum(axis=1, keepdims=True) + 1e-30)
    taps = np.broadcast_to(shares, (len(values), shares.shape[1])).astype(np.complex64)[:, None, None]
    ones = np.ones((1, values.shape[1] - shares.shape[1] + 1), np.float32)
    return convolve_valid(taps, ones, values.astype(np.complex64))[:, 0].real


def trust_among_impulses(strongest: Array, margin: Array, rarity: Array) -> Array:
    """Return a factor [B] on LLRs, since a sample that looks right may be an impulse on another symbol.

    Args:
        strongest: The share of a symbol's energy that one sample holds at most.
        margin: The usual LLR between neighbouring points.
        rarity: The log odds against such an impulse, which is all that the sample can add. Infinite for none.
    """
    kept = 1 - strongest * np.maximum(1 - rarity / margin, 0)
    return kept * np.where(rarity < margin, _NOT_ALONE, 1)
