# SPDX-License-Identifier: GPL-3.0-or-later
"""What each symbol of a single-carrier frame is."""

from __future__ import annotations

from typing import Any

import numpy as np
import numpy.typing as npt

from .checks import numeric
from .constellation import checked_mask
from .labels import all_labelled

MAX_LENGTH = 1 << 20
LEAST_PILOTS = 8
"""Noise would have to be 15 dB below the signal for fewer to stand out from it."""
_SCALE = 1e3
"""Pilots and rotations that are larger or smaller than the points by this factor are in another unit."""


class Frame:
    """A frame of n symbols: known ones anywhere, data of any constellations, and silence.

    Args:
        pilots: [n]: the known symbols as they are sent, on the scale of the points, and 0 elsewhere.
        data_mask: [n]: true for a data symbol, or k for one of the k-th constellation, from 1. It yields to a
            pilot. Where there is neither, nothing is sent.
        points: A GNU Radio constellation or a sequence of points, or a list of such.
        rotation: [n]: data symbol i is sent times rotation[i], as by a scrambler.
        symbol_map: Whether bits and indices follow a GNU Radio constellation's Symbol Map, as the
            Constellation Modulator's do.

    Attributes:
        pilots, data_mask, points, rotation: The same as read-only arrays, with a tuple of them for `points`.
            Those are in the order of their bits.
    """

    def __init__(
        self,
        pilots: npt.ArrayLike,
        data_mask: npt.ArrayLike,
        points: Any,
        rotation: npt.ArrayLike | None = None,
        *,
        symbol_map: bool | None = True,
    ) -> None:
        constellations = all_labelled(points, symbol_map)
        known, mask = (
            numeric("pilots", pilots, complex).astype(complex),
            checked_mask(data_mask, constellations),
        )
        if known.ndim != 1 or len(known) > MAX_LENGTH:
            raise ValueError(
                f"pilots must be a vector of up to {MAX_LENGTH} symbols, not of shape {known.shape}"
            )
        turns = np.ones(len(known), complex) if rotation is None else numeric("rotation", rotation, complex)
        for name, values in (("data_mask", mask), ("rotation", turns)):
            if values.shape != known.shape:
                raise ValueError(f"{name} must have the shape of pilots, {known.shape}, not {values.shape}")
        if not np.isfinite(known).all():
            raise ValueError("pilots must be finite, with 0 for the symbols that are not known")
        if (count := np.count_nonzero(known)) < LEAST_PILOTS:
            raise ValueError(f"a frame needs at least {LEAST_PILOTS} pilots to be found by, not {count}")
        if not 1 / _SCALE < np.abs(known).max() / constellations.energy**0.5 < _SCALE:
            raise ValueError(f"pilots must be on the scale of the points, within a factor of {_SCALE:.0f}")
        mask[known != 0] = 0
        if not mask.any():
            raise ValueError("data_mask marks no data symbol apart from the pilots")
        turns = np.where(mask, turns, 1).astype(complex)
        if not np.all((np.abs(turns) > 1 / _SCALE) & (np.abs(turns) < _SCALE)):
            raise ValueError("rotation must hold a complex factor of about unit size for each data symbol")
        self.pilots, self.data_mask, self.rotation = known, mask, turns
        self.points = tuple(constellation.points for constellation in constellations)
        for array in (known, mask, turns):
            array.flags.writeable = False

    def __len__(self) -> int:
        return len(self.pilots)

    def __repr__(self) -> str:
        counts = np.count_nonzero(self.pilots), np.count_nonzero(self.data_mask)
        return "<Frame of {} symbols: {} pilots, {} of data>".format(len(self), *counts)
