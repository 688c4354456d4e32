# SPDX-License-Identifier: GPL-3.0-or-later
"""Finds training sequences in a stream, through an unknown channel."""

from __future__ import annotations

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d
from scipy.signal import oaconvolve

from ...estimation.cancellation import has_steady_tones, without_tones
from ...estimation.goodness import chance_of_fit
from ...estimation.phase import phasors
from ...kernels.messages import Array, energy
from .buffer import SampleBuffer
from .sampling import Places
from .settings import Settings
from .training import regressors

FALSE_ALARM = 1e-7
_STEP = 1 << 14


class TrainingSearch:
    """Marks the sample where the `n_taps` that best hold the channel begin.

    A correlator proposes places, and a least-squares fit of the channel confirms and aligns them.

    Attributes:
        searched: No mark will come before this sample.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings, self._symbols = settings, settings.opening[: max(256, 4 * settings.span)]
        length = len(self._symbols)
        if length < 2 * settings.span + 16:
            raise ValueError(
                f"{length} training symbols are too few to find through a channel of {settings.span} symbols"
            )
        basis, strengths, _ = np.linalg.svd(
            regressors(self._symbols, settings.span)[settings.memory :], full_matrices=False
        )
        self._basis = basis[:, strengths > 1e-6 * strengths[0]].conj()
        steps = int(2 * length * settings.max_offset + 0.5)
        bins = sorted(range(-steps, steps + 1), key=abs)
        self._turns = [phasors(-np.pi * k / length * np.arange(length)) for k in bins]
        self._buffer = SampleBuffer()
        self._shape: Array | None = None
        self._position = 0
        self._latest = -length
        self.searched = 0

    def push(self, samples: Array, last: bool = False) -> list[int]:
        """Add samples, and return the marks that have become certain."""
        settings, buffer, marks = self._settings, self._buffer, []
        buffer.push(samples)
        buffer.ended = last
        reach, guard = len(self._symbols) + 2 * settings.span, settings.lead - settings.n_precursors
        while self._position * settings.sps < buffer.end and buffer.reaches(
            math.ceil((self._position + _STEP + 2 * reach) * settings.sps) + settings.lookahead
        ):
            first = self._position - reach
            places = Places.at([first * settings.sps])
            piece = settings.sampler.take(buffer, places, _STEP + 3 * reach)[0].T.astype(complex, order="C")
            piece[~np.isfinite(piece)] = 0
            if (
                settings.repair
                and len(heard := np.trim_zeros(piece.reshape(-1)))
                and has_steady_tones(heard[None])
            ):
                heard[:] = without_tones(heard)
            for at, way in self._propose(piece):
                start = self._confirm(piece, at, way) if reach <= at < reach + _STEP else None
                if start is not None and first + start >= self._latest + len(self._symbols) // 2:
                    self._latest = first + start
                    marks.append(max(round(self._latest * settings.sps + guard), 0))
            self._position += _STEP
            self.searched = int(max(self._position - reach, 0) * settings.sps)
            buffer.drop_before(self.searched - settings.lookahead)
        if last:
            self.searched = buffer.end
        return marks

    def _propose(self, piece: Array) -> list[tuple[int, int]]:
        """Return the symbol periods and frequencies at which a span gathers the most correlation."""
        span, length = self._settings.span, len(self._symbols)
        seen = energy(piece).mean(axis=1)
        usable = seen[seen > 0]
        if not len(usable):
            return []
        piece[~(seen <= 1e10 * np.median(usable))] = 0
        seen = energy(piece).mean(axis=1)
        local = _sums(seen, length) + 1e-12 * seen.sum()
        scores = []
        for turn in self._turns:
            pattern = (self._symbols.conj() * turn)[::-1, None]
            scores.append(_sums(energy(oaconvolve(piece, pattern, "valid", axes=0)).mean(axis=1), span))
        best = np.max(scores, axis=0) / local[: len(scores[0])] / np.mean(np.abs(self._symbols) ** 2)
        peaks = (best == maximum_filter1d(best, length)) & (best > span + 3 * np.sqrt(span) + 0.05 * length)
        return [(int(at), int(np.argmax([score[at] for score in scores]))) for at in np.flatnonzero(peaks)]

    def _confirm(self, piece: Array, at: int, way: int) -> int | None:
        settings, length = self._settings, len(self._symbols)
        count = length - settings.memory
        near = piece[at - settings.span + settings.memory : at + settings.span + length]
        shifts = sliding_window_view(near, count, axis=0)
        total = np.sum(np.abs(shifts) ** 2, axis=(1, 2)) + 1e-300
        # A chirp that is shifted in frequency looks delayed, so an offset must do clearly better than none.
        fits = [shifts * self._turns[k][settings.memory :] @ self._basis for k in (0, way)]
        still, turned = (np.maximum(1 - np.sum(np.abs(fit) ** 2, axis=(1, 2)) / total, 1e-6) for fit in fits)
        left, fit = (turned, fits[1]) if turned.min() < 0.7 * still.min() else (still, fits[0])
        # Halving the degrees of freedom allows for data that is real, or not white.
        if chance_of_fit(left.min(), count / 2, self._basis.shape[1] / 2) > FALSE_ALARM:
            return None
        good = np.flatnonzero(left <= left.min() * (1 + 2 / np.sqrt(count)))
        best = int(good[len(good) // 2])
        # A channel that is the same as last time keeps its alignment, so that a stream does not slip.
        shapes = fit.reshape(len(fit), -1) / np.sqrt(total)[:, None]
        if self._shape is not None:
            likeness = np.abs(shapes @ self._shape.conj()) * (left < 1.5 * left.min())
            best = int(np.argmax(likeness)) if likeness.max() > 0.8 * (1 - left.min()) else best
        self._shape = shapes[best]
        return at - settings.span + best


def _sums(values: Array, length: int) -> Array:
    total = np.concatenate([[0], np.cumsum(values)])
    return total[length:] - total[:-length]
