# SPDX-License-Identifier: GPL-3.0-or-later
"""The block inside ofdm_rx: its bytes, tags and messages."""

from __future__ import annotations

import numbers
import time
from collections import deque
from typing import Any, NamedTuple

import numpy as np
import pmt
from gnuradio import gr

from ..kernels.messages import Array
from ..receivers.ofdm_packets.attempts import column
from ..receivers.ofdm_packets.format import PacketFormat
from ..receivers.ofdm_packets.header import LENGTH_BITS, number_of
from ..receivers.ofdm_packets.ledger import Packet
from ..receivers.ofdm_packets.receiver import PacketReceiver
from ._antennas import Fronts, side_by_side
from ._base import BAD_INPUT, Block, setting
from ._blas import one_blas_thread
from ._damage import DAMAGE, damage_pmt
from ._frames import CHANNEL_PORT, channel_pdu
from ._gathering import Gathering
from ._sync_log import SyncLog
from .ofdm_frame_equalizer import CARRIER_OFFSET

_BATCH = 1 << 16
"""About how many samples one call may take."""
_SNR, _OFFSET = pmt.intern("snr_db"), pmt.intern(CARRIER_OFFSET)
_PATIENCE = 1 << 24
"""The samples after which it is worth saying that no packet has come."""


class _PacketTag(NamedTuple):
    item: int
    key: Any
    value: Any


def _single(values: Array | float) -> Any:
    """Round a figure to the samples' precision. Its last digits depend on the size of the batch."""
    return np.asarray(values, np.float32).tolist()


def _even_offset(packet: Packet) -> int:
    """Return the part of the carrier offset that GNU Radio's chain reports."""
    return 2 * round(packet.offset / 2)


