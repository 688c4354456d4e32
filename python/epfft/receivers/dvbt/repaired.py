# SPDX-License-Identifier: GPL-3.0-or-later
"""The repair of a segment's damaged symbols, under the channel that its pilots have shown."""

from __future__ import annotations

import numpy as np

from ...kernels.cells import DATA, PILOT
from ...kernels.messages import Array, Moments, energy
from ...model.constellation import Constellation
from ...model.damage import pooled, undamaged
from ..ofdm_repair.cells import Contents, to_samples, unshifted, without_wild
from ..ofdm_repair.diagnosis import diagnose
from ..ofdm_repair.loop import GridRepair
from .channel import HARMLESS, Channel
from .framing import Segment
from .standard import PILOT_PERIOD, Mode

_STRUCK = 2.0
"""Where the typical symbol is sound, those whose TPS cells have so many times its error are repaired."""
_PIECE = 1 << 16
"""So many samples share what is learned of the damage. They fit the cache."""
_ROUNDS = 3
"""Of EP between two estimates. Symbols of thousands of samples need few."""
_CHANNEL_ERROR = 0.1
"""Of the noise: about what the pilots leave."""


class SegmentMender:
    """Tests segments, and begins the repair of those that need it."""

    def __init__(self, mode: Mode, constellation: Constellation) -> None:
        self.mode, self._band = mode, slice(mode.first, mode.first + mode.carriers)
        known = mode.all_pilots(PILOT_PERIOD)
        role = np.where(known != 0, PILOT, DATA)
        role[:, mode.signalling] = DATA + 1
        known, role = (
            unshifted(x, self._band, mode.fft_len, t) for x, t in ((known, np.complex64), (role, np.float32))
        )
        self._contents = Contents(known, role, [constellation.points, np.array([-1, 1])])
        self._bins = np.fft.ifftshift(np.arange(mode.fft_len))

    def begin(self, segment: Segment, channel: Channel) -> Mending | None:
        """Return the repair of all symbols if the typical one is damaged, or else of some if the worst is."""
        errors = channel.symbol_errors
        order = np.argsort(errors)
        tested = order[[len(order) // 2, -1]]
        if errors[tested[1]] < HARMLESS:
            return None
        noise_var, gain = np.maximum(errors[tested], HARMLESS), self.gain(segment, channel, tested)
        cells, contents = self.cells(segment, tested)[:, None], self.contents(tested[:, None])
        typical, worst = diagnose(cells, contents, gain[:, None], noise_var, np.ones(2))
        rows = np.flatnonzero(errors > _STRUCK * errors[tested[0]])
        if typical.any():
            return Mending(self, segment, channel, np.arange(len(errors)), typical)
        return Mending(self, segment, channel, rows, worst) if worst.any() and len(rows) else None

    def contents(self, rows: Array) -> Contents:
        """Return what some symbols of a segment hold."""
        return self._contents.of(rows % PILOT_PERIOD)

    def places(self, segment: Segment, rows: Array) -> Array:
        """Return where the bins of some symbols lie among the segment's, without the carrier offset."""
        return (self._bins + segment.offset[rows, None]) % len(self._bins) + rows[:, None] * len(self._bins)

    def cells(self, segment: Segment, rows: Array) -> Array:
        """Return those bins, over the level. The screening has not seen those outside the band."""
        cells = segment.symbols.take(self.places(segment, rows)) * (1 / segment.level[rows, None]).astype(
            np.float32
        )
        return without_wild(cells[:, None], np.ones(len(rows)))[:, 0]

    def gain(self, segment: Segment, channel: Channel, rows: Array) -> Array:
        """Return their channel."""
        gain = channel.response.at(rows) * (1 / segment.level[rows, None]).astype(np.float32)
        return unshifted(gain, self._band, self.mode.fft_len)


class Mending:
    """The repair of the symbols `rows` of a segment, which are overwritten.

    Attributes:
        whole: Whether they are all, so that the channel has to be estimated again.
    """

    def __init__(
        self, mender: SegmentMender, segment: Segment, channel: Channel, rows: Array, signs: Array
    ) -> None:
        self._mender, self._first, self.whole = mender, segment, len(rows) == len(segment.symbols)
        self._pieces = np.array_split(rows, -(-len(rows) * mender.mode.fft_len // _PIECE))
        self._places, self._repairs = [mender.places(segment, piece) for piece in self._pieces], []
        for piece in self._pieces:
            samples, contents = to_samples(mender.cells(segment, piece))[None], mender.contents(piece[None])
            power = np.mean(energy(samples), axis=(1, 2)) * mender.mode.fft_len / mender.mode.carriers
            self._repairs.append(
                GridRepair(samples, None, contents, power, channel.noise_var[:1], signs[None])
            )

    def run(self, segment: Segment, channel: Channel) -> None:
        """Go on under the channel of the segment as it now is. It must have the first one's symbols."""
        first = self._first
        for piece, places, repair in zip(self._pieces, self._places, self._repairs, strict=True):
            gain, missing = self._mender.gain(first, channel, piece)[None], first.symbols.take(places) == 0
            if segment is first:
                gain /= repair.clipping_gain()
            var = _CHANNEL_ERROR * channel.noise_var[piece // segment.length, None][None]
            cells = repair.run(
                np.zeros(1, int), Moments(gain, var.astype(np.float32)), _ROUNDS, missing
            ).mean[0]
            first.symbols.put(places, cells * (~missing * first.level[piece, None].astype(np.float32)))

    def damage(self) -> Array:
        """Return the table of what was found in the segment."""
        sizes = list(map(len, self._pieces))
        tables = np.concatenate([*(repair.damage() for repair in self._repairs), undamaged(1)])
        return pooled(tables, [*sizes, len(self._first.symbols) - sum(sizes)])
