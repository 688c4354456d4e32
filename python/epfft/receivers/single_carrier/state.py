# SPDX-License-Identifier: GPL-3.0-or-later
"""What one window hands to the next. Every array has a row for each transmission of the batch."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...kernels.messages import Array
from ...sync.carrier import Carrier
from ...sync.clock import Clock
from ..repair.symptoms import Symptoms
from .channel import Channel
from .mixing import Mixing

_LEAST_LENGTH = 128
"""The symbols of a first window whose clock is in doubt. Fewer would not show its drift."""


class History(NamedTuple):
    """The periods just before a window, which help to learn its taps.

    Args:
        samples: [B, A S, H], with the carrier taken out.
        symbols: [B, memory + H]: the posterior means.
        weights: [B, H]: how far each period counts.
    """

    samples: Array
    symbols: Array
    weights: Array


class State(NamedTuple):
    """What is known as a window begins.

    Args:
        chirp: The change of the carrier's frequency, in radians a symbol².
        skipped: Its first periods, which hold the echoes of unknown symbols.
        length: The most symbols that it should hold.
        doubtful: Whether the signal may have changed its level, or its noise.
        symptoms: Of damage that was repaired just before, and is likely to go on.
        mixing: None with one antenna. All else is of the virtual antennas behind it.
    """

    channel: Channel
    carrier: Carrier
    chirp: Array
    clock: Clock
    history: History
    skipped: Array
    length: Array
    doubtful: Array
    symptoms: Symptoms
    mixing: Mixing | None

    @classmethod
    def fresh(
        cls,
        channel: Channel,
        carrier: Carrier,
        clock: Clock,
        crowded: Array,
        doubtful: bool = False,
        mixing: Mixing | None = None,
    ) -> State:
        """Return the state of transmissions without a past. Another signal's echoes overlap the crowded."""
        batch, branches, span = channel.taps.shape
        shapes = (batch, branches, 0), (batch, span - 1)
        samples, symbols = (np.zeros(shape, np.complex64) for shape in shapes)
        history = History(samples, symbols, np.zeros((batch, 0), np.float32))
        length = clock.horizon.clip(max(_LEAST_LENGTH, 4 * span), first_length(span)).astype(int)
        return cls(
            channel,
            carrier,
            np.zeros(batch),
            clock,
            history,
            crowded * (span - 1),
            length,
            np.full(batch, doubtful),
            Symptoms.none(batch),
            mixing,
        )


def first_length(span: int) -> int:
    """Return the length of a first window. It is modest, since nothing tells yet how fast the taps move."""
    return max(2048, 32 * span)


def rows_of(parts: Any, rows: Any) -> Any:
    """Select rows of an array, or of all those in nested named tuples. A full mask copies nothing."""
    if isinstance(rows, np.ndarray) and rows.dtype == bool and rows.all():
        return parts
    return _selected(parts, rows)


def _selected(parts: Any, rows: Any) -> Any:
    if isinstance(parts, tuple):
        return type(parts)(*[_selected(part, rows) for part in parts])
    return None if parts is None else parts[rows]


def stacked(batches: list[Any]) -> Any:
    """Return the rows of all these arrays, or nested named tuples of them, one after another."""
    if isinstance(first := batches[0], tuple):
        return type(first)(*(stacked(list(parts)) for parts in zip(*batches, strict=True)))
    return None if first is None else np.concatenate(batches)


def with_rows(parts: Any, mask: Array, values: Any) -> Any:
    """Return the parts with the masked rows replaced."""
    if mask.all() or parts is None:
        return values
    if isinstance(parts, tuple):
        return type(parts)(*(with_rows(part, mask, new) for part, new in zip(parts, values, strict=True)))
    parts = parts.copy()
    parts[mask] = values
    return parts
