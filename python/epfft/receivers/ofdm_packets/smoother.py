# SPDX-License-Identifier: GPL-3.0-or-later
"""The channel from the sync words, by a Wiener filter across the carriers.

Its prior is fixed: paths of unit power, anywhere in the prefix but likelier near its middle. So its
eigenvectors are found once, and serve at any SNR. A wide band is filtered in overlapping pieces, which keeps
time and memory in proportion to the carriers.
"""

from __future__ import annotations

import numpy as np

from ...kernels.messages import Array, energy
from .format import PacketFormat
from .timing import delay_span

_PIECE, _OVERLAP = 64, 8
"""Carriers. With a prefix of a quarter symbol, those beyond the overlap say little of each other."""
_SPREADS = np.array([1, 1 / 4, 1 / 16])
"""Of the span of the delays: channels that fill it, short ones and flat ones are equally likely."""


def carrier_covariance(form: PacketFormat, count: int) -> Array:
    """Return the prior covariance of the channel on so many neighbouring carriers."""
    middle, reach = delay_span(form)
    lags = np.subtract.outer(np.arange(count), np.arange(count)) / form.fft_len
    return np.sinc(2 * reach * lags[..., None] * _SPREADS).mean(axis=2) * np.exp(-2j * np.pi * middle * lags)


class Smoother:
    """The filter for one format's sync words, which put `word_energy` on a carrier."""

    def __init__(self, form: PacketFormat) -> None:
        self._width, span = form.width, min(form.width, _PIECE)
        root = np.sqrt(energy(form.words).sum(axis=0))
        self._root, self.word_energy = root, float(energy(root)[root > 0].mean())
        self._matched = form.words.conj() / np.where(root > 0, root, 1)
        core = span if span == form.width else span - 2 * _OVERLAP
        outputs = np.arange(0, form.width, core)[:, None] + np.arange(core)
        starts = np.clip(outputs[:, :1] - _OVERLAP, 0, form.width - span)
        self._inputs, inside = starts + np.arange(span), np.minimum(outputs, form.width - 1) - starts
        covariance = carrier_covariance(form, span)
        self._strengths, self._shares = np.empty((2, len(starts), 1, span))
        self._analysis = np.empty((len(starts), span, span), complex)
        self._synthesis = np.empty((len(starts), span, core), complex)
        for piece, (weights, rows) in enumerate(zip(root[self._inputs], inside, strict=True)):
            strengths, vectors = np.linalg.eigh(weights[:, None] * covariance * weights)
            self._strengths[piece], self._analysis[piece] = np.maximum(strengths, 0), vectors.conj()
            self._synthesis[piece] = (covariance[rows] * weights @ vectors).T
            self._shares[piece] = energy(vectors[np.unique(rows)]).sum(axis=0) * self._strengths[piece]

    def matched(self, words: Array) -> Array:
        """Combine received words [B, words, n] on each carrier, so that the noise keeps its variance."""
        return np.sum(words * self._matched, axis=1)

    def channel(self, matched: Array, noise_var: Array) -> tuple[Array, Array]:
        """Return the channel [B, n], and how many complex numbers were in effect fitted, [B]."""
        weights = 1 / (self._strengths + noise_var[:, None])
        pieces = (matched[:, self._inputs].swapaxes(0, 1) @ self._analysis * weights) @ self._synthesis
        channel = pieces.swapaxes(0, 1).reshape(len(matched), -1)[:, : self._width]
        return channel, np.sum(self._shares * weights, axis=2).T.copy().sum(axis=1)

    def smoothed(self, plain: Array, error_var: Array) -> tuple[Array, Array]:
        """Filter another estimate of each carrier, [B, n]. Also return what is left of its variance [B]."""
        channel, fitted = self.channel(plain * self._root, error_var * self.word_energy)
        return channel, error_var * fitted / np.count_nonzero(self._root)
