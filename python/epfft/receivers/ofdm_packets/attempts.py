# SPDX-License-Identifier: GPL-3.0-or-later
"""The tries at the payloads, cheapest first. Each takes the packets that are left, in batches."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import compress, groupby
from operator import attrgetter

import numpy as np

from ...estimation.screening import Fault
from ...kernels.messages import Array
from .dc import DcTerms, without_step
from .decoder import Payloads, decode_coherently, decode_differentially
from .format import PacketFormat
from .ledger import Packet
from .repaired import Heard, PacketMender
from .retry import Retrier
from .stream import Stream
from .symbols import Alignment, Demodulator

BATCH_SAMPLES = 1 << 17
"""The most that the packets of a batch span, unless it has only one. It bounds the memory."""
_LENGTH = attrgetter("symbols")


def column(packets: list[Packet], name: str) -> Array:
    """Return one field of each packet."""
    return np.array([getattr(packet, name) for packet in packets])


def _alignment(batch: list[Packet]) -> Alignment:
    return Alignment(np.zeros(len(batch), int), *(column(batch, name) for name in ("offset", "dc", "gain")))


def _keep(batch: list[Packet], payloads: list[bytes | None], noise: Array) -> None:
    """Note the payloads that passed. A packet that fails keeps its preamble's noise."""
    for packet, payload, noise_var in zip(batch, payloads, noise.tolist(), strict=True):
        if payload is not None:
            packet.payload, packet.noise_var = payload, noise_var


class Attempts:
    """Fills in the `payload`, `noise_var` and `fault` of packets whose samples are in the stream."""

    def __init__(self, form: PacketFormat, stream: Stream, mender: PacketMender | None) -> None:
        self._mender = mender
        self._form, self._stream, self._retrier = form, stream, Retrier(form)

    def quickly(self, packets: list[Packet]) -> None:
        """Try them with the preamble's channel and DC offset."""
        for batch, samples in self._batches(packets):
            self._decode(batch, samples)

    def thoroughly(self, packets: list[Packet]) -> None:
        """Try them without a step of the DC offset, without damage, and with all that their data show."""
        for batch, samples in self._batches(packets):
            levelled, stepped = without_step(self._form, samples, _alignment(batch))
            if stepped.any():
                self._decode(list(compress(batch, stepped)), levelled[stepped])
            if (failed := np.array([packet.payload is None for packet in batch])).any():
                self._retry(list(compress(batch, failed)), samples[failed])

    def _batches(self, packets: list[Packet]) -> Iterator[tuple[list[Packet], Array]]:
        for _, group in groupby(sorted(packets, key=_LENGTH), _LENGTH):
            alike = list(group)
            length = alike[0].stop - alike[0].start
            step = max(BATCH_SAMPLES // length, 1)
            for batch in (alike[first : first + step] for first in range(0, len(alike), step)):
                start, dc, power = (column(batch, name) for name in ("start", "dc", "power"))
                samples, faults = self._stream.screened(start, length, dc, power)
                for row in np.flatnonzero(faults):
                    batch[row].fault = Fault(faults[row])
                yield batch, samples

    def _decode(self, batch: list[Packet], samples: Array) -> None:
        form, headers, channel = self._form, column(batch, "header"), column(batch, "channel")
        grid = Demodulator(form, _alignment(batch)).grid(samples, batch[0].symbols)
        _keep(batch, *decode_coherently(Payloads(form, headers, grid.shape[1]), grid, channel))
        if rows := [row for row, packet in enumerate(batch) if packet.payload is None]:
            layout = Payloads(form, headers[rows], grid.shape[1])
            for row, payload in zip(
                rows, decode_differentially(layout, grid[rows], channel[rows]), strict=True
            ):
                batch[row].payload = payload

    def _retry(self, batch: list[Packet], samples: Array) -> None:
        at, symbols = _alignment(batch), batch[0].symbols
        if self._mender is not None and self._mender.suits(symbols):
            grids = self._mend(self._mender, batch, samples)
        else:
            grids = Demodulator(self._form, at).grid(samples, symbols)
        failed = np.array([packet.payload is None for packet in batch])
        for has_dc in False, True:
            if not (some := list(compress(batch, chosen := failed & ((at.dc != 0) == has_dc)))):
                continue
            grid, dc = grids[chosen], DcTerms(self._form, Demodulator(self._form, at.take(chosen)), symbols)
            layout = Payloads(self._form, column(some, "header"), symbols)
            if has_dc:
                grid = self._retrier.without_drift(
                    layout, grid, dc, column(some, "channel"), column(some, "noise_var")
                )
            _keep(some, *self._retrier.decode(layout, grid, dc))

    def _mend(self, mender: PacketMender, batch: list[Packet], samples: Array) -> Array:
        """Repair the packets that are damaged, and return the grids of all."""
        headers, channel, noise_var = (column(batch, name) for name in ("header", "channel", "noise_var"))
        heard = Heard(samples, _alignment(batch), channel, noise_var)
        payloads, mended = mender.payloads(heard, headers, batch[0].symbols)
        for row in np.flatnonzero(mended.damage.any(axis=(1, 2))):
            packet = batch[row]
            packet.channel, packet.noise_var = mended.channel[row], float(mended.noise_var[row])
            packet.damage = mended.damage[row]
        _keep(batch, payloads, mended.noise_var)
        return mended.grid
