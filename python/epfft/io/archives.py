# SPDX-License-Identifier: GPL-3.0-or-later
"""The members of zip and tar archives, compressed or not, without unpacking them."""

from __future__ import annotations

import contextlib
import functools
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .sources import CHUNK, SeekableStream, Source

ZIP_MAGIC = b"PK\x03\x04"
_DAMAGE = tarfile.TarError, zipfile.BadZipFile, lzma.LZMAError, zlib.error, EOFError, OSError


def members(path: Path) -> dict[str, Source]:
    """Return the files in an archive by their names there, but for the resource forks that macOS adds."""
    is_zip = Source.of(path).read(0, len(ZIP_MAGIC)) == ZIP_MAGIC
    with _damage_named(path):
        if is_zip:
            with zipfile.ZipFile(path) as zipped:
                found = [(each.filename, each.file_size, each) for each in zipped.infolist()]
        else:
            with tarfile.open(path) as tar:
                found = [(each.name, each.size, each) for each in tar if each.isfile()]  # type: ignore[misc]
                while tar.fileobj and tar.fileobj.read(CHUNK):  # A compressor's checksum comes last.
                    pass
    return {
        Path(name).as_posix(): Source(f"{name} in {path}", size, functools.partial(_opened, path, member))
        for name, size, member in found
        if not Path(name).name.startswith("._")
    }


@contextlib.contextmanager
def _opened(path: Path, member: zipfile.ZipInfo | tarfile.TarInfo) -> Iterator[Any]:
    with _damage_named(path):
        if isinstance(member, tarfile.TarInfo):
            with tarfile.open(path) as tar:
                yield tar.extractfile(member)
            return
        with zipfile.ZipFile(path) as zipped:
            try:
                file = zipped.open(member)
            except RuntimeError as error:  # It is encrypted, or compressed by a method that Python lacks.
                raise ValueError(f"{path} must be unpacked first: {error}") from None
            with file:
                yield SeekableStream(str(path), file.read)  # Its own seek unpacks 16 MiB at a time.


@contextlib.contextmanager
def _damage_named(path: Path) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        reason = str(error).partition(":\n")[0]
        raise ValueError(f"{path} is truncated or damaged, or is not an archive: {reason}") from None
