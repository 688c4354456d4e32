# SPDX-License-Identifier: GPL-3.0-or-later
"""EP over a whole frame: a site for each cell, and one model of the taps behind them all.

Work begins with the pilots around the best-known symbol. The data cells then join, over a span of symbols
that grows, so that phase and channel are never extrapolated far. Along a long frame the span slides.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from ...core.ep import Schedule, Side, propagate
from ...kernels.messages import Array, Message
from .acquisition import Acquisition
from .carriers import Carriers
from .frames import Frames
from .rotation import Rotation

SPAN = 64
"""The most symbols that are estimated together."""
SCHEDULE = Schedule(iterations=20, damping=0.9, tolerance=0.3, stiffness=1e12)
_PILOT_ROUNDS, _GROWTH_ROUNDS = 4, 2
"""The updates before the span is full. Fewer iterations than the usual shorten them too."""


class Fit(NamedTuple):
    """What EP leaves of a batch of frames. The callables do work that not every user needs.

    Args:
        cavity: What all else says of the channel in each cell, [B, T * n].
        response: Gives the means and variances on all carriers, [B, T, N].
        taps: Gives the means at the first symbol, [B, N].
        tap_var: Gives their variances.
        converged: [B].
    """

    cavity: Message
    response: Callable[[], tuple[Array, Array]]
    taps: Callable[[], Array]
    tap_var: Callable[[], Array]
    converged: Array


class TapModel(Protocol):
    """The channel over a span of symbols, without the oscillators' rotation."""

    side: Side
    """The time side of the EP loop."""

    def begin(self, length: int, with_data: bool) -> None:
        """Move on to a span of so many symbols."""

    def solve(self, sites: Message, residual: Array, rows: Array) -> tuple[Array, Array, Array]:
        """Return the channel's means and variances for sites [rows, T, n], and which rows have settled.

        `residual` is shift - precision * the last means.
        """

    def response(self) -> tuple[Array, Array]:
        """Return the last means and variances on all carriers, to broadcast against [B, T, N]."""

    def tap_var(self) -> Callable[[], Array]:
        """Return a function that gives the present variances of the N taps at the span's first symbol."""


