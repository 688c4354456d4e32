# SPDX-License-Identifier: GPL-3.0-or-later
"""Exact marginals in time linear in N, where the frequency sites tie only nearby samples together.

That is so for the likelihood of a short channel: its precision |H|² / noise is a short correlation.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from ...kernels.banded import banded_marginals
from ...kernels.messages import Array, Message, Moments, divide, each, pick, store, to_moments
from ..ep import Side
from .coupling import groups, lags, pull, reach, spectrum_moments, widened

MAX_REACH = 256
_MAX_ENTRIES = 1 << 24


def suits(lag: Array | int, n: int) -> Array | bool:
    """Return whether a band of this reach fits in memory and is cheaper than a dense solve."""
    return (lag <= MAX_REACH) & (8 * lag < n) & (8 * (lag + 1) * n <= _MAX_ENTRIES)


class Banded:
    """For fixed, circular frequency sites. Their cavities, if wanted, take time quadratic in N.

    `fixed` [N] marks the samples that their sites pin in all of `rows`.
    """

    def __init__(self, time: Side, freq: Side, rows: Array, fixed: Array) -> None:
        self._real = not np.iscomplexobj(time.site.shift)
        self._lags = lags(freq.site.precision, time.site.shift)
        dtype = freq.site.precision.dtype
        lag = int(reach(pick(self._lags, rows), dtype).max())
        self._fixed = fixed
        self._order, self._width = _narrowest(np.flatnonzero(~self._fixed), len(self._fixed), lag)
        # Dropping the lags that are only rounding must not leave a spectral null negative.
        self._lags[:, 0] *= 1 + 8 * np.finfo(dtype).eps
        self._lags[:, lag + 1 : len(self._fixed) - lag] = 0
        self._shared = self._band(self._lags) if len(self._lags) == 1 else None
        known = np.where(self._fixed, to_moments(widened(time.site)).mean, 0)
        self._pull = pull(widened(freq.site), known)

    def solve(self, time: Side, freq: Side, rows: Array) -> Array:
        """Fill the cavities."""
        solved = np.ones(len(rows), bool)
        for group in groups(len(rows), len(self._fixed) * (1 + self._width // 8)):
            solved[group] = self._solve(time, freq, rows[group])
        return solved

    def _solve(self, time: Side, freq: Side, rows: Array) -> Array:
        site, order = widened(pick(time.site, rows)), self._order
        band = self._band(self._lags[rows]) if self._shared is None else self._shared
        shift = np.ascontiguousarray((site.shift + self._pull[rows])[:, order])
        extra = self._diagonals(each(site, lambda x: x[:, order]))
        solution = banded_marginals(band, extra, shift.view(float))

        mean, var, pseudo = to_moments(site)
        if self._real:
            mean[:, order], var[:, order] = solution[:, 0], solution[:, 1]
        else:
            xx, yy, xy = solution[:, 1, 0::2], solution[:, 1, 1::2], solution[:, 2, 0::2]
            mean[:, order], var[:, order] = solution[:, 0].view(complex), (xx + yy) / 2
            if pseudo is not None:
                pseudo[:, order] = (xx - yy) / 2 + 1j * xy
        store(time.cavity, rows, divide(Moments(mean, var, pseudo), site))

        for i, row in enumerate(rows if freq.wanted else ()):
            spectrum = spectrum_moments(mean[i], order, self._root(pick(band, [i])[0], extra[i]), True)
            rest = var[i, self._fixed].sum()
            spectrum = Moments(
                spectrum.mean, spectrum.var + rest, None if pseudo is None else spectrum.pseudo
            )
            store(freq.cavity, [row], divide(spectrum, pick(freq.site, [row])))
        return np.isfinite(mean).all(axis=1) & (var > 0).all(axis=1)

    def _band(self, coupling: Array) -> Array:
        """Return the upper band of the precision matrix, with Re and Im of complex samples side by side."""
        count = len(self._order)
        other = np.arange(count)[:, None] + np.arange(self._width + 1)
        entries = coupling[:, self._order[:, None] - self._order[other % max(count, 1)]] * (other < count)
        if self._real:
            return np.ascontiguousarray(entries)
        band = np.zeros((len(coupling), 2 * count, 2 * self._width + 2))
        band[:, 0::2, 0::2] = band[:, 1::2, 0::2] = entries.real
        band[:, 0::2, 3::2], band[:, 1::2, 1:-1:2] = -entries.imag[..., 1:], entries.imag[..., 1:]
        return band

    def _diagonals(self, site: Message) -> Array:
        """Return what the time sites add to the matrix's diagonal and to the one above it."""
        extra = np.zeros((len(site.shift), 2, len(self._order) * (1 if self._real else 2)))
        if self._real:
            extra[:, 0] = site.precision
        else:
            skew = np.zeros_like(site.shift) if site.skew is None else site.skew
            extra[:, 0, 0::2], extra[:, 0, 1::2] = site.precision + skew.real, site.precision - skew.real
            extra[:, 1, 0::2] = skew.imag
        return extra

    def _root(self, band: Array, extra: Array) -> Iterator[Array]:
        """Yield the vectors of `spectrum_moments` for one complex block."""
        matrix = band.T.copy()
        matrix[:2] += extra
        lower = linalg.cholesky_banded(matrix, lower=True)
        for group in groups(len(band), len(self._fixed)):
            units = np.eye(len(band), group.stop - group.start, -group.start)
            columns = linalg.lapack.dtbtrs(lower, units, uplo="L", trans="T")[0]
            yield np.ascontiguousarray(columns.T).view(complex) / 2**0.5


def _narrowest(free: Array, n: int, lag: int) -> tuple[Array, int]:
    """Order the free samples of the circle so that neighbours stay close. Return the order and band width.

    A run of known samples, such as zero padding, cuts the circle open. Without one it is folded flat.
    """
    gaps = np.diff(free, prepend=free[-1:] - n)
    if not len(free) or gaps.max() > lag:
        return np.roll(free, -int(np.argmax(gaps)) if len(free) else 0), max(lag, 1)
    return np.stack([free, free[::-1]], axis=1).ravel()[: len(free)], 2 * lag
