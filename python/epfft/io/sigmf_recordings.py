# SPDX-License-Identifier: GPL-3.0-or-later
"""SigMF recordings, by themselves, in a collection or in an archive.

The sigmf package reads the metadata. Its readers of samples unpack an archive into memory, and skip only the
first capture's header, so the samples are located here, by the specification's version 1.2.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
import re
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from .archives import members
from .datatypes import check_type, sampled
from .raw import FORMATS
from .samples import Encoding, Table, interleaved
from .sources import CHUNK, END, Source, choose

META, _DATA, _COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_ARCHIVE = re.compile(r"\.sigmf(\.\w+)?$", re.IGNORECASE)
_DATATYPE = re.compile(r"[cr](f(16|32|64)|[iu](8|16|32|64))(_[lb]e)?")


class _Metadata(NamedTuple):
    """What it takes to read a dataset. Samples count from the dataset's first.

    Args:
        headers: The sample that each header precedes, and its bytes.
        annotated: The samples that the annotations reach to.
        extensions: Those that are not optional.
    """

    datatype: str
    encoding: Encoding
    channels: int
    sample_rate: float | None
    dataset: str
    metadata_only: bool
    checksum: str
    headers: list[tuple[int, int]]
    trailing_bytes: int
    annotated: int
    extensions: list[str]


def is_sigmf(path: Path) -> bool:
    """Tell whether a name is that of a SigMF file, or a recording's without the suffix."""
    if path.suffix in (META, _DATA, _COLLECTION) or _ARCHIVE.search(path.name):
        return True
    return not path.exists() and Path(f"{path}{META}").exists()


def metadata_of(path: Path) -> Path | None:
    """Return the metadata that lies beside a file of another kind and names it as its dataset."""
    for meta in (path.with_suffix(META), Path(f"{path}{META}")) if path.is_file() else ():
        if meta.is_file() and _metadata(Source.of(meta)).dataset == path.name:
            return meta
    return None


def open_sigmf(path: Path, name: str | None, check: bool) -> Table:
    """Open a recording. `name` chooses one of several. `check` tests its checksum and data type."""
    if _ARCHIVE.search(path.name) and not Path(f"{path}{META}").exists():
        files = members(path)
        metas = [PurePosixPath(file) for file in files if file.endswith(META)]
        stems = [meta.stem for meta in metas]
        by_name = {m.stem if stems.count(m.stem) == 1 else str(m.with_suffix("")): m for m in metas}
        meta = by_name[choose(by_name, name, path, "recording")]
        return _table(files[str(meta)], meta.stem, lambda file: files.get(str(meta.parent / file)), check)
    stem = path.stem if path.suffix in (META, _DATA) else path.name
    if path.suffix == _COLLECTION:
        stem = choose(_streams(path), name, path, "recording")
    elif name is not None:
        choose([stem], name, path, "recording")
    used = [path.parent / f"{stem}{META}"]
    if not used[0].is_file():
        raise ValueError(f"{path} is SigMF, but there is no {used[0]}")

    def beside(file: str) -> Source | None:
        used.append(used[0].parent / file)
        return Source.of(used[-1]) if used[-1].is_file() else None

    table = _table(Source.of(used[0]), Path(stem).name, beside, check)
    return dataclasses.replace(table, files=tuple(used))


def _streams(path: Path) -> list[str]:
    try:
        streams = json.loads(path.read_bytes())["collection"]["core:streams"]
        return [str(each["name"] if isinstance(each, dict) else each[0]) for each in streams]
    except (ValueError, LookupError, TypeError) as error:
        raise ValueError(f"{path} is not a valid SigMF collection: {error}") from None


