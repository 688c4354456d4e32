# SPDX-License-Identifier: GPL-3.0-or-later
"""Finds known symbols through an unknown channel and carrier offset, at a constant false-alarm rate.

A correlator on the samples' phases proposes places. Least squares confirms one if a few neighbouring taps
explain more of its samples than they would of noise, of whatever power.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg
from scipy.ndimage import maximum_filter1d
from scipy.signal import correlate
from scipy.special import betaincinv, gammainccinv

from ..kernels.filters import correlate_valid
from ..kernels.messages import Array, energy

FALSE_ALARM = 1e-9
"""The most frames that white noise gives in a symbol period, on each antenna."""
CELL = 8
"""Proposals are compared in cells of so many symbols, and a scan covers whole ones."""
_PROPOSAL = 1e-6
"""How often noise passes one of the correlator's tests. It costs a confirmation, not a false frame."""
_BINS = 0.6
"""Frequencies are tried so many cycles over the pattern apart, which loses 1.3 dB at most."""
_MOST_PATTERN, _CANDIDATES = 128, 48
"""More pilots in a pattern would cost frequencies, and fade within themselves. About so many places are
tried for it."""
_BLOCK = 1024
"""The least length of the correlator's transforms."""
_STRONG = 0.25
"""Delays with this share of the highest correlation's power tell the frequency. Others may be sidelobes."""


class Sighting(NamedTuple):
    """The pattern, found.

    Args:
        position: The sample of its first symbol on the strongest path.
        frequency: In radians a symbol.
        strength: The log likelihood by which it passed the test.
        response: The correlator's output around `position` on each antenna, of unit norm.
    """

    position: int
    frequency: float
    strength: float
    response: Array


