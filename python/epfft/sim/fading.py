# SPDX-License-Identifier: GPL-3.0-or-later
"""Pulses at any rate, and Watterson's model of an HF channel (ITU-R F.1487)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..kernels.messages import Array
from ..sync.front_end import root_raised_cosine

CCIR_POOR = (0.0, 2e-3), 1.0
"""The delays of two equal paths in seconds, and their Doppler spread in hertz."""
_REACH = 12
"""A sender's pulse is cut off so many symbols from its peak."""
_INSTANTS, _RAYS, _KNOTS = 512, 64, 200
"""The pulse's table has so many values a symbol. A path is the sum of so many rays, at so many instants in a
cycle of its spread."""


def shaped(symbols: Array, time: Array, rolloff: float) -> Array:
    """Return the symbols as root-raised-cosine pulses of unit power, at times in symbols from the first."""
    grid = np.arange(-(_REACH + 1) * _INSTANTS, (_REACH + 1) * _INSTANTS + 1) / _INSTANTS
    table, nearest, padded = (
        root_raised_cosine(grid, rolloff),
        np.rint(time).astype(int),
        np.append(symbols, 0),
    )
    place = (time - nearest + _REACH + 1) * _INSTANTS
    below, share, out = place.astype(int), place % 1, np.zeros(len(time), complex)
    for lag in range(-_REACH, _REACH + 1):
        entry = below + lag * _INSTANTS
        pulse = table[entry] * (1 - share) + table[entry + 1] * share
        out += pulse * padded[np.clip(nearest - lag, -1, len(symbols))]
    return out


def rayleigh(rng: np.random.Generator, time: Array, spread: float) -> Array:
    """Return a gain of unit mean power with a Gaussian Doppler spectrum, whose `spread` is two deviations."""
    knots = np.linspace(time.min(), time.max(), int(np.ptp(time) * spread * _KNOTS) + 2)
    shifts, phases = rng.normal(0, spread / 2, _RAYS), rng.random(_RAYS)
    gain = np.exp(2j * np.pi * (knots[:, None] * shifts + phases)).sum(axis=1) / _RAYS**0.5
    return np.interp(time, knots, gain)


def watterson(
    rng: np.random.Generator,
    symbols: Array,
    time: Array,
    rolloff: float,
    delays: Sequence[float],
    spread: float,
) -> Array:
    """Return `shaped` through equal, independently fading paths.

    Delays are in symbols, and `spread` is in cycles a symbol. The mean power is 1, so white noise of variance
    sps / (Es/N0) gives that Es/N0.
    """
    paths = (rayleigh(rng, time, spread) * shaped(symbols, time - delay, rolloff) for delay in delays)
    return np.sum(list(paths), axis=0) / len(delays) ** 0.5
