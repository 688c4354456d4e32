# SPDX-License-Identifier: GPL-3.0-or-later
"""Reads numbers from text as people save it."""

from __future__ import annotations

import codecs
import contextlib
import csv
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from ..kernels.messages import Array

COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)|%|//|```")
"""What begins a comment. A spreadsheet's #DIV/0! does not."""
_UNSIGNED = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_FULL = re.compile(rf"[+-]?{_UNSIGNED}[+-]{_UNSIGNED}[ijIJ]")
_PAIR = re.compile(rf"\( *([+-]?{_UNSIGNED}) *, *([+-]?{_UNSIGNED}) *\)")
_IMAGINARY = rf"(?:{_UNSIGNED})?\*?[ijIJ]\b"
_DECORATION = re.compile(
    r"^\s*[A-Za-z_]\w*\s*=|,?\s*dtype=[\w.]+|\b(?:np\.|numpy\.)?(?:array|complex\d+)(?=\()"
)
_STARTS_AS_NUMBER = re.compile(r"[\s(\[{\"']*(?:[+-]?\s*(?:[.,]?\d|(?:nan|inf)\b)|[+-][ij]\b|j\s*$)", re.I)
_CELL = re.compile(rf"[+-]?{_UNSIGNED}|#?N/?A|#[A-Z/0]+[!?]|null|none", re.I)
_REAL_NAME = re.compile(r"re|real\w*|i|in.?phase")
_IMAGINARY_NAME = re.compile(r"im|imag\w*|q|quad\w*")
_POLAR_NAME = re.compile(r"(?<!in.)\b(?:phase|angle|arg)\b", re.I)


class _Line(NamedTuple):
    number: int
    text: str


