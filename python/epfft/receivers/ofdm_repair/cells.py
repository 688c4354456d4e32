# SPDX-License-Identifier: GPL-3.0-or-later
"""What is known of the cells before the noise: what each may hold, and the channel that it went through."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...estimation.screening import HUGE
from ...kernels.cells import DATA, UNUSED
from ...kernels.messages import Array, Moments, energy
from ...kernels.repair import Sent
from ...kernels.spectral import weighted_samples, weighted_spectrum
from ...model.constellation import Constellation

_ODD_CELL, _ODD_GUARD = 1e-3, 3e-2
"""The odds that a cell holds something else than was declared, such as a tone, and that an unused one is not
empty. The first barely weakens a sound cell. The second allows for other users' signals."""


def to_cells(samples: Array) -> Array:
    """Return the orthonormal FFT."""
    size = samples.shape[-1]
    scale = np.full((1, size), size**-0.5, samples.dtype)
    return weighted_spectrum(samples.reshape(-1, size), scale, False).reshape(samples.shape)


def to_samples(cells: Array) -> Array:
    """Return its inverse."""
    size = cells.shape[-1]
    scale = np.full((1, size), size**0.5, cells.real.dtype)
    return weighted_samples(cells.reshape(-1, size), scale).reshape(cells.shape)


def unshifted(values: Any, columns: slice, size: int, dtype: type = np.complex64) -> Array:
    """Return values on the `columns` of a spectrum with DC at N // 2 as all N bins, with 0 in the others."""
    bins: Array = np.zeros((*values.shape[:-1], size), dtype)
    first, stop, _ = columns.indices(size)
    below = min(max(size // 2 - first, 0), stop - first)
    bins[..., size - size // 2 + first :][..., :below] = values[..., :below]
    bins[..., max(first - size // 2, 0) : max(stop - size // 2, 0)] = values[..., below:]
    return bins


def shifted(bins: Array, columns: slice) -> Array:
    """Undo `unshifted`."""
    size = bins.shape[-1]
    return bins.take((np.arange(size)[columns] - size // 2) % size, axis=-1)


def without_wild(cells: Array, power: Array) -> Array:
    """Set the cells [F, T, N] to 0 that are not finite, or huge for their frame's `power`. Return all."""
    most = HUGE * np.sqrt(power)
    if not np.all(np.abs(cells.view(np.float32)).max(axis=(1, 2)) < most):
        cells[~(np.abs(cells) < most[:, None, None])] = 0
    return cells


@lru_cache(maxsize=32)
def _terms(constellations: tuple[bytes, ...]) -> tuple[Array, Array, int]:
    """Return the last fields of `Sent`. A square QAM is taken axis by axis, for the root of the work."""
    first, second = [], []
    for role, raw in enumerate(constellations, int(DATA)):
        points = np.frombuffer(raw, np.complex64)
        levels = Constellation(points).levels
        first += [(term, role) for term in (points if levels is None else levels)]
        second += [(1j * level, role) for level in (() if levels is None else levels)]
    terms, owners = zip(*first, *second, strict=True)
    return np.array(terms, np.complex64), np.array(owners, np.float32), len(first)


class Contents(NamedTuple):
    """What the cells of F frames hold, [F, T, N].

    Args:
        known: The value of each cell that holds no data.
        role: UNUSED, PILOT, or DATA + k for the k-th of `points`, from 0.
    """

    known: Array
    role: Array
    points: Sequence[Array]

    def energy(self) -> Array:
        """Return the mean energy that each cell was sent with."""
        table = np.array([0, 0, *(energy(points).mean() for points in self.points)], np.float32)
        return table[self.role.astype(np.intp)] + energy(self.known)

    def prior(self, gain: Array, spread: Array, power: Array) -> Sent:
        """Return the cells as rows, under a channel's `gain` and with errors of variance `spread`.

        `power` [F] is that of a used cell, and also of an outlier.
        """
        odds = np.where(self.role == UNUSED, np.float32(_ODD_GUARD), np.float32(_ODD_CELL))
        odds *= (1 / power).astype(np.float32)[:, None, None]
        size, terms = gain.shape[2], _terms(tuple(x.astype(np.complex64).tobytes() for x in self.points))
        gain, spread, known, role, odds = (x.reshape(-1, size) for x in (gain, spread, *self[:2], odds))
        return Sent(gain, None, spread, known, role, odds, *terms)

    def of(self, index: Any) -> Contents:
        """Return some frames, or some symbols of each."""
        return Contents(self.known[index], self.role[index], self.points)


def blank_moments(shape: tuple[int, ...]) -> Moments:
    """Return room for the moments of so many cells."""
    return Moments(np.empty(shape, np.complex64), np.empty(shape, np.float32))
