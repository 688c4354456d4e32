# SPDX-License-Identifier: GPL-3.0-or-later
"""Reads short sequences, such as taps, training and points, from whatever file they were saved in."""

from __future__ import annotations

import contextlib
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..kernels.messages import Array
from .archives import ZIP_MAGIC
from .arrays import NPY_MAGIC, npz_member
from .matlab import MatFile, is_mat
from .raw import FORMATS, format_named, format_of, open_raw
from .samples import Recording
from .sources import Source, split_name
from .text import decode, numbers_in

MAX_BYTES = 1 << 24
BIT_FORMS, SYMBOL_FORMS = ("bits", "hex", "bytes"), ("symbols", "scaled")
"""What may stand before the name of a file of known symbols, beside a raw format."""


class Address(NamedTuple):
    """[FORM:]FILE[:NAME], where NAME is one of the arrays in a .mat or .npz file."""

    form: str | None
    path: Path
    name: str | None

    @classmethod
    def of(cls, word: str | Path) -> Address:
        """Part a word, unless it names a file as it is."""
        form, _, rest = str(word).partition(":")
        form = format_named(form)
        if rest and form in (*FORMATS, *BIT_FORMS, *SYMBOL_FORMS) and not os.path.exists(word):
            return cls(form, *split_name(Path(rest).expanduser()))
        return cls(None, *split_name(Path(word)))


class SequenceFile:
    """A file, read once, so that it may be a pipe. Use it within `faults_named`."""

    def __init__(self, address: Address) -> None:
        self._address = form, path, name = address
        source = Source.of(path)
        self._is_mat = is_mat(source)
        if source.read(0, len(ZIP_MAGIC)) == ZIP_MAGIC and (name or path.suffix.lower() == ".npz"):
            source = npz_member(path, name)
        elif name is not None and not self._is_mat:
            raise ValueError(f"it holds nothing by name: leave out :{name}")
        self.content = b"" if self._is_mat else source.read(0, MAX_BYTES + 1)
        if len(self.content) > MAX_BYTES:
            raise ValueError(f"it is larger than {MAX_BYTES >> 20} MiB: is it the recording?")
        is_plain = re.fullmatch(rb"[\s -~]*", self.content) or self.content.startswith(NPY_MAGIC)
        self.raw_format = form if form in FORMATS else None if is_plain else self._format_by_name()

    def _format_by_name(self) -> str | None:
        if raw_format := format_of(self._address.path):
            with contextlib.suppress(ValueError):
                return None if len(numbers_in(decode(self.content))) else raw_format
        return raw_format

    def numbers(self) -> Array:
        """Return them as a complex vector."""
        if self._is_mat:
            values = _vector(MatFile(self._address.path).vector(self._address.name))
        elif self.raw_format:
            source = Source("it", len(self.content), lambda: io.BytesIO(self.content))
            samples = Recording(open_raw(source, self.raw_format, check=False), self._address.path)
            values = np.concatenate(list(samples.pieces())).astype(complex)
        elif self.content.startswith(NPY_MAGIC):
            values = _vector(_loaded(self.content))
        else:
            values = numbers_in(decode(self.content))
        if not len(values):
            raise ValueError("it holds no numbers")
        if not np.isfinite(values).all():
            raise ValueError(f"value {np.argmin(np.isfinite(values)) + 1} is not finite")
        return values


@contextlib.contextmanager
def faults_named(path: str | Path) -> Iterator[None]:
    """Put a file's name before any ValueError that lacks it."""
    try:
        yield
    except ValueError as error:
        named = str(error).startswith(f"{Address.of(path).path} ")
        raise ValueError(str(error) if named else f"{path}: {error}") from None


def read_sequence(path: str | Path) -> Array:
    """Return the numbers at an `Address` as a complex vector.

    Raises:
        ValueError: The file holds something else, or can be read in two ways. The message says which.
    """
    with faults_named(path):
        if (address := Address.of(path)).form in (*BIT_FORMS, *SYMBOL_FORMS):
            raise ValueError(f"{address.form}: is only for training and frames")
        return SequenceFile(address).numbers()


def _loaded(content: bytes) -> Array:
    try:
        return np.load(io.BytesIO(content), allow_pickle=False)
    except (ValueError, EOFError, MemoryError) as error:
        raise ValueError(f"it is a truncated .npy file, or not one of numbers ({error})") from None


def _vector(array: Array) -> Array:
    if array.dtype.kind not in "biufc":
        raise ValueError(f"it holds {array.dtype}, not numbers")
    if array.squeeze().ndim <= 1:
        return array.astype(complex).ravel()
    if array.ndim == 2 and 2 in array.shape and array.dtype.kind != "c":
        real, imaginary = array.T if array.shape[1] == 2 else array
        return real + 1j * imaginary.astype(float)
    raise ValueError(f"its shape is {array.shape}; give a vector, or two real columns")
