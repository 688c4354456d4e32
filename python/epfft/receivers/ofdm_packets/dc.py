# SPDX-License-Identifier: GPL-3.0-or-later
"""The receiver's DC offset, which a carrier offset puts anywhere among the carriers.

A notch would take a data carrier with it. So the DC offset is a polynomial in time, fitted together with the
signal by generalised least squares on the carriers around it. Only significant terms are kept: a link without
a DC offset is left as it is. A step, which no polynomial follows, is looked for in the samples.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre

from ...kernels.messages import Array, energy
from .format import PacketFormat
from .smoother import carrier_covariance
from .symbols import Alignment, Demodulator

_NEIGHBOURS = 16
"""Carriers. They hold 97 % or more of a DC offset's power."""
_MOST_TERMS = 8
"""Enough for a DC offset that turns once in the longest packet."""
_SIGNIFICANT = 5.0
"""What a term must explain, in noise variances. Noise alone does so once in 150 times."""
_NOISE_CELLS = 8
"""The noise that was expected counts as much as so many cells of the residual, which alone may be too few."""
_PLAIN_STEP = 16.0
"""The evidence for a step that random data reach in fewer than one packet in a thousand."""
_PRIOR_VAR = 1e6
"""Of a term, in powers of a cell. It only settles terms that leave no trace in the band."""
_RIDGE = 1e-10
"""Of the normal equations' diagonal: far above their rounding."""
_CACHED = 256
"""Lengths of packet, and places of the DC offset: few links have more."""


@lru_cache(_CACHED)
def _polynomials(symbols: int) -> Array:
    """Return each term's value, and its rise in a symbol, at each symbol: [terms, symbols, 2]."""
    terms, times = np.eye(min(symbols, _MOST_TERMS)), (2 * np.arange(symbols) + 1) / symbols - 1
    slopes = legendre.legval(times, legendre.legder(terms)) * 2 / symbols
    return np.stack([legendre.legval(times, terms), slopes], axis=2)


def _significant_fit(terms: Array, cells: Array) -> Array:
    """Fit the first few `terms` [B, Q, m] to `cells` [B, m] in noise of about 1. Return their weights."""
    count = terms.shape[1]
    normal = terms.conj() @ terms.swapaxes(1, 2)
    root = np.linalg.cholesky(normal + np.eye(count) * (_RIDGE * normal.real + 1 / _PRIOR_VAR))
    parts = np.linalg.solve(root, terms.conj() @ cells[..., None])[..., 0]
    left = np.abs(energy(cells).sum(axis=1) - energy(parts).sum(axis=1))
    noise_var = (left + _NOISE_CELLS) / (max(cells.shape[1] - count, 0) + _NOISE_CELLS)
    gain = np.cumsum(energy(parts) / noise_var[:, None] - _SIGNIFICANT, axis=1)
    parts *= (np.arange(count) <= gain.argmax(axis=1)[:, None]) & (gain.max(axis=1, keepdims=True) > 0)
    return np.linalg.solve(root.conj().swapaxes(1, 2), parts[..., None])[..., 0]


def without_step(form: PacketFormat, samples: Array, at: Alignment) -> tuple[Array, Array]:
    """Return samples [B, n] without the likeliest step away from `at.dc`, and in which it is significant.

    A step's evidence is |Σ x|² / m over the m samples after it, against the signal's own density at DC.
    """
    counts = np.arange(samples.shape[1], 0, -1)
    sums = np.cumsum((samples - at.dc[:, None])[:, ::-1], axis=1)[:, ::-1]
    first = (energy(sums) / counts).argmax(axis=1)
    step = sums[np.arange(len(sums)), first] / counts[first]
    density = at.gain**2 * energy(form.payload_points).mean() / form.fft_len
    after = np.arange(samples.shape[1]) >= first[:, None]
    levelled = (samples - step[:, None] * after).astype(np.complex64)
    return levelled, energy(step) * counts[first] > _PLAIN_STEP * density


