# SPDX-License-Identifier: GPL-3.0-or-later
"""Descriptions of a frame, as grids or in the form of GNU Radio's carrier allocator, and their checks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...kernels.messages import Array
from ...model.checks import numeric

MAX_FFT_LEN = 1 << 16
MAX_CELLS = 1 << 24
"""The most cells, T * N, in one frame."""


def check_size(length: int, fft_len: int) -> None:
    """Raise ValueError unless frames of so many symbols and carriers are within the limits."""
    if not 2 <= fft_len <= MAX_FFT_LEN:
        raise ValueError(f"the FFT length must be from 2 to {MAX_FFT_LEN}, not {fft_len}")
    if not 1 <= length <= MAX_CELLS // fft_len:
        raise ValueError(
            f"a frame of {fft_len} carriers must have 1 to {MAX_CELLS // fft_len} symbols, not {length}"
        )


def check_cells(pilots: Array, data_mask: Array, has_prior: bool) -> None:
    """Raise ValueError unless the pilots and the data mask give something to estimate from."""
    if not np.isfinite(pilots).all():
        raise ValueError("pilots must be finite, with 0 in the cells that are not known")
    if data_mask.dtype.kind not in "biuf" or not np.isin(data_mask, (0, 1)).all():
        raise ValueError("data_mask must be true or false for each cell")
    if not pilots.any() and not (has_prior and data_mask.any()):
        raise ValueError("nothing shows the channel: give pilots, or data cells with prior_llr")


def _columns(name: str, sets: Sequence[Sequence[int]], fft_len: int) -> list[Array]:
    """Turn carrier numbers, negative or counted on from N / 2, into columns with DC at N // 2."""
    complaint = f"{name} must hold a list of whole numbers for each symbol, such as ((-2, 1, 2),)"
    try:
        numbers = [np.array(list(carriers)) for carriers in sets]
    except (TypeError, ValueError):
        raise ValueError(complaint) from None
    for carriers in numbers:
        if carriers.ndim != 1 or carriers.dtype.kind not in "iuf" or np.any(carriers != np.round(carriers)):
            raise ValueError(complaint)
        if np.any((carriers.astype(float) < -fft_len) | (carriers.astype(float) >= fft_len)):
            raise ValueError(f"{name} has a carrier outside an FFT of length {fft_len}")
    return [(carriers.astype(int) + fft_len // 2) % fft_len for carriers in numbers]


class Layout:
    """Where data and pilots lie. Each of the three lists repeats with its own period, as in the allocator."""

    def __init__(
        self,
        fft_len: int,
        occupied_carriers: Sequence[Sequence[int]],
        pilot_carriers: Sequence[Sequence[int]],
        pilot_symbols: Sequence[Sequence[complex]],
    ) -> None:
        self.fft_len = fft_len
        self._data = _columns("occupied_carriers", occupied_carriers, fft_len)
        self._pilots = _columns("pilot_carriers", pilot_carriers, fft_len) or [np.zeros(0, int)]
        self._symbols = [np.asarray(symbols, complex) for symbols in pilot_symbols] or [np.zeros(0, complex)]
        if not any(map(len, self._data)):
            raise ValueError("occupied_carriers names no carrier")
        classes = np.gcd(len(self._pilots), len(self._symbols))
        for first in range(classes):
            if len({part.shape for part in self._pilots[first::classes] + self._symbols[first::classes]}) > 1:
                raise ValueError("pilot_symbols must hold one symbol for each of pilot_carriers")
        if not np.isfinite(np.concatenate(self._symbols)).all():
            raise ValueError("pilot_symbols must be finite")

    def columns(self, symbol: int) -> Array:
        """Return the data columns of a symbol, in the order that they are filled."""
        return self._data[symbol % len(self._data)]

    def carriers(self) -> tuple[Array, Array]:
        """Mark the columns that ever hold data, and those that ever hold a pilot, [N] each."""
        columns = np.arange(self.fft_len)
        return np.isin(columns, np.concatenate(self._data)), np.isin(columns, np.concatenate(self._pilots))

    def grids(self, first: int, length: int) -> tuple[Array, Array]:
        """Return the pilots and the data mask, [length, N], from symbol number `first` on."""
        pilots, mask = np.zeros((length, self.fft_len), complex), np.zeros((length, self.fft_len), bool)
        for row, symbol in enumerate(range(first, first + length)):
            mask[row, self.columns(symbol)] = True
            pilots[row, self._pilots[symbol % len(self._pilots)]] = self._symbols[symbol % len(self._symbols)]
        return pilots, mask & (pilots == 0)

    def places(self, first: int, count: int) -> Array:
        """Return where `count` data cells go, as flat indices into a grid that begins at symbol `first`."""
        period = len(self._data)
        cycle = np.concatenate([row * self.fft_len + self.columns(first + row) for row in range(period)])
        turns, place = np.divmod(np.arange(count), len(cycle))
        return turns * period * self.fft_len + cycle[place]


def repeating_frame(fft_len: int, pilots: Any, data_mask: Any, has_llrs: bool) -> tuple[Array, Array]:
    """Return the pilots and the data mask, [T, N], from the arguments of `ofdm_channel_estimator`."""
    known, mask = numeric("pilots", pilots, complex), np.asarray(data_mask)
    for name, values in (("pilots", known), ("data_mask", mask)):
        if values.size and (values.ndim not in (1, 2) or values.shape[-1] != fft_len):
            raise ValueError(
                f"{name} must have shape [{fft_len}] or [T, {fft_len}], not {list(values.shape)}"
            )
    known = np.atleast_2d(known) if known.size else np.full((1, fft_len), 0j if has_llrs else 1 + 0j)
    mask = np.atleast_2d(mask) if mask.size else np.full((1, fft_len), has_llrs)
    if len(known) != len(mask) and 1 not in (len(known), len(mask)):
        raise ValueError(f"pilots has {len(known)} symbols, but data_mask has {len(mask)}")
    check_size(max(len(known), len(mask)), fft_len)
    check_cells(known, mask, has_llrs)
    known, mask = np.broadcast_arrays(known, mask != 0)
    return known.copy(), mask.copy()
