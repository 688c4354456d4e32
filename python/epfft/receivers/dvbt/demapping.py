# SPDX-License-Identifier: GPL-3.0-or-later
"""A segment's data cells, equalized and as LLRs."""

from __future__ import annotations

import numpy as np

from ...kernels.expansion import equalize_expanded
from ...kernels.messages import Array, Message, energy
from ...model.constellation import Constellation, Constellations
from ..ofdm.frames import Grids, observe
from ..ofdm.interference import find_interference, is_suspect
from .alignment import cells_of
from .channel import Channel
from .framing import Segment, segment_length
from .standard import Mode, axis_levels, repeated

_LEAST_POWER = 1e-8
"""Of the channel in a cell, over the usual. It keeps a null from dividing by 0."""


class Demapper:
    """Gives the data of each symbol in the order of their carriers."""

    def __init__(self, mode: Mode, constellation: Constellation, llrs: bool) -> None:
        self._mode, self._constellation, self._llrs = mode, constellation, llrs
        most = segment_length(mode)
        self._pilots = mode.all_pilots(most)
        self._axis = Constellation(axis_levels(constellation.points))
        self._places = repeated(mode.data, most) + mode.carriers * np.arange(most)[:, None]

    def __call__(self, segment: Segment, channel: Channel) -> list[Array]:
        """Return the cells over their channel, [S, payload], and then any LLRs, [S, payload * bits]."""
        mode, least = self._mode, _LEAST_POWER * float(segment.level.min()) ** 2
        first = mode.first + segment.offset
        symbols = equalize_expanded(segment.symbols, first, mode.data, *channel.response, least)
        if not self._llrs:
            return [symbols]
        llr = np.empty((*symbols.shape, self._constellation.bits), np.float32)
        for number, noise_var in enumerate(channel.noise_var):
            frame = segment.frame(number)
            response = channel.response.during(number, len(frame.symbols)).on(slice(None))
            by_axis, out = self._axis_llrs(frame, response, noise_var), llr[number * segment.length :]
            for bit in range(llr.shape[2]):
                out[: len(by_axis), :, bit] = by_axis[:, bit % 2 :: 2, bit // 2]
        return [symbols, llr.reshape(len(llr), -1)]

    def _axis_llrs(self, frame: Segment, response: Array, noise_var: float) -> Array:
        """Return the LLRs of a frame's real and imaginary parts in turn, [T, 2 * payload, bits / 2].

        Unusable cells have 0, and those under a tone or an impulse less.
        """
        mode, count, scale = self._mode, len(frame.symbols), 1 / frame.level[:, None]
        cells = cells_of(mode, frame.symbols, frame.offset, np.arange(mode.carriers)) * scale
        response, places = response * scale, self._places[:count]
        received, gains = cells.take(places), response.take(places)
        shift, precision = (received * gains.conj()).view(np.float32), energy(gains).repeat(2, axis=1)
        decided = self._axis.points.astype(np.float32)[self._axis.decide(Message(shift, precision))]
        noise = self._noise(cells, response, noise_var, decided.view(np.complex64))
        weight = (np.float32(2) * (received != 0) / noise.take(places)).repeat(2, axis=1)
        return self._axis.llrs(Message(shift * weight, precision * weight))

    def _noise(self, cells: Array, response: Array, noise_var: float, decided: Array) -> Array:
        """Return the noise variance of each of a frame's cells [T, K]."""
        pilots = self._pilots[: len(cells)]
        sent = pilots.astype(np.complex64)
        sent.put(self._places[: len(cells)], decided)
        grids = Grids(cells[None], (pilots * (cells != 0))[None], ((sent != pilots) & (cells != 0))[None])
        frames = observe(grids, Constellations.of(self._constellation), np.zeros(1), slice(None), np.float32)
        unit = np.float32(frames.scale[0] ** 2)
        error = energy(cells - response * sent)[None] * (frames.role > 0) / unit
        usual, noise = noise_var / frames.scale**2, np.full(cells.shape, noise_var, np.float32)
        if is_suspect(frames, error, usual)[0]:
            noise += unit * find_interference(frames, error, usual, energy(response)[None] / unit)[0]
        return noise
