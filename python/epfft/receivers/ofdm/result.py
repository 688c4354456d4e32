# SPDX-License-Identifier: GPL-3.0-or-later
"""The estimates of a batch of frames, in the user's units."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...core.factors import Shape
from ...estimation.statistics import MEMORY, LinkStatistics, combined
from ...kernels.cells import UNUSED
from ...kernels.grids import equalize_cells
from ...kernels.messages import Array, Message, Moments, pick, store
from ...model.damage import Damage, described, undamaged
from .frames import Frames
from .symbols import decisions, llrs

_RUNAWAY = 1e6
"""An estimate that foretells so many times the power received is none."""
_UNSURE = 0.5
"""The largest LLR in a frame that does not fit. It keeps the decisions, and says that 38 % are wrong."""


class Paths(NamedTuple):
    """The channel of frames within one span: Σ gains[q, l] · polynomial_q(t) · delay_l, turned.

    Args:
        gains: [B, Q, G], with frequencies that count from the band's first carrier.
        common: [B, T]: each symbol's factor in the middle of the band.
        slope: [B, T]: the further angle at its upper edge.
    """

    gains: Array
    common: Array
    slope: Array


class Detected(Protocol):
    """What the symbols of some frames follow from, in their units. The methods do work that few users need.

    Those that return one array return a new one.
    """

    frames: Frames
    """With the interference that was found."""
    noise_var: Array
    fits: Array
    """[B]: whether the test of fit is passed. `converged` asks for more."""
    converged: Array
    kept: Array
    """[B]: the frames for which it takes the place of earlier solutions."""

    def channel(self) -> Moments:
        """Return the posterior of their cells, [B, T, n]."""

    def cavity(self) -> Message:
        """Return what all else says of the channel in each cell, [B, T * n]."""

    def empty_cells(self) -> Array | None:
        """Mark the data cells [B, T, n] in which nothing was sent, if there are any."""
        return None


class Solution(Detected, Protocol):
    """One attempt at the channel of some frames."""

    def response(self) -> Array:
        """Return the channel on all carriers, [B, T, N]."""

    def response_var(self) -> Array:
        """Return its variance."""

    def impulse_responses(self) -> Array:
        """Return the taps at each symbol, [B, T, N]."""

    def tap_var(self) -> Array:
        """Return their variance at the first, [B, N]."""

    def paths(self) -> Paths:
        """Return the channel of the first span in the form that it was solved for."""

    def damage(self) -> Array | None:
        """Return the table of what was found in the samples, if they were looked at."""
        return None

    def statistics(self, rows: Array) -> LinkStatistics | None:
        """Return what some of the frames show of the link, if anything."""
        return None


class Observed(NamedTuple):
    """Cells [B, T, n] after any repair, with their channel's cavity. An unusable one's noise is 0."""

    received: Array
    channel: Array
    channel_var: Array
    noise_var: Array


def _observed(solution: Detected, scales: Array, unit: float) -> Observed:
    frames, (shift, precision, _) = solution.frames, solution.cavity()
    level = (frames.scale / scales)[:, None] * (1 if frames.gain is None else frames.gain)
    level = level.astype(frames.role.dtype)[..., None]
    gain, var = level * (unit / frames.unit), (1 / precision).reshape(frames.received.shape)
    noise = solution.noise_var.astype(var.dtype)[:, None, None] * (frames.role != UNUSED)
    noise = noise if frames.interference is None else noise + frames.interference
    return Observed(
        frames.received * level, shift.reshape(var.shape) * (var * gain), var * gain**2, noise * level**2
    )


def _has_run_away(solution: Solution) -> Array:
    broken = ~solution.converged
    if broken.any():
        mean, var, _ = pick(solution.channel(), np.flatnonzero(broken))
        strength = np.mean(np.abs(mean) ** 2, axis=(1, 2)) * solution.frames.mean_energy
        broken[broken] = ~(
            (strength < _RUNAWAY * solution.frames.power[broken]) & np.isfinite(var).all(axis=(1, 2))
        )
    return broken


class Form(NamedTuple):
    """The `cells` (T, N) of a frame, the bits of its largest constellation, and the precision of results."""

    cells: Shape
    bits: int
    real: type


class Estimates:
    """The solutions for `count` frames, of which later ones prevail.

    Args:
        solutions: Each with the places of the batch that its frames' `rows` count in.
        repair: Whether damage was looked for.
    """

    def __init__(
        self,
        count: int,
        form: Form,
        solutions: list[tuple[Array, Solution]],
        repair: bool,
    ) -> None:
        self.form, self._count, self._repair = form, count, repair
        self._cells, self._bits, self._real = form
        self._complex = np.result_type(form.real, np.complex64)
        self._parts: list[tuple[Array, Solution, Array, Array]] = []
        taken = np.zeros(count, bool)
        for batch, solution in reversed(solutions):
            rows = batch[solution.frames.rows]
            prevails = solution.kept & ~taken[rows]
            taken[rows[prevails]] = True
            if prevails.any():
                with np.errstate(all="ignore"):
                    self._parts.insert(0, (rows, solution, prevails, _has_run_away(solution)))

    def _gather(
        self,
        shape: Shape,
        dtype: Any,
        values: Callable[[Solution], Array],
        power: int = 0,
        band: bool = False,
    ) -> Array:
        """Join new arrays to [count, ...]. They go with the channel to the `power`, and may be a `band`."""
        whole: Any = None
        for rows, solution, prevails, broken in self._parts:
            frames = solution.frames
            with np.errstate(all="ignore"):
                part = np.ascontiguousarray(values(solution), dtype)
                part = part.reshape(*frames.received.shape, *shape[2:]) if band else part
                if power:
                    factor = (frames.scale / frames.unit).reshape(-1, *[1] * len(shape))
                    if frames.gain is not None and len(shape) > 1:
                        factor = factor * frames.gain[..., None]
                    if np.any(factor != 1):
                        part.view(self._real)[...] *= (factor**power).astype(self._real)
            if band and not (isinstance(frames.columns, slice) and part.shape[1:] == shape):
                part, on_band = np.zeros((len(frames), *shape), dtype), part
                part[:, :, frames.columns] = on_band
            part[~solution.converged] = np.nan_to_num(part[~solution.converged], posinf=0, neginf=0)
            part[broken] = 0
            if whole is None and len(frames) == self._count:
                whole = part
            else:
                whole = np.zeros((self._count, *shape), dtype) if whole is None else whole
                whole[rows[prevails]] = part[prevails]
        return np.zeros((0, *shape), dtype) if whole is None else whole

    def channel(self) -> Array:
        """Return the response where that is cheap: on the carriers in use and between them."""
        return self._gather(self._cells, self._complex, lambda s: s.channel().mean.copy(), 1, band=True)

    def response(self) -> Array:
        """Return the channel in each cell."""
        return self._gather(self._cells, self._complex, lambda s: s.response(), 1)

    def response_var(self) -> Array:
        """Return its variance."""
        return self._gather(self._cells, self._real, lambda s: s.response_var(), 2)

    def impulse_responses(self) -> Array:
        """Return the impulse response at each symbol."""
        return self._gather(self._cells, self._complex, lambda s: s.impulse_responses(), 1)

    def taps(self) -> Array:
        """Return that at the first."""
        return np.ascontiguousarray(self.impulse_responses()[..., 0, :])

    def tap_var(self) -> Array:
        """Return its variance."""
        return self._gather(self._cells[1:], self._real, lambda s: s.tap_var(), 2)

    def paths(self) -> Paths:
        """Return the channel of frames no longer than a span, in a form that holds between the carriers."""
        parts = [(rows, s, prevails & ~broken, s.paths()) for rows, s, prevails, broken in self._parts]
        order, size = np.max([paths.gains.shape[1:] for *_, paths in parts], axis=0)
        turns = self._count, self._cells[0]
        whole = Paths(
            np.zeros((self._count, order, size), self._complex), np.zeros(turns, complex), np.zeros(turns)
        )
        for rows, solution, chosen, (gains, common, slope) in parts:
            frames, places = solution.frames, rows[chosen]
            factor = (frames.scale / frames.unit)[:, None] * (1 if frames.gain is None else frames.gain)
            whole.gains[places, : gains.shape[1]] = gains[chosen]
            whole.common[places], whole.slope[places] = (common * factor)[chosen], slope[chosen]
        return whole

    def symbols(self) -> Array:
        """Return the equalized cells."""

        def equalized(solution: Solution) -> Array:
            (mean, var, _), frames = solution.channel(), solution.frames
            return equalize_cells(frames.received, mean, var, frames.unit)

        return self._gather(self._cells, self._complex, equalized, band=True)

    def indices(self) -> Array:
        """Return the most probable point in each data cell."""

        def decided(s: Solution) -> Array:
            return decisions(s.frames, s.cavity(), s.noise_var)

        return self._gather(self._cells, np.int32, decided, band=True)

    def llr(self) -> Array:
        """Return the extrinsic LLRs."""

        def extrinsic(s: Solution) -> Array:
            llr = llrs(s.frames, s.cavity(), s.noise_var)
            if (empty := s.empty_cells()) is not None:
                llr[empty.reshape(llr.shape[:2])] = 0
            llr[~s.fits] = llr[~s.fits].clip(-_UNSURE, _UNSURE)
            return llr

        return self._gather((*self._cells, self._bits), self._real, extrinsic, band=True)

    def noise_var(self) -> Array:
        """Return the noise variance of a cell, as given or learned."""

        def stated(s: Solution) -> Array:
            return np.where(s.frames.given_noise > 0, s.frames.given_noise, s.noise_var) * s.frames.scale**2

        return self._gather((), self._real, stated)

    def converged(self) -> Array:
        """Return whether each frame settled and fits."""
        return self._gather((), bool, lambda s: s.converged.copy())

    def fits(self) -> Array:
        """Return whether it fits."""
        return self._gather((), bool, lambda s: s.fits.copy())

    def is_void(self) -> Array:
        """Return whether it has no usable cell."""
        return self._gather(
            (), bool, lambda s: ~s.frames.role.any(axis=(1, 2)) & np.ones(len(s.frames), bool)
        )

    def scales(self) -> Array:
        """Return about the RMS of its cells."""
        return self._gather((), float, lambda s: np.sqrt(s.frames.power) * s.frames.scale)

    def cells(self, columns: slice, scales: Array, unit: float, real: type) -> Observed:
        """Return some carriers over `scales` [count], for points over `unit`. All is 0 after a breakdown."""
        (length, size), kind = self._cells, np.result_type(real, np.complex64)
        shape = self._count, length, columns.stop - columns.start
        whole = Observed(*(np.zeros(shape, each) for each in (kind, kind, real, real)))
        for rows, solution, prevails, broken in self._parts:
            parts, chosen = _observed(solution, scales[rows], unit), prevails & ~broken
            places = np.arange(size)[solution.frames.columns] - columns.start
            inside = (places >= 0) & (places < shape[2])
            if chosen.all() and np.array_equal(places, np.arange(shape[2])):
                store(whole, rows, parts)
            else:
                cells = np.ix_(rows[chosen], np.arange(length), places[inside])
                store(whole, cells, tuple(part[chosen][..., inside] for part in parts))
        return whole

    def faults(self) -> Array:
        """Return the screening's Fault for each symbol."""
        faults = np.zeros((self._count, self._cells[0]), np.int8)
        for rows, solution, prevails, _ in self._parts:
            faults[rows[prevails]] = solution.frames.faults[prevails]
        return faults

    def damage(self) -> Array:
        """Return the table of what was found in each frame."""
        table = undamaged(self._count)
        for rows, solution, prevails, _ in self._parts if self._repair else ():
            with np.errstate(all="ignore"):
                if (found := solution.damage()) is not None:
                    table[rows[prevails]] = found[prevails]
        return table

    def statistics(self, chosen: Array | None = None) -> LinkStatistics | None:
        """Return what the frames that are `chosen` [count], or else those that fit, show of their link."""
        total = None
        for rows, solution, prevails, broken in self._parts:
            heeded = solution.fits if chosen is None else chosen[rows] & ~broken
            total = combined(total, solution.statistics(np.flatnonzero(prevails & heeded)))
        return total


