# SPDX-License-Identifier: GPL-3.0-or-later
"""A first look at the pilots: where to begin, the drift of the phase, the delay spectrum and the noise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft

from ...estimation.phase import phasors, smooth_phase
from ...estimation.profile import noise_floor
from ...estimation.statistics import LinkStatistics
from ...kernels.messages import Array
from ...sync.frequency import likeliest_offsets
from .band import Band
from .frames import LEAST_NOISE, Frames
from .rotation import Rotation

USUAL_DRIFT = 0.03
"""In rad a symbol: the half percent of a carrier spacing that a synchroniser leaves."""
_MOST_EVIDENCE = 200.0
"""For a drift, in nats. Fading makes aliases differ by a few percent, and the prior must still decide."""
_HORIZON = 24
"""How many symbols from the anchor are looked at. Pilots that recur within them hold a first estimate."""
ENOUGH_REPEATS = 8
"""To measure the noise by their scatter, to about a third."""
_CLEAR_PEAK = 8.0
"""Over the floor of a delay spectrum. Without one, that floor may be a channel that fills every delay."""
_GUESSED_SHARE = 0.25
"""Of the power, taken for noise where nothing measures it: the 5 dB from which data can correct the guess."""
_AIDED_REACH = 8
"""Symbols from a preamble, if a few pilots follow. Fading of 0.02 cycles a symbol turns a radian in them."""
_ANCHOR_SHARE, _RICH_SHARE = 0.9, 0.5
"""Of the most pilots in a symbol. Staggered patterns differ by a pilot or two, and continual ones by far."""
_PREAMBLE = 4
"""Symbols. Rich ones that end within so many are a preamble: LTE's recur after no fewer."""
_BEYOND_LAST = 2
"""The reach past the last rich symbol: itself and one more, over which a straight line still holds."""
_MOSTLY = 0.5
"""The share of the symbols that must have pilots for those to follow the phase."""
_OVERSAMPLING, _WIDEST_GAP = 4, 4
"""Of the drifts. Gaps make aliases, whose heights must be found to a thousandth to be compared: so it grows
with the gap between the symbols, up to that."""
_USUAL_NOISE = 0.01
"""Of the power: 20 dB. Before the noise is measured, it only says how far interference lowers a weight."""
_FADING_MARGIN, _LEAKAGE = 4.0, 1e-3
"""A first noise variance also holds the channel's change, up to so many times its mean, and sidelobes."""
_TINY = 1e-30


class PilotPattern(NamedTuple):
    """Where the pilots are.

    Args:
        anchor: The first of the symbols with the most pilots.
        reach: How far from it the pilots alone tell the channel.
        unaided: Whether most symbols have no pilots and none recur, so that only data follow the phase.
        near: The symbols within the horizon.
        known: [T, n] bool.
        rich: [T] bool: the symbols with at least half as many pilots as the anchor.
    """

    anchor: int
    reach: int
    unaided: bool
    near: slice
    known: Array
    rich: Array

    @classmethod
    def of(cls, pilots: Array) -> PilotPattern:
        """Describe pilots [T, n]. Without any, prior LLRs may stand in for them anywhere."""
        known = pilots != 0 if pilots.any() else np.ones(pilots.shape, bool)
        counts = known.sum(axis=1)
        anchor = int(np.argmax(counts >= _ANCHOR_SHARE * counts.max()))
        near = slice(max(anchor - _HORIZON, 0), min(anchor + _HORIZON, len(known)))
        rich = counts >= _RICH_SHARE * counts.max()
        last = int(np.flatnonzero(rich[anchor : near.stop])[-1])
        preamble, aided = last < _PREAMBLE, bool(np.mean(counts > 0) >= _MOSTLY)
        reach = _AIDED_REACH if preamble and aided else last + _BEYOND_LAST
        return cls(anchor, reach, preamble and not aided, near, known, rich)

    def around(self, reach: int) -> slice:
        """Return the symbols within reach of the anchor."""
        return slice(max(self.anchor - reach, 0), min(self.anchor + reach, len(self.known)))


