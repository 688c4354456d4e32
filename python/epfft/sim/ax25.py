# SPDX-License-Identifier: GPL-3.0-or-later
"""AX.25 frames from the bits of a G3RUH link: an independent judge of what a receiver made of a recording."""

from __future__ import annotations

import binascii
import re

import numpy as np

from ..kernels.messages import Array

_SHORTEST = 17
"""Bytes: two addresses, a control byte and the checksum."""


def frames_in(bits: Array) -> list[bytes]:
    """Return the frames whose checksum holds, without it. The bits may be inverted."""
    plain = bits[17:] ^ bits[5:-12] ^ bits[:-17]  # The scrambler is 1 + x¹² + x¹⁷.
    text = ((plain[1:] == plain[:-1]).astype(np.uint8) + ord("0")).tobytes().decode()  # NRZI
    found = []
    for stuffed in re.split("(?=01111110)", text)[1:-1]:
        body = np.frombuffer(stuffed[8:].replace("111110", "11111").encode(), np.uint8) - ord("0")
        # Bytes are sent with their lowest bit first, so the usual CRC-CCITT runs on the bits as they come.
        if len(body) % 8 == 0 and len(body) >= 8 * _SHORTEST:
            sent = np.packbits(body).tobytes()
            if binascii.crc_hqx(sent[:-2], 0xFFFF) ^ 0xFFFF == int.from_bytes(sent[-2:], "big"):
                found.append(np.packbits(body[:-16], bitorder="little").tobytes())
    return found
