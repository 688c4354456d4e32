# SPDX-License-Identifier: GPL-3.0-or-later
"""One coefficient for each frame, by weighted least squares over rows that EP updates at different times."""

from __future__ import annotations

import numpy as np

from ...kernels.messages import Array


def inner(first: Array, second: Array) -> Array:
    """Return Σ conj(first) second along the last axis."""
    return np.einsum("...n,...n->...", first.conj(), second)


class Coefficient:
    """A number for each of F frames of `length` rows. It stays at `first` until its frame is set `free`."""

    def __init__(self, first: complex, frames: int, length: int) -> None:
        self.value, self.free, self._length = np.full(frames, first), np.zeros(frames, bool), length
        self._weights, self._sums = np.zeros(frames * length), np.zeros(frames * length, self.value.dtype)

    def of_free(self, rows: Array) -> Array:
        """Return those of the rows whose frames are free."""
        return rows[self.free[rows // self._length]]

    def at(self, rows: Array) -> Array:
        """Return the rows' values in single precision, [rows, 1]."""
        return self.value[rows // self._length, None].astype(
            np.complex64 if np.iscomplexobj(self.value) else np.float32
        )

    def update(self, rows: Array, score: Array, information: Array) -> None:
        """Take a Gauss-Newton step, from the rows' scores at the present value."""
        self._weights[rows] = information
        self._sums[rows] = score + information * self.value[rows // self._length]
        total, weight = (part.reshape(-1, self._length).sum(axis=1) for part in (self._sums, self._weights))
        np.divide(total, weight, out=self.value, where=weight > 0)
