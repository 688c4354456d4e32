# SPDX-License-Identifier: GPL-3.0-or-later
"""Equalizes blocks whatever their values: screens them, detects them, and repairs those that show damage."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ...detection.auto import unit_symbols
from ...detection.result import Equalized, Part
from ...detection.weighted import MOST_TAPS, detect_weighted
from ...estimation.screening import Fault, screen, unusable
from ...estimation.selection import choose_antennas
from ...kernels.messages import Array, pick, store
from ...model.antennas import antenna_rows, by_frame
from ...model.constellation import usable_llrs
from ...model.damage import undamaged
from ..repair.known_channel import Blocks, BlockTest, repaired_blocks
from ..repair.loop import Repair
from .detection import Observation, all_symbols, always, chunks, detect
from .link import Link
from .noise import disagree, reach_of, refit, relearn

_SOFT = 200.0
"""In harmless powers: noise under which decisions are too soft to take up a tone or an image."""


def receive(link: Link, samples: Array, prior_llr: Array | None = None) -> Equalized:
    """Equalize complex blocks [B, A, N], and note their faults in the result."""
    samples = np.ascontiguousarray(samples, np.complex64 if samples.dtype == np.complex64 else complex)
    shape = len(samples), link.n_symbols
    if prior_llr is not None:
        bits = link.constellation.bits
        given, prior_llr = prior_llr, np.zeros((len(samples), link.length, bits), samples.real.dtype)
        prior_llr[:, : link.n_symbols] = usable_llrs(given)
    faults, heard, missing = _screened(link, samples)
    refitted = erases(faults) | (heard.noise_var == 0).any(axis=1)
    if samples.shape[1] > 1:
        refitted |= disagree(link, heard)
    received, erased, trust, taps, left_out = samples, None, None, link.taps, np.isinf(heard.noise_var)
    if missing is not None:
        received = np.where(missing | left_out[..., None], np.nan, samples)
        erased = _touching(missing.any(axis=1), taps.shape[2])
    if refitted.any():
        heard, taps, trust = _refitted(link, heard, np.flatnonzero(refitted), missing, prior_llr)
    blocks = Blocks(received, taps, link.signal_power(), link.noise_var)
    suspected = refitted | (faults == Fault.CLIPPED.value)
    test = BlockTest(blocks, suspected, link.harmless, partial(_soft_means, link, heard))
    parts = detect(link, heard, prior_llr, test.is_sound if link.repair else always)
    result = Equalized(parts, shape, samples.dtype, link.constellation, prior_llr, erased, faults)
    result._left_out, result._trust = left_out, trust
    if link.repair:
        with np.errstate(all="ignore"):  # A solver may have diverged.
            test.finish(result)
    if len(damaged := np.flatnonzero(test.seen.damaged)):
        table = undamaged(len(samples))
        before = np.ones((len(samples), link.length), np.float32) if trust is None else trust
        trust = before.copy()
        for rows in (damaged[some] for some in chunks(len(damaged), link.length)):
            lines = test.seen.lines[rows]
            found, trust[rows], table[rows] = _repaired(link, rows, blocks.of_rows(rows), lines, prior_llr)
            parts += _placed(found._parts, rows)
        if len(sound := damaged[~table[damaged].any(axis=(1, 2))]):  # False alarms.
            parts += _placed(detect(link, heard.of_rows(sound), pick(prior_llr, sound)), sound)
            trust[sound] = before[sound]
        result._damage, result._trust = table, trust
    return result


def erases(faults: Array) -> Array:
    """Mark the blocks with samples that cannot be used. Clipped ones can."""
    return (faults != Fault.NONE.value) & (faults != Fault.CLIPPED.value)


def _screened(link: Link, samples: Array) -> tuple[Array, Observation, Array | None]:
    """Return each block's Fault and the antennas to hear, with 0 for any samples that are missing on them."""
    (count, antennas, n), signal = samples.shape, link.signal_power()
    power, has_taps = np.broadcast_to(signal + link.noise_var, (count, antennas)), link.taps.any(axis=2)
    faults = by_frame(screen(samples.reshape(-1, n), power.ravel()), antennas)
    if not len(rows := np.flatnonzero((erases(faults) | ~has_taps).any(axis=1))):
        return faults.max(axis=1), Observation(samples, link.taps, link.noise_var), None
    missing, chosen = np.zeros(samples.shape, bool), np.ones(faults.shape, bool)
    missing[rows] = by_frame(unusable(samples[rows].reshape(-1, n), power[rows].ravel()), antennas)
    missing |= ~has_taps[..., None]
    margin = link.constellation.least_distance**2 / link.constellation.energy * signal / link.first_noise()
    chosen[rows] = choose_antennas(missing[rows], pick(margin, rows), link.taps.shape[2])
    chosen |= has_taps & ~chosen.any(axis=1, keepdims=True)
    heard = Observation(
        np.where(missing | ~chosen[..., None], 0, samples),
        link.taps,
        np.where(chosen, link.noise_var, np.inf),
    )
    faults *= chosen
    worst = (faults + Fault.CLIPPED.value * erases(faults)).argmax(axis=1)
    return faults[np.arange(count), worst], heard, missing & chosen[..., None]


