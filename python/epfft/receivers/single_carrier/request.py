# SPDX-License-Identifier: GPL-3.0-or-later
"""Which symbols to find."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...kernels.messages import Array
from .buffer import SampleBuffer
from .sampling import Places
from .settings import Settings
from .state import rows_of


class Repaired(NamedTuple):
    """Windows as their repair has left them, from a span before their origins on.

    Args:
        samples: [B, A S, periods], of the real antennas.
        weights: [B, A, periods]: the precision of each, over that of one without an impulse.
        rarity, clipping_trust: [B]: as those of `Repair`.
        table: [B, kinds, 3]: what was found.
    """

    samples: Array
    weights: Array
    rarity: Array
    clipping_trust: Array
    table: Array


@dataclass(frozen=True)
class Request:
    """A batch of windows of one layout.

    Args:
        count: The symbols to keep. The overlap follows them.
        known: [count + overlap]: the symbols that are known, and NaN elsewhere.
        prior_llr: [count + overlap, bits].
        closing: Whether the transmission may end after the kept symbols, and whether they are the `last`.
        marks: Where training begins that has yet to be recognised.
        lasting: Symbols that do not fit for so long end a window. They may be the same signal at another
            level, which fewer than the default could not show.
        repaired: Stands in for the buffer, if the samples were damaged.
    """

    settings: Settings
    buffer: SampleBuffer
    places: Places
    count: int
    known: Array
    prior_llr: Array | None = None
    closing: bool = False
    last: bool = False
    marks: tuple[int, ...] = ()
    lasting: int = 256
    repaired: Repaired | None = None

    def __len__(self) -> int:
        return len(self.places.origins)

    @property
    def present(self) -> Array:
        """The periods [B] before the samples end."""
        return self.settings.sampler.present(self.buffer, self.places)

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
        places = rows_of(self.places, rows)
        return (
            self
            if places is self.places
            else replace(self, places=places, repaired=rows_of(self.repaired, rows))
        )

    def samples(self, periods: int, ahead: int = 0) -> Array:
        """Return the real antennas' samples [B, A S, periods] from so many periods after the origins on."""
        first = self.settings.span + ahead
        if self.repaired is not None and 0 <= first <= self.repaired.samples.shape[2] - periods:
            return self.repaired.samples[..., first : first + periods]
        return self.settings.sampler.take(self.buffer, self.places, periods, ahead)

    def weights(self, periods: int) -> Array | None:
        """Return the weights [B, A, periods] from the origins on, or None if there are no impulses."""
        if self.repaired is None or np.isinf(self.repaired.rarity).all():
            return None
        return self.repaired.weights[..., self.settings.span :][..., :periods]

    def cut(self, count: int, rows: Array | list[int]) -> Request:
        """Return some of the windows, ending early where the transmission may change."""
        known = np.append(self.known[:count], placed(self.settings.overlap, self.known, ()))
        prior_llr = None if self.prior_llr is None else self.prior_llr[: len(known)]
        marks = tuple(mark for mark in self.marks if mark + len(self.settings.training) <= count)
        layout = count, known, prior_llr, True, False, marks, self.lasting, rows_of(self.repaired, rows)
        return Request(self.settings, self.buffer, rows_of(self.places, rows), *layout)


def placed(length: int, values: Array, starts: Iterable[int], fill: complex = np.nan) -> Array:
    """Return so many entries in single precision, with `values` from each start on, also a negative one."""
    out = np.full((length, *values.shape[1:]), fill, np.complex64 if np.iscomplexobj(values) else np.float32)
    for at in starts:
        part = values[max(0, -at) : max(0, length - at)]
        out[max(0, at) : max(0, at) + len(part)] = part
    return out
