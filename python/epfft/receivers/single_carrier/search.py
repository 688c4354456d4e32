# SPDX-License-Identifier: GPL-3.0-or-later
"""Finds training sequences in a stream, through an unknown channel."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d
from scipy.signal import oaconvolve

from ...kernels.messages import Array
from .acquisition import chance, opening, regressors
from .carrier import turn
from .link import Link
from .samples import SampleBuffer, powers

FALSE_ALARM = 1e-7
_STEP = 1 << 14


class TrainingSearch:
    """Marks the sample where the `n_taps` that best hold the channel begin.

    A correlator proposes places, and a least-squares fit of the channel confirms and aligns them.

    Attributes:
        searched: No mark will come before this sample.
    """

    def __init__(self, link: Link) -> None:
        self._link, self._symbols = link, opening(link)[: max(256, 4 * link.span)]
        length = len(self._symbols)
        if length < 2 * link.span + 16:
            raise ValueError(
                f"{length} training symbols are too few to be found through a channel of {link.span} symbols"
            )
        basis, strengths, _ = np.linalg.svd(
            regressors(self._symbols, link.span)[link.memory :], full_matrices=False
        )
        self._basis = basis[:, strengths > 1e-6 * strengths[0]].conj()
        steps = int(2 * length * link.max_offset + 0.5)
        bins = sorted(range(-steps, steps + 1), key=abs)
        self._turns = [turn(-np.pi * k / length * np.arange(length))[:, 0] for k in bins]
        self._buffer = SampleBuffer()
        self._shape: Array | None = None
        self._position = 0
        self._latest = -length
        self.searched = 0

    def push(self, samples: Array, last: bool = False) -> list[int]:
        """Add samples, and return the marks that have become certain."""
        link, buffer, marks = self._link, self._buffer, []
        buffer.push(samples)
        buffer.ended = last
        reach = len(self._symbols) + 2 * link.span
        while self._position * link.sps < buffer.end and buffer.reaches(
            (self._position + _STEP + 2 * reach) * link.sps
        ):
            first = self._position - reach
            piece = buffer.take(first * link.sps, _STEP + 3 * reach, link.sps)
            for at, way in self._propose(piece):
                start = self._confirm(piece, at, way) if reach <= at < reach + _STEP else None
                if start is not None and first + start >= self._latest + len(self._symbols) // 2:
                    self._latest = first + start
                    marks.append(max(self._latest, 0) * link.sps)
            self._position += _STEP
            self.searched = max(self._position - reach, 0) * link.sps
            buffer.drop_before(self.searched)
        if last:
            self.searched = buffer.end
        return marks

    def _propose(self, piece: Array) -> list[tuple[int, int]]:
        """Return the symbol periods and frequencies at which a span gathers the most correlation."""
        span, length = self._link.span, len(self._symbols)
        seen = powers(piece)
        usable = seen[np.isfinite(seen) & (seen > 0)]
        if not len(usable):
            return []
        piece[~(seen <= 1e10 * np.median(usable))] = 0
        seen = powers(piece)
        local = _sums(seen, length) + 1e-12 * seen.sum()
        scores = []
        for phasors in self._turns:
            pattern = (self._symbols.conj() * phasors)[::-1, None]
            scores.append(
                _sums(powers(np.ascontiguousarray(oaconvolve(piece, pattern, "valid", axes=0))), span)
            )
        best = np.max(scores, axis=0) / local[: len(scores[0])] / np.mean(np.abs(self._symbols) ** 2)
        peaks = (best == maximum_filter1d(best, length)) & (best > span + 3 * np.sqrt(span) + 0.05 * length)
        return [(int(at), int(np.argmax([score[at] for score in scores]))) for at in np.flatnonzero(peaks)]

    def _confirm(self, piece: Array, at: int, way: int) -> int | None:
        link, length = self._link, len(self._symbols)
        count = length - link.memory
        near = piece[at - link.span + link.memory : at + link.span + length]
        shifts = sliding_window_view(near, count, axis=0)
        energy = np.sum(np.abs(shifts) ** 2, axis=(1, 2)) + 1e-300
        # A chirp that is shifted in frequency looks delayed, so an offset must do clearly better than none.
        fits = [shifts * self._turns[k][link.memory :] @ self._basis for k in (0, way)]
        still, turned = (np.maximum(1 - np.sum(np.abs(fit) ** 2, axis=(1, 2)) / energy, 1e-6) for fit in fits)
        left, fit = (turned, fits[1]) if turned.min() < 0.7 * still.min() else (still, fits[0])
        # Halving the degrees of freedom allows for data that is real, or not white.
        if chance(left.min(), count / 2, self._basis.shape[1] / 2) > FALSE_ALARM:
            return None
        good = np.flatnonzero(left <= left.min() * (1 + 2 / np.sqrt(count)))
        best = int(good[len(good) // 2])
        # A channel that is the same as last time keeps its alignment, so that a stream does not slip.
        shapes = fit.reshape(len(fit), -1) / np.sqrt(energy)[:, None]
        if self._shape is not None:
            likeness = np.abs(shapes @ self._shape.conj()) * (left < 1.5 * left.min())
            best = int(np.argmax(likeness)) if likeness.max() > 0.8 * (1 - left.min()) else best
        self._shape = shapes[best]
        return at - link.span + best


def _sums(values: Array, length: int) -> Array:
    total = np.concatenate([[0], np.cumsum(values)])
    return total[length:] - total[:-length]
