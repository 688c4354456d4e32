# SPDX-License-Identifier: GPL-3.0-or-later
"""From raw samples at any rate to baseband at two samples a symbol: mixer, filter and resampler in one.

SciPy's resamplers take only ratios of whole numbers, and GNU Radio's only run in a flowgraph.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from ..kernels.messages import Array
from ..kernels.resampling import polyphase_filter
from ..model.checks import between

MAX_SPS = 10_000
_INSTANTS = 2048
"""In a symbol. Rounding the time to one of so many leaves an error of -68 dB."""
_REACH, _LEAST_REACH, _MOST_REACH = 1.6, 6, 32
"""A pulse is cut off so many symbols, over its roll-off, from its peak, where its echoes are below -45 dB."""
_TRANSITION = 0.25
"""The roll-off of the low-pass filter that stands in for an unknown pulse."""
_VECTOR = 16
"""Filters are a multiple of this long, which the widest SIMD unit takes at once."""


def root_raised_cosine(time: Array, rolloff: float) -> Array:
    """Return the pulse of unit energy at these times, in symbols from its peak."""
    edge, quarter = np.pi * time, rolloff * time
    return (1 - rolloff) * np.sinc((1 - rolloff) * time) + rolloff * (
        np.cos(edge - np.pi / 4) * np.sinc(quarter - 0.25)
        + np.cos(edge + np.pi / 4) * np.sinc(quarter + 0.25)
    )


def raised_cosine(time: Array, rolloff: float) -> Array:
    """Return what the matched filter makes of that pulse."""
    return np.sinc(time) * np.pi / 4 * (np.sinc(rolloff * time + 0.5) + np.sinc(rolloff * time - 0.5))


def pulse_reach(rolloff: float) -> int:
    """Return the symbols on each side of a pulse's peak that matter."""
    return max(math.ceil(_REACH / max(rolloff, _REACH / _MOST_REACH)), _LEAST_REACH)


class FrontEnd:
    """How raw samples become baseband. A ValueError names the first bad argument.

    Args:
        sps: Raw samples a symbol.
        rolloff: Of the matched filter. With None the filter only keeps aliases out, and leaves noise white.
        center: The signal's frequency, in cycles a raw sample.
        real: Whether the samples are real, so that the filter must also keep the signal's image out.
        interpolates: Whether `at` is needed also where the samples could pass unfiltered.

    Attributes:
        branches: Baseband samples a symbol: 1 where the raw ones have no more, else 2.
        step: Raw samples to one of baseband.
        filters: False if the samples are only mixed.
        reach: The raw samples on each side of an instant that count there.
    """

    def __init__(
        self, sps: Any, rolloff: Any = None, center: Any = 0.0, real: bool = False, interpolates: bool = False
    ) -> None:
        self.sps, self.center = between("sps", sps, 1, MAX_SPS), between("center", center, -0.5, 0.5)
        self.rolloff = None if rolloff is None else between("rolloff", rolloff, 0, 1)
        if self.sps == 1 and self.rolloff is not None:
            raise ValueError(
                "a matched filter needs more than one sample a symbol: give rolloff=None at sps=1"
            )
        self.branches = 1 if self.sps == 1 else 2
        self.step, self.real = self.sps / self.branches, real
        # The band on each side of the centre that holds neither aliases nor the image, in cycles a symbol.
        self._band = min(1, self.sps / 2)
        if real and self.center:
            self._band = min(self._band, self.sps * min(abs(self.center), 0.5 - abs(self.center)))
            if self._band < 0.5:
                raise ValueError(
                    f"a real signal at center={center} and sps={sps} overlaps its own image: center must be "
                    "half the symbol rate away from both 0 and 0.5 cycles a sample"
                )
        self.filters = interpolates or (
            self.rolloff is not None or self.step != 1 or (real and self._band < 1 and bool(center))
        )
        self._period, self._rolloff = (
            (self.sps / (2 * self._band), _TRANSITION) if self.rolloff is None else (self.sps, self.rolloff)
        )
        half = _VECTOR // 2
        self.reach = half * math.ceil(pulse_reach(self._rolloff) * self._period / half) * self.filters

    @functools.cached_property
    def _bank(self) -> Array:
        phases = math.ceil(_INSTANTS / self.sps)
        time = np.arange(1 - self.reach, 1 + self.reach) - np.arange(phases)[:, None] / phases
        taps = root_raised_cosine(time / self._period, self._rolloff) / self._period
        if self.rolloff is None and self._period == 1:  # To interpolate, it must be a Nyquist filter.
            taps = np.sinc(time) * np.cos(np.pi / 2 * time / self.reach) ** 2
        return taps.astype(np.float32)

    def response(self, frequency: Array) -> Array:
        """Return the filter's gain at frequencies from the centre, in cycles a raw sample."""
        if self.rolloff is None and self._period == 1:
            return np.ones_like(frequency)
        beyond = (np.abs(frequency) * self._period - 0.5) / max(self._rolloff, 1e-9)
        return np.cos(np.pi / 2 * np.clip(beyond + 0.5, 0, 1))

    def extent(self, size: int, step: float) -> int:
        """Return the raw samples that `size` of baseband need, from `reach` before the first on."""
        return math.ceil(size * step) + 2 * self.reach + 2 * self.filters

    def mixed(self, samples: Array, first: int) -> Array:
        """Return raw samples, which begin at position `first` of their stream, at 0 Hz and as complex64."""
        with np.errstate(all="ignore"):
            if not self.center:
                return samples.astype(np.complex64, copy=False)
            cycles = self.center * np.arange(first, first + samples.shape[-1])
            angles = (2 * np.pi * (np.rint(cycles) - cycles)).astype(np.float32)
            return samples.astype(np.complex64) * (np.cos(angles) + 1j * np.sin(angles))

    def at(self, mixed: Array, first: int, instants: Array) -> Array:
        """Return the filter's output at any instants of the stream, without delay. `filters` must hold.

        Args:
            mixed: From position `first` on. They go on for `reach` samples on both sides of every instant.
        """
        phases = len(self._bank)
        places = np.rint(instants * phases).astype(np.int64) - (first + self.reach - 1) * phases
        return polyphase_filter(mixed, self._bank, places)


INTERPOLATOR = FrontEnd(2, interpolates=True)
"""Its `at` gives a signal between its samples."""


class Resampler:
    """A front end on a stream. Output k is the signal at raw sample k * step, however the input is cut."""

    def __init__(self, front: FrontEnd) -> None:
        self.front, self.taken, self.given = front, 0, 0
        self._held = np.zeros(front.reach, np.complex64)

    def push(self, samples: Array, last: bool = False) -> Array:
        """Take raw samples, and return the baseband that they complete. After the `last` come zeros."""
        front, first = self.front, self.taken - len(self._held)
        mixed, self.taken = front.mixed(samples, self.taken), self.taken + len(samples)
        if not front.filters:
            self.given = self.taken
            return mixed
        held = np.concatenate([self._held, mixed, np.zeros((front.reach + 1) * last, np.complex64)])
        end = max(math.ceil((self.taken - (0 if last else front.reach + 1)) / front.step), self.given)
        out = front.at(held, first, np.arange(self.given, end) * front.step)
        kept = min(int(end * front.step) - front.reach, self.taken) - first
        self._held, self.given = held[kept : self.taken - first], end
        return out