class DcTerms:
    """What each term of the polynomial adds to the first `symbols` of B packets.

    Attributes:
        first: [B]: the first of the carriers around the DC offset.
    """

    def __init__(self, form: PacketFormat, demodulator: Demodulator, symbols: int) -> None:
        self._leakage, self._turns = demodulator.leakage(), demodulator.turns(symbols)[..., None]
        self._polynomials, count = _polynomials(symbols), min(_NEIGHBOURS, form.width)
        centre = np.rint(form.fft_len // 2 - form.band.start - demodulator.at.offset).astype(int)
        self.first = np.clip(centre - count // 2, 0, form.width - count)
        self._columns = (self.first[:, None] + np.arange(count))[:, None]
        self.terms = self._polynomials @ self.near(self._leakage)[:, None] * self._turns[:, None]
        """[B, terms, T, carriers around the DC offset]."""

    def near(self, cells: Array) -> Array:
        """Return the carriers around the DC offset, of cells [B, T, n]."""
        return np.take_along_axis(cells, self._columns, axis=2)

    def fit(self, residual: Array, variance: Array, error: Array) -> Array:
        """Return the weights of the terms, from cells `near` whose noise has these variances.

        `error` is what one standard deviation of each carrier's gain would add to its cells.
        """
        scale = variance**-0.5
        cells, error = np.concatenate([self.terms, residual[:, None]], axis=1) * scale[:, None], error * scale
        # This whitens each carrier's covariance over time, which is 1 + error errorᴴ.
        root = np.sqrt(1 + energy(error).sum(axis=1, keepdims=True))
        along = np.einsum("bqtn,btn->bqn", cells, error.conj()) / (root * (root + 1))
        cells = (cells - along[:, :, None] * error[:, None]).reshape(*cells.shape[:2], -1)
        return _significant_fit(cells[:, :-1], cells[:, -1])

    def levels(self, weights: Array) -> Array:
        """Return the DC offset and its rise at each symbol, [B, T, 2]."""
        return np.einsum("bq,qts->bts", weights, self._polynomials)

    def removed(self, grid: Array, weights: Array) -> Array:
        """Return the grid without that DC offset."""
        return grid - (self.levels(weights) * self._turns) @ self._leakage if weights.any() else grid


class PreambleDc:
    """Fits the DC offset before the channel or the header is known, by their prior covariance."""

    def __init__(self, form: PacketFormat) -> None:
        count, known = min(_NEIGHBOURS, form.width), form.pilots(form.lead)
        unknown = np.zeros(known.shape)
        unknown[-1, form.header_columns] = energy(form.header_points).mean()
        channel = np.tile(carrier_covariance(form, count), (form.lead, form.lead))

        @lru_cache(_CACHED)
        def eigenvectors(first: int) -> tuple[Array, Array]:
            sent, spread = (cells[:, first : first + count].ravel() for cells in (known, unknown))
            strengths, vectors = np.linalg.eigh(sent[:, None] * channel * sent.conj() + np.diag(spread))
            return np.maximum(strengths, 0), vectors.conj()

        self._eigenvectors = eigenvectors

    def fit(self, dc: DcTerms, grid: Array, noise_var: Array) -> tuple[Array, Array]:
        """Return the weights of the terms in grids that end with the header: without drift, and with any."""
        cells = np.concatenate([dc.terms, dc.near(grid)[:, None]], axis=1)
        cells = cells.reshape(*cells.shape[:2], -1)
        for first in np.unique(dc.first).tolist():
            rows, (strengths, vectors) = dc.first == first, self._eigenvectors(first)
            cells[rows] = cells[rows] @ vectors / np.sqrt(strengths + noise_var[rows, None, None])
        drifting = _significant_fit(cells[:, :-1], cells[:, -1])
        steady = drifting * (np.arange(drifting.shape[1]) == 0)
        if (rows := drifting[:, 1:].any(axis=1)).any():
            steady[rows, :1] = _significant_fit(cells[rows, :1], cells[rows, -1])
        return steady, drifting
