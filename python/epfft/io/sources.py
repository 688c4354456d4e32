# SPDX-License-Identifier: GPL-3.0-or-later
"""Bytes from a file, a pipe or a member of an archive, read alike and in bounded memory."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

END = sys.maxsize
"""As the end of a span: wherever the source ends."""
CHUNK = 1 << 20
"""Bytes to take at a time, where no piece of samples sets the size."""
_WINDOW = 2 * CHUNK
"""The bytes of a stream that can be read again: more than is ever looked at ahead."""


@dataclass(frozen=True)
class Source:
    """`size` bytes, or None for a pipe. `open` gives a context with `seek` and `read`."""

    name: str
    size: int | None
    open: Callable[[], contextlib.AbstractContextManager[Any]]

    @classmethod
    def of(cls, path: Path) -> Source:
        """Take a file, a named pipe, or `-` for standard input."""
        if str(path) == "-":
            if sys.stdin is None or sys.stdin.isatty():
                raise ValueError("nothing is piped to standard input")
            name, stream = "standard input", sys.stdin.buffer
        elif path.is_file():
            return cls(str(path), path.stat().st_size, lambda: path.open("rb"))
        else:
            name, stream = str(path), path.open("rb")
        window = SeekableStream(name, stream.read)
        return cls(name, None, lambda: contextlib.nullcontext(window))

    def read(self, start: int, count: int) -> bytes:
        """Return so many bytes, or fewer at the end."""
        return b"".join(self.blocks([(start, start + count)], count))

    def blocks(self, spans: Iterable[tuple[int, int]], size: int) -> Iterator[bytes]:
        """Yield what lies between each start and stop, joined, in blocks of which only the last is short."""
        held = bytearray()
        with self.open() as file:
            for start, stop in spans:
                position = file.seek(start)
                while position < stop and (data := file.read(min(size - len(held), stop - position))):
                    position += len(data)
                    held += data
                    if len(held) == size:
                        yield bytes(held)
                        held.clear()
        if held:
            yield bytes(held)


class SeekableStream:
    """Gives `seek` to a stream that has only `read`: forward without limit, and back a little."""

    def __init__(self, name: str, read: Callable[[int], bytes]) -> None:
        self._name, self._read, self._held = name, read, bytearray()
        self._first = self._position = 0

    def seek(self, position: int) -> int:
        """Go to a position from the start."""
        if position < self._first:
            raise ValueError(f"{self._name} cannot be read in one pass: save it as a file")
        self._position = position
        return position

    def read(self, count: int) -> bytes:
        """Return so many bytes, or fewer at the end."""
        while (lacking := self._position + count - self._first - len(self._held)) > 0:
            if not (data := self._read(min(lacking, CHUNK))):
                break
            self._held += data
            old = min(max(self._position - _WINDOW - self._first, 0), len(self._held))
            del self._held[:old]
            self._first += old
        data = bytes(self._held[self._position - self._first : self._position - self._first + count])
        self._position += len(data)
        return data


def split_name(path: Path) -> tuple[Path, str | None]:
    """Part FILE:NAME into the file and the name of something in it. A file's own name may hold colons."""
    text = str(path)
    if not os.path.exists(text):
        for colon in reversed([i for i, letter in enumerate(text) if letter == ":"]):
            if os.path.isfile(text[:colon]):
                return Path(text[:colon]), text[colon + 1 :]
    return path, None


def choose(names: Collection[str], wanted: str | None, holder: object, kind: str) -> str:
    """Return the name that is wanted, or else the only one. A ValueError lists the others."""
    if wanted in names or (wanted is None and len(names) == 1):
        return wanted or next(iter(names))
    if not names:
        raise ValueError(f"{holder} holds no {kind}")
    fault = f"more than one {kind}" if wanted is None else f"no {kind} named {wanted!r}"
    raise ValueError(f"{holder} holds {fault}: write {holder}:NAME, with one of {', '.join(names)}")
