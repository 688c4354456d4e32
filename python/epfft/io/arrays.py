# SPDX-License-Identifier: GPL-3.0-or-later
"""Stored arrays as tables of channels, and NumPy's files of them. The longer axis is time."""

from __future__ import annotations

import io
import math
import tokenize
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from ..kernels.messages import Array
from .archives import members
from .samples import PIECE, Encoding, Table, interleaved
from .sources import Source, choose

NPY_MAGIC = b"\x93NUMPY"
_MOST_HEADER = 1 << 14
"""NumPy itself reads no header of over 10000 bytes."""
_MOST_CHANNELS = 64
"""A wider array is rather a stack of blocks, whose order in time nothing tells."""
_PAIRS = ("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q")
"""The fields of records that stand for complex numbers."""


def sides(name: str, shape: Sequence[int]) -> tuple[int, int, bool]:
    """Return an array's samples, its channels, and whether those are its last axis."""
    if not math.prod(shape):
        raise ValueError(f"{name} is empty")
    rows, columns, *more = [side for side in shape if side > 1] + [1, 1]
    if math.prod(more) > 1 or min(rows, columns) > _MOST_CHANNELS:
        raise ValueError(f"{name} has the shape {tuple(shape)}: give a vector, or a column for each channel")
    return max(rows, columns), min(rows, columns), rows >= columns


def encoding_of(name: str, dtype: np.dtype) -> Encoding:
    """Return how an array of this type holds its samples."""
    part, is_complex = dtype, dtype.kind == "c"
    if is_complex:
        part = np.zeros(0, dtype).real.dtype
    elif tuple(field.lower() for field in dtype.names or ()) in _PAIRS and dtype[0] == dtype[1]:
        part, is_complex = dtype[0], True
    if part.kind not in "iuf" or dtype.itemsize != part.itemsize * (1 + is_complex):
        raise ValueError(f"{name} holds {dtype}, not numbers")
    return Encoding.of(part, is_complex)


def sliced(name: str, shape: Sequence[int], dtype: np.dtype, take: Callable[[tuple], Array]) -> Table:
    """Return the table of an array of which take(index) returns a part."""
    (length, channels, by_rows), encoding = sides(name, shape), encoding_of(name, dtype)
    time = list(shape).index(length)

    def read(wanted: list[int]) -> Iterator[Array]:
        for start in range(0, length, PIECE):
            part = take((*[slice(None)] * time, slice(start, start + PIECE)))
            rows = part.reshape(-1, channels) if by_rows else part.reshape(channels, -1).T
            numbers = np.ascontiguousarray(rows[:, wanted]).view(encoding.dtype)
            yield numbers.reshape(len(rows), len(wanted), encoding.parts)

    return Table(name, encoding, channels, length, read)


def stored(source: Source, start: int, shape: Sequence[int], encoding: Encoding) -> Table:
    """Return the table of an array that is stored from `start` on, with its last axis running fastest."""
    length, channels, by_rows = sides(source.name, shape)
    size = length * encoding.width
    if source.size is not None and source.size < start + channels * size:
        raise ValueError(f"{source.name} is truncated: it ends before its {length} samples do")
    if by_rows:
        return interleaved(source, [(start, start + channels * size)], encoding, channels, length)
    if source.size is None:
        raise ValueError(f"{source.name} has one channel after the other: save it as a file")

    def read(wanted: list[int]) -> Iterator[Array]:
        spans = [(start + k * size, start + (k + 1) * size) for k in wanted]
        return joined([interleaved(source, [span], encoding, 1, length).read([0]) for span in spans], 1)

    return Table(source.name, encoding, channels, length, read)


def joined(readers: list[Iterator[Array]], axis: int) -> Iterator[Array]:
    """Yield the pieces of several readers side by side, until one falls short."""
    for pieces in zip(*readers, strict=False):
        if len(set(map(len, pieces))) == 1:
            yield np.concatenate(pieces, axis)


def open_npy(source: Source) -> Table:
    """Open a .npy file. A memory map would neither serve a pipe nor give its pages back."""
    head, npy = io.BytesIO(source.read(0, _MOST_HEADER)), np.lib.format
    try:
        header = npy.read_array_header_1_0 if npy.read_magic(head) == (1, 0) else npy.read_array_header_2_0
        shape, is_fortran, dtype = header(head)
    except (ValueError, tokenize.TokenError) as error:
        raise ValueError(f"{source.name} is truncated, or is not a .npy file: {error}") from None
    return stored(source, head.tell(), shape[::-1] if is_fortran else shape, encoding_of(source.name, dtype))


def npz_member(path: Path, name: str | None) -> Source:
    """Return the .npy file of this name in a .npz, or the only one."""
    arrays = {
        file.removesuffix(".npy"): each for file, each in members(path).items() if file.endswith(".npy")
    }
    return arrays[choose(arrays, name, path, "array")]
