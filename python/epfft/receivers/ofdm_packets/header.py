# SPDX-License-Identifier: GPL-3.0-or-later
"""A packet's header: 12 bits of length, 12 of packet number and a CRC-8, least significant first.

Zeros fill the rest of its symbol. Where the symbol is too small, the header ends with it.
"""

from __future__ import annotations

import numpy as np

from ...kernels.messages import Array

LENGTH_BITS, FIELD_BITS, HEADER_BITS = 12, 24, 32
CRC_BYTES = 4
MAX_BYTES = (1 << LENGTH_BITS) - 1
"""The most that a header can announce, with the payload's CRC."""
FEWEST_BITS = (CRC_BYTES + 1).bit_length()
"""To announce one byte and its CRC."""

_DOUBTFUL_BITS = 5
_MAX_FLIP_COST = 12.0
"""A header is not mended by flipping bits whose LLRs add up to more than this."""


def _crc8(message: bytes) -> int:
    register = 0xFF
    for byte in message:
        register ^= byte
        for _ in range(8):
            register = (register << 1 ^ (0x07 if register & 0x80 else 0)) & 0xFF
    return register


def _checksum(fields: int) -> int:
    return _crc8((fields & MAX_BYTES).to_bytes(2, "little") + (fields >> LENGTH_BITS).to_bytes(2, "little"))


# A CRC is affine, so that each bit of a header adds its own term to the syndrome.
_SYNDROMES = np.array(
    [_checksum(1 << bit) ^ _checksum(0) for bit in range(FIELD_BITS)]
    + [1 << bit for bit in range(HEADER_BITS - FIELD_BITS)]
)
_FLIPS = (np.arange(1 << _DOUBTFUL_BITS)[:, None] >> np.arange(_DOUBTFUL_BITS)) & 1


def parse_headers(llr: Array) -> tuple[Array, Array, Array]:
    """Return the likeliest valid headers, as integers, which were found, and which with no bit flipped.

    `llr` is [B, bits], for as many of the 32 as are sent. The others count as 0, and check nothing.
    """
    bits, hard = llr.shape[1], llr > 0
    doubtful = np.argsort(np.abs(llr), axis=1)[:, :_DOUBTFUL_BITS]
    flips, checked = _FLIPS[: 1 << bits, :bits], (1 << max(bits - FIELD_BITS, 0)) - 1
    words = (hard @ (1 << np.arange(bits)))[:, None] ^ (1 << doubtful) @ flips.T
    syndromes = np.bitwise_xor.reduce(hard * _SYNDROMES[:bits], axis=1)[:, None] ^ _checksum(0)
    syndromes = syndromes ^ np.bitwise_xor.reduce(_SYNDROMES[doubtful][:, None] * flips, axis=2)
    cost = np.take_along_axis(np.abs(llr), doubtful, axis=1) @ flips.T
    cost[(syndromes & checked != 0) | (length_of(words) <= CRC_BYTES)] = np.inf
    best = np.arange(len(llr)), cost.argmin(axis=1)
    return words[best], cost[best] < _MAX_FLIP_COST, cost[best] == 0


def length_of(header: Array) -> Array:
    """Return the bytes that follow a header, the CRC among them."""
    return header & MAX_BYTES


def number_of(header: int) -> int:
    """Return the transmitter's count of packets."""
    return (header & (1 << FIELD_BITS) - 1) >> LENGTH_BITS
