# SPDX-License-Identifier: GPL-3.0-or-later
"""The windows that a frame is received in, with what lies around them."""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import numpy as np

from ...detection.moving import GAUSSIAN
from ...kernels.messages import Array
from .settings import CONTEXT, FrameSettings

KNOWN = -1
"""The kind of a pilot, of silence, and of a symbol that an earlier window has found."""
_HISTORY = 192
"""Symbols of the window before that serve as pilots. They leave the taps an error of a twentieth of the
noise."""
_AMPLE = 32
"""A frame that begins or ends with so many pilots gains nothing from the neighbour on that side."""


class Layout(NamedTuple):
    """A window of symbols, from the frame's symbol `first` on. Slices count in the window.

    Args:
        kinds: KNOWN, GAUSSIAN for whatever lies outside the frames, or the number of a constellation.
        means, scales: A symbol is its mean if it is known, and else its scale times one of unit energy.
        own: The symbols that this window decides.
        anchor: Where the channel is learned first: the pattern, or symbols that are `recalled`.
    """

    first: int
    kinds: Array
    means: Array
    scales: Array
    own: slice
    anchor: slice
    recalled: bool
    reach: int

    def periods(self, part: slice) -> slice:
        """Return the periods in which some of the symbols arrive on the strongest path."""
        return slice(
            max(part.start - self.reach, 0), min(part.stop, len(self.kinds) - self.reach) - self.reach
        )

    @property
    def unheld(self) -> Array:
        """Mark the data, and the silence within a frame: nothing known holds the phase there."""
        data, marked = self.kinds > 0, (self.kinds != KNOWN) | (self.means == 0)
        marked[self.anchor] &= not self.recalled
        return (
            marked
            & np.logical_or.accumulate(data | ~marked)
            & np.logical_or.accumulate((data | ~marked)[::-1])[::-1]
        )

    def in_frame(self, part: slice) -> slice:
        """Return the same symbols, counted in the frame."""
        return slice(self.first + part.start, self.first + part.stop)


@functools.lru_cache(maxsize=32)
def layouts(
    settings: FrameSettings, before: bool, after: bool, step: int, context: bool = True
) -> list[Layout]:
    """Cut a frame with these neighbours into windows of at most `step` own symbols, from the pattern outward.

    Without `context`, they leave out the neighbours' pilots.
    """
    n, margin, pattern = len(settings.frame), 2 * settings.reach, settings.pattern
    sent = np.flatnonzero((settings.pilots != 0) | settings.frame.data_mask)
    edges = np.linspace(sent[0], sent[-1] + 1, (sent[-1] - sent[0]) // step + 2).astype(int).tolist()
    tiles = list(itertools.pairwise(edges))
    middle = int(np.searchsorted(edges, (pattern.start + pattern.stop) // 2, "right")) - 1
    is_pilot = settings.pilots != 0
    lowest = -max(_useful(is_pilot[::-1], is_pilot) * before * context, margin)
    highest = n + max(_useful(is_pilot, is_pilot[::-1]) * after * context, margin)
    found, beyond, history = [], min(CONTEXT, step // 2), min(_HISTORY, step)
    for tile in [*range(middle, len(tiles)), *reversed(range(middle))]:
        start, stop = tiles[tile]
        anchor = pattern.start, pattern.stop
        low, high = min(start - beyond, pattern.start - margin), max(stop + beyond, pattern.stop + margin)
        if tile > middle:
            low, high = (anchor := (max(start - history, tiles[middle][0]), start))[0], stop + beyond
        elif tile < middle:
            low, high = start - beyond, (anchor := (stop, min(stop + history, edges[-1])))[1]
        low, high = (
            max(min(low, start - margin) - margin, lowest),
            min(max(high, stop + margin) + margin, highest),
        )
        kinds, means, scales = _symbols(settings, np.arange(low, high), before, after)
        own, known = slice(start - low, stop - low), slice(anchor[0] - low, anchor[1] - low)
        layout = Layout(low, kinds, means, scales, own, known, tile != middle, settings.reach)
        if layout.recalled:
            layout.kinds[layout.anchor] = KNOWN
        found.append(layout)
    return found


def read_around(settings: FrameSettings) -> int:
    """Return the most symbols beyond a frame that its windows read, also on another strongest path."""
    return max(CONTEXT, 2 * settings.reach) + settings.reach


def _useful(neighbour: Array, own: Array) -> int:
    """Return how far into a neighbour its near pilots reach. Both masks begin where the frames meet."""
    return 0 if own[:_AMPLE].all() else int(np.flatnonzero(neighbour[:CONTEXT]).max(initial=-1)) + 1


def _symbols(settings: FrameSettings, places: Array, before: bool, after: bool) -> tuple[Array, Array, Array]:
    n = len(settings.frame)
    inside, mask = (places >= -n * before) & (places < n + n * after), settings.frame.data_mask[places % n]
    kinds = np.where(inside, np.where(mask, mask.astype(int), KNOWN), GAUSSIAN)
    scales, centres = settings.scales[places % n], [one.points.mean() for one in settings.constellations]
    means = inside * (settings.pilots[places % n] + scales * np.append(0, centres)[mask])
    return kinds, means.astype(np.complex64), np.where(inside, scales, 1).astype(np.complex64)
