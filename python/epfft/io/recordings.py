# SPDX-License-Identifier: GPL-3.0-or-later
"""Opens a recording as what its name or its header says that it is."""

from __future__ import annotations

from pathlib import Path

from . import wav
from .archives import ZIP_MAGIC
from .arrays import NPY_MAGIC, npz_member, open_npy
from .datatypes import looks_like, sampled
from .matlab import MAT_MAGIC, MatFile
from .raw import FORMATS, format_of, open_raw
from .samples import Recording, Table
from .sigmf_recordings import META, is_sigmf, metadata_of, open_sigmf
from .sources import END, Source, split_name

_MAGICS = {".npy": NPY_MAGIC, ".npz": ZIP_MAGIC, ".mat": MAT_MAGIC}
_MAGIC_BYTES = 12
"""The longest is that of a WAV file."""


def open_recording(
    path: Path, raw_format: str | None = None, check: bool = True, channel: int | None = None
) -> Recording:
    """Open a file, FILE:NAME for one of several recordings or variables in it, or `-` for standard input.

    Args:
        raw_format: One of `FORMATS`, for a file whose name and header do not tell.
        channel: One of several, from 0.

    Raises:
        ValueError: It is empty or truncated or, with `check`, has another data type or checksum than stated.
    """
    path, name = split_name(path)
    if raw_format is None and is_sigmf(path):
        table = open_sigmf(path, name, check)
    elif path.suffix in (".sigmf", META):
        raise ValueError(f"{path} is SigMF, which states its own data type: leave out --format")
    else:
        table = _table(path, name, raw_format, check)
    return Recording(table, Path("/dev/stdin") if str(path) == "-" else path, channel)


def _table(path: Path, name: str | None, raw_format: str | None, check: bool) -> Table:
    source, suffix = Source.of(path), path.suffix.lower()
    if not (head := source.read(0, _MAGIC_BYTES)):
        raise ValueError(f"{source.name} is empty")
    kind = next((kind for kind, magic in _MAGICS.items() if head.startswith(magic)), None)
    kind = ".wav" if wav.MAGIC.match(head) else kind
    if raw_format and kind and check:
        raise ValueError(f"{source.name} is not raw {raw_format}: it is a {kind} file, so leave out --format")
    if raw_format or (format_of(path) and not (kind and check)):
        kind = None
    elif kind is None:
        kind = ".wav" if suffix in wav.SUFFIXES else suffix if suffix in _MAGICS else None

    if kind in (".mat", ".npz"):
        if source.size is None:
            raise ValueError(f"{source.name} is a {kind} file, which cannot be read from a pipe")
        return MatFile(path).table(name) if kind == ".mat" else open_npy(npz_member(path, name))
    if name is not None:
        raise ValueError(f"{path} holds nothing by name: leave out :{name}")
    if kind:
        return wav.open_wav(source) if kind == ".wav" else open_npy(source)
    if raw_format := raw_format or format_of(path):
        return open_raw(source, raw_format, check)
    if meta := metadata_of(path):
        return open_sigmf(meta, None, check)
    seen = looks_like(sampled(source, 0, source.size or END))
    raise ValueError(
        f"neither the name nor a header of {source.name} tells its data type: give --format "
        f"{'|'.join(FORMATS)}" + (f" (it looks like {seen})" if seen else "")
    )
