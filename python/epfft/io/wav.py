# SPDX-License-Identifier: GPL-3.0-or-later
"""WAV files, also from a pipe or from a recorder that never wrote their size.

libsndfile reads the format and the samples. It believes any size that a header states, even 0, and must seek
to do so. So the bytes of plain samples are found here.
"""

from __future__ import annotations

import io
import re
import struct
from collections.abc import Iterator

import numpy as np

from ..kernels.messages import Array
from .samples import PIECE, Encoding, Table
from .sources import CHUNK, END, Source

SUFFIXES = ".wav", ".wave", ".rf64", ".bw64", ".w64"
MAGIC = re.compile(rb"(RIF[FX]|RF64|BW64)....WAVE|riff\x2e\x91\xcf\x11", re.DOTALL)

_FLOATS = Encoding(np.dtype(np.float32), False)
_WIDTHS = {"PCM_U8": 1, "PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8, "ULAW": 1, "ALAW": 1}
"""The bytes of a sample, in the subtypes that code each alone."""
_FIRST_CHUNK, _HEADER = 12, struct.Struct("<4sI")
_BLOCK_ALIGN, _DATA_SIZE = slice(12, 14), slice(8, 16)
"""In the chunks fmt and ds64."""
_WRAP = 1 << 32
"""Recorders go on beyond the size that a header can state, and write what is left over."""


def open_wav(source: Source) -> Table:
    """Return its channels as floats."""
    try:
        return _plain(source) or _coded(source)
    except RuntimeError as error:
        raise ValueError(f"{source.name} is truncated, or is not a WAV file: {error}") from None


def _coded(source: Source) -> Table:
    """Leave all to libsndfile: ADPCM and the like, Wave64, and the big-endian RIFX."""
    import soundfile

    if source.size is None:
        raise ValueError(f"{source.name} is truncated, or a kind of WAV that must be read from a file")
    about = soundfile.info(source.name)

    def read(wanted: list[int]) -> Iterator[Array]:
        with soundfile.SoundFile(source.name) as file:
            while len(piece := file.read(PIECE, "float32", always_2d=True)):
                yield piece[:, wanted, None]

    return Table(source.name, _FLOATS, about.channels, about.frames, read, True, float(about.samplerate))


def _plain(source: Source) -> Table | None:
    """Return the table if the samples are stored one by one."""
    import soundfile

    if (found := _data_chunk(source)) is None:
        return None
    form, start, stated = found
    chunks = b"WAVE" + _HEADER.pack(b"fmt ", len(form)) + form + _HEADER.pack(b"data", 0)
    try:
        about = soundfile.info(io.BytesIO(_HEADER.pack(b"RIFF", len(chunks)) + chunks))
    except RuntimeError:
        return None
    row = about.channels * _WIDTHS.get(about.subtype, 0)
    if not row or row != int.from_bytes(form[_BLOCK_ALIGN], "little"):
        return None
    length, notes = None, []
    if source.size is not None:
        length = _true_size(source, start, stated) // row
        if length != stated // row:
            notes.append(f"{source.name} holds {length} samples, though its header says {stated // row}")

    def spans() -> Iterator[tuple[int, int]]:
        yield start, start + (stated if length is None else length * row)
        if length is None and not _is_trailer(source, start + stated, stated % 2):
            yield start + stated, END

    def read(wanted: list[int]) -> Iterator[Array]:
        raw = about.samplerate, about.channels, about.subtype, "LITTLE", "RAW"
        for block in source.blocks(spans(), PIECE * row):
            with soundfile.SoundFile(io.BytesIO(block), "r", *raw) as file:
                yield file.read(len(block) // row, "float32", always_2d=True)[:, wanted, None]

    return Table(source.name, _FLOATS, about.channels, length, read, True, float(about.samplerate), notes)


def _chunks(source: Source, position: int) -> Iterator[tuple[bytes, int, int]]:
    """Yield the name, start and stated size of chunks, until something else comes."""
    while len(header := source.read(position, _HEADER.size)) == _HEADER.size:
        name, size = _HEADER.unpack(header)
        if not re.fullmatch(rb"[\w ]{4}", name):
            return
        yield name, position + _HEADER.size, size
        position += _HEADER.size + size + size % 2


def _data_chunk(source: Source) -> tuple[bytes, int, int] | None:
    """Return the content of the format chunk, and the start and stated size of the data."""
    if not source.read(0, _FIRST_CHUNK).startswith((b"RIFF", b"RF64", b"BW64")):
        return None
    contents = {b"fmt ": b"", b"ds64": b""}
    for name, start, size in _chunks(source, _FIRST_CHUNK):
        if name in contents:
            contents[name] = source.read(start, min(size, CHUNK))
        elif name == b"data":
            long = contents[b"ds64"][_DATA_SIZE]
            return contents[b"fmt "], start, min(int.from_bytes(long, "little"), END // 2) if long else size
    return None


def _true_size(source: Source, start: int, stated: int) -> int:
    """Return the stated size if no samples follow it, and else all that there is."""
    assert source.size is not None
    present = source.size - start
    for size in (stated, present - (present - stated) % _WRAP) if stated <= present else ():
        if _is_trailer(source, start + size, size % 2):
            return size
    return present


def _is_trailer(source: Source, position: int, padding: int) -> bool:
    """Tell whether only tags follow, or whole chunks. A pipe is looked into only so far."""
    rest = source.read(position, CHUNK)
    if rest.startswith((b"ID3", b"TAG"), padding) or len(rest) < padding + _HEADER.size:
        return True
    size = source.size or position + len(rest)
    for _, start, length in _chunks(source, position + padding):
        if start + length > size - _HEADER.size:
            return start + length <= size
    return False