def choose_pattern(pilots: Array) -> slice:
    """Return the part of a frame to search for: many pilots, close together, and like no other part."""
    places = np.flatnonzero(pilots)
    starts = np.arange(0, len(places), max(len(places) // (16 * _CANDIDATES), 1))
    ends = np.minimum(starts[:, None] + np.arange(1, _MOST_PATTERN + 1), len(places))
    # Among data, that is the signal-to-interference ratio at a correlator's output.
    density = (ends - starts[:, None]) ** 2 / (places[ends - 1] + 1 - places[starts, None])
    ends, density = ends[np.arange(len(ends)), density.argmax(axis=1)], density.max(axis=1)
    good = np.flatnonzero(density > density.max() / 2)
    tried = np.union1d(good[:: -(-len(good) // _CANDIDATES)], density.argmax())
    parts = [slice(int(places[starts[i]]), int(places[ends[i] - 1]) + 1) for i in tried]
    return parts[int(np.argmax([(1 - _sidelobe(pilots, part)) for part in parts] * density[tried]))]


def _sidelobe(pilots: Array, part: slice) -> float:
    """Return the highest power that a part correlates to elsewhere among frames in a row, over its own."""
    power = energy(correlate(np.append(pilots, pilots[: part.stop - part.start - 1]), pilots[part], "valid"))
    return float(np.delete(power, part.start).max() / power[part.start])


class FrameSearch:
    """The search for a `pattern` of symbols, 0 where they are not known, in baseband samples.

    Args:
        branches: Samples a symbol.
        spread: The longest echo, in symbols.
        max_offset: In cycles a symbol.
        matched: Whether the samples have passed a matched filter. If not, the sum of a symbol's stands in.
        apart: Of places within so many symbols of each other, only the best is confirmed.

    Attributes:
        before, after: The samples that a scan reads beyond those that it covers.
    """

    def __init__(
        self,
        pattern: Array,
        branches: int,
        spread: int,
        max_offset: float,
        matched: bool,
        apart: int,
        false_alarm: float = FALSE_ALARM,
    ) -> None:
        self._pattern, self._branches, length = pattern / np.linalg.norm(pattern), branches, len(pattern)
        self._reach, self._cells, self._limit = spread + 1, apart // CELL, 2 * np.pi * max_offset
        count = max(math.ceil(2 * max_offset * length / _BINS), 1)
        self._frequencies = (np.arange(count) - (count - 1) / 2) * 2 * self._limit / count
        self._time = np.arange(length) - energy(self._pattern) @ np.arange(length)
        turned = self._pattern * np.exp(1j * self._frequencies[:, None] * self._time)
        self._filters = (
            fft.fft(turned, max(_BLOCK, 1 << (4 * (length + spread)).bit_length()))
            .conj()
            .astype(np.complex64)
        )
        self._summed = branches > 1 and not matched
        self._window = spread // 2 * 2 + 1
        # No correlation of unit phasors exceeds the number of pilots.
        most = np.count_nonzero(pattern) / 2
        self._levels = [
            min(float(gammainccinv(width, _PROPOSAL)), width + most) for width in (1, self._window)
        ]
        # Each frequency counts four times, since it is refined before the test.
        widths = sorted({1, min(3, spread + 1), spread + 1})
        chance = false_alarm / (4 * count * branches * len(widths))
        lags = np.append(correlate(self._pattern, self._pattern)[length - 1 :], np.zeros(spread))
        self._tests = [
            (width, _whitener(lags[:width]), betaincinv(length - 1, width, chance)) for width in widths
        ]
        self._side = (self._cells + 1) * CELL + self._reach
        self.before, self.after = (
            branches * (self._side + self._reach),
            branches * (self._side + self._reach + length),
        )

    def scan(self, samples: Array, first: int) -> list[Sighting]:
        """Return in order what is found. The samples that are covered begin at the position `first`.

        They may have an axis of antennas first. A pattern is then found if any one of those shows it.
        """
        samples = np.atleast_2d(samples)
        with np.errstate(all="ignore"):
            samples = samples + np.roll(samples, -1, axis=1) if self._summed else samples
            places, frequencies = self._propose(samples)
            return self._confirm(samples, places, frequencies, first - self.before) if len(places) else []

    def _propose(self, samples: Array) -> tuple[Array, Array]:
        """Return places and frequencies. The correlator is an overlap-save filter."""
        branches, half, size = self._branches, self._window // 2, self._filters.shape[1]
        count = (samples.shape[1] - self.before - self.after) // branches + 2 * self._cells * CELL
        start, hop = (
            self.before // branches - self._cells * CELL - half,
            size - len(self._pattern) + 1 - 2 * half,
        )
        heard = np.zeros((len(samples) * branches, (count - 1) // hop * hop + size), np.complex64)
        own = samples.reshape(len(samples), -1, branches)[:, start : start + heard.shape[1]].swapaxes(1, 2)
        np.multiply(own, 1 / np.sqrt(energy(own)), out=heard.reshape(*own.shape[:2], -1)[..., : own.shape[2]])
        if not np.isfinite(heard.view(np.float32).sum()):
            heard[~np.isfinite(heard)] = 0
        spectra = fft.fft(sliding_window_view(heard, size, axis=1)[:, ::hop])
        best, ways = np.zeros(-(-count // CELL) * CELL, np.float32), np.zeros((2, count), int)
        for way, matched in enumerate(self._filters):
            power = energy(fft.ifft(spectra * matched, overwrite_x=True))
            for branch, blocks in enumerate(power):
                summed = _moving_sums(blocks, self._window)[:, :hop].ravel()[:count]
                single = blocks[:, half : half + hop].ravel()[:count]
                at = np.flatnonzero((single > self._levels[0]) | (summed > self._levels[1]))
                scores = (
                    single[at] / self._levels[0] + summed[at] / self._levels[1]
                )  # It peaks on the strongest path.
                at, scores = at[scores > best[at]], scores[scores > best[at]]
                best[at], ways[0, at], ways[1, at] = scores, branch % branches, way
        peaks = np.maximum.reduce(list(best.reshape(-1, CELL).T))
        cells = np.flatnonzero((peaks > 0) & (peaks == maximum_filter1d(peaks, 2 * self._cells + 1)))
        cells = cells[(cells >= self._cells) & (cells < len(peaks) - self._cells)]
        at = cells * CELL + best.reshape(-1, CELL)[cells].argmax(axis=1)
        return (start + half + at) * branches + ways[0, at], self._frequencies[ways[1, at]]

    def _confirm(self, samples: Array, places: Array, frequency: Array, origin: int) -> list[Sighting]:
        branches, reach, length = self._branches, self._reach, len(self._pattern)
        heard = sliding_window_view(samples, (length + 2 * reach) * branches, axis=1).swapaxes(0, 1)
        heard = heard[places - reach * branches].reshape(-1, heard.shape[2])
        parts = heard.view(np.float32)
        parts[~np.isfinite(parts)] = 0
        parts *= 1 / np.maximum(np.abs(parts).max(axis=1, keepdims=True), np.float32(1e-37))
        heard = heard.reshape(len(heard), -1, branches).swapaxes(1, 2).reshape(len(heard) * branches, -1)

        plain, timed = self._correlate(heard, frequency, [np.ones(length), self._time])
        power = energy(plain)
        strong = power > _STRONG * power.max(axis=(1, 2), keepdims=True)
        turn = (strong * (plain.conj() * timed).imag).sum(axis=(1, 2)) / (strong * power).sum(axis=(1, 2))
        frequency = np.clip(
            frequency + turn / (energy(self._pattern) @ self._time**2), -self._limit, self._limit
        )
        (response,) = self._correlate(heard, np.nan_to_num(frequency), [np.ones(length)])

        sums = np.zeros((len(heard), heard.shape[1] + 1))
        np.cumsum(energy(heard), axis=1, dtype=float, out=sums[:, 1:])
        strength = np.zeros(len(places))
        for width, whitener, most in self._tests:
            whitened = (
                sliding_window_view(response.reshape(len(heard), -1), width, axis=1).reshape(-1, width)
                @ whitener
            )
            explained = (energy(whitened) @ np.ones(width, np.float32)).reshape(len(heard), -1)
            total = sums[:, length + width - 1 :] - sums[:, : explained.shape[1]] + 1e-9 * sums[:, -1:]
            left = 1 - np.fmax.reduce((explained / total).reshape(len(places), -1), axis=1)
            strength = np.fmax(strength, length * np.log(most / np.maximum(left, most * 1e-4)))
        found = np.flatnonzero(strength > 0)
        shape = len(found), len(samples), branches, response.shape[2]
        response = response[found].reshape(shape).swapaxes(2, 3).reshape(*shape[:2], branches * shape[3])
        peak = energy(response).sum(axis=1).argmax(axis=1)
        at = origin + places[found] - reach * branches
        around = sliding_window_view(
            np.pad(response, ((0, 0), (0, 0), (reach * branches,) * 2)), 2 * reach * branches + 1, 2
        )
        around = around[np.arange(len(found)), :, peak] / np.linalg.norm(response, axis=(1, 2), keepdims=True)
        figures = (part.tolist() for part in (at + peak, frequency[found], strength[found]))
        return list(map(Sighting, *figures, around))

    def _correlate(self, heard: Array, frequency: Array, weights: list[Array]) -> Array:
        """Return the correlation with the pattern under each weight, [weights, places, rows, delays]."""
        angles = (frequency[:, None] * self._time).astype(np.float32)
        turned = np.stack([np.cos(angles), np.sin(angles)], axis=2).view(np.complex64)[..., 0]
        turned *= self._pattern.astype(np.complex64)
        sums = correlate_valid(
            np.repeat(turned, rows := len(heard) // len(turned), axis=0)[:, None],
            np.array(weights, np.float32),
            heard,
        )
        return sums[..., 0, ::-1].conj().swapaxes(0, 1).reshape(len(weights), len(frequency), rows, -1)


def _whitener(lags: Array) -> Array:
    """Return the matrix that takes correlations at neighbouring delays to orthonormal ones."""
    root = linalg.cholesky(linalg.toeplitz(lags) + 1e-6 * np.eye(len(lags)), lower=True)
    return np.linalg.inv(root).T.astype(np.complex64)


def _moving_sums(values: Array, width: int) -> Array:
    """Sum along the last axis by doubling. A running sum would round differently wherever it began."""
    count, done, size = values.shape[-1] - width + 1, 1, 1
    total = values[..., :count].copy()
    while (size := 2 * size) < width:
        values = values[..., : -size // 2] + values[..., size // 2 :]
        if width & size:
            total += values[..., done : done + count]
            done += size
    return total
