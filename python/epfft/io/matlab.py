# SPDX-License-Identifier: GPL-3.0-or-later
"""MATLAB files: SciPy reads those up to version 7, and h5py those of version 7.3.

SciPy loads only whole variables. So the bytes of a recording are located here, and read piece by piece.
"""

from __future__ import annotations

import contextlib
import dataclasses
import io
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..kernels.messages import Array
from .arrays import joined, sliced, stored
from .samples import Encoding, Table
from .sources import CHUNK, END, SeekableStream, Source, choose

MAT_MAGIC = b"MATLAB "
_MOST_LOADED = 1 << 20
"""The numbers of a sequence, which is loaded whole: 16 MiB at most."""
_LISTED = 1 << 12
"""Bytes that hold any variable's name and shape."""
_RATES = "fs", "sample_rate", "samplerate", "samp_rate"
"""The names, in any case, of a scalar that is taken for the sample rate."""
_INTEGERS = [f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("", "u")]
_CLASSES = {"double": "f8", "single": "f4", "logical": "f4"} | {name: name for name in _INTEGERS}

# The layout of versions 5 to 7: a header, then elements that each begin with their type and size.
_HEADER, _TAG, _COMPRESSED, _LEADING = 128, 8, 15, 3
_COMPLEX_FLAG, _CLASS_MASK, _SPARSE = 0x800, 0xFF, 5
_STORAGE = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}


def is_mat(source: Source) -> bool:
    """Tell a MATLAB file from text, which may begin with that word too, or be saved as .mat with -ascii."""
    head = source.read(0, _HEADER)
    if head.startswith(MAT_MAGIC):
        return b" MAT-file" in head
    # Version 4 has no header. It begins with a small 32-bit number.
    return source.name.lower().endswith(".mat") and b"\0\0" in head[:4]


class _ShortReads(io.FileIO):
    """To list a variable, SciPy inflates all that one read gives it, which may grow a thousandfold."""

    def read(self, size: int | None = -1) -> bytes:
        return super().read(size and min(size, _LISTED))