def _refitted(
    link: Link, heard: Observation, rows: Array, missing: Array | None, prior_llr: Array | None
) -> tuple[Observation, Array, Array | None]:
    """Return the blocks with what some `rows` have learned, the real taps, and any factors on the LLRs."""
    (count, antennas, _), taps = heard.samples.shape, link.taps
    missing = np.zeros(heard.samples.shape, bool) if missing is None else missing
    new = Observation(heard.samples.copy(), taps, np.broadcast_to(heard.noise_var, (count, antennas)).copy())
    if antennas == 1:
        found = refit(link, heard.of_rows(rows), missing[rows], pick(link.first_noise(), rows))
        new.samples[rows], _, new.noise_var[rows] = found
        return new, taps, None
    taps, trust = (
        np.broadcast_to(taps, (count, *taps.shape[1:])).copy(),
        np.ones((count, link.length), np.float32),
    )
    new = new._replace(taps=np.pad(taps, ((0, 0), (0, 0), (0, reach_of(link)))))
    for some in (rows[part] for part in chunks(len(rows), antennas * link.length)):
        found, signal, trust[some] = relearn(link, heard.of_rows(some), missing[some], pick(prior_llr, some))
        store(new, some, found)
        taps[some] *= signal[..., None]
    return new, taps, trust


def _soft_means(link: Link, heard: Observation, rows: Array) -> Array:
    """Return the means of all N symbols of some blocks, under far more noise than is stated."""
    some = heard.of_rows(rows)
    signal = link.constellation.energy * np.sum(np.abs(some.taps) ** 2, axis=2)
    stated = pick(link.noise_var, rows) if signal.shape[1] == 1 else some.noise_var
    some = some._replace(noise_var=stated + _SOFT * link.harmless * signal)
    return all_symbols(link, some, detect(replace(link, solver="uniform"), some, None)).mean


def _repaired(
    link: Link, rows: Array, blocks: Blocks, lines: Array, prior_llr: Array | None
) -> tuple[Equalized, Array, Array]:
    """Return the symbols of some damaged blocks, the factors on their LLRs, and the table of their damage."""
    weighs, absent = link.taps.shape[2] <= MOST_TAPS, np.arange(link.length)[None] >= link.n_symbols
    antennas, received = blocks.received.shape[1], blocks.received.reshape(-1, link.length)
    is_real = not np.nan_to_num(received).imag.any()
    repair = Repair(received, is_real, 1, link.harmless, weighs, antennas=antennas)
    points, unwrapped = unit_symbols(link.constellation, link.solver), np.ones((len(rows), link.length))

    def detected(some: Array, noise_var: Array, final: bool) -> Equalized:
        each, parts = antenna_rows(some, antennas), []
        heard = Observation(by_frame(repair.samples(each), antennas), pick(blocks.taps, some), noise_var)
        struck = by_frame(repair.impulsive[each], antennas).any(axis=1) & weighs
        if len(own := np.flatnonzero(struck)):
            (samples, taps, var), prior = heard.of_rows(own), pick(prior_llr, rows[some[own]])
            weights = by_frame(repair.weights(each), antennas)[own] / var[..., None]
            parts += _placed([detect_weighted(samples, weights, taps, points, absent, prior, final)], own)
        if len(own := np.flatnonzero(~struck)):
            part, prior = heard.of_rows(own), pick(prior_llr, rows[some[own]])
            if final and antennas > 1:  # An interferer may remain.
                part, _, unwrapped[some[own]] = relearn(link, part, np.zeros(part.samples.shape, bool), prior)
            parts += _placed(detect(link, part, prior, lambda _: final or blocks.is_short), own)
        return all_symbols(link, heard, parts)

    repair.blind(lines)
    first = np.broadcast_to(pick(link.first_noise(), rows), (len(rows), antennas))
    found, trust, table = repaired_blocks(repair, blocks, first, slice(link.n_symbols), detected)
    return found, trust * unwrapped, table


def _placed(parts: list[Part], rows: Array) -> list[Part]:
    """Return the parts of some blocks as those of the whole batch."""
    return [part._replace(rows=rows[part.rows]) for part in parts]


def _touching(missing: Array, span: int) -> Array:
    """Mark the symbols whose response, `span` samples long, covers a missing sample."""
    count = np.cumsum(
        np.concatenate([np.zeros_like(missing[:, :1]), missing, missing[:, :span]], axis=1), axis=1
    )
    n = missing.shape[1]
    return count[:, span : span + n] > count[:, :n]