def _spans(length: int, start: Acquisition) -> Iterator[tuple[slice, slice | None]]:
    """Yield the spans to work on in turn, each with the part of it whose results are kept."""
    anchor, reach, slide = start.anchor, start.reach, SPAN // (4 if start.unaided else 2)
    while True:
        first, stop = max(anchor - reach, 0), min(anchor + reach, length)
        if stop - first >= min(SPAN, length):
            break
        yield slice(first, stop), None
        reach += max(reach // 3, 2) if start.unaided else reach
    yield slice(first, stop), slice(first, stop)
    while stop < length:
        stop = min(stop + slide, length)
        yield slice(stop - SPAN, stop), slice(stop - SPAN * 3 // 4, stop)
    while first > 0:
        first = max(first - slide, 0)
        yield slice(first, first + SPAN), slice(first, first + SPAN * 3 // 4)


class Tracker:
    """The solver between the cells of a batch of frames and a model of their taps."""

    def __init__(self, frames: Frames, carriers: Carriers, first: Acquisition, model: TapModel) -> None:
        self._frames, self._carriers, self._first, self._model = frames, carriers, first, model
        self._span = self._covered = first.span
        self._rotation = Rotation(first.drift, frames.length, first.anchor)
        self._channel = np.zeros_like(frames.received)
        self._sites = Message(np.zeros_like(frames.received), np.zeros(frames.received.shape))
        self._seed(self._span)
        self._measurable = False

    def fit(self, schedule: Schedule) -> Fit:
        """Run EP along the frames. `schedule.tolerance` applies to the sum over a span's cells."""
        frames, model, positions = self._frames, self._model, self._carriers.all_positions
        rows = np.arange(frames.batch)
        shape = (frames.batch, frames.length, frames.fft_len)
        response, response_var = np.empty(shape, complex), np.empty(shape)
        cavity = Message(np.empty_like(self._sites.shift), np.empty_like(self._sites.precision))
        converged, noise = np.ones(frames.batch, bool), np.empty(shape[:2])

        def briefly(rounds: int) -> Schedule:
            return replace(schedule, iterations=min(rounds, schedule.iterations // 4), tolerance=None)

        self._run(self._span, briefly(_PILOT_ROUNDS), hints_only=True)
        for span, kept in _spans(frames.length, self._first):
            if kept is None:
                self._run(span, briefly(_GROWTH_ROUNDS))
                continue
            cells, settled = self._run(span, schedule)
            converged &= settled
            part = slice(kept.start - span.start, kept.stop - span.start)
            mean, var = model.response()
            var = var + np.abs(mean) ** 2 * self._rotation.spread(rows, span, positions)
            response[:, kept] = (mean * self._rotation.phasors(rows, span, positions))[:, part]
            response_var[:, kept], noise[:, kept] = var[:, part], frames.noise_var
            for whole, new in zip(cavity[:2], cells.cavity[:2], strict=True):
                whole[:, kept] = new.reshape(frames.batch, -1, whole.shape[2])[:, part]
            if kept.start == 0:
                tap_var = model.tap_var()

        frames.suggest_noise(noise.mean(axis=1))
        return Fit(
            Message(cavity.shift.reshape(frames.batch, -1), cavity.precision.reshape(frames.batch, -1)),
            lambda: (response, response_var),
            lambda: np.fft.ifft(np.fft.ifftshift(response[:, 0], axes=-1)),
            tap_var,
            converged,
        )

    def _seed(self, symbols: slice) -> None:
        """Give the cells with hints their first sites."""
        noise_var = self._frames.noise_var
        for site, part in zip(self._sites[:2], self._frames.matched(symbols, noise_var), strict=True):
            site[:, symbols] = part / noise_var[..., None]

    def _run(self, span: slice, schedule: Schedule, hints_only: bool = False) -> tuple[Side, Array]:
        """Run EP on a span, after carrying what is known over to its new symbols."""
        known = slice(max(span.start, self._covered.start), min(span.stop, self._covered.stop))
        self._rotation.extend(known, span)
        for new, edge in (
            (slice(span.start, known.start), known.start),
            (slice(known.stop, span.stop), known.stop - 1),
        ):
            self._channel[:, new] = self._channel[:, edge, None]
            self._seed(new)
        self._covered = slice(min(span.start, self._covered.start), max(span.stop, self._covered.stop))
        self._span = span
        self._model.begin(span.stop - span.start, with_data=not hints_only)

        shift, precision = (part[:, span].reshape(len(part), -1).copy() for part in self._sites[:2])
        tilt = self._frames.tilt(self._frames.cells(span, hints_only))
        cells = Side(Message(shift, precision), tilt, np.zeros((1, 1)))
        if schedule.tolerance is not None:
            schedule = replace(schedule, tolerance=schedule.tolerance / shift.shape[1])
        outcome = propagate(self._model.side, cells, self, schedule)
        for whole, part in zip(self._sites[:2], (shift, precision), strict=True):
            whole[:, span] = part.reshape(len(part), -1, whole.shape[2])
        return cells, outcome.converged

    def solve(self, time: Side, freq: Side, rows: Array) -> Array:
        """Update the rotation, solve for the taps, and fill the cells' cavities."""
        span, position = self._span, self._carriers.position
        channel = self._channel[rows, span]
        shift, precision = (part[rows].reshape(channel.shape) for part in freq.site[:2])
        if self._measurable and channel.shape[1] > 1:
            overlap = shift * (channel * self._rotation.phasors(rows, span, position)).conj()
            self._rotation.update(
                rows, span, overlap, precision * (channel.real**2 + channel.imag**2), position
            )
        self._measurable = True
        turns = self._rotation.phasors(rows, span, position)
        shift *= turns.conj()

        channel, var, settled = self._model.solve(
            Message(shift, precision), shift - precision * channel, rows
        )
        self._channel[rows, span] = channel
        var = var / np.maximum(1 - var * precision, 1e-9)
        mean = (channel - var * (shift - precision * channel)) * turns
        known = 1 / (var + (channel.real**2 + channel.imag**2) * self._rotation.spread(rows, span, position))
        freq.cavity.shift[rows] = (mean * known).reshape(len(rows), -1)
        freq.cavity.precision[rows] = known.reshape(len(rows), -1)
        return settled
