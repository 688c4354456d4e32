# SPDX-License-Identifier: GPL-3.0-or-later
"""Samples without a header, and what their file's name tells of them."""

from __future__ import annotations

import dataclasses
import re
from pathlib import Path

import numpy as np

from .datatypes import check_type, sampled
from .samples import Encoding, Table, interleaved
from .sources import END, Source

FORMATS = {
    "cf32": Encoding.of(np.dtype("<f4"), True),
    "cf64": Encoding.of(np.dtype("<f8"), True),
    "ci16": Encoding.of(np.dtype("<i2"), True),
    "ci8": Encoding.of(np.dtype("i1"), True),
    "cu8": Encoding.of(np.dtype("u1"), True)._replace(zero=127.5),
    "rf32": Encoding.of(np.dtype("<f4"), False),
    "ri16": Encoding.of(np.dtype("<i2"), False),
}
"""Named as in SigMF, and little-endian."""

_SYNONYMS = {
    **dict.fromkeys(["fc32", "32fc", "cfile", "c64", "complex"], "cf32"),
    "fc64": "cf64",
    **dict.fromkeys(["cs16", "sc16", "c16", "complex32s"], "ci16"),
    **dict.fromkeys(["cs8", "sc8", "c8", "complex16s"], "ci8"),
    "complex16u": "cu8",
    **dict.fromkeys(["f32", "32f"], "rf32"),
}
_GQRX = re.compile(r"gqrx_\d{8}_\d{6}_\d+_(\d+)_fc")


def format_named(word: str) -> str:
    """Return our name for what another program calls a format. Other words stay."""
    return _SYNONYMS.get(word.lower(), word.lower())


def format_of(path: Path) -> str | None:
    """Return the format that a file's name tells."""
    named = "cf32" if _GQRX.search(path.name) and path.suffix == ".raw" else format_named(path.suffix[1:])
    return named if named in FORMATS else None


def open_raw(source: Source, raw_format: str, check: bool = True) -> Table:
    """Take all of a source as samples. With `check`, refuse bytes that are of another type."""
    encoding, size = FORMATS[raw_format], source.size
    if check:
        check_type(source.name, sampled(source, 0, size or END), raw_format)
    if size and size % encoding.width:
        raise ValueError(
            f"{source.name} is truncated, or is not {raw_format}: its {size} bytes are not a whole number of "
            f"{encoding.width}-byte samples"
        )
    table = interleaved(source, [(0, size or END)], encoding, 1, size and size // encoding.width)
    gqrx = _GQRX.search(Path(source.name).name)
    return dataclasses.replace(table, sample_rate=float(gqrx[1]) or None) if gqrx else table
