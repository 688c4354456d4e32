# SPDX-License-Identifier: GPL-3.0-or-later
"""Finding the superframe, cutting it into segments with a steady channel, and noticing when it is lost."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core.medians import median_where
from ...estimation.phase import phasors
from ...estimation.screening import Fault, screen, unusable
from ...kernels.messages import Array
from . import tps
from .alignment import (
    Steps,
    cells_of,
    directions,
    find_clock,
    find_offset,
    find_steps,
    ramps,
    signalling_bits,
)
from .standard import FRAME, PILOT_PERIOD, SUPERFRAME, Mode, repeated
from .timing import DelayLock, DopplerMeter, gain_steps, steadiest_phase

SEARCH = 2 * FRAME - 1
"""So many symbols hold a whole frame."""
_SEGMENT_CELLS = 1 << 19
"""Of the input, in a segment: about 60 ms at 8 MHz. Python's overhead of a few milliseconds is then small."""
LOOKAHEAD = 8
"""The symbols after a segment that must confirm its place. Lost symbols mostly show within them."""
_SURE_BIT, _WRONG_BITS = 0.4, 3
"""So many TPS bits of this size that are wrong within a frame's length show a loss. Any that is not of whole
superframes changes at least five. Noise gives the 17 cells of 2k that size once in 2000 times at 0 dB."""
_SAME_PILOTS = 0.45
"""The mean phasor of a pattern of pilots against the cells four symbols before. The continual ones give up to
0.1 under any pattern, and data add the rest less than once in 10⁷ times."""
_CLOCK_ROUNDS = 2
"""The first may take half a sample for a jump, and the second then measures what is left."""
_LEVEL_LIMITS = 1e-15, 1e15
"""Of a cell's size. Beyond them, its power does not fit single precision."""


class Segment(NamedTuple):
    """S symbols that begin with the first of the four patterns of pilots.

    Args:
        start: The first, counted through the input.
        number: Its place in the superframe.
        symbols: [S, N], as they came but with unusable cells as 0.
        faults: [S]: the screening's Fault.
        offset: [S]: the whole carrier offset. `delay` and `phase` are as in `Steps`.
        level: [S]: about the size of a cell. It changes only where the gain steps.
        pilots: [S, P]: the cells of the scattered pilots with all that undone, over `level`.
        length: The symbols over which the channel is smooth.
        doppler: Its spread, in cycles a symbol.
        strongest: As from `DelayLock`.
    """

    start: int
    number: int
    symbols: Array
    faults: Array
    offset: Array
    delay: Array
    phase: Array
    level: Array
    pilots: Array
    length: int
    doppler: float
    strongest: float

    def frame(self, which: int) -> Segment:
        """Return one of its frames of `length` symbols."""
        first = which * self.length
        names = "symbols", "faults", "offset", "delay", "phase", "level", "pilots"
        cut = {name: getattr(self, name)[first : first + self.length] for name in names}
        return self._replace(start=self.start + first, number=(self.number + first) % SUPERFRAME, **cut)


def segment_length(mode: Mode) -> int:
    """Return the most symbols in a segment."""
    return _SEGMENT_CELLS // mode.fft_len


