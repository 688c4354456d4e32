# SPDX-License-Identifier: GPL-3.0-or-later
"""The part of ofdm_rx behind the synchroniser."""

from __future__ import annotations

import numbers
from collections import deque
from typing import Any, NamedTuple

import numpy as np
import pmt
from gnuradio import gr

from ..kernels.messages import Array
from ..receivers.ofdm_packets.format import PacketFormat
from ..receivers.ofdm_packets.receiver import Packet, PacketReceiver
from ._base import BAD_INPUT, Block, setting
from ._blas import one_blas_thread
from .ofdm_frame_equalizer import CARRIER_OFFSET

_BATCH = 1 << 16
"""About how many samples one call may take."""
_SNR = pmt.intern("snr_db")
_PATIENCE = 1 << 24
"""The samples after which it is worth saying that no packet has come."""


class _PacketTag(NamedTuple):
    item: int
    key: Any
    value: Any
    source: Any = pmt.PMT_F


class PacketBlock(Block, gr.basic_block):
    """Samples, and the synchroniser's angles and triggers, in. The bytes of good packets out."""

    threshold = setting("threshold")

    def __init__(self, form: PacketFormat, length_key: str, number_key: str, threshold: float) -> None:
        if not (isinstance(length_key, str) and length_key and isinstance(number_key, str)):
            raise ValueError(
                "packet_length_tag_key and packet_num_tag_key must be text, and the first not empty"
            )
        self._set_up(threshold=threshold)
        self._form, self._length_key, self._number_key = (
            form,
            pmt.intern(length_key),
            pmt.intern(number_key) if number_key else None,
        )
        self._receiver = PacketReceiver(self._form)
        self._bytes, self._heard = bytearray(), False
        self._tags_in: deque[_PacketTag] = deque()
        self._tags_out: deque[_PacketTag] = deque()
        self._detail, self._was_locked = None, False
        self._tagged = self._sent = 0
        gr.basic_block.__init__(self, "ofdm_rx", [np.complex64, np.float32, np.uint8], [np.uint8])
        self._attach(_BATCH)
        self._gr.set_tag_propagation_policy(gr.TPP_DONT)

    def _configure(self, **settings: Any) -> None:
        if not isinstance(settings["threshold"], numbers.Real) or not 0 < float(settings["threshold"]) < 1:
            raise ValueError(f"threshold must be above 0 and below 1, not {settings['threshold']!r}")

    def start(self) -> bool:
        """Begin to run, and note whether the buffers are those of the last run.

        They are after a lock. GNU Radio then clears the history of every block, and its synchroniser, having
        lost its delay, gives nonsense until the next start. The receiver's own stands in until then.
        """
        detail = self._gr.detail()
        self._was_locked, self._detail = detail is self._detail, detail
        return super().start()

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        """Ask for nothing while bytes wait, so that the last packet of a stream comes out whole."""
        return [0 if self._bytes else 1] * ninputs

    def general_work(self, input_items: list[Array], output_items: list[Array]) -> int:
        """Take the input on offer, unless bytes still wait, and send what there is room for."""
        if not self._bytes:
            self._receive(*input_items)
        count = min(len(self._bytes), len(output_items[0]))
        output_items[0][:count] = np.frombuffer(self._bytes[:count], np.uint8)
        del self._bytes[:count]
        while self._tags_out and self._tags_out[0].item < self._sent + count:
            tag = self._tags_out.popleft()
            self._mark(tag.item - self._sent, tag.key, tag.value)
        self._sent += count
        return count

    def _receive(self, samples: Array, angles: Array, triggers: Array) -> None:
        receiver, count = self._receiver, min(len(samples), len(angles), len(triggers))
        # GNU Radio counts from 0 again after a lock or a stop. The receiver counts on.
        shift = self._gr.nitems_read(0) - receiver.scanned
        if self._was_locked:
            triggers, angles = receiver.synchronise(samples[:count], self.threshold)
        receiver.feed(samples, triggers[:count], angles[:count])
        if receiver.received > self._tagged:
            tags = self._gr.get_tags_in_range(0, self._tagged + shift, receiver.received + shift)
            self._tags_in += (
                _PacketTag(t.offset - shift, t.key, t.value) for t in sorted(tags, key=lambda t: t.offset)
            )
        self._tagged = receiver.received
        if not np.isfinite(samples[:count].view(np.float32)).all():
            self._warn("not_finite", "bad input (not_finite); such samples count as 0")
        self._gr.consume_each(count)

        with one_blas_thread:
            packets = receiver.decode()
        for packet in packets:
            if packet.payload is not None:
                self._queue(packet, packet.payload)
            elif packet.fault:
                self._warn("lost", f"a packet with bad input ({packet.fault.name.lower()}) failed its CRC")
        while self._tags_in and self._tags_in[0].item < receiver.oldest - self._form.cp_len:
            self._tags_in.popleft()
        if not self._heard and receiver.received > _PATIENCE:
            self._heard = True
            self._warn(
                "silence", "no packet so far: check the signal, and that the settings are the transmitter's"
            )

    def _queue(self, packet: Packet, payload: bytes) -> None:
        tags = [
            (self._length_key, pmt.from_long(len(payload))),
            (pmt.intern(CARRIER_OFFSET), pmt.from_long(2 * round(packet.offset / 2))),
            (_SNR, pmt.from_double(packet.snr_db)),
        ]
        if self._number_key is not None:
            tags.append((self._number_key, pmt.from_long(packet.number)))
        if packet.fault:
            tags.append((BAD_INPUT, pmt.intern(packet.fault.name.lower())))
        own = [key for key, _ in tags]
        while self._tags_in and self._tags_in[0].item < packet.stop:
            tag = self._tags_in.popleft()
            if tag.item >= packet.start - self._form.cp_len and not any(pmt.eq(tag.key, key) for key in own):
                tags.append((tag.key, tag.value))
        self._tags_out += (_PacketTag(self._sent + len(self._bytes), *tag) for tag in tags)
        self._bytes += payload
        self._heard = True
