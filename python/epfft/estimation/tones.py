# SPDX-License-Identifier: GPL-3.0-or-later
"""Tones in noise of any smooth spectrum, found one after another (matching pursuit). DC is a tone at 0.

A tone is amplitude * exp(j frequency t) from its first sample to its last, and 0 elsewhere.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft

from ..kernels.messages import Array, energy
from ..kernels.spectral import fast_length
from ..model.damage import Kind, note
from .goodness import SLIGHT

MOST_TONES = 8
"""The bound on the work. A real tone takes two, and so does one that drifts by a bin or comes twice."""
_NEIGHBOURS = np.arange(-32, 32)
"""The bins whose median is the noise under a line."""
_STANDING = 16.0
"""Over that noise, and on top of the log of the number of bins. With the median's own scatter, noise has such
a line in about one of 5000 rows."""
_PIECES = 32
"""A demodulated row is summed in so many, each of which turns by 0.2 radians at an error of one bin."""
_OFFSETS = np.arange(-3, 4) / 4
"""In bins. Newton's method converges from the best of these."""
_NEWTON_STEPS = 2
_GATED = 14.0
"""The log likelihood that a tone's beginning and end must gain: noise does so in one of 1000 rows."""
_STILL = 0.25
"""A tone that turns by fewer cycles while it lasts is DC."""


class Tones(NamedTuple):
    """The sum of the tones [B, n], and for each one [B, MOST_TONES] what describes it.

    Args:
        share: Of the samples that it lasts. 0 where there is none.
        frequency: In cycles a sample.
    """

    wave: Array
    share: Array
    power: Array
    frequency: Array

    @classmethod
    def none(cls, like: Array) -> Tones:
        """Return no tones, for these samples."""
        return cls(np.zeros_like(like), *np.zeros((3, len(like), MOST_TONES)))

    def note(self, table: Array, signal_power: Array) -> None:
        """Enter DC and the other tones in a table [B, kinds, 3]."""
        is_dc = np.abs(self.frequency) * self.share * self.wave.shape[1] < _STILL
        for kind, own in ((Kind.DC, is_dc), (Kind.TONE, ~is_dc)):
            mean = self.power * self.share * own
            strongest = np.arange(len(mean)), mean.argmax(axis=1)
            share, frequency = (self.share * own)[strongest], self.frequency[strongest] * (kind == Kind.TONE)
            frequency = frequency if np.iscomplexobj(self.wave) else np.abs(frequency)
            note(table, kind, share, mean.sum(axis=1) / (share + 1e-300) / signal_power, frequency)


class Line(NamedTuple):
    """The peak of each periodogram, [B].

    Args:
        found: Whether it is a line that matters.
        frequency: In cycles a sample.
        power: About that of its tone.
        noise: The periodogram's level around it.
    """

    found: Array
    frequency: Array
    power: Array
    noise: Array


