# SPDX-License-Identifier: GPL-3.0-or-later
"""Which symbols to find."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...kernels.messages import Array
from .buffer import SampleBuffer
from .settings import Settings
from .state import rows_of


@dataclass(frozen=True)
class Request:
    """A batch of windows of one layout, whose responses begin at the samples `origins`.

    Args:
        count: The symbols to keep. The overlap follows them.
        known: [count + overlap]: the symbols that are known, and NaN elsewhere.
        prior_llr: [count + overlap, bits].
        closing: Whether the transmission may end after the kept symbols, and whether they are the `last`.
        marks: Where training begins that has yet to be recognised.
    """

    settings: Settings
    buffer: SampleBuffer
    origins: Array
    count: int
    known: Array
    prior_llr: Array | None = None
    closing: bool = False
    last: bool = False
    marks: tuple[int, ...] = ()

    @cached_property
    def unknown(self) -> Array:
        """Marks the symbols that are not known."""
        return np.isnan(self.known.real)

    @cached_property
    def given(self) -> Array:
        """The places of the others."""
        return np.flatnonzero(~self.unknown)

    def of_rows(self, rows: Array) -> Request:
        """Return these of the windows."""
        origins = rows_of(self.origins, rows)
        return self if origins is self.origins else replace(self, origins=origins)

    def samples(self, periods: int, ahead: int = 0) -> Array:
        """Return the samples [B, S, periods] from so many periods after the origins on."""
        return self.buffer.take(self.origins + ahead * self.settings.sps, periods, self.settings.sps)

    def cut(self, count: int, rows: Array | list[int]) -> Request:
        """Return some of the windows, ending early where the transmission may change."""
        known = np.append(self.known[:count], placed(self.settings.overlap, self.known, ()))
        prior_llr = None if self.prior_llr is None else self.prior_llr[: len(known)]
        marks = tuple(mark for mark in self.marks if mark + len(self.settings.training) <= count)
        return Request(
            self.settings, self.buffer, self.origins[rows], count, known, prior_llr, True, False, marks
        )


def placed(length: int, values: Array, starts: Iterable[int], fill: complex = np.nan) -> Array:
    """Return so many entries in single precision, with `values` from each start on, also a negative one."""
    out = np.full((length, *values.shape[1:]), fill, np.complex64 if np.iscomplexobj(values) else np.float32)
    for at in starts:
        part = values[max(0, -at) : max(0, length - at)]
        out[max(0, at) : max(0, at) + len(part)] = part
    return out
