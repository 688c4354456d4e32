# SPDX-License-Identifier: GPL-3.0-or-later
"""What `estimate_channel` returns."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.factors import Shape
from ...kernels.cells import DATA, cell_decisions, cell_llrs
from ...kernels.messages import Array
from .frames import Frames
from .tracking import Fit

_RUNAWAY = 1e6
"""An estimate that foretells so many times the power received is none."""


class Part(NamedTuple):
    """The batch rows that were estimated together."""

    rows: Array
    frames: Frames
    fit: Fit


def _has_run_away(frames: Frames, fit: Fit) -> Array:
    if fit.converged.all():
        return ~fit.converged
    with np.errstate(all="ignore"):
        mean, var = fit.response()
        strength = np.mean(np.abs(mean[..., frames.columns]) ** 2, axis=(1, 2)) * frames.constellation.energy
        sound = (strength < _RUNAWAY * frames.power) & np.isfinite(var).all(axis=(1, 2))
    return ~fit.converged & ~(sound & np.isfinite(fit.cavity.shift).all(axis=1))


class ChannelEstimate:
    """The posterior of the channel and the data. Each array is worked out when it is first read.

    Where a solver broke down, a frame's arrays are 0 and `converged` is false.
    """

    def __init__(self, shape: Shape, bits: int, parts: list[Part]) -> None:
        self._batch, self._cells, self._bits, self._parts = shape[:-2], shape[-2:], bits, parts

    @cached_property
    def _broken(self) -> list[Array]:
        """For each part, the frames whose estimate has run away."""
        return [_has_run_away(frames, fit) for _, frames, fit in self._parts]

    def _gather(
        self, shape: Shape, dtype: type, values: Callable[[Frames, Fit], Array], cells: bool = False
    ) -> Array:
        """Join the parts' values; later ones prevail. With `cells` they hold only the kept carriers."""
        if dtype in (complex, float) and all(part.frames.role.dtype == np.float32 for part in self._parts):
            dtype = np.complex64 if dtype is complex else np.float32
        whole: Array = np.zeros((int(np.prod(self._batch)), *shape), dtype)
        for (rows, frames, fit), broken in zip(self._parts, self._broken, strict=True):
            with np.errstate(all="ignore"):
                part = values(frames, fit)
            if cells:
                part = part.reshape(len(rows), frames.length, len(frames.columns), *shape[2:])
                whole[np.ix_(rows, np.arange(frames.length), frames.columns)] = part
            else:
                whole[rows] = part
            whole[rows[broken]] = 0
        return whole.reshape(self._batch + shape)[()]

    @cached_property
    def response(self) -> Array:
        """The channel in each cell, [..., T, N], with DC at N // 2. On null carriers it is extrapolated."""
        return self._gather(self._cells, complex, lambda _, fit: fit.response()[0])

    @cached_property
    def response_var(self) -> Array:
        """Its variance, [..., T, N]."""
        return self._gather(self._cells, float, lambda _, fit: fit.response()[1])

    @cached_property
    def taps(self) -> Array:
        """The impulse response at the first symbol, [..., N]. Early paths are at the end."""
        return self._gather(self._cells[1:], complex, lambda _, fit: fit.taps())

    @cached_property
    def tap_var(self) -> Array:
        """Its variance, [..., N]."""
        return self._gather(self._cells[1:], float, lambda _, fit: fit.tap_var())

    @cached_property
    def symbols(self) -> Array:
        """The equalized cells, [..., T, N]: not drawn towards the points, and 0 on null carriers."""

        def equalized(frames: Frames, fit: Fit) -> Array:
            mean, var = (part[..., frames.columns] for part in fit.response())
            return frames.received * mean.conj() / (np.abs(mean) ** 2 + var)

        return self._gather(self._cells, complex, equalized, cells=True)

    @cached_property
    def indices(self) -> Array:
        """The most probable point in each data cell and 0 elsewhere, [..., T, N]."""

        def decided(frames: Frames, fit: Fit) -> Array:
            return cell_decisions(fit.cavity, frames.cells(), frames.points)

        return self._gather(self._cells, np.int32, decided, cells=True)

    @cached_property
    def llr(self) -> Array:
        """Extrinsic LLRs, [..., T, N, bits], allowing for the channel's error. 0 outside the data cells."""

        def extrinsic(frames: Frames, fit: Fit) -> Array:
            llr = cell_llrs(fit.cavity, frames.cells(), frames.points)
            if frames.prior_llr is not None:
                llr -= (frames.prior_llr * (frames.role == DATA)[..., None]).reshape(llr.shape)
            return llr

        return self._gather((*self._cells, self._bits), float, extrinsic, cells=True)

    @cached_property
    def noise_var(self) -> Array:
        """The noise variance of a cell, as given or learned, [...]."""
        return self._gather((), float, lambda frames, _: frames.noise_var[:, 0])

    @cached_property
    def converged(self) -> Array:
        """Whether the solver and EP settled, [...]."""
        return self._gather((), bool, lambda _, fit: fit.converged)

    @cached_property
    def _faults(self) -> Array:
        """The screening's Fault for each symbol, [..., T]."""
        faults = np.zeros((int(np.prod(self._batch)), self._cells[0]), np.int8)
        for rows, frames, _ in self._parts:
            faults[rows] = frames.faults
        return faults.reshape(*self._batch, self._cells[0])
