# SPDX-License-Identifier: GPL-3.0-or-later
"""What every format comes to: a table of channels, and the recording that is taken from it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..kernels.messages import Array
from .sources import Source

PIECE = 1 << 16
"""Samples at a time: enough that Python's cost does not count."""
_MOST_BYTES = 1 << 22
"""Of a piece, however many channels it has."""


class Encoding(NamedTuple):
    """The type of a sample or of its I and Q, with the values that stand for 0 and, from there, for 1."""

    dtype: np.dtype
    is_complex: bool
    zero: float = 0.0
    full_scale: float = 1.0

    @classmethod
    def of(cls, dtype: np.dtype, is_complex: bool) -> Encoding:
        """Give integers their full scale. Those of 64 bits are NumPy's default, and no converter's."""
        if dtype.kind == "f" or dtype == np.int64:
            return cls(dtype, is_complex)
        half = 2.0 ** (8 * dtype.itemsize - 1)
        return cls(dtype, is_complex, half * (dtype.kind == "u"), half)

    @property
    def parts(self) -> int:
        """The numbers in a sample."""
        return 1 + self.is_complex

    @property
    def width(self) -> int:
        """The bytes in a sample."""
        return self.parts * self.dtype.itemsize


@dataclass(frozen=True)
class Table:
    """Channels of `length` samples, or None if only their end will tell.

    Args:
        read: Yields the stored numbers of some channels in pieces, [samples, channels, parts].
        pairs: Whether two real channels are I and Q.
        sample_rate: In hertz, if the file states one.
        notes: What the user should know of the file. Reading it may add some.
        files: Any that were read beside the one that was named.
    """

    name: str
    encoding: Encoding
    channels: int
    length: int | None
    read: Callable[[list[int]], Iterator[Array]]
    pairs: bool = True
    sample_rate: float | None = None
    notes: list[str] = field(default_factory=list)
    files: tuple[Path, ...] = ()


def interleaved(
    source: Source, spans: Iterable[tuple[int, int]], encoding: Encoding, channels: int, length: int | None
) -> Table:
    """Return the table whose rows follow each other in these spans of bytes."""
    row, notes = channels * encoding.width, list[str]()

    def read(wanted: list[int]) -> Iterator[Array]:
        for block in source.blocks(spans, row * int(np.clip(_MOST_BYTES // row, 1, PIECE))):
            count, rest = divmod(len(block), row)
            if rest:
                notes.append(f"{source.name} ends inside a sample, which was left out")
            numbers = np.frombuffer(block, encoding.dtype, count * channels * encoding.parts)
            yield numbers.reshape(count, channels, encoding.parts).take(wanted, axis=1)

    return Table(source.name, encoding, channels, length, read, notes=notes)


class Recording:
    """One channel of a table, or two as I and Q. A ValueError says if that takes a `channel`, from 0."""

    def __init__(self, table: Table, path: Path, channel: int | None = None) -> None:
        self.name, self.length, self.sample_rate = table.name, table.length, table.sample_rate
        self.notes, self.files, self._table = table.notes, (path, *table.files), table
        paired = channel is None and table.pairs and table.channels == 2 and not table.encoding.is_complex
        if table.length == 0:
            raise ValueError(f"{self.name} is empty")
        if not (paired or table.channels == 1 if channel is None else 0 <= channel < table.channels):
            raise ValueError(
                f"{self.name} holds {table.channels} channel(s), and the receivers take one: "
                f"give --channel, from 0 to {table.channels - 1}"
            )
        self._wanted = [0, 1] if paired else [channel or 0]
        self.is_real = not (paired or table.encoding.is_complex)

    def pieces(self) -> Iterator[Array]:
        """Yield all samples in order, as complex64 with full scale at 1."""
        encoding, count = self._table.encoding, 0
        for numbers in filter(len, self._table.read(self._wanted)):
            with np.errstate(invalid="ignore", over="ignore"):
                parts = (numbers.astype(np.float32, order="C") - encoding.zero) / encoding.full_scale
            parts = parts.astype(np.float32, copy=False).ravel()
            count += len(numbers)
            yield parts.astype(np.complex64) if self.is_real else parts.view(np.complex64)
        if not count:
            raise ValueError(f"{self.name} is empty")
        if self.length not in (None, count):
            raise ValueError(f"{self.name} is truncated: it ended after {count} of {self.length} samples")
