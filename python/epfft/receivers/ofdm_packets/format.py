# SPDX-License-Identifier: GPL-3.0-or-later
"""The packets of GNU Radio's OFDM transmitter: sync words, a header symbol, then a payload with a CRC-32.

All bits go least significant first, into the index of a point as well. A packet's grid is [symbols, n]: it
holds only the n neighbouring carriers of the band in use, so that an FFT's empty part costs nothing.
"""

from __future__ import annotations

import zlib
from dataclasses import dataclass

import numpy as np

from ...kernels.messages import Array
from ..ofdm.layout import Layout
from .header import CRC_BYTES, FEWEST_BITS, HEADER_BITS, MAX_BYTES


@dataclass
class PacketFormat:
    """One configuration of the transmitter.

    Args:
        layout: The carriers. The header is its symbol 0.
        cp_len: Samples of cyclic prefix.
        sync_words: [1 or 2, N].
        header_points: The header's constellation, by index. It is a PSK.
        payload_points: The payload's, likewise.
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
        self.fft_len = size = self.layout.fft_len
        self.period = size + self.cp_len
        self.lead = len(self.sync_words) + 1
        """The symbols before the payload."""
        self.header_width, self.payload_width = (
            (len(points) - 1).bit_length() for points in (self.header_points, self.payload_points)
        )
        self.header_bits = min(self.header_width * len(self.layout.columns(0)), HEADER_BITS)
        if self.header_bits < FEWEST_BITS:
            raise ValueError(
                f"the first set of occupied_carriers must have room for a header of {FEWEST_BITS} bits"
            )
        data, pilots = self.layout.carriers()
        used = data | pilots | self.sync_words.any(axis=0)
        first, last = np.flatnonzero(used)[[0, -1]].tolist()
        self.band, self.width = slice(first, last + 1), last + 1 - first
        self.used, self.data_carriers = used[self.band], data[self.band]
        self.words = self.sync_words[:, self.band]
        self.header_columns = self.layout.columns(0) - first
        self.header_cells = self.header_columns[: -(-self.header_bits // self.header_width)]
        """The columns that hold its bits. The others hold padding."""
        rows, columns = np.divmod(self.layout.places(1, int(self.cells(MAX_BYTES))), size)
        self.rows, self.columns = rows + self.lead, columns - first
        """Where each cell of the longest payload lies in its grid."""
        self._pilots = self.words

    def pilots(self, symbols: int) -> Array:
        """Return the sync words and the pilots of a packet's first symbols, [symbols, n]."""
        have, words = len(self._pilots), len(self.words)
        if have < symbols:
            more = [self.layout.grids(row - words, 1)[0][:, self.band].copy() for row in range(have, symbols)]
            self._pilots = np.concatenate([self._pilots, *more])
        return self._pilots[:symbols]

    def cells(self, length: Array | int) -> Array:
        """Return the cells that so many bytes take."""
        return -(-8 * np.asarray(length) // self.payload_width)

    def symbols(self, length: Array | int) -> Array:
        """Return the OFDM symbols of a whole packet with so many bytes."""
        return self.rows[self.cells(length) - 1] + 1

    def header_llrs(self, cells: Array, channel: Array, noise_var: Array) -> Array:
        """Return the LLRs [B, header_bits] of header symbols [B, n], given the channel and the noise [B]."""
        columns = self.header_cells
        matched = cells[:, columns] * channel[:, columns].conj() * (2 / noise_var[:, None])
        metrics = (matched * self.header_points.conj()[:, None, None]).real
        ones = (np.arange(len(self.header_points)) >> np.arange(self.header_width)[:, None]) & 1 == 1
        llr = np.stack([metrics[one].max(axis=0) - metrics[~one].max(axis=0) for one in ones], axis=2)
        signs = 1 - 2.0 * self.header_scrambling[: self.header_bits]
        return llr.reshape(len(llr), -1)[:, : self.header_bits] * signs

    def known(self, headers: Array, symbols: int) -> Array:
        """Return the cells [B, symbols, n] that are known once the headers are, with 0 in the others."""
        bits = np.tile(
            self.header_scrambling[: len(self.header_columns) * self.header_width], (len(headers), 1)
        )
        bits[:, : self.header_bits] ^= (headers[:, None] >> np.arange(self.header_bits) & 1).astype(
            bits.dtype
        )
        indices = sum(bits[:, bit :: self.header_width] << bit for bit in range(self.header_width))
        pilots = self.pilots(symbols)
        known = np.tile(pilots, (len(headers), 1, 1))
        known[:, self.lead - 1, self.header_columns] = self.header_points[indices]
        # The transmitter writes its pilots last.
        np.copyto(known[:, self.lead - 1], pilots[self.lead - 1], where=pilots[self.lead - 1] != 0)
        return known

    def payloads(self, indices: Array, lengths: Array) -> list[bytes | None]:
        """Turn the points' indices [B, cells] into payloads, or None where the CRC fails."""
        indices = indices.astype(np.uint8)
        bits = np.stack([indices >> bit & 1 for bit in range(self.payload_width)], axis=2)
        packed = np.packbits(bits.reshape(len(bits), -1), axis=1, bitorder="little")[:, : lengths.max()]
        packed ^= self.payload_scrambling[: packed.shape[1]]
        payloads: list[bytes | None] = []
        for row, length in zip(packed, lengths.tolist(), strict=True):
            payload, crc = row[: length - CRC_BYTES].tobytes(), row[length - CRC_BYTES : length].tobytes()
            payloads.append(payload if zlib.crc32(payload) == int.from_bytes(crc, "little") else None)
        return payloads