class Acquisition(NamedTuple):
    """What the pilots show of B frames.

    Args:
        rotation: Over the pattern's near symbols, with the likeliest drift.
        drifts: [B, C]: that drift and its likeliest aliases.
        odds: [B, C]: their log posteriors.
        noise_var: [B].
        guessed: [B]: whether nothing tells that noise from a channel that fills every delay.
    """

    rotation: Rotation
    drifts: Array
    odds: Array
    noise_var: Array
    guessed: Array

    def without_drift(self) -> Acquisition:
        """Return the start that leaves all change of the phase to the path gains."""
        none = np.zeros((len(self.drifts), 1))
        return self._replace(rotation=Rotation.of(none, 0 * self.rotation.phase), drifts=none, odds=none)


def pilot_products(matched: Array, energy: Array) -> tuple[Array, Array, Array]:
    """Compare the symbols [B, T, n] on each carrier, from received * conj(pilot) and |pilot|².

    Returns:
        P [B, T, T], such that turning the symbols back by unit factors u lets a constant channel explain
        uᴴ P u of their energy; that energy; and how many of the pilots repeat a carrier's first.
    """
    series = matched / np.sqrt(energy.sum(axis=1, keepdims=True) + _TINY)
    total = np.sum((matched.real**2 + matched.imag**2) / (energy + _TINY), axis=(1, 2), dtype=float)
    repeats = np.count_nonzero(energy, axis=(1, 2)) - np.count_nonzero(energy.any(axis=1), axis=1)
    return (series @ series.conj().transpose(0, 2, 1)).astype(complex), total, repeats


