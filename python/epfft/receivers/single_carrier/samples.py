# SPDX-License-Identifier: GPL-3.0-or-later
"""Holds the recent part of a stream, and finds the samples in it that cannot be trusted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ...estimation import screening
from ...kernels.messages import Array

HUGE = 100.0
"""A sample with this many times the expected power is no signal."""

QUIET_RUN = 64
"""Symbols of silence that make a dropout."""


class SampleBuffer:
    """Samples by their position in the stream."""

    def __init__(self) -> None:
        self._held = np.zeros(0, np.complex64)
        self.end = 0
        self.ended = False

    def push(self, samples: Array) -> None:
        """Append a copy of the samples."""
        self._held = np.concatenate([self._held, samples])
        self.end += len(samples)

    def reaches(self, position: int) -> bool:
        """Tell whether all that will ever come before this position has come."""
        return self.ended or position <= self.end

    def drop_before(self, position: int) -> None:
        """Forget older samples."""
        self._held = self._held[max(0, len(self._held) - max(0, self.end - position)) :]

    def take(self, start: int, symbols: int, sps: int, scale: float | None = None) -> Array:
        """Return [symbols, sps] samples from a position on. Those outside the stream are 0.

        They are in double precision, which any power fits in, unless a scale brings them near 1.
        """
        out = np.zeros(symbols * sps, np.complex64 if scale else complex)
        first = self.end - len(self._held)
        low, high = max(start, first), min(start + len(out), self.end)
        if low < high:
            held, part = self._held[low - first : high - first], out[low - start : high - start]
            with np.errstate(all="ignore"):
                np.multiply(held.view(np.float32), np.float32(scale or 1), out=part.view(part.real.dtype))
        return out.reshape(symbols, sps)


class Screened(NamedTuple):
    """Samples with the bad ones zeroed, and for each cause that occurs, the symbol periods that it spoils."""

    samples: Array
    faults: dict[str, Array]

    @property
    def bad(self) -> Array | None:
        """Which symbol periods are spoilt, or None if none is."""
        return np.any(list(self.faults.values()), axis=0) if self.faults else None


def powers(samples: Array) -> Array:
    """Return the mean power in each symbol period."""
    with np.errstate(all="ignore"):
        power = samples.real**2 + samples.imag**2
        return power[:, 0] if power.shape[1] == 1 else (power[:, 0] + power[:, 1]) / 2


def screen(
    samples: Array, present: int, busy: Array, power: float | None = None, noise_var: float = 0.0
) -> Screened:
    """Find NaN and infinity, huge values, dropouts and the end of the stream.

    Args:
        present: The symbol periods before the stream ends.
        busy: Whether each of the first periods is sure to hold a signal. Training can fade for a while.
        power: The expected power of signal and noise. None takes it from the samples.
    """
    seen = powers(samples)
    faults = {}
    if power is None:
        heard = seen[np.isfinite(seen) & (seen > 0)]
        # An upper quartile, since a delayed channel begins with silence.
        power = float(np.quantile(heard, 0.75)) if len(heard) else 0.0
    usable = seen <= HUGE * power
    if not usable.all():
        finite = np.isfinite(samples).all(axis=1)
        faults = {"not_finite": ~finite, "huge": finite & ~usable}
        seen = np.where(usable, seen, power)
    if present < len(seen):
        faults["truncated"] = np.arange(len(seen)) >= present
    seen = np.where(busy, seen[: len(busy)], power)[: max(0, present)]
    level = min(2 * noise_var + 1e-9 * power, 0.4 * (power - noise_var))
    halves = seen[: len(seen) - len(seen) % (QUIET_RUN // 2)].reshape(-1, QUIET_RUN // 2)
    if len(seen) and (not len(halves) or halves.sum(axis=1).min() <= QUIET_RUN * level):
        # The echoes that die away at the end of the stream are no dropout.
        ending = "constant" if "truncated" in faults else "reflect"
        centres = uniform_filter1d(seen.astype(float), QUIET_RUN + 1, mode=ending, cval=power) <= level
        # The ends of a quiet run may hold the last of the signal, unless they are exactly 0.
        quiet = maximum_filter1d(centres, QUIET_RUN - 11) | (
            maximum_filter1d(centres, QUIET_RUN + 1) & (seen == 0)
        )
        faults["silent"] = np.pad(quiet, (0, len(usable) - len(quiet))) & usable
    screened = Screened(samples, {cause: where for cause, where in faults.items() if where.any()})
    if screened.faults:
        samples[screened.bad] = 0
    return screened


def is_clipped(samples: Array, snr: float) -> bool:
    """Tell whether many samples sit at their peak, and not just because they are clean and discrete."""
    at_peak = screening.screen(samples.reshape(1, -1), np.inf)[0] == screening.Fault.CLIPPED
    return bool(at_peak and (snr < 100 or len(np.unique(samples)) > samples.size / 4))
