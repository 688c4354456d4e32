# SPDX-License-Identifier: GPL-3.0-or-later
"""Tells from a signal's bytes what data type they are of, where that is plain."""

from __future__ import annotations

import numpy as np

from ..kernels.messages import Array
from .sources import Source

_SAMPLED = 1 << 16
"""Bytes that are looked at, at the start and again in the middle."""
_LANES = 8
"""Bytes are sorted by their place in a word of this size, which every type's I or Q divides."""
_LEAST_WORDS = 64
"""Fewer give no histogram."""
_UNEVEN, _CHANCE = 0.2, 4
"""A lane is even if its 16 shares are off by less than this in all, plus this over the root of its count."""
_MOST_EXPONENT, _MOSTLY = 80, 0.9
"""No signal lies further than 2^80 from 1, while over a third of all bit patterns do."""
_HIGH_BYTES = 0.3
"""The high bytes of 16-bit samples pass half scale less often than this, and low bytes half the time."""
_NEAR, _CROWDED, _LEAST_NEAR = 8, 10, 0.02
"""Within so many steps of its zero, an 8-bit signal has so many times the values that it has as near to its
full scale, and at least this share of all. Noise passes up to 0.4 of full scale; a full-scale tone, read as
the other type, reaches 6 times."""
_FEW_LEVELS = 4
"""Noiseless symbols on so few levels read as well signed as unsigned."""
_BYTES: dict[str | None, str] = {
    "ci8": "signed bytes, as from a HackRF; ",
    "cu8": "unsigned bytes, as from an RTL-SDR; ",
}


def sampled(source: Source, start: int, stop: int) -> bytes:
    """Return bytes from the start of a span and, unless it is a pipe's, from its middle."""
    middle = start + max(_SAMPLED, (stop - start) // (2 * _LANES) * _LANES)
    firsts = [start] if source.size is None or middle >= stop else [start, middle]
    return b"".join(source.blocks([(first, min(first + _SAMPLED, stop)) for first in firsts], _SAMPLED))


def check_type(name: str, content: bytes, stated: str) -> None:
    """Refuse bytes that are plainly not of the stated type, which is named as in `raw.FORMATS`."""
    lanes, own = _lanes(content), "c" + stated[1:]
    if len(lanes) < _LEAST_WORDS:
        return
    seen = looks_like(content)
    if not _are_floats(lanes, "<f4") if own == "cf32" else seen not in (None, own):
        raise ValueError(
            f"{name} has the wrong data type: it looks like {seen or 'something else'}, not {stated} "
            f"({_BYTES.get(seen, '')}--no-check reads it anyway)"
        )


def looks_like(content: bytes) -> str | None:
    """Name the complex data type of a signal's bytes, or return None if they could be of several."""
    if len(lanes := _lanes(content)) < _LEAST_WORDS:
        return None
    # A byte that carries sign and size keeps to a few values; the low bytes of wider types take them all.
    shares = np.stack([np.bincount(lane // 16, minlength=16) for lane in lanes.T]) / len(lanes)
    even = np.abs(shares - 1 / 16).sum(axis=1) < _UNEVEN + _CHANCE / np.sqrt(len(lanes))
    if even[[0, 1, 3, 4]].all() and not even[7] and _are_floats(lanes, "<f8"):
        return "cf64"
    # Floats that were made of a converter's few bits have nothing in their low bytes.
    if (even[[0, 1]].all() or not lanes[:, [0, 1, 4, 5]].any()) and not even[3] and _are_floats(lanes, "<f4"):
        return "cf32"
    low, high = lanes[:, ::2].ravel(), lanes[:, 1::2].ravel()
    if (kind := _byte_type(low)) and kind == _byte_type(high):
        return kind
    middle = shares[:, 4:12].sum(axis=1)
    is_wide = even[0] and not even[1] and (middle[1::2] < _HIGH_BYTES).all() and _byte_type(low) is None
    # In weak 16-bit samples, the high byte only repeats the sign.
    is_weak = np.mean(high == 255 * (low >= 128)) > _MOSTLY and np.mean(low == high) < _MOSTLY and high.any()
    return "ci16" if is_wide or is_weak else None


def _lanes(content: bytes) -> Array:
    """Return [words, 8] bytes without the words of silence, which every type has."""
    words = np.frombuffer(content, "<u8", len(content) // _LANES)
    return words[words != 0].view(np.uint8).reshape(-1, _LANES)


def _are_floats(lanes: Array, dtype: str) -> bool:
    """Tell whether nearly all finite values lie within a range that a signal could span."""
    values = lanes.view(dtype)
    exponents = np.frexp(values[np.isfinite(values) & (values != 0)])[1]
    return not len(exponents) or bool(np.mean(np.abs(exponents) < _MOST_EXPONENT) > _MOSTLY)


def _byte_type(rail: Array) -> str | None:
    """One type's zero is the other's full scale. The two values right there are left out, as clipped."""
    shares = np.bincount(rail, minlength=256) / len(rail)
    steps = np.r_[-_NEAR - 1 : -1, 1 : _NEAR + 1]
    signed, unsigned = shares[steps].sum(), shares[128 + steps].sum()
    if np.count_nonzero(shares) <= _FEW_LEVELS or max(signed, unsigned) < _LEAST_NEAR:
        return None
    return "ci8" if signed > _CROWDED * unsigned else "cu8" if unsigned > _CROWDED * signed else None