def _lazy(name: str, doc: str) -> Any:
    def read(self: ChannelEstimate) -> Array:
        values = getattr(self._estimates, name)()
        return values.reshape(self._batch + values.shape[1:])[()]

    read.__doc__ = doc
    return cached_property(read)


class ChannelEstimate:
    """The posterior of the channel and the data. Each array is worked out when it is first read.

    Where a solver broke down, a frame's arrays are 0 and `converged` is false.
    """

    response: Array = _lazy(
        "response", "The channel, [..., T, N], with DC at N // 2. Extrapolated on null carriers."
    )
    response_var: Array = _lazy("response_var", "Its variance, [..., T, N].")
    taps: Array = _lazy(
        "taps", "The impulse response at the first symbol, [..., N]. Early paths are at the end."
    )
    tap_var: Array = _lazy("tap_var", "Its variance, [..., N].")
    symbols: Array = _lazy("symbols", "The equalized cells, [..., T, N]: not drawn towards the points.")
    indices: Array = _lazy(
        "indices", "The most probable point in each data cell and 0 elsewhere, [..., T, N]."
    )
    llr: Array = _lazy("llr", "Extrinsic LLRs, [..., T, N, bits], allowing for the channel's error.")
    noise_var: Array = _lazy("noise_var", "The noise variance of a cell, as given or learned, [...].")
    converged: Array = _lazy("converged", "Whether the estimate settled, and fits the frame, [...].")

    def __init__(self, batch: Shape, estimates: Estimates, learned: LinkStatistics | None) -> None:
        self._batch, self._estimates, self._learned = batch, estimates, learned

    @cached_property
    def damage(self) -> Damage:
        """What was found in the samples: for each kind, a `Finding` of arrays [...]. Empty if nothing."""
        table = self._estimates.damage()
        return described(table.reshape(self._batch + table.shape[1:]))

    @cached_property
    def learned(self) -> LinkStatistics | None:
        """What these frames and the earlier ones showed of the link, for the argument `learned`."""
        return combined(self._learned, self._estimates.statistics(), MEMORY)
