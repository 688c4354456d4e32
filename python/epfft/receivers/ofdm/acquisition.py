# SPDX-License-Identifier: GPL-3.0-or-later
"""First guesses from the pilots alone. `matched` is received * conj(pilot), and `energy` is |pilot|²."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft

from ...kernels.messages import Array
from .carriers import Carriers
from .frames import Frames

_TINY = np.finfo(float).tiny
_DRIFTS = 2 * np.pi * fft.fftfreq(256)
_DRIFT_COST = np.log1p((_DRIFTS / 0.03) ** 2)
"""The negative log of a Cauchy prior on the drift."""
_REACH = 16


def _whitened(matched: Array, energy: Array) -> Array:
    return matched / np.sqrt(energy + _TINY)


def _scatter(matched: Array, energy: Array) -> tuple[Array, Array]:
    """Return the pilots' summed power as if each had unit energy, and how many repeat a carrier's first."""
    total = np.sum(np.abs(_whitened(matched, energy)) ** 2, axis=(1, 2))
    return total, np.sum(energy > 0, axis=(1, 2)) - np.sum(np.any(energy > 0, axis=1), axis=1)


def guess_drift(matched: Array, energy: Array) -> Array:
    """Return the likeliest steady phase drift of each frame [B, T, n], in rad a symbol."""
    total, repeats = _scatter(matched, energy)
    series = _whitened(matched, energy.sum(axis=1, keepdims=True))
    products, length = series @ series.conj().transpose(0, 2, 1), series.shape[1]
    lags = np.stack([np.trace(products, -lag, axis1=1, axis2=2) for lag in range(length)], axis=1)
    explained = fft.hfft(lags, len(_DRIFTS))
    left = np.maximum(total[:, None] - explained, 1e-6 * total[:, None] + _TINY)
    return _DRIFTS[np.argmin(repeats[:, None] * np.log(left) + _DRIFT_COST, axis=1)]


def delay_spectrum(matched: Array, energy: Array, carriers: Carriers) -> Array:
    """Return the power at each delay of carriers [B, n], scaled so that noise alone gives its variance."""
    weight = carriers.taper / np.sqrt(energy + energy.mean(axis=1, keepdims=True) + _TINY)
    gain = np.sum(weight**2 * energy, axis=1, keepdims=True)
    return np.abs(carriers.to_delays(matched * weight)) ** 2 / (gain + _TINY)


def noise_floor(spectrum: Array) -> Array:
    """Return the level of the noise in a delay spectrum, of which the channel must leave a quarter free."""
    quarter = spectrum.shape[1] // 4
    return np.partition(spectrum, quarter, axis=1)[:, quarter] / np.log(4 / 3)


def guess_noise(matched: Array, energy: Array, spectrum: Array) -> Array:
    """Return a noise variance from the empty delays, or from the pilots' scatter in time if that is less."""
    total, repeats = _scatter(matched, energy)
    steady = np.sum(np.abs(_whitened(matched.sum(axis=1), energy.sum(axis=1))) ** 2, axis=1)
    floor = noise_floor(spectrum)
    # Without a peak, the floor may be a channel that fills every delay.
    floor = np.where(spectrum.max(axis=1) > 8 * floor, floor, spectrum.mean(axis=1) / 4)
    return np.where(repeats >= 8, np.minimum(floor, (total - steady) / np.maximum(repeats, 1)), floor)


class Acquisition(NamedTuple):
    """Where to begin in a batch of frames, and what the pilots there show.

    Args:
        anchor: The first of the symbols with the most pilots.
        reach: How far `span` extends from it.
        unaided: Whether there is little but a preamble, so that only the data can follow the channel.
        span: The symbols to begin with.
        has_pilot: [n] bool: the carriers with a pilot in the span.
        drift: [B], in rad a symbol.
        matched: [B, n]: summed over the span, with the drift taken out.
        energy: [B, n]: summed likewise.
        spectrum: [B, delays]: their delay spectrum.
    """

    anchor: int
    reach: int
    unaided: bool
    span: slice
    has_pilot: Array
    drift: Array
    matched: Array
    energy: Array
    spectrum: Array


def acquire(frames: Frames, carriers: Carriers) -> Acquisition:
    """Look at the pilots, and give the frames a first noise variance."""
    pattern = frames.pilots[0] != 0
    pattern = pattern if pattern.any() else np.ones_like(pattern)
    counts = pattern.sum(axis=1)
    anchor = int(np.argmax(counts >= 0.9 * counts.max()))
    # Pilots that soon recur hold the estimate in place. A preamble does not.
    recurring = np.any(counts[anchor + 4 : anchor + _REACH] >= counts.max() / 2)
    unaided = not recurring and np.mean(counts > 0) < 0.5 and counts.max() > 0.9 * len(pattern[0])
    reach = _REACH if recurring else 2 if unaided else 4
    near, span = (slice(max(anchor - r, 0), min(anchor + r, frames.length)) for r in (_REACH, reach))

    usual_noise = frames.power[:, None] / 100
    drift = guess_drift(*frames.matched(near, usual_noise))
    matched, energy = frames.matched(span, usual_noise)
    matched *= np.exp(-1j * np.outer(drift, np.arange(span.start, span.stop) - anchor))[..., None]
    sums = matched.sum(axis=1), energy.sum(axis=1)
    spectrum = delay_spectrum(*sums, carriers)
    frames.suggest_noise(np.where(sums[1].any(axis=1), guess_noise(matched, energy, spectrum), frames.power))
    return Acquisition(anchor, reach, bool(unaided), span, pattern[span].any(axis=0), drift, *sums, spectrum)