class PacketBlock(Block, gr.basic_block):
    """Samples in. The bytes of good packets out, and a message for each packet, good or not."""

    threshold = setting("threshold")

    def __init__(
        self,
        form: PacketFormat,
        length_key: str,
        number_key: str,
        threshold: float,
        log: SyncLog | None,
        repair: bool,
        n_antennas: int,
        max_wait: float,
    ) -> None:
        if not (isinstance(length_key, str | bytes) and length_key and isinstance(number_key, str | bytes)):
            raise ValueError(
                "packet_length_tag_key and packet_num_tag_key must be text, and the first not empty"
            )
        self._set_up(threshold=threshold)
        self._form, self._sync_log, self._length_key = form, log, pmt.intern(length_key)
        self._numbered = form.header_bits > LENGTH_BITS
        self._number_key = pmt.intern(number_key) if number_key and self._numbered else None
        self._receiver = PacketReceiver(form, repair, n_antennas)
        self.fronts = Fronts(n_antennas, gr.sizeof_gr_complex)
        self._gathering = Gathering(max_wait)
        self._bytes, self._heard = bytearray(), False
        self._tags_in: deque[_PacketTag] = deque()
        self._tags_out: deque[_PacketTag] = deque()
        self._sent = self.crc_failures = 0
        gr.basic_block.__init__(self, "ofdm_rx", [np.complex64] * n_antennas, [np.uint8])
        self._attach(_BATCH)
        self._gr.set_tag_propagation_policy(gr.TPP_DONT)
        self._gr.message_port_register_out(CHANNEL_PORT)

    def _configure(self, **settings: Any) -> None:
        if not isinstance(settings["threshold"], numbers.Real) or not 0 < float(settings["threshold"]) < 1:
            raise ValueError(f"threshold must be above 0 and below 1, not {settings['threshold']!r}")

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        """Ask for nothing while bytes wait, so that the last packet of a stream comes out whole."""
        self._check_lengths()
        return [0 if self._bytes else 1] * ninputs

    def general_work(self, input_items: list[Array], output_items: list[Array]) -> int:
        """Take the input on offer, unless bytes still wait, and send what there is room for."""
        if not self._bytes:
            self._gather(input_items)
        count = min(len(self._bytes), len(output_items[0]))
        output_items[0][:count] = np.frombuffer(self._bytes[:count], np.uint8)
        del self._bytes[:count]
        while self._tags_out and self._tags_out[0].item < self._sent + count:
            tag = self._tags_out.popleft()
            self._mark(tag.item - self._sent, tag.key, tag.value)
        self._sent += count
        return count

    def _gather(self, input_items: list[Array]) -> None:
        """Receive the input, or wait for more of it. Nothing that is ready waits meanwhile."""
        more = not any(self.fronts.done())
        pause = self._gathering.pause(min(map(len, input_items)), time.monotonic()) if more else 0.0
        if not pause:
            self._receive(side_by_side(input_items))
            pause = self._gathering.rest(time.monotonic()) if more and not self._bytes else 0.0
        if pause:
            time.sleep(pause)

    def _receive(self, samples: Array) -> None:
        receiver, stream, read = self._receiver, self._receiver.stream, self._gr.nitems_read(0)
        # GNU Radio counts from 0 again after a lock or a stop. The receiver counts on.
        shift, tags = stream.received - read, self._gr.get_tags_in_range(0, read, read + samples.shape[1])
        self._tags_in += (
            _PacketTag(t.offset + shift, t.key, t.value) for t in sorted(tags, key=lambda t: t.offset)
        )
        if not np.isfinite(samples.view(np.float32)).all():
            self._warn("not_finite", "bad input (not_finite); such samples are left out")
        triggers = receiver.feed(samples, float(self.threshold))
        self._gr.consume_each(samples.shape[1])
        if self._sync_log is not None:
            try:
                self._sync_log.write(triggers, receiver.scanned)
            except OSError as error:
                self._warn("debug_log", f"could not write the debug log: {error}")

        with one_blas_thread:
            packets = receiver.decode()
        if packets:
            self._report(packets)
        while self._tags_in and self._tags_in[0].item < stream.oldest - self._form.cp_len:
            self._tags_in.popleft()
        if not self._heard and stream.received > _PATIENCE:
            self._heard = True
            self._warn(
                "silence", "no packet so far: check the signal, and that the settings are the transmitter's"
            )

    def _report(self, packets: list[Packet]) -> None:
        subscribed = not pmt.is_null(self._gr.message_subscribers(CHANNEL_PORT))
        if self._receiver.antennas > 1:
            self._warn_of_antennas(~column(packets, "channel").any(axis=2))
        for packet, snr_db in zip(packets, _single(self._receiver.snr_db(packets)), strict=True):
            if packet.payload is not None:
                self._queue(packet, packet.payload, snr_db)
            else:
                self.crc_failures += 1
                if packet.fault:
                    self._warn(
                        "lost", f"a packet with bad input ({packet.fault.name.lower()}) failed its CRC"
                    )
            if subscribed:
                self._publish(packet, snr_db)

    def _publish(self, packet: Packet, snr_db: float) -> None:
        more = {
            "crc_ok": pmt.from_bool(packet.payload is not None),
            "crc_failures": pmt.from_long(self.crc_failures),
        }
        if self._numbered:
            more["packet_num"] = pmt.from_long(number_of(packet.header))
        length = packet.symbols - self._form.lead
        pdu = channel_pdu(
            self._receiver.response(packet),
            snr_db,
            packet.real_noise(),
            length,
            _even_offset(packet),
            packet.damage,
            **more,
        )
        self._gr.message_port_pub(CHANNEL_PORT, pdu)

    def _queue(self, packet: Packet, payload: bytes, snr_db: float) -> None:
        tags = [
            (self._length_key, pmt.from_long(len(payload))),
            (_OFFSET, pmt.from_long(_even_offset(packet))),
            (_SNR, pmt.from_double(snr_db)),
        ]
        if self._number_key is not None:
            tags.append((self._number_key, pmt.from_long(number_of(packet.header))))
        if packet.fault:
            tags.append((BAD_INPUT, pmt.intern(packet.fault.name.lower())))
        if packet.damage is not None:
            tags.append((DAMAGE, damage_pmt(packet.damage)))
        own = [key for key, _ in tags]
        while self._tags_in and self._tags_in[0].item < packet.stop:
            tag = self._tags_in.popleft()
            if tag.item >= packet.start - self._form.cp_len and not any(pmt.eq(tag.key, key) for key in own):
                tags.append((tag.key, tag.value))
        self._tags_out += (_PacketTag(self._sent + len(self._bytes), *tag) for tag in tags)
        self._bytes += payload
        self._heard = True
