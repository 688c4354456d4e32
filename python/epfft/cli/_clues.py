# SPDX-License-Identifier: GPL-3.0-or-later
"""What a signal shows of its frequency and its symbol rate before any symbol is known."""

from __future__ import annotations

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter
from scipy.signal import welch

from ..kernels.messages import Array, energy

_BINS, _SMOOTHED = 1024, 5
"""Of the spectrum. A median over so many removes tones and DC."""
_OVER_FLOOR, _BELOW_PEAK = 2.0, 0.25
"""The signal's band is where the density is twice the floor's, and within 6 dB of its peak."""
_FLOOR_QUANTILE = 0.1
"""A signal leaves at least this share of the band to the noise, or it has no centre to find."""
_CELL, _PADDING = 256, 4
"""Lines are the highest of cells of so many bins, and are placed to a quarter of a bin."""
_AROUND, _PROMINENT = 15, 3.0
"""A line is so many times the median of the highest in so many cells. Noise all but never is, and neither is
one in the comb of lines that repeated frames make."""
_LINES = 3
"""The most that are returned: a harmonic or an interferer may stand out more than the clock."""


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
    """Return frequencies in cycles a sample where the signal's power has a line, the most prominent first.

    Shaped pulses swell the power once a symbol. Square ones keep it level, and show in their steps.
    """
    size, width = _PADDING * fft.next_fast_len(len(baseband)), _PADDING * _CELL
    found: dict[int, tuple[float, float]] = {}
    for feature in (baseband, np.diff(baseband)) if len(baseband) > _BINS else ():
        power = energy(feature.astype(complex))
        spectrum = energy(fft.rfft(power - power.mean(), size))
        cells = np.pad(spectrum, (0, -len(spectrum) % width)).reshape(-1, width)
        peaks = cells.max(axis=1)
        prominence = peaks / (median_filter(peaks, _AROUND, mode="mirror") + np.finfo(float).tiny)
        # The first cell holds the rhythm of bursts and of fading.
        for cell in 1 + np.flatnonzero(prominence[1:] > _PROMINENT):
            line = prominence[cell], (cell * width + cells[cell].argmax()) / size
            found[cell] = max(line, found.get(cell, line))
    return [float(frequency) for _, frequency in sorted(found.values(), reverse=True)[:_LINES]]
