# SPDX-License-Identifier: GPL-3.0-or-later
"""Between all carriers and the grid of the pilots, which lie on every third.

That grid knows each delay only up to a third of the symbol. The TPS cells lie between its carriers and were
not fitted: they settle that, and test the result.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft

from ...estimation.doppler import polynomials
from ...estimation.phase import phasors
from ...estimation.profile import SIDELOBES
from ...kernels.expansion import Turns, expand_response
from ...kernels.messages import Array, energy
from ..ofdm.aliases import EARLY_PART
from ..ofdm.frames import Grids
from ..ofdm.result import Paths
from .alignment import cells_of
from .framing import Segment, segment_length
from .standard import PILOT_PERIOD, PILOT_STEP, Mode
from .timing import as_frames

_GRID = 840 / 2048
"""The size of the pilots' grid, over the FFT's. They fill under 70 % of it, so whole delays serve."""
DITHER = 10 ** (-45 / 10)
"""Of the power: noise that is added to the pilots, so that a clean signal's rounding is not fitted."""
_GAPS = 4
"""Echoes within the longest guard interval leave a gap of a quarter of the delays. So many gaps can be it.
Weak paths may narrow it, so those of half that width are tried too."""
_FAST = 0.068
"""As the Doppler meter reads it. From there on, the pilots' period of four symbols blurs the delays."""


class Response(NamedTuple):
    """The channel of a segment's input as in `kernels.expansion`: F frames on all K carriers."""

    mean: Array
    basis: Array
    turns: Turns

    def on(self, carriers: Array | slice) -> Array:
        """Return it on some carriers, for all symbols of the frames: [F * T, C]."""
        mean, turns = (
            self.mean[..., carriers].astype(complex),
            self.turns._replace(position=self.turns.position[carriers]),
        )
        return expand_response(mean, None, 0, self.basis, turns, None, None)[0].reshape(-1, mean.shape[2])

    def at(self, symbols: Array) -> Array:
        """Return it on all carriers, for some symbols: [S, K]."""
        frames, times = np.divmod(symbols, len(self.basis))
        common, slope = (part[frames, times, None] for part in self.turns[:2])
        mean = np.empty((len(symbols), self.mean.shape[2]), np.complex64)
        for frame in np.unique(frames):
            mean[frames == frame] = self.basis[times[frames == frame]].astype(np.complex64) @ self.mean[frame]
        return mean * common * phasors(slope * self.turns.position)

    def during(self, frame: int, symbols: int) -> Response:
        """Return that of the first symbols of one frame."""
        common, slope = (part[frame : frame + 1, :symbols] for part in self.turns[:2])
        return Response(
            self.mean[frame : frame + 1], self.basis[:symbols], Turns(common, slope, self.turns.position)
        )


class PilotGrid:
    """The carriers of the scattered pilots, as the first of `size`.

    The continual pilots are left out. They add little, and their uneven weight gives a path sidelobes.
    """

    def __init__(self, mode: Mode) -> None:
        self._mode, self.size, most = mode, round(_GRID * mode.fft_len), segment_length(mode)
        self._width = mode.scattered.size
        self._pilots = np.zeros((most, self.size), np.complex64)
        self._pilots[:, : self._width] = mode.pilots(mode.scattered, most)[:, :-1:PILOT_STEP]
        self._grid = np.zeros_like(self._pilots)
        noise = np.random.default_rng(0).standard_normal((most, 2 * mode.scattered.shape[1]), np.float32)
        self._dither = noise.view(np.complex64) * np.float32(DITHER / 2) ** 0.5
        self._position = (2 * np.arange(mode.carriers) / PILOT_STEP - (self._width - 1)) / self._width

    def grids(self, segment: Segment) -> Grids:
        """Return a segment as frames for the estimator, over its `level`. What is missing is NaN."""
        (count, _), length = segment.pilots.shape, segment.length
        cells = segment.pilots + self._dither[:count]
        cells[segment.pilots == 0] = np.nan
        for symbol in range(PILOT_PERIOD):
            self._grid[symbol:count:PILOT_PERIOD, symbol : self._width : PILOT_PERIOD] = cells[
                symbol::PILOT_PERIOD
            ]
        pilots = self._pilots[None, :length]
        return Grids(as_frames(self._grid[:count], length), pilots, np.zeros(pilots.shape, bool))

    def delays(self, segment: Segment) -> Array | None:
        """Return where paths can be told: anywhere, or in fast fading as far as one symbol's pilots do."""
        if segment.doppler < _FAST:
            return None
        reach = self.size // PILOT_PERIOD
        return (round(segment.strongest * self.size) - reach // EARLY_PART + np.arange(reach)) % self.size

    def response(self, segment: Segment, paths: Paths, first_delay: int) -> Response:
        """Return the input's channel, if its delays begin at `first_delay`."""
        batch, order, _ = paths.gains.shape
        size, length = PILOT_STEP * self.size, segment.length
        used = np.flatnonzero(paths.gains.any(axis=(0, 1)))
        spread = np.zeros((batch, order, size), np.complex64)
        spread[..., (first_delay + (used - first_delay) % self.size) % size] = paths.gains[..., used]
        mean = np.ascontiguousarray(fft.fft(spread, overwrite_x=True)[..., : self._mode.carriers])

        # The same turns take it back to where the input's symbols lay.
        phase, delay, level = (
            as_frames(part, length) for part in (segment.phase, segment.delay, segment.level)
        )
        cycles = (delay / self._mode.fft_len + 0.5) % 1 - 0.5
        slope = -np.pi * PILOT_STEP * self._width * cycles
        phase = phase - slope * self._position[self._mode.carriers // 2]
        turns = Turns(
            (paths.common * level * np.exp(1j * phase)).astype(np.complex64),
            (paths.slope + slope).astype(np.float32),
            self._position.astype(np.float32),
        )
        return Response(mean, polynomials(length, order), turns)

    def signalling_errors(self, segment: Segment, response: Response) -> Array:
        """Return the TPS cells' squared errors, over the level. Missing ones are NaN."""
        mode, level = self._mode, segment.level[:, None]
        cells = cells_of(mode, segment.symbols, segment.offset, mode.signalling) / level
        expected = response.on(mode.signalling)[: len(cells)] * mode.reference[mode.signalling] / level
        signs = np.sign(np.sum(cells * expected.conj(), axis=1, keepdims=True).real)
        return np.where(cells == 0, np.nan, energy(cells - signs * expected))

    def likeliest_start(self, segment: Segment, paths: Paths, noise_var: float) -> int:
        """Return where the delays begin: amid a gap between the paths, in any third of the symbol."""
        response = fft.fft(paths.gains)[..., : self._width] * np.hanning(self._width)
        power = energy(fft.ifft(response, self.size)).sum(axis=(0, 1))
        strong = np.flatnonzero(power >= SIDELOBES * power.max())
        gaps = np.diff(strong, append=strong[0] + self.size)
        widest = np.argsort(-gaps, kind="stable")[:_GAPS]
        middles = (strong + gaps // 2)[widest[gaps[widest] >= min(gaps.max(), self.size // (2 * _GAPS))]]

        def cost(start: int) -> float:
            errors = self.signalling_errors(segment, self.response(segment, paths, start))
            return float(np.nansum(np.log(noise_var + errors)))

        return int(min((middles[:, None] - self.size * np.arange(PILOT_STEP)).ravel().tolist(), key=cost))