class MatFile:
    """The numeric variables of a file. A ValueError says what is wrong with it."""

    def __init__(self, path: Path) -> None:
        from scipy.io import matlab

        self._path = path
        with self._damage_named():
            self._version = matlab.matfile_version(str(path), appendmat=False)[0]
        self._h5: Any = self._open_hdf5() if self._version == 2 else None
        with self._damage_named(), _ShortReads(path) as file:
            listed = self._datasets() if self._version == 2 else matlab.whosmat(file)
        self._places = [name for name, _, _ in listed]
        self._shapes = {name: shape for name, shape, kind in listed if kind in _CLASSES}
        self._types = {name: np.dtype(_CLASSES[kind]) for name, _, kind in listed if kind in _CLASSES}

    def vector(self, name: str | None) -> Array:
        """Return a short variable as MATLAB shows it. It needs no name if all others are scalars."""
        name = self._chosen(name)
        if math.prod(self._shapes[name]) > _MOST_LOADED:
            raise ValueError(f"{name} has more than {_MOST_LOADED} numbers: is it the recording?")
        return self._load(name)

    def table(self, name: str | None) -> Table:
        """Return a variable, chosen likewise, with the sample rate if another one states it."""
        name = self._chosen(name)
        label, shape = f"{self._path}:{name}", self._shapes[name]
        if self._version == 2:
            table = sliced(label, shape[::-1], self._h5[name].dtype, self._h5[name].__getitem__)
        elif self._version == 1:
            parts = self._parts(name)
            table = dataclasses.replace(
                parts[0],
                encoding=parts[0].encoding._replace(is_complex=len(parts) > 1),
                read=lambda wanted: joined([part.read(wanted) for part in parts], 2),
            )
        else:
            array = self._load(name)
            table = sliced(label, shape, array.dtype, array.__getitem__)
        # The class sets the scale. The stored type may be a smaller one that holds the same values.
        encoding = Encoding.of(self._types[name], table.encoding.is_complex)
        return dataclasses.replace(table, encoding=encoding, sample_rate=self._sample_rate())

    def _chosen(self, name: str | None) -> str:
        arrays = [each for each, shape in self._shapes.items() if math.prod(shape) > 1 or each == name]
        return choose(arrays, name, self._path, "numeric array")

    def _sample_rate(self) -> float | None:
        scalars = [name for name, shape in self._shapes.items() if math.prod(shape) == 1]
        rates = {float(self._load(name).real.item()) for name in scalars if name.lower() in _RATES}
        return rates.pop() if len(rates) == 1 and 0 < min(rates) < math.inf else None

    def _load(self, name: str) -> Array:
        from scipy.io import loadmat

        if self._version == 1:
            self._parts(name)  # SciPy crashes on a stored type that does not exist.
        with self._damage_named():
            if self._version < 2:
                return loadmat(str(self._path), appendmat=False, variable_names=[name])[name]
            array = self._h5[name][...].T
            return array["real"] + 1j * array["imag"] if array.dtype.names else array

    def _open_hdf5(self) -> Any:
        try:
            import h5py
        except ImportError:
            raise ValueError(
                f"{self._path} is of MATLAB's version 7.3: pip install h5py, or save it with -v7"
            ) from None
        with self._damage_named():
            return h5py.File(self._path, "r")

    def _datasets(self) -> list[tuple[str, tuple[int, ...], str]]:
        return [
            (name, each.shape[::-1], np.bytes_(each.attrs.get("MATLAB_class", b"")).decode())
            for name, each in self._h5.items()
            if hasattr(each, "shape") and not each.attrs.get("MATLAB_empty")
        ]

    def _parts(self, name: str) -> list[Table]:
        """Return the real parts, and any imaginary ones. They follow the flags, the shape and the name."""
        source = dataclasses.replace(Source.of(self._path), name=f"{self._path}:{name}")
        order = "<" if source.read(_HEADER - 2, 2) == b"IM" else ">"

        def element(position: int) -> tuple[int, int, int]:
            """Return its type, and where its content begins and ends. Up to four bytes may share the tag."""
            kind, size = struct.unpack(f"{order}2I", source.read(position, _TAG))
            if kind >> 16:
                return kind & 0xFFFF, position + _TAG // 2, position + _TAG
            return kind, position + _TAG, position + _TAG + size

        with self._damage_named():
            end = _HEADER
            for _ in range(self._places.index(name) + 1):
                kind, start, end = element(end)
            if kind == _COMPRESSED:
                source, start = _inflated(source, start), _TAG
            flags, first, end, elements = element(start + _TAG)[0], start, start, []
            for _ in range(_LEADING + 1 + bool(flags & _COMPLEX_FLAG)):
                kind, start, end = element(end + (first - end) % _TAG)  # Each is padded to the size of a tag.
                elements.append((start, kind))
            found = [(at, np.dtype(order + _STORAGE[kind])) for at, kind in elements[_LEADING:]]
        if flags & _CLASS_MASK == _SPARSE:
            raise ValueError(f"{source.name} is sparse: save full({name})")
        return [stored(source, at, self._shapes[name][::-1], Encoding(dtype, False)) for at, dtype in found]

    @contextlib.contextmanager
    def _damage_named(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # The libraries pass on whatever a damaged file leads to.
            raise ValueError(f"{self._path} is truncated, or is not a MATLAB file: {error}") from None


def _inflated(source: Source, start: int) -> Source:
    """Return what a zlib stream from `start` on holds, which has no size to check."""

    @contextlib.contextmanager
    def opened() -> Iterator[SeekableStream]:
        inflater, blocks = zlib.decompressobj(), source.blocks([(start, END)], CHUNK)

        def read(_: int) -> bytes:
            """Inflate ahead, so that the checksum behind the last numbers is reached."""
            while not inflater.eof and (packed := inflater.unconsumed_tail or next(blocks, b"")):
                if data := inflater.decompress(packed, CHUNK):
                    return data
            return b""

        try:
            yield SeekableStream(source.name, read)
        except zlib.error as error:
            raise ValueError(f"{source.name} is damaged: {error}") from None

    return Source(source.name, END, opened)
