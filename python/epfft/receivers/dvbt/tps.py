# SPDX-License-Identifier: GPL-3.0-or-later
"""Transmission parameter signalling (TPS): a bit in each symbol, and a word in each frame (clause 4.6)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...kernels.messages import Array
from .standard import FRAME, SUPERFRAME

CONSTELLATIONS = ("QPSK", "16-QAM", "64-QAM")
HIERARCHIES = ("none", "alpha 1", "alpha 2", "alpha 4")
CODE_RATES = ("1/2", "2/3", "3/4", "5/6", "7/8")
GUARD_INTERVALS = ("1/32", "1/16", "1/8", "1/4")
MODES = ("2k", "8k")
"""Each in the order of its codes."""

_SYNC, _LENGTH, _NUMBER, _CELL_ID = slice(1, 17), slice(17, 23), slice(23, 25), slice(40, 48)
_PROTECTED, _PARITY = slice(1, 54), slice(54, FRAME)
_SYNC_WORD = 0b0011010111101110
"""Of the first and third frame. The others have its inverse."""
_GENERATOR = 0b100001101110111
"""Of the shortened BCH (67, 53) code."""
_LENGTH_WITH_CELL_ID = 31
_FIELDS = (
    (slice(25, 27), CONSTELLATIONS),
    (slice(27, 30), HIERARCHIES),
    (slice(30, 33), CODE_RATES),
    (slice(33, 36), CODE_RATES),
    (slice(36, 38), GUARD_INTERVALS),
    (slice(38, 40), MODES),
)


class Parameters(NamedTuple):
    """A transmission's settings, under the names of the block's arguments. `cell_id` may be unknown."""

    constellation: str
    hierarchy: str
    code_rate_HP: str
    code_rate_LP: str
    guard_interval: str
    transmission_mode: str
    cell_id: int | None

    def disagreements(self, sent: Parameters) -> list[str]:
        """Describe each setting that matters and differs from the one `sent`."""
        unused = ("code_rate_LP",) if sent.hierarchy == HIERARCHIES[0] else ()
        return [
            f"{name} is set to {ours}, but {theirs} is sent"
            for name, ours, theirs in zip(self._fields, self, sent, strict=True)
            if ours != theirs and None not in (ours, theirs) and name not in unused
        ]


def _number(bits: Array) -> int:
    return int(bits @ (1 << np.arange(len(bits), dtype=np.int64)[::-1]))


def _bits(number: int, field: slice) -> Array:
    return number >> np.arange(field.stop - field.start)[::-1] & 1


def _parity(word: Array) -> Array:
    degree, remainder = _PARITY.stop - _PARITY.start, 0
    for bit in [*word[_PROTECTED].tolist(), *[0] * degree]:
        remainder = remainder << 1 | bit
        remainder ^= _GENERATOR * (remainder >> degree)
    return _bits(remainder, _PARITY)


def _sync_word(frame: int) -> Array:
    return _bits(_SYNC_WORD, _SYNC) ^ (frame & 1)


def frame_number(word: Array) -> int | None:
    """Return the place in the superframe of a frame's 68 bits, or None if they are no valid word."""
    number = _number(word[_NUMBER])
    valid = np.array_equal(word[_SYNC], _sync_word(number)) and np.array_equal(word[_PARITY], _parity(word))
    return number if valid else None


def find_word(bits: Array) -> int | None:
    """Return where the first valid word begins. Random bits hold one at a place once in 2³⁰ times."""
    words = sliding_window_view(bits, FRAME)
    differences = words[:, _SYNC] ^ _sync_word(0)
    starts = np.flatnonzero(np.all(differences == differences[:, :1], axis=1))
    return next((int(start) for start in starts if frame_number(words[start]) is not None), None)


class Signalling:
    """What the words so far say of the whole superframe.

    Attributes:
        expected: [272]: the factor from the last symbol's TPS cells to those of each, or 0 if unknown.
    """

    def __init__(self, word: Array) -> None:
        self._words: dict[int, Array] = {}
        self.expected = np.zeros(SUPERFRAME)
        self.take(word)

    def take(self, word: Array) -> None:
        """Learn from a valid word. Odd and even frames differ in their byte of the cell's identifier."""
        side = _number(word[_NUMBER]) & 1
        if side in self._words and np.array_equal(
            self._words[side][_NUMBER.stop : _PARITY.start], word[_NUMBER.stop : _PARITY.start]
        ):
            return
        self._words[side] = self._last = word
        for number, expected in enumerate(self.expected.reshape(-1, FRAME)):
            bits = self._words.get(number & 1, word).copy()
            bits[_SYNC], bits[_NUMBER] = _sync_word(number), _bits(number, _NUMBER)
            bits[_PARITY] = _parity(bits)
            expected[1:] = 1 - 2 * bits[1:]
            if number & 1 not in self._words:
                expected[_CELL_ID] = expected[_PARITY] = 0

    def parameters(self) -> Parameters:
        """Return the settings that are sent."""
        codes = [(_number(self._last[field]), names) for field, names in _FIELDS]
        named = [names[code] if code < len(names) else f"the reserved code {code}" for code, names in codes]
        known = len(self._words) > 1 and _number(self._last[_LENGTH]) >= _LENGTH_WITH_CELL_ID
        cell_id = (
            _number(np.concatenate([self._words[0][_CELL_ID], self._words[1][_CELL_ID]])) if known else None
        )
        return Parameters._make([*named, cell_id])