def find_drifts(
    products: Array, total: Array, repeats: Array, times: Array, count: int = 1, centre: float = 0.0
) -> tuple[Array, Array]:
    """Return the likeliest drifts [B, count] of symbols at these times, and their log posteriors."""
    later, earlier = np.tril_indices(len(times))
    lag = times[later] - times[earlier]
    oversampling = _OVERSAMPLING * min(int(np.diff(times).max(initial=1)), _WIDEST_GAP)
    size = 2 * fft.next_fast_len(oversampling * int(lag.max()) // 2 + _OVERSAMPLING)
    order = np.argsort(lag, kind="stable")
    present, starts = np.unique(lag[order], return_index=True)
    lags = np.zeros((len(products), size // 2 + 1), complex)
    lags[:, present] = np.add.reduceat(products[:, later[order], earlier[order]], starts, axis=1)
    explained = fft.fftshift(fft.hfft(lags, size), axes=1)
    best = explained.max(axis=1) + _TINY
    evidence = np.minimum(repeats * best / np.maximum(total - best, _TINY), _MOST_EVIDENCE)
    drifts = 2 * np.pi * (np.arange(size) / size - 0.5)
    found, odds = likeliest_offsets(
        drifts, explained * (evidence / best)[:, None], USUAL_DRIFT, count, centre
    )
    return np.where(repeats[:, None] > 0, found, centre), odds


def guess_noise(spectrum: Array, scatter: Array) -> tuple[Array, Array]:
    """Return a noise variance from the empty delays, or the pilots' scatter in time if that is less.

    Also tell for which frames there is neither.
    """
    floor = noise_floor(spectrum)
    measured = np.minimum(np.where(spectrum.max(axis=1) > _CLEAR_PEAK * floor, floor, np.inf), scatter)
    guessed = ~np.isfinite(measured)
    return np.where(guessed, _GUESSED_SHARE * spectrum.mean(axis=1), measured), guessed


def summed_pilots(known: Frames, span: slice, rotation: Rotation, noise_var: Array) -> tuple[Array, Array]:
    """Return received * conj(pilot) and |pilot|² [B, n], turned back and summed over a span."""
    part = known.during(span)
    times = np.flatnonzero(part.pilots.any(axis=(0, 2)))
    matched, energy = part.among(times, np.arange(part.role.shape[2])).matched(noise_var)
    turns = rotation.turns(span, np.zeros(0, energy.dtype)).common[:, None, times].conj()
    return (turns @ matched)[:, 0], energy.sum(axis=1, dtype=float)


def usual_start(frames: Frames, pattern: PilotPattern) -> Acquisition:
    """Return the start of frames that do not turn, with the link's noise."""
    none = np.zeros((len(frames), 1))
    rotation = Rotation.of(none, none * np.arange(pattern.near.stop - pattern.near.start))
    noise_var = np.clip(frames.usual_noise, LEAST_NOISE * frames.power, frames.power)
    return Acquisition(rotation, none, none, noise_var, np.zeros(len(frames), bool))


def acquire(
    known: Frames, pattern: PilotPattern, band: Band, aliases: int = 1, link: LinkStatistics | None = None
) -> Acquisition:
    """Look at the known cells. `link` says what drift and noise to expect."""
    centre = 0.0 if link is None else link.drift
    near, usual_noise = pattern.near, _USUAL_NOISE * known.power
    repeated = np.flatnonzero(pattern.known[near].sum(axis=0) > 1)
    times = np.flatnonzero(pattern.known[near][:, repeated].any(axis=1))
    drifts, odds = np.full((len(known), 1), centre), np.zeros((len(known), 1))
    phase, scatter = np.zeros((len(known), near.stop - near.start)), np.full(len(known), np.inf)
    if len(times):
        products, total, repeats = pilot_products(
            *known.among(near.start + times, repeated).matched(usual_noise)
        )
        drifts, odds = find_drifts(products, total, repeats, times, aliases, centre)

        # Each symbol's phase against all the others, and what is left once those phases are taken out.
        line = phasors(drifts[:, :1] * times, complex)
        overlap = (products @ line[..., None])[..., 0]
        free = overlap / (np.abs(overlap) + _TINY)
        left = total - np.einsum("bt,bt->b", free.conj(), (products @ free[..., None])[..., 0]).real
        # A phase is half a complex number, and so is the least that can be left.
        freedom = repeats - (len(times) - 1) / 2
        noise_var = np.maximum(left / np.maximum(freedom, 0.5), LEAST_NOISE * known.power)
        precision = np.zeros(phase.shape)
        phase[:, times] = np.angle(overlap * line.conj())
        precision[:, times] = 2 * np.abs(overlap) / noise_var[:, None]
        # A phase that leaves for one symbol and returns comes from one wild pilot.
        before, here, after = (phase[:, times[start : len(times) - 2 + start]] for start in range(3))
        phase[:, times[1:-1]] = np.clip(here, np.minimum(before, after), np.maximum(before, after))
        phase = smooth_phase(phase, precision)[0]
        scatter = np.where(freedom >= ENOUGH_REPEATS, noise_var, np.inf)

    phase += (drifts[:, :1] - centre) * np.arange(near.stop - near.start)
    rotation = Rotation.of(np.full((len(known), 1), centre), phase)
    span, noise_var, guessed = pattern.around(pattern.reach), scatter, np.zeros(len(known), bool)
    # The empty delays say nothing of the noise if somebody's estimate is among the pilots.
    enough = np.isfinite(scatter) & (known.estimated > 0 or link is not None)
    if not enough.all():
        sums = summed_pilots(known, span, rotation.moved(near, span), usual_noise)
        measured, guessed = guess_noise(band.delay_spectrum(*sums), scatter)
        noise_var = np.where(enough, scatter, measured)
    if link is not None and known.estimated:
        noise_var = np.where(enough, noise_var, known.usual_noise)
    if link is not None:
        fading = _FADING_MARGIN * link.shares(near.stop - near.start)[0, 1:].sum() + _LEAKAGE
        noise_var = np.clip(known.usual_noise, noise_var - fading * known.power, noise_var)
    noise_var = np.maximum(np.where(noise_var > 0, noise_var, known.power), LEAST_NOISE * known.power)
    noise_var = np.where(known.given_noise > 0, known.given_noise, noise_var)
    return Acquisition(rotation, drifts, odds, noise_var, guessed & (known.given_noise == 0))
