# SPDX-License-Identifier: GPL-3.0-or-later
"""Reads bits that are written as binary or hexadecimal digits, most significant first."""

from __future__ import annotations

import re

import numpy as np

from ..kernels.messages import Array
from .text import COMMENT

UNKNOWN = -1
"""A bit that is written as ?, as a frame's data is."""
_DIGITS = {
    "bits": re.compile(r"(?:0b)?([01?]+)", re.I),
    "hex": re.compile(r"(?:0x|x|\$)?([0-9a-f?]+)", re.I),
}
_WRAPPING = re.compile(
    r"^[A-Za-z_][\w \[\]]*=|\b(?:np\.|numpy\.)?(?:array|bytes|bytearray)(?=\()|\bb(?=[\"'])"
)
_SEPARATORS = re.compile(r"[\s,;:|()\[\]{}\"'\\]+")
_DATA_WORD = re.compile(r"[01?]{4,}|0x.*|[0-9a-f]{8,}", re.I)
_DUMP = re.compile(r"\A0{6,8}(: | +[0-9a-f]{2,4} )", re.I)
"""How xxd, hexdump and od begin."""
_TITLE_LETTERS = 0.2
"""In a title, more than this share of the letters and digits are beyond F. In a slip of the finger, fewer."""


def form_of(text: str) -> str | None:
    """Return "bits" or "hex" if the text is all of that form. Decimal numbers are not taken for hex."""
    words = [word for _, word in _words(text)]
    if not words:
        return None
    if all(map(_DIGITS["bits"].fullmatch, words)):
        return "bits"
    if words[0].lower().startswith("0x"):
        return "hex"
    whole_bytes = all(_DIGITS["hex"].fullmatch(word) and len(word.lstrip("x$")) % 2 == 0 for word in words)
    is_decimal = all(re.fullmatch(r"\d+(e\d+)?", word, re.I) for word in words)
    return "hex" if whole_bytes and not is_decimal else None


def bits_in(text: str, form: str) -> Array:
    """Return 0, 1 or UNKNOWN for each bit. A ValueError names the first word that is not of this form."""
    bits, words, width = list[int](), _words(text), 4 if form == "hex" else 1
    if not words:
        raise ValueError("it holds no digits")
    if _DUMP.search(text):
        raise ValueError("its lines begin with offsets: dump it with xxd -p, or give the file as bytes:FILE")
    prefixed = any(word.lower().startswith("0x") for _, word in words)
    uneven = len({len(word) for _, word in words}) > 1
    for number, word in words:
        digits = _DIGITS[form].fullmatch(word)
        if not digits or (prefixed and word.isdecimal()):  # Beside 0x10, a program's 10 is ten.
            raise ValueError(f"line {number}: {word!r} is not {'hexadecimal' if form == 'hex' else 'binary'}")
        # Python and spreadsheets drop leading zeros, so 0x5 beside 0xAB may be four bits or eight.
        if form == "hex" and len(digits[1]) % 2 and uneven:
            raise ValueError(f"line {number}: {word!r} may lack a leading zero; write whole bytes")
        for digit in digits[1]:
            bits += [UNKNOWN] * width if digit == "?" else map(int, f"{int(digit, 16):0{width}b}")
    return np.array(bits, np.int8)


def _words(text: str) -> list[tuple[int, str]]:
    """Return each word with its line, without titles, comments and the wrapping of a program's source."""
    words: list[tuple[int, str]] = []
    for number, line in enumerate(text.splitlines(), 1):
        bare = _WRAPPING.sub("", COMMENT.split(line, maxsplit=1)[0].strip()).replace("_", "")
        found = [word for word in _SEPARATORS.split(bare) if word]
        if words or not _is_title(found):
            words += [(number, word) for word in found]
    return words


def _is_title(words: list[str]) -> bool:
    letters = [letter for letter in "".join(words).lower() if letter.isalnum()]
    beyond = sum(letter not in "0123456789abcdefx" for letter in letters)
    return beyond > _TITLE_LETTERS * len(letters) and not any(map(_DATA_WORD.fullmatch, words))
