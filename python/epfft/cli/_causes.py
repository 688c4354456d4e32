# SPDX-License-Identifier: GPL-3.0-or-later
"""Why known symbols were not received: another rate, another frequency, swapped I and Q, or a wrong --start.

A search over all carrier offsets proposes a cause. It is named only if the receiver, mended, then works.
"""

from __future__ import annotations

import argparse
import contextlib
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.signal import hilbert

from ..estimation.phase import phasors
from ..kernels.messages import Array
from ..receivers.single_carrier.settings import MAX_OFFSET
from ..sync.frame_search import CELL, FrameSearch, Sighting
from ..sync.front_end import FrontEnd, Resampler
from ._clues import band_center, clock_lines
from ._excerpts import SYMBOLS
from ._known import Known
from ._receiving import SPAN, Rates, job_of, swapped

_PATTERN = 128
"""The known symbols that are searched for. The work grows with them, and frames' own search takes no more."""
_WIDEST = 0.5
"""In cycles a symbol: the offsets that are searched, which are all that one sample a symbol tells apart."""
_USUAL_SPS = 1, 2, 4
"""Tried in any case: the first two show no line, and neither do pulses of a small roll-off."""
_SAME_RATE, _ROUND_RATE = 1e-5, 2e-3
"""Rates so close are one; and one that was measured is first tried as a round number so close to it."""
_MARGIN = 1.25
"""The --max-offset that is advised, over the offset that was seen."""
_RETESTED = 16
"""The strongest sightings of a search, of which at the right rate a few may be false."""
_RIVAL = 0.5
"""At one rate, sightings with this share of the best one's strength are tried too."""
_TRIALS = 12
"""The most runs of the receiver on an excerpt."""


class _Guess(NamedTuple):
    """The signal as it may be: `center` in cycles a sample, and `offset` from there in cycles a symbol."""

    sps: float
    center: float
    swap: bool
    offset: float


def find_cause(
    args: argparse.Namespace, known: Known, rates: Rates, pattern: Array, excerpts: list[Array]
) -> str | None:
    """Return a sentence with the cause and the options that mend it, or None if none fits."""
    for excerpt in excerpts:
        for guess in itertools.islice(_sighted(excerpt, pattern[:_PATTERN], rates), _TRIALS):
            trial, trial_rates, findings = _mended(args, rates, guess)
            if findings and _receives(trial, known, trial_rates, excerpt):
                causes, remedies = zip(*findings, strict=True)
                return f"It is received if {' and '.join(causes)}: {' and '.join(remedies)}"
    return None


def _sighted(excerpt: Array, pattern: Array, rates: Rates) -> Iterator[_Guess]:
    """Yield the ways in which the pattern shows, those nearest to what was stated first."""
    if not excerpt.any():
        return
    excerpt = excerpt / np.abs(excerpt).max()
    analytic = hilbert(excerpt.real) if rates.is_real else excerpt
    middle = band_center(excerpt, rates.is_real)
    for sps in _rates_to_try(clock_lines(analytic), rates):
        found = []
        for swap in (False, True):
            # To swap I and Q mirrors the spectrum. A real signal has its mirror image in it already.
            centers = [-rates.center if swap and rates.is_real else rates.center]
            if middle is not None and abs(middle * (-1) ** swap - centers[0]) * sps > _WIDEST / 2:
                centers.append(middle * (-1) ** swap)
            samples = swapped(excerpt) if swap and not rates.is_real else excerpt
            for center in centers:
                if seen := _search(samples, pattern, sps, center, rates.is_real):
                    found.append((seen[0], _Guess(sps, center, swap, seen[1])))
        found.sort(key=lambda pair: -pair[0])
        yield from (guess for strength, guess in found if strength >= _RIVAL * found[0][0])


def _rates_to_try(lines: list[float], rates: Rates) -> list[float]:
    """Return samples a symbol. Below 2, the line of the clock lies folded at one less its frequency."""
    measured = [1 / line for line in lines] + [1 / (1 - line) for line in lines[:1]]
    tried: list[float] = []
    for sps in [rates.sps, *(way for each in measured for way in _roundings(each, rates)), *_USUAL_SPS]:
        if all(abs(sps / other - 1) > _SAME_RATE for other in tried):
            tried.append(sps)
    return tried


