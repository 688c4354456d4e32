# SPDX-License-Identifier: GPL-3.0-or-later
"""What a receiver's I/Q mixer adds to the samples z before they are converted: image * conj(z) + dc.

That map can be undone, so messages go through it both ways. It changes their variances only by |image|².
"""

from __future__ import annotations

import numpy as np

from ...estimation.image import without_image
from ...kernels.messages import Array, Message, energy
from ...model.damage import Kind, note
from .regression import Coefficient, inner


class MixerFaults:
    """The `image` and the `dc` offset of F frames of `length` rows."""

    def __init__(self, frames: int, length: int) -> None:
        self.image, self.dc = Coefficient(0j, frames, length), Coefficient(0j, frames, length)

    def undone(self, shift: Array, precision: Array, rows: Array) -> Array:
        """Return the shift of a message from the converter on these rows, as one on z."""
        if self.dc.free.any():
            shift = shift - self.dc.at(rows) * precision
        if self.image.free.any():
            shift = without_image(shift, self.image.at(rows)[:, 0])
        return shift

    def apply(self, cavity: Message, seen: Message, rows: Array) -> None:
        """Fit the faults to what was `seen` at the converter, and add them to rows of the `cavity` on z."""
        for term, shape_of in (self.image, np.conj), (self.dc, np.ones_like):
            if len(some := term.of_free(rows)):
                var, noise = 1 / cavity.precision[some], 1 / seen.precision[some]
                expected, weight = cavity.shift[some] * var, 1 / (var + noise)[:, 0]
                shape = shape_of(expected)
                error = seen.shift[some] * noise - expected - term.at(some) * shape
                term.update(some, inner(shape, error) * weight, inner(shape, shape).real * weight)
                cavity.shift[some] += term.at(some) * cavity.precision[some] * shape

    def note(self, table: Array, least_image: Array) -> None:
        """Enter an image that has more than that power, [F]."""
        power = energy(self.image.value)
        note(table, Kind.IQ_IMAGE, power > least_image, power)