def decode(content: bytes) -> str:
    """Return a file's text, with plain signs and spaces. A ValueError says that it is none."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 4 * content.count(0) > len(content):
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8"
    # Numbers are ASCII in every code page, so what does not decode can only spoil a header.
    text = content.decode(encoding, errors="replace").rstrip("\x1a")
    if re.search(r"[\x00-\x08\x0e-\x1f]", text):
        raise ValueError(
            "it is neither text, .npy nor .mat; for raw numbers write cf32:FILE or the like, and for packed "
            "bits bytes:FILE"
        )
    text = re.sub("[\ufeff\u200b]", "", unicodedata.normalize("NFKC", text))
    return re.sub("[\u2212\u2013]", "-", text)


def _is_data(line: str) -> bool:
    """Tell the first line of data, even a faulty one, from a title or a header."""
    cells = [cell.strip(" \"'") for cell in re.split(r"[,;\t]", line)]
    opening = line.strip()[0] in "[{" and not line.strip("[{( \t")
    return bool(opening or _STARTS_AS_NUMBER.match(line) or any(map(_CELL.fullmatch, cells)))


def numbers_in(text: str) -> Array:
    """Return a complex vector. A ValueError names a fault, or the two ways in which it can be read."""
    header, lines = "", list[_Line]()
    for number, raw in enumerate(text.splitlines(), 1):
        line, *comment = COMMENT.split(raw, maxsplit=1)
        line = _DECORATION.sub("", re.sub(r"np\.(?:float|int)\d+\(([^()]*)\)", r"\1", line))
        if not re.search(r"[^\s,;\"']", line):
            header = comment[0] if comment and not lines else header
        elif lines or _is_data(line):
            lines.append(_Line(number, line))
        else:
            header = line
    if lines and re.fullmatch(r"[,;\t]0(?:[,;\t]1)?", lines[0].text):  # pandas' names for unnamed columns
        header = "index" + lines.pop(0).text
    mark = next((mark for mark in ";\t," if mark in header), None)
    names = [cell.strip(" \"'").lower() for cell in header.strip(" ").split(mark)]
    if mark and (parts := _parts(names)) and lines and mark in lines[0].text and "(" not in lines[0].text:
        return np.array([_named_cells(line, mark, len(names), parts) for line in lines])
    body = "".join(line.text for line in lines)
    if sum(map(body.count, "([{")) != sum(map(body.count, ")]}")):
        raise ValueError("its brackets do not match: is it truncated?")
    if len(_PAIR.findall(body)) > 1:  # as C++ and Octave write complex numbers
        lines = [_Line(number, _PAIR.sub(r"(\1+\2j)", text).replace("++", "+")) for number, text in lines]
    return _either_comma(lines, names, mark == "," and _has_index(names))


def _named_cells(line: _Line, mark: str, width: int, parts: tuple[int, int]) -> complex:
    """Read the two cells that the header names, whatever the others hold."""
    cells = next(csv.reader([line.text], delimiter=mark, skipinitialspace=True))
    if any(cell.strip() for cell in cells[width:]):
        raise ValueError(f"line {line.number} has more cells than the header")
    found = [_numbers(_Line(line.number, "".join(cells[i : i + 1])), True) for i in parts]
    if [len(values) for values in found] != [1, 1]:
        raise ValueError(f"line {line.number} lacks its real or imaginary part")
    return found[0][0] + 1j * found[1][0]


def _either_comma(lines: list[_Line], names: list[str], indexed: bool) -> Array:
    """Read commas as separators or as decimal marks, whichever the file and its header allow."""
    body = "\n".join(line.text for line in lines)
    outside_quotes = re.sub(r'"[^"\n]*"', "", body)
    separated = re.search(r"\d[ij)\"]*\s*[;\t]\s*[-+(\"\d]", body.replace("\n", "|")) and "[" not in body
    could_be_decimal = "," in body and "." not in body and not re.search(r",(?!\d)", outside_quotes)
    if separated and re.search(r"\d,\d", body):
        for line in lines:
            if "." in line.text:
                raise ValueError(f"line {line.number} has a point, but the file has decimal commas")
        return _vector(lines, names, True)
    if not could_be_decimal or "[" in body or "(" in body or _parts(names):
        with contextlib.suppress(ValueError):
            return _vector(lines, names, False)
        return _vector(lines, names, could_be_decimal)
    try:
        decimal = _vector(lines, names, True)
    except ValueError:
        return _vector(lines, names, False)
    try:
        columns = _vector(lines, names, False)
    except ValueError:
        return decimal
    if np.array_equal(decimal, columns) or re.search(r"\d,\d+ +[-+]?\d", body):
        return decimal
    if indexed:
        return columns
    line = next(line for line in lines if "," in line.text)
    raise ValueError(
        f"line {line.number}: the comma in {line.text.strip()!r} may be a decimal mark or part two columns; "
        "use decimal points, or add the header 're,im'"
    )


def _numbers(line: _Line, decimal_comma: bool) -> list[complex]:
    if negative := re.search(rf"\({_UNSIGNED}\)", line.text):
        raise ValueError(f"line {line.number}: {negative[0]} may be negative; write it with a sign")
    text = re.sub(
        r'"[^"]*"', lambda cell: cell[0] if "." in cell[0] else cell[0].replace(",", "."), line.text
    )
    text = text.replace(",", ".") if decimal_comma else text
    if re.search(r"[^\s,;] *([,;]) *\1[\s,;]*[^\s,;]", text):
        raise ValueError(f"line {line.number} has an empty cell")
    text = re.sub(rf" *([+-]) +(?={_IMAGINARY})", r"\1", text).replace("+-", "-")
    text = re.sub(r"[()\[\]{}\"',;]", "\t", text)
    # NumPy pads as in "1. +2.j", but "1 -1j 1j" is three numbers.
    tight = re.sub(rf" +(?=[+-]{_IMAGINARY})", "", text).split()
    values = []
    for word in tight if all(map(_FULL.fullmatch, tight)) else text.split():
        try:
            values.append(complex(re.sub(r"\*?[iIjJ]$", "j", word).replace("_", "?")))
        except ValueError:
            raise ValueError(f"line {line.number}: {word!r} is not a number") from None
    return values


def _parts(names: list[str]) -> tuple[int, int] | None:
    """Return the columns that a header names as the real and the imaginary part."""
    real, imaginary = (
        [i for i, name in enumerate(names) if any(map(kind.fullmatch, re.findall("[a-z]+", name)))]
        for kind in (_REAL_NAME, _IMAGINARY_NAME)
    )
    return (real[-1], imaginary[-1]) if real and imaginary and real[-1] != imaginary[-1] else None


def _has_index(names: list[str]) -> bool:
    """Tell whether a header names an index and one more column."""
    return len(names) > 1 and not any(names[2:]) and names[0] in ("", "index", "n", "k", "tap")


def _vector(lines: list[_Line], names: list[str], decimal_comma: bool) -> Array:
    rows = {line.number: row for line in lines if (row := _numbers(line, decimal_comma))}
    body = "".join(line.text for line in lines)
    flat = np.array([value for row in rows.values() for value in row], complex)
    listed = body.count("[") + body.count("{") == 1 and not re.search(r";\s*[-+\d]", body)
    if listed or not rows:
        return flat
    if "[" in body and len(rows) == 1:  # rows within one line: [1 2; 3 4] or [[1, 2], [3, 4]]
        pieces = (_numbers(_Line(lines[0].number, piece), False) for piece in re.split(r"[;\]]", body))
        table = [(lines[0].number, row) for row in pieces if row]
    else:
        table = list(rows.items())
    width = len(table[0][1])
    for number, row in table:
        if len(row) != width:
            raise ValueError(f"line {number} has {len(row)} numbers, but line {table[0][0]} has {width}")
    return _columns(flat.reshape(-1, width), names, bool(re.search(r"[ijIJ]\b", body)))


def _columns(table: Array, names: list[str], is_complex: bool) -> Array:
    count, width = table.shape
    if width == 1:
        return table[:, 0]
    if _POLAR_NAME.search(" ".join(names)) and not is_complex and not _parts(names):
        raise ValueError("its header names a phase; give real and imaginary parts")
    parts = _parts(names) if len(names) == width and not is_complex else None
    if parts:
        return table[:, parts[0]] + 1j * table[:, parts[1]]
    if count == 1:
        if width == 2 and not is_complex:
            raise ValueError("it may hold two real numbers or one complex one; write [a, b] or a+bj")
        return table[0]
    numbered = table[0, 0] in (0, 1) and (np.diff(table[:, 0]) == 1).all()
    if numbered and width == (2 if is_complex else 3):
        return _columns(table[:, 1:], names[-2:], is_complex)
    if width != 2 or is_complex:
        raise ValueError(f"it is a table of {count} by {width}; give a row, a column, or two real columns")
    if numbered and count > 2:
        if _has_index(names):
            return table[:, 1]
        raise ValueError(
            "its first column may be an index or the real part; drop it, or add the header 're,im'"
        )
    return table[:, 0] + 1j * table[:, 1]
