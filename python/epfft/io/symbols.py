# SPDX-License-Identifier: GPL-3.0-or-later
"""Reads known symbols, which may be given as such or as the bits that they carry."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

import numpy as np

from ..kernels.messages import Array, energy
from ..model.constellation import Constellation
from .bits import UNKNOWN, bits_in, form_of
from .raw import FORMATS
from .sequences import BIT_FORMS, Address, SequenceFile, faults_named
from .text import decode, numbers_in

_LARGEST = 1e3
"""Text that reads as smaller numbers is taken as symbols. With unit points, the receivers take no larger."""
_ON_POINTS = 0.1
"""Symbols within this share of the least distance are the points themselves, rounded."""
_OTHER_SCALE_DB = 2.8
"""Power this far from the points' is doubted: ±1±j against unit QPSK is 3 dB, 16-QAM's corners are 2.6."""


def read_symbols(word: Path, points: Array, notes: list[str]) -> Array:
    """Return the symbols at an `Address`, or those of digits that stand in place of a file's name.

    Bits are mapped to `points`, and unknown ones to 0. Numbers that could be meant otherwise are taken as
    they are, and `notes` gets a line on it.
    """
    constellation, address = Constellation.of(points), Address.of(word)
    form, path = address.form, address.path
    with faults_named(word):
        if not os.path.exists(path) and (digits := _inline_form(form, str(path))):
            return _mapped(bits_in(str(path), digits), constellation)
        file = SequenceFile(address)
        if form in BIT_FORMS:
            return _mapped(_bits(file, form), constellation)
        if form is None and not file.raw_format and (form := _plain_form(file, path.suffix.lower()[1:])):
            return _mapped(_bits(file, form), constellation)
        symbols = file.numbers()
    if form == "scaled" or (file.raw_format and FORMATS[file.raw_format].dtype.kind != "f"):
        return _scaled(symbols, constellation)
    if form != "symbols" and (doubt := _doubt(symbols, constellation, word)):
        notes.append(doubt)
    return symbols


def _inline_form(form: str | None, text: str) -> str | None:
    """A word with a point or a slash is rather the name of a file that is missing."""
    if "." in text or "/" in text:
        return None
    return form if form in ("bits", "hex") else {"0x": "hex", "0b": "bits"}.get(text[:2].lower())


def _plain_form(file: SequenceFile, suffix: str) -> str | None:
    """Return the form of bits that the content tells or, if the content allows it, the suffix."""
    if file.content and not file.content.strip(b"\0\1"):
        return "bits"
    try:
        text = decode(file.content)
    except ValueError:
        return None
    if suffix in ("bits", "hex") and not set(text) & set(".+-"):
        return suffix
    with contextlib.suppress(ValueError):
        if len(numbers := numbers_in(text)) and np.abs(numbers).max() < _LARGEST:
            return None
    return form_of(text)


def _bits(file: SequenceFile, form: str) -> Array:
    stored = np.frombuffer(file.content, np.uint8)
    if form == "bytes":
        return np.unpackbits(stored)
    if form == "hex":
        return bits_in(decode(file.content), form)
    if len(stored) and stored.max() <= 1:  # A bit in each byte, as GNU Radio's unpacked streams have.
        return stored
    try:
        return bits_in(decode(file.content), form)
    except ValueError as error:  # A table or an array may hold them as numbers.
        values = file.numbers()
        if not np.isin(values, (0, 1)).all():
            raise (error if str(error).startswith("line") else ValueError("not all are 0 or 1")) from None
        return values.real


def _mapped(bits: Array, constellation: Constellation) -> Array:
    width = constellation.bits
    if len(bits) % width:
        raise ValueError(
            f"its {len(bits)} bits are no whole number of {width}-bit symbols: check --pilot-constellation"
        )
    groups = bits.astype(int).reshape(-1, width)
    unknown = (groups == UNKNOWN).all(axis=1)
    labels = np.where(unknown, 0, groups @ (1 << np.arange(width)[::-1]))
    if (partly := (groups == UNKNOWN).any(axis=1) & ~unknown).any():
        raise ValueError(f"symbol {partly.argmax() + 1} has both known bits and ?")
    if (beyond := labels >= len(constellation.points)).any():
        raise ValueError(f"symbol {beyond.argmax() + 1} has a label that the constellation lacks")
    return np.where(unknown, 0, constellation.points[labels])


def _on_points(symbols: Array, constellation: Constellation) -> bool:
    errors = symbols - constellation.points[constellation.nearest(symbols)]
    return bool((np.abs(errors) < _ON_POINTS * constellation.least_distance).all())


def _scaled(symbols: Array, constellation: Constellation) -> Array:
    """Return the symbols on the points if a positive factor brings them there, else at the points' power."""
    if not len(sent := symbols[symbols != 0]):
        return symbols
    radii = np.unique(np.abs(constellation.points[constellation.points != 0]))[::-1]
    for factor in radii / np.abs(sent).max():
        if _on_points(factor * sent, constellation):
            return np.where(symbols, constellation.points[constellation.nearest(factor * symbols)], 0)
    return symbols * np.sqrt(constellation.energy / energy(sent).mean())


def _doubt(symbols: Array, constellation: Constellation, word: Path) -> str | None:
    sent, path = symbols[symbols != 0], Address.of(word).path
    if not len(sent) or _on_points(symbols, constellation):
        return None
    if np.isin(symbols, (0, 1)).all() and len(sent) < len(symbols):
        return f"{path} is read as the symbols 0 and 1: write bits:{word} if they are bits, or symbols:{word}"
    level_db = 10 * np.log10(energy(sent).mean() / constellation.energy)
    if abs(level_db) < _OTHER_SCALE_DB or _on_points(sent, constellation):
        return None
    if (symbols == np.abs(symbols).round()).all():
        return f"{path} is read as decimal symbols: write hex:{path}, bits:{path} or symbols:{path}"
    return (
        f"{path} lies {level_db:+.1f} dB from the constellation's power: write scaled:{path} to bring it "
        f"there, or symbols:{path} if it is sent so"
    )