def _roundings(sps: float, rates: Rates) -> list[float]:
    """Return the roundest symbol rate or `sps` that a measured one may be, and then itself."""
    rate, ways = rates.sample_rate, []
    for digits in (1, 2, 3):
        ways += [rate / float(f"{rate / sps:.{digits}g}")] if rate else []
        ways.append(float(f"{sps:.{digits}g}"))
    return [*[way for way in ways if abs(way / sps - 1) < _ROUND_RATE][:1], sps]


def _search(
    samples: Array, pattern: Array, sps: float, center: float, real: bool
) -> tuple[float, float] | None:
    """Return the strength and the offset of the best sighting, in cycles a symbol."""
    try:
        front = FrontEnd(sps, None, center, real)
    except ValueError:  # No signal can be at this rate and place.
        return None
    baseband = Resampler(front).push(samples[: math.ceil(SYMBOLS * sps)], last=True)
    branches, span, confirmed = front.branches, front.branches * len(pattern), []
    wide, narrow = (FrameSearch(pattern, branches, SPAN, most, False, len(pattern)) for most in (_WIDEST, 0))
    # The search's test of several paths holds only near the pattern's own frequency, so it is repeated there.
    for each in sorted(_scan(wide, baseband, branches), key=lambda each: -each.strength)[:_RETESTED]:
        start, stop = max(each.position, 0), max(each.position + span, 0)
        if 2 * np.count_nonzero(baseband[start:stop]) > span:  # A few samples beside zeros fit any pattern.
            near = baseband[max(start - span, 0) : stop + span]
            still = near * phasors(-each.frequency / branches * np.arange(len(near)))
            confirmed += [
                (seen.strength, each.frequency / (2 * np.pi)) for seen in _scan(narrow, still, branches)
            ]
    return max(confirmed, default=None)


def _scan(search: FrameSearch, baseband: Array, branches: int) -> list[Sighting]:
    padding = search.before, search.after + -len(baseband) % (CELL * branches)
    return search.scan(np.pad(baseband.astype(np.complex64), padding), 0)


def _mended(
    args: argparse.Namespace, rates: Rates, guess: _Guess
) -> tuple[argparse.Namespace, Rates, list[tuple[str, str]]]:
    """Return the options and rates for a guess, and each cause that it holds with its remedy."""
    trial, rate, findings = argparse.Namespace(**vars(args)), rates.sample_rate, []
    trial.start = trial.period = None
    trial.swap_iq = guess.swap and not rates.is_real
    if guess.sps != rates.sps:
        option = (
            f"--symbol-rate {rate / guess.sps:.7g}" if rate and args.sps == 1 else f"--sps {guess.sps:.7g}"
        )
        findings.append((f"it has {guess.sps:.7g} samples a symbol, not {rates.sps:.7g}", f"give {option}"))
    if trial.swap_iq:
        findings.append(("I and Q are swapped", "leave out --swap-iq" if args.swap_iq else "give --swap-iq"))

    frequency = (guess.center + guess.offset / guess.sps + 0.5) % 1 - 0.5
    center, offset = rates.center, (frequency - rates.center) * guess.sps
    beyond = f"its carrier is {offset:+.2g} cycles a symbol off, beyond --max-offset"
    if abs(offset) > max(args.max_offset, MAX_OFFSET / _MARGIN):
        center = frequency
        option = f"--center={center * rate:.6g}" if rate else f"--sample-rate 1 --center={center:.6g}"
        mirrored = rates.is_real and center * rates.center < 0
        findings.append(("it is in the other sideband" if mirrored else beyond, f"give {option}"))
    elif abs(offset) > args.max_offset:
        trial.max_offset = float(f"{_MARGIN * abs(offset):.2g}")
        findings.append((beyond, f"give --max-offset {trial.max_offset:g}"))
    if not findings and args.start is not None:
        findings.append(
            ("its training is searched for", "leave out --start" + " and --period" * bool(args.period))
        )
    return trial, rates._replace(sps=guess.sps, center=center), findings


def _receives(args: argparse.Namespace, known: Known, rates: Rates, excerpt: Array) -> bool:
    with contextlib.suppress(ValueError):  # The other options may not suit this rate.
        job, samples = job_of(args, known, rates), excerpt[: math.ceil(SYMBOLS * rates.sps)]
        parts = job.parts(iter([swapped(samples) if args.swap_iq else samples]))
        return any(total > job.preamble for total in itertools.accumulate(part.usable for part in parts))
    return False