class Lock:
    """Follows a signal from the start of a frame on.

    Attributes:
        position: The next symbol of the input, and `number` its place in the superframe.
        lost: Whether the signal has ended or symbols are missing. If so, `position` is about where.
    """

    def __init__(self, mode: Mode, position: int, word: Array, offset: int, clock: float) -> None:
        self._mode, self._offset, self.signalling = mode, offset, tps.Signalling(word)
        self.position, self.number, self.lost = position, FRAME * (tps.frame_number(word) or 0), False
        self._delays, self._doppler, self._delay = DelayLock(mode, clock), DopplerMeter(), 0.0
        self._bits = np.zeros(1)
        self._last_heard, self._wrong = position, np.zeros(0, int)

    @classmethod
    def search(cls, mode: Mode, symbols: Array, position: int) -> Lock | None:
        """Look for a whole frame in symbols [S, N] from `position` on."""
        offset, clock = find_offset(mode, symbols), 0.0
        if offset is None:
            return None
        steps = find_steps(mode, symbols, offset, clock)
        for _ in range(_CLOCK_ROUNDS):
            clock += find_clock(mode, symbols, steps)
            steps = find_steps(mode, symbols, offset, clock)
        bits = (signalling_bits(mode, symbols, steps) < 0).astype(int)
        start = tps.find_word(bits)
        if start is None:
            return None
        return cls(mode, position + start, bits[start : start + FRAME], int(steps.offset[start]), clock)

    def cut(self, symbols: Array, count: int) -> Segment | None:
        """Return the first `count` of symbols [S, N], or those before a loss. Bad cells are set to 0."""
        mode, steps = self._mode, find_steps(self._mode, symbols, self._offset, self._delays.clock)
        steps = steps._replace(delay=steps.delay + self._delay)
        bits, carriers = signalling_bits(mode, symbols, steps), repeated(mode.scattered, len(symbols))
        level = _level(cells_of(mode, symbols, steps.offset, mode.continual), steps.heard)
        faults = _screen(mode, symbols[:count], steps.offset, level)
        pilots = steps.cells(mode, symbols, carriers)
        sound = min(self._signalled(bits, steps), _pilots_in_place(mode, symbols, steps, pilots))
        self.lost, count = sound < len(symbols), min(count, sound)
        if not count:
            return None

        continual = (steps.cells(mode, symbols, mode.continual) * steps.heard[:, None])[:count]
        levels = level * gain_steps(continual)
        continual /= levels[:, None]
        self._doppler.take(continual)
        length = self._doppler.length()
        phase = steadiest_phase(continual, steps, length)
        pilots = pilots[:count] * (phasors(-phase) / levels)[:, None]
        lateness = self._delays.lateness(pilots)
        pilots *= ramps(mode, lateness, carriers[:count])

        segment = Segment(
            self.position, self.number, symbols[:count], faults[:count], steps.offset[:count],
            steps.delay[:count] + lateness, phase, levels, pilots, length, self._doppler.doppler(),
            self._delays.strongest(),
        )  # fmt: skip
        following = min(count, len(symbols) - 1)
        self._delay, self._offset = steps.delay[following] + lateness[-1], int(steps.offset[following])
        self._advance(bits[1 : count + 1], count)
        return segment

    def _signalled(self, bits: Array, steps: Steps) -> int:
        """Return how many of the symbols come before the TPS goes wrong, or the signal ends."""
        times = np.arange(len(bits))
        wrong = bits * self.signalling.expected[(self.number + times) % SUPERFRAME] < -_SURE_BIT
        self._wrong = np.union1d(
            self._wrong[self._wrong > self.position - FRAME], self.position + times[wrong]
        )
        firsts, lasts = self._wrong[: 1 - _WRONG_BITS], self._wrong[_WRONG_BITS - 1 :]
        heard = np.concatenate(
            [[self._last_heard], self.position + times[steps.heard], [self.position + len(bits)]]
        )
        self._last_heard = int(heard[-2])
        ends = np.concatenate(
            [firsts[lasts - firsts < FRAME], heard[:-1][np.diff(heard) > FRAME] + 1, heard[-1:]]
        )
        return max(int(ends.min()) - self.position, 0)

    def _advance(self, bits: Array, count: int) -> None:
        """Move on, given the TPS bits from the segment's second symbol on, and read each finished word."""
        self._bits = np.append(self._bits, bits)
        while len(self._bits) >= FRAME:
            word, self._bits = (self._bits[:FRAME] < 0).astype(int), self._bits[FRAME:]
            if tps.frame_number(word) is not None:
                self.signalling.take(word)
        self.position, self.number = self.position + count, (self.number + count) % SUPERFRAME


def _level(pilots: Array, heard: Array) -> float:
    """Return the median size of the continual pilots [S, C], in the symbols that are `heard` if any are."""
    sizes = np.abs(pilots[heard] if heard.any() else pilots)[None]
    median = median_where(sizes, (sizes > 0) & (sizes < np.inf))[0]
    return float(np.clip(median, *_LEVEL_LIMITS)) if median < np.inf else 1.0


def _screen(mode: Mode, symbols: Array, offset: Array, level: float) -> Array:
    """Set the unusable cells of symbols [S, N] to 0, and return each one's Fault. Only the band counts."""
    faults = screen(symbols, level**2)
    for row in np.flatnonzero(faults):
        band = symbols[row : row + 1, mode.first + offset[row] :][:, : mode.carriers]
        faults[row] = screen(band, level**2)[0]
        band[unusable(band, level**2)] = 0
    faults[faults == Fault.CLIPPED] = Fault.NONE  # Pilots without noise look like that.
    return faults


def _pilots_in_place(mode: Mode, symbols: Array, steps: Steps, pilots: Array) -> int:
    """Return how many of the symbols come before one whose pilots have another pattern than `pilots` [S, P].

    Pilots are the same four symbols later, but for a common phase.
    """

    def recur(earlier: Array, later: Array) -> Array:
        return np.abs(directions(later * earlier.conj()).mean(axis=1)) > _SAME_PILOTS

    doubted = np.flatnonzero(~recur(pilots[:-PILOT_PERIOD], pilots[PILOT_PERIOD:]))
    moved = np.zeros(len(doubted), bool)
    for shift in range(1, PILOT_PERIOD) if len(doubted) else ():
        carriers = mode.scattered[(doubted + shift) % PILOT_PERIOD]
        moved |= recur(*(steps.cells(mode, symbols, carriers, doubted + lag) for lag in (0, PILOT_PERIOD)))
    return int(doubted[moved].min(initial=len(symbols)))