def _table(meta: Source, stem: str, beside: Callable[[str], Source | None], check: bool) -> Table:
    about = _metadata(meta)
    if (data := beside(dataset := about.dataset or stem + _DATA)) is None:
        fault = "is metadata only, without samples" if about.metadata_only else f"has no {dataset} beside it"
        raise ValueError(f"{meta.name} {fault}")
    assert data.size is not None
    row = about.channels * about.encoding.width
    spans, start, skipped = [], 0, 0
    for sample, size in about.headers:
        spans.append((start, sample * row + skipped))
        skipped += size
        start = sample * row + skipped
    spans.append((start, data.size - about.trailing_bytes))
    if start > spans[-1][1]:
        raise ValueError(f"{data.name} is truncated: it ends before its last capture, or its trailing bytes")
    if check and (raw_format := about.datatype.removesuffix("_le")) in FORMATS:
        check_type(data.name, sampled(data, *max(spans, key=lambda span: span[1] - span[0])), raw_format)
    length, rest = divmod(data.size - about.trailing_bytes - skipped, row)
    if rest or 0 < length < about.annotated:
        where = "inside a sample" if rest else "before its last annotation"
        raise ValueError(f"{data.name} is truncated, or is not {about.datatype}: it ends {where}")
    if check and length and about.checksum and _sha512(data) != about.checksum:
        raise ValueError(
            f"{data.name} is truncated or altered: its checksum differs (--no-check reads it anyway)"
        )
    table = interleaved(data, spans, about.encoding, about.channels, length)
    table.notes.extend(
        f"{meta.name} needs the extension {each}, which is ignored" for each in about.extensions
    )
    return dataclasses.replace(table, pairs=False, sample_rate=about.sample_rate)


def _sha512(source: Source) -> str:
    digest = hashlib.sha512()
    for block in source.blocks([(0, END)], CHUNK):
        digest.update(block)
    return digest.hexdigest()


def _metadata(source: Source) -> _Metadata:
    from sigmf import sigmffile

    content = b"".join(source.blocks([(0, END)], CHUNK))
    try:
        handle = sigmffile.SigMFFile(metadata=dict(json.loads(content)))
        fields, captures, annotations = (
            handle.get_global_info(),
            handle.get_captures(),
            handle.get_annotations(),
        )
        if not _DATATYPE.fullmatch(datatype := str(fields.get("core:datatype"))):
            raise ValueError(f"core:datatype is {datatype}")
        kind, offset = sigmffile.dtype_info(datatype), _count(fields, "core:offset")
        headers = zip(_starts(captures, offset), captures, strict=True)
        reaches = zip(_starts(annotations, offset), annotations, strict=True)
        rate, extensions = fields.get("core:sample_rate"), fields.get("core:extensions") or ()
        return _Metadata(
            datatype,
            Encoding.of(kind["component_dtype"], kind["is_complex"]),
            _count(fields, "core:num_channels", 1),
            float(rate) if isinstance(rate, int | float) and 0 < rate < END else None,
            str(fields.get("core:dataset") or ""),
            bool(fields.get("core:metadata_only")),
            str(fields.get("core:sha512") or "").lower(),
            sorted((at, size) for at, each in headers if (size := _count(each, "core:header_bytes"))),
            _count(fields, "core:trailing_bytes"),
            max((at + _count(each, "core:sample_count") for at, each in reaches), default=0),
            [each["name"] for each in extensions if isinstance(each, dict) and not each.get("optional")],
        )
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise ValueError(f"{source.name} is truncated, or is not valid SigMF: {error}") from None


def _starts(segments: list[dict[str, Any]], offset: int) -> list[int]:
    """Indices should be absolute, from `offset` on. Where one is lower, the writer counted from 0."""
    starts = [_count(segment, "core:sample_start") for segment in segments]
    return starts if min(starts, default=0) < offset else [start - offset for start in starts]


def _count(fields: dict[str, Any], key: str, least: int = 0) -> int:
    value = fields.get(key, least)
    if not isinstance(value, int | float) or value < least or value % 1:
        raise ValueError(f"{key} must be a whole number from {least}, not {value!r}")
    return int(value)
