# SPDX-License-Identifier: GPL-3.0-or-later
"""A user's prior on some delays, as a factor on all N taps of any selection of frames."""

from __future__ import annotations

import numpy as np

from ...core.factors import Factor, Gaussian, Mixture, Shape
from ...core.problem import Domain, lay_out
from ...core.solvers import dense
from ...kernels.messages import Array, Message, Moments, pick, store
from ...kernels.mixture import mixture_moments

_ABSENT = 1e-15
"""The variance of a tap outside the delays, as a share of the least of the others."""
_SHORT_WINDOW, _LONG_WINDOW = 256, 2048
"""`auto` solves exactly for so many free taps: of any prior, and of one whose variances differ."""
_UNEVEN = 2.0
"""Variances within this factor lose little to the uniform solver's single one."""
_FIXED = 1e-10
"""Of the largest variance. A tap with less is as good as known, and is not counted as free."""
_SINGLE_RANGE, _SINGLE_SNR = 1e20, 1e4
"""Within these, powers keep 18 decades clear of the limits of float32, and the noise three of its digits."""


class TapPrior:
    """A factor that broadcasts against [*batch, delays], or against [*batch, N] without `delays`.

    Attributes:
        power: The mean |response|² that it expects, [B or 1].
    """

    def __init__(self, factor: Factor, delays: Array | None, batch: Shape, fft_len: int) -> None:
        if not isinstance(factor, Factor):
            raise TypeError(f"prior must be a Gaussian, Mixture or other Factor, not {type(factor)}")
        self._taps, self._fft_len = None if delays is None else delays % fft_len, fft_len
        shape = (*batch, fft_len if delays is None else len(delays))
        try:
            np.broadcast_to(np.empty(factor._shape, bool), shape)
        except ValueError:
            raise ValueError(f"prior has shape {factor._shape}, but there are {shape} taps") from None
        # One row of a mixture serves any number of frames, which saves laying it out for each.
        self._shared = isinstance(factor, Mixture) and len(factor._shape) <= 1
        self._domain = lay_out(factor, Gaussian(0, np.inf), shape[-1:] if self._shared else shape)[0]
        mean, var, _ = self._domain.own
        self.power = np.sum(np.abs(mean) ** 2 + var, axis=1)
        self._plain = factor if isinstance(factor, Mixture) and not factor._shape and delays is None else None

    def suits_float32(self, noise_var: Array) -> bool:
        """Return whether single precision loses nothing: one mixture for all taps, ordinary magnitudes."""
        power = self.power[0]
        ordinary = 1 / _SINGLE_RANGE < power < _SINGLE_RANGE and np.all(_SINGLE_SNR * noise_var > power)
        return self._plain is not None and bool(ordinary)

    def single(self, count: int) -> Domain:
        """Return the factor on the N taps of so many frames, in single precision."""
        assert self._plain is not None
        own, weights = self._domain.own, self._plain._weights

        def cast(values: Array, shape: Shape) -> Array:
            return np.broadcast_to(
                values.astype(np.complex64 if np.iscomplexobj(values) else np.float32), shape
            )

        log_weights, *parts = (
            cast(x, weights.shape)[None, :, None]
            for x in (np.log(weights), *self._plain._components)
            if x is not None
        )
        components = Moments(parts[0], parts[1], parts[2] if parts[2].any() else None)
        return Domain(
            Moments(*(cast(part, (count, self._fft_len)) for part in (own.mean, own.var))),
            lambda cavity, out, rows: mixture_moments(cavity, log_weights, components, out, rows),
            False,
        )

    def solvers(self, solver: str) -> Array:
        """Return the solver to run for each frame, [B or 1]."""
        var = self._domain.own.var
        free = np.sum(var > _FIXED * var.max(axis=1, keepdims=True), axis=1)
        if solver == "exact":
            dense.check_size(int(free.max()))
        if solver != "auto":
            return np.full(len(var), solver)
        uneven = (var.max(axis=1) > _UNEVEN * var.min(axis=1)) | (var.shape[1] < self._fft_len)
        return np.where(free <= np.where(uneven, _LONG_WINDOW, _SHORT_WINDOW), "exact", "uniform")

    def domain(self, frames: Array) -> Domain:
        """Return the factor on the N taps of these frames."""
        own, inner, gaussian = self._domain
        shape, taps = (len(frames), self._fft_len), self._taps
        if self._shared and taps is None:
            return Domain(
                Moments(np.broadcast_to(own.mean, shape), np.broadcast_to(own.var, shape)), inner, False
            )

        taps = np.arange(self._fft_len) if taps is None else taps
        places = np.arange(len(frames)) if self._shared else frames
        size = (len(frames) if self._shared else len(own.var), len(taps))
        seen = Message(np.zeros(size, complex), np.ones(size))
        found = Moments(np.zeros(size, complex), np.ones(size))

        def embed(moments: Moments, rows: Array) -> Moments:
            mean = np.zeros((len(rows), self._fft_len), complex)
            var = np.ones(mean.shape) * _ABSENT * pick(own.var, frames[rows]).min(axis=1, keepdims=True)
            mean[:, taps], var[:, taps] = moments[:2]
            return Moments(mean, var)

        def tilt(cavity: Message, out: Moments, rows: Array) -> None:
            precision = np.broadcast_to(cavity.precision, shape)
            store(seen, places[rows], (cavity.shift[rows][:, taps], precision[rows][:, taps], None))
            inner(seen, found, places[rows])
            store(out, rows, embed(pick(found, places[rows]), rows))

        circular = own.pseudo is None
        return Domain(embed(pick(own, frames), np.arange(len(frames))), tilt, gaussian and circular)
