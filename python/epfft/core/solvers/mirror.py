# SPDX-License-Identifier: GPL-3.0-or-later
"""Time and frequency in each other's place."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...kernels.messages import Array, Message, pick, store
from ..ep import Side, Solver


class Mirrored:
    """Runs a solver on u = conj(X), whose transform is N conj(x).

    Solvers work in the time domain, where known values and short windows cost nothing. This gives the
    frequency side that place.
    """

    def __init__(self, make: Callable[[Side, Side], Solver], time: Side, freq: Side) -> None:
        self._n = time.site.shift.shape[1]
        self._near = Side(_mirror(freq.site, 1), freq.tilt)
        self._far = Side(_mirror(time.site, self._n), time.tilt)
        self.inner = make(self._near, self._far)

    def solve(self, time: Side, freq: Side, rows: Array) -> Array | bool:
        """Fill the cavities."""
        pairs = ((freq, self._near, 1), (time, self._far, self._n))
        for outer, inner, gain in pairs:
            if outer.tilt is not None:
                store(inner.site, rows, _mirror(pick(outer.site, rows), gain))
        solved = self.inner.solve(self._near, self._far, rows)
        for outer, inner, gain in pairs:
            store(outer.cavity, rows, _mirror(pick(inner.cavity, rows), 1 / gain))
        return solved


def _mirror(message: Message, gain: float) -> Message:
    """Return the message on gain * conj(z)."""
    shift, precision, skew = message
    return Message(
        np.conj(shift) / gain, precision / gain**2, None if skew is None else skew.conj() / gain**2
    )
