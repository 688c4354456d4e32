# SPDX-License-Identifier: GPL-3.0-or-later
"""What a signal shows of its frequency and its symbol rate before any symbol is known."""

from __future__ import annotations

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter
from scipy.signal import find_peaks, welch

from ..kernels.messages import Array, energy

_BINS, _SMOOTHED = 1024, 5
"""Of the spectrum. A median over so many removes tones and DC."""
_OVER_FLOOR, _BELOW_PEAK = 2.0, 0.25
"""The signal's band is where the density is twice the floor's, and within 6 dB of its peak."""
_FLOOR_QUANTILE = 0.1
"""A signal leaves at least this share of the band to the noise, or it has no centre to find."""
_LINE = 25.0
"""A line is so many times the median around it, which one bin of noise in 2^25 is."""
_NEIGHBOURS, _PADDING, _LINES = 128, 4, 2
"""The bins in that median; the padding that places a line to a quarter of a bin; the lines that are tried."""
_LEAST_CYCLES = 200
"""A line of fewer cycles in the excerpt is the rhythm of bursts or of fading, not that of symbols."""


def band_center(samples: Array, is_real: bool) -> float | None:
    """Return the middle of the signal's band in cycles a sample, or None if the spectrum is flat."""
    if len(samples) < _BINS:
        return None
    frequency, density = welch(samples.astype(complex), nperseg=_BINS, return_onesided=False, detrend=False)
    density = median_filter(density, _SMOOTHED, mode="wrap")
    level = max(_OVER_FLOOR * np.quantile(density, _FLOOR_QUANTILE), _BELOW_PEAK * density.max())
    band = frequency[(density > level) & ((frequency >= 0) | (not is_real))]
    return float(np.angle(np.exp(2j * np.pi * band).sum()) / (2 * np.pi)) if len(band) else None


def clock_lines(baseband: Array) -> list[float]:
    """Return symbol rates in cycles a sample that the signal's power has lines at, the strongest first.

    Shaped pulses swell the power once a symbol. Square ones keep it level, and show in their steps.
    """
    found: list[tuple[float, float]] = []
    size = _PADDING * fft.next_fast_len(len(baseband))
    for feature in (baseband, np.diff(baseband)) if len(baseband) > _BINS else ():
        power = energy(feature.astype(complex))
        spectrum = energy(fft.rfft(power - power.mean(), size))
        width = _PADDING * _NEIGHBOURS
        cells = np.pad(spectrum, (0, -len(spectrum) % width), "reflect").reshape(-1, width)
        floor = np.repeat(np.median(cells, axis=1), width)[: len(spectrum)]
        peaks = find_peaks(spectrum * (spectrum > _LINE * floor), distance=width)[0]
        peaks = peaks[peaks > _PADDING * _LEAST_CYCLES]
        peaks = peaks[np.argsort(-spectrum[peaks])[:_LINES]]
        found += [(spectrum[peak] / floor[peak], peak / size) for peak in peaks if floor[peak]]
    return [rate for _, rate in sorted(found, reverse=True)]
