# SPDX-License-Identifier: GPL-3.0-or-later
"""The course through a frame: from the pilots around its anchor, over spans that grow and then slide.

That way neither phase nor channel is ever extrapolated far.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...estimation.doppler import stretched
from ...kernels.messages import Array
from .acquisition import PilotPattern
from .band import Band
from .frames import Frames
from .rotation import Rotation
from .rounds import Estimate, Settling, Span, seeded
from .taps import TapModel

SPAN = 64
"""The most symbols that are estimated together."""
_KEPT = SPAN * 3 // 4
"""The symbols for which a span stands. The rest lie at its trailing end, where polynomials fit worst."""
_SLIDE, _UNAIDED_SLIDE = SPAN // 2, SPAN // 4
_UNAIDED_GROWTH, _LEAST_GROWTH = 1 / 3, 2
"""Where no pilots hold the new symbols, they are at most a third of those that foretell them, or two."""
_LAST_GROWTH = 3
"""Otherwise the reach doubles, or grows up to so many times if that saves a step to the end of the frame."""
_MOST_RISE, _HOPELESS = 4.0, 0.1
"""Data that raise the noise so many times, and to this share of the power, are not what was declared. More
rounds would only fit more paths to them."""


class Course(NamedTuple):
    """How much work a frame gets.

    Args:
        reach: Of the first span, from the anchor.
        pilots: The rounds on its pilots alone.
        growth: Those on each span that will still grow.
        final: Those on each span whose results are kept. With none, the data take no part.
        slack: The share of the noise that a first estimate may be off by, and stand without any round.
    """

    reach: int
    pilots: Settling
    growth: Settling
    final: Settling
    damping: float
    slack: float = 0.0


class Window(NamedTuple):
    """The estimate over a span, and the symbols of the frame for which it stands."""

    span: Span
    estimate: Estimate
    kept: slice


class Track(NamedTuple):
    """The windows of B frames, of which later ones prevail.

    Args:
        heard: [B]: whether the pilots show any channel.
        first: The estimate from the pilots alone, over the first span.
    """

    windows: list[Window]
    heard: Array
    first: Window
    pattern: PilotPattern


def _spans(pattern: PilotPattern, reach: int) -> Iterator[tuple[slice, slice | None]]:
    """Yield the spans to work on in turn, each with the part of it whose results are kept."""
    length, slide = len(pattern.known), _UNAIDED_SLIDE if pattern.unaided else _SLIDE
    while (span := pattern.around(reach)).stop - span.start < min(SPAN, length):
        yield span, None
        if pattern.unaided:
            reach += max(int(_UNAIDED_GROWTH * reach), _LEAST_GROWTH)
        else:
            reach = 2 * reach if _LAST_GROWTH * reach < length else length
    first = int(np.clip(pattern.anchor - SPAN // 2, 0, max(length - SPAN, 0)))
    stop = min(first + SPAN, length)
    yield slice(first, stop), slice(first, stop)
    while stop < length:
        stop = min(stop + slide, length)
        yield slice(stop - SPAN, stop), slice(stop - _KEPT, stop)
    while first > 0:
        first = max(first - slide, 0)
        yield slice(first, first + SPAN), slice(first, first + _KEPT)


def _moved(known: Frames, old: Span, estimate: Estimate, new: Span) -> tuple[Estimate, Array]:
    """Carry an estimate over to another span. Also mark its symbols that the old one covered, [1, T]."""
    places = np.arange(new.symbols.start, new.symbols.stop) - old.symbols.start
    covered = (places >= 0) & (places < estimate.error.shape[1])
    sites, profile = seeded(known, estimate.noise_var), estimate.profile
    for part, before in zip(sites[:2], estimate.sites[:2], strict=True):
        part[:, covered] = before[:, places[covered]]
    if profile is not None:
        profile = profile._replace(shares=stretched(profile.shares, len(places) / estimate.error.shape[1]))
    rotation = estimate.rotation.moved(old.symbols, new.symbols)
    return new.solve(known, sites, rotation, estimate.noise_var, estimate.vacancy, profile), covered[None]


def track(
    frames: Frames,
    pattern: PilotPattern,
    band: Band,
    model: TapModel,
    rotation: Rotation,
    noise_var: Array,
    course: Course,
    assume_signal: bool = False,
) -> Track:
    """Estimate frames, from a `rotation` over the pattern's near symbols and a first noise variance."""
    known, windows = frames.known_cells, list[Window]()
    spans = list(_spans(pattern, course.reach))
    span = Span(spans[0][0], pattern.anchor, band, model, course.damping)
    pilots, rotation = known.during(span.symbols), rotation.moved(pattern.near, span.symbols)
    estimate = span.begin(pilots, rotation, noise_var)
    explained = estimate.moved.sum(axis=1)
    if course.pilots.rounds:
        no_data, no_limit = np.zeros((1, pilots.length)), np.full(len(frames), np.inf)
        estimate = span.settle(pilots, estimate, no_data, course.pilots, no_limit)
        explained = np.sum(estimate.sites.precision * np.abs(estimate.channel.mean) ** 2, axis=(1, 2))
    # A fit to noise explains one variance for each number, and the best of all delays some more.
    heard = (explained > estimate.freedom + np.log(band.grid.size)) | assume_signal
    first, listening = Window(span, estimate, span.symbols), (heard & (course.final.rounds > 0))[:, None]
    most_noise = np.maximum(_MOST_RISE * estimate.noise_var, _HOPELESS * frames.power)

    for symbols, kept in spans:
        part = frames.during(symbols)
        if symbols != span.symbols:
            if windows and symbols.start < span.symbols.start:
                span, estimate, _ = min(windows, key=lambda window: window.kept.start)
            old, span = span, replace(span, symbols=symbols)
            estimate, covered = _moved(known.during(symbols), old, estimate, span)
            # The new symbols' pilots settle their phase before their data are asked.
            estimate = span.step(part, estimate, listening & covered)
        trust = np.broadcast_to(listening, (len(frames), part.length))
        settling = course.growth if kept is None else course.final
        estimate = span.settle(part, estimate, trust, settling, most_noise, course.slack)
        if kept is not None:
            windows.append(Window(span, estimate, kept))
    return Track(windows, heard, first, pattern)
