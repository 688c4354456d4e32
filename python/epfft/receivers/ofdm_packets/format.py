# SPDX-License-Identifier: GPL-3.0-or-later
"""The packets of GNU Radio's OFDM transmitter: sync words, a header symbol, then a payload with a CRC-32.

A header holds 12 bits of length, 12 of packet number and a CRC-8, then zeros. All bits go least
significant first, into the index of a point as well.
"""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...kernels.messages import Array
from ..ofdm.layout import Layout

HEADER_BITS = 32
CRC_BYTES = 4
MAX_BYTES = 4095
"""The most that a header can announce, with the CRC."""

_DOUBTFUL_BITS = 5
_FLIPS = (np.arange(1 << _DOUBTFUL_BITS)[:, None] >> np.arange(_DOUBTFUL_BITS)) & 1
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
    return _crc8((fields & 0xFFF).to_bytes(2, "little") + (fields >> 12).to_bytes(2, "little"))


# A CRC is affine, so that each bit of a header adds its own term to the syndrome.
_SYNDROMES = np.array(
    [_checksum(1 << bit) ^ _checksum(0) for bit in range(24)] + [1 << bit for bit in range(8)]
)


def parse_headers(llr: Array) -> tuple[Array, Array]:
    """Return the likeliest valid headers for LLRs [B, 32], as integers, and which were found."""
    doubtful = np.argsort(np.abs(llr), axis=1)[:, :_DOUBTFUL_BITS]
    hard = llr > 0
    words = (hard @ (1 << np.arange(HEADER_BITS)))[:, None] ^ (1 << doubtful) @ _FLIPS.T
    syndromes = np.bitwise_xor.reduce(hard * _SYNDROMES, axis=1)[:, None]
    syndromes = syndromes ^ np.bitwise_xor.reduce(_SYNDROMES[doubtful][:, None] * _FLIPS, axis=2)
    cost = np.take_along_axis(np.abs(llr), doubtful, axis=1) @ _FLIPS.T
    cost[(syndromes != _checksum(0)) | (length_of(words) <= CRC_BYTES)] = np.inf
    best = np.arange(len(llr)), cost.argmin(axis=1)
    return words[best], cost[best] < _MAX_FLIP_COST


def length_of(header: Array) -> Array:
    """Return the bytes that follow a header, the CRC among them."""
    return header & 0xFFF


def number_of(header: Array) -> Array:
    """Return the transmitter's count of packets."""
    return header >> 12 & 0xFFF


@dataclass
class PacketFormat:
    """One configuration of the transmitter.

    Args:
        layout: The carriers. The header is its symbol 0.
        cp_len: Samples of cyclic prefix.
        sync_words: [1 or 2, N].
        header_points: The header's constellation, by index.
        payload_points: The payload's.
        header_scrambling: The bits that are added to the header, enough to fill its symbol.
        payload_scrambling: The bytes that are added to the payload, MAX_BYTES of them.
    """

    layout: Layout
    cp_len: int
    sync_words: Array
    header_points: Array
    payload_points: Array
    header_scrambling: Array
    payload_scrambling: Array

    def __post_init__(self) -> None:
        self.header_width, self.payload_width = (
            (len(points) - 1).bit_length() for points in (self.header_points, self.payload_points)
        )
        self.header_columns = self.layout.columns(0)
        if self.header_width * len(self.header_columns) < HEADER_BITS:
            raise ValueError(
                f"the first set of occupied_carriers must have room for a header of {HEADER_BITS} bits"
            )
        self.on_even_carriers = not self.sync_words[0, (self.layout.fft_len // 2 + 1) % 2 :: 2].any()
        """Whether the first sync word lies on the even carriers, not on the odd ones."""
        self.lead = len(self.sync_words) + 1
        """The symbols before the payload."""
        self.places = self.layout.places(1, int(self.cells(MAX_BYTES))) + self.lead * self.layout.fft_len
        """The flat index in a packet's grid of each cell of the payload."""

    @cached_property
    def pilots(self) -> Array:
        """The known cells of the longest packet, [symbols, N]."""
        length = self.symbols(MAX_BYTES) - len(self.sync_words)
        return np.concatenate([self.sync_words, self.layout.grids(0, int(length))[0]])

    def cells(self, length: Array | int) -> Array:
        """Return the cells that so many bytes take."""
        return -(-8 * np.asarray(length) // self.payload_width)

    def symbols(self, length: Array | int) -> Array:
        """Return the OFDM symbols of a whole packet with so many bytes."""
        return self.places[self.cells(length) - 1] // self.layout.fft_len + 1

    def header_llrs(self, metrics: Array) -> Array:
        """Turn log likelihoods [B, header cells, points] into the LLRs of the header's bits, [B, 32]."""
        ones = (np.arange(len(self.header_points)) >> np.arange(self.header_width)[:, None]) & 1 == 1
        llr = np.stack(
            [metrics[..., one].max(axis=2) - metrics[..., ~one].max(axis=2) for one in ones], axis=2
        )
        return llr.reshape(len(llr), -1)[:, :HEADER_BITS] * (1 - 2.0 * self.header_scrambling[:HEADER_BITS])

    def header_cells(self, headers: Array) -> Array:
        """Return the points that carried these headers, [B, header cells]."""
        bits = np.tile(
            self.header_scrambling[: len(self.header_columns) * self.header_width], (len(headers), 1)
        )
        bits[:, :HEADER_BITS] ^= (headers[:, None] >> np.arange(HEADER_BITS) & 1).astype(bits.dtype)
        weights = 1 << np.arange(self.header_width)
        return self.header_points[bits.reshape(len(headers), -1, self.header_width) @ weights]

    def payloads(self, indices: Array, lengths: Array) -> list[bytes | None]:
        """Turn the points' indices [B, cells] into payloads, or None where the CRC fails."""
        bits = (indices[..., None] >> np.arange(self.payload_width) & 1).astype(np.uint8)
        packed = np.packbits(bits.reshape(len(bits), -1), axis=1, bitorder="little")[:, : lengths.max()]
        packed ^= self.payload_scrambling[: packed.shape[1]]
        payloads: list[bytes | None] = []
        for row, length in zip(packed, lengths, strict=True):
            payload, crc = row[: length - CRC_BYTES].tobytes(), row[length - CRC_BYTES : length].tobytes()
            payloads.append(payload if zlib.crc32(payload) == int.from_bytes(crc, "little") else None)
        return payloads