def strongest_line(samples: Array) -> Line:
    """Look for a tone in each row of complex samples."""
    size = fast_length(samples.shape[1])
    spectrum = fft.fft(samples, size)
    # The difference of two bins stands in for the one between them.
    plain, between = energy(spectrum), energy(spectrum - np.roll(spectrum, -1, axis=1)) * np.float32(0.5)
    power, bands = np.maximum(plain, between), np.arange(0, size, len(_NEIGHBOURS) // 2)
    # A line in a weak band counts for more, but not in full, since a wide one makes its own band strong.
    totals, rows = np.add.reduceat(plain, bands, axis=1), np.arange(len(power))
    usual = totals / np.diff(bands, append=size) + 1e-30
    band = (np.maximum.reduceat(power, bands, axis=1) / np.sqrt(usual)).argmax(axis=1)
    near = (bands[band, None] + np.arange(len(_NEIGHBOURS) // 2)) % size
    peaks = near[rows, power[rows[:, None], near].argmax(axis=1)]
    around = plain[rows[:, None], (peaks[:, None] + _NEIGHBOURS) % size]
    noise = np.partition(around, middle := len(_NEIGHBOURS) // 2, axis=1)[:, middle] / np.log(2)
    least = np.maximum(noise * (_STANDING + np.log(size)), SLIGHT * totals.sum(axis=1))
    frequency = (peaks + (between[rows, peaks] > plain[rows, peaks]) / 2) / size
    peak = power[rows, peaks]
    return Line(peak > least, (frequency + 0.5) % 1 - 0.5, peak / float(samples.shape[1]) ** 2, noise)


def fit_tones(samples: Array, counted: Array, certain: bool = False) -> Tones:
    """Return the tones in samples [B, n] that are 0 where not `counted`. They go on through those.

    If one is `certain` to be there, the strongest line is taken however little it stands out.
    """
    tones, rows = Tones.none(samples), np.arange(len(samples))
    left = samples.astype(np.result_type(samples, np.complex64))
    for number in range(MOST_TONES):
        found, frequency, _, noise = strongest_line(left)
        found |= certain and not number and counted.any(axis=1)
        if not found.any():
            break
        rows, left, counted = rows[found], left[found], counted[found]
        frequency, gated = _refined(left, counted, frequency[found], noise[found])
        wave = _wave(frequency, left.shape[1], left.dtype)
        for row in np.flatnonzero(gated.any(axis=1)):
            wave[row] *= _gate(left[row] * wave[row].conj(), counted[row], gated[row])
        lasting = np.maximum(np.count_nonzero(counted & (wave != 0), axis=1), 1)
        amplitude = (left[:, None] @ wave.conj()[..., None])[:, 0, 0] / lasting
        wave *= amplitude.astype(left.dtype)[:, None]
        left -= wave * counted
        tones.wave[rows] += wave if np.iscomplexobj(samples) else wave.real
        tones.share[rows, number] = lasting / counted.sum(axis=1)
        tones.power[rows, number], tones.frequency[rows, number] = energy(amplitude), frequency
    return tones


def _wave(frequency: Array, n: int, dtype: np.dtype) -> Array:
    """Return exp(2πj frequency t) as the outer product of two short ones."""
    size = int(n**0.5) + 1
    fine, coarse = (
        np.exp(2j * np.pi * step * np.outer(frequency, np.arange(size))).astype(dtype) for step in (1, size)
    )
    return np.ascontiguousarray((coarse[:, :, None] * fine[:, None]).reshape(len(fine), -1)[:, :n])


def _refined(samples: Array, counted: Array, frequency: Array, noise: Array) -> tuple[Array, Array]:
    """Return the likeliest frequencies near these, and [B, 2] the samples between which a gated tone lies."""
    n, rows = samples.shape[1], np.arange(len(samples))
    edges = np.unique(np.linspace(0, n, _PIECES + 1).astype(int))
    time = (edges[1:] + edges[:-1]) / 2
    sums = np.add.reduceat(samples * _wave(-frequency, n, samples.dtype), edges[:-1], axis=1).astype(complex)
    sizes = np.add.reduceat(counted, edges[:-1], axis=1, dtype=int)
    tried = sums[:, None] * np.exp(-2j * np.pi / n * np.outer(_OFFSETS, time))
    best = energy(tried.sum(axis=2)).argmax(axis=1)
    sums, frequency = tried[rows, best], frequency + _OFFSETS[best] / n

    totals, counts = (np.pad(part.cumsum(axis=1), ((0, 0), (1, 0))) for part in (sums, sizes))
    spans = counts[:, None] - counts[:, :, None]
    explained = energy(totals[:, None] - totals[:, :, None]) / np.where(spans > 0, spans, np.inf)
    ends = np.column_stack(np.divmod(explained.reshape(len(rows), -1).argmax(axis=1), len(edges)))
    is_gated = explained.max(axis=(1, 2)) > explained[:, 0, -1] + _GATED * noise / counts[:, -1]
    pieces = np.arange(len(time))
    inside = ~is_gated[:, None] | ((pieces >= ends[:, :1]) & (pieces < ends[:, 1:]))
    sums, sizes = sums * inside, sizes * inside
    time = time - (sizes @ time / sizes.sum(axis=1))[:, None]
    for _ in range(_NEWTON_STEPS):
        amplitude = sums.sum(axis=1) / sizes.sum(axis=1)
        curvature = energy(amplitude) * ((sizes * time**2).sum(axis=1) + 1) + 1e-300
        step = ((sums * time).sum(axis=1) * amplitude.conj()).imag / curvature
        sums, frequency = sums * np.exp(-1j * step[:, None] * time), frequency + step / (2 * np.pi)
    return frequency, edges[ends] * is_gated[:, None]


def _gate(demodulated: Array, counted: Array, ends: Array) -> Array:
    """Mark the run of one row's samples in which the amplitude that lies between `ends` explains the most."""
    rough = slice(*ends)
    amplitude = demodulated[rough].sum() / counted[rough].sum()
    # A sample that is not counted gains a little, so that the run goes on through it.
    gains = np.where(counted, 2 * (demodulated / amplitude).real - 1, 1e-6)
    totals = np.append(0, gains.cumsum(dtype=float))
    stop = int((totals - np.minimum.accumulate(totals)).argmax())
    places = np.arange(len(gains))
    return (places >= totals[: stop + 1].argmin()) & (places < stop)
