# SPDX-License-Identifier: GPL-3.0-or-later
"""Descriptions of a frame, as grids or in the form of GNU Radio's carrier allocator, and their checks."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...kernels.messages import Array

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
