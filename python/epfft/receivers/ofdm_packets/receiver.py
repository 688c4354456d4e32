# SPDX-License-Identifier: GPL-3.0-or-later
"""Packets out of an endless stream of samples.

Each trigger is followed up on its own, so that neither a false one nor a wrong header hides a packet. All
those that a piece of the stream completes go through each step together.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import compress, groupby
from operator import attrgetter

import numpy as np

from ...estimation.screening import Fault
from ...kernels.messages import Array, energy
from ...sync.schmidl_cox import SchmidlCox, Triggers
from .dc import DcTerms
from .decoder import Payloads, decode
from .format import PacketFormat
from .header import length_of
from .ledger import Ledger, Packet
from .preamble import PreambleReader
from .retry import Retrier
from .stream import Stream
from .symbols import Alignment, Demodulator

_SCAN_SAMPLES, _SCAN_MARGINS = 1 << 14, 16
"""The synchroniser takes so many samples at once, which fit the cache, or so many times its own margin."""
_BATCH_SAMPLES = 1 << 17
"""The most that the packets of a batch span, unless it has only one. It bounds the memory."""
_LEAST_SNR = 1e-10
"""That of a packet without a channel, so that its decibels are finite."""

_Attempt = Callable[[Array, Array, Demodulator, list[Packet]], tuple[list[bytes | None], Array]]


def _column(packets: list[Packet], name: str) -> Array:
    return np.array([getattr(packet, name) for packet in packets])


def _chosen(triggers: Triggers, rows: Array | slice) -> Triggers:
    return Triggers(*(column[rows] for column in triggers))


class PacketReceiver:
    """Holds only the samples that may still be needed.

    Attributes:
        scanned: All triggers that start before this sample have been found.
    """

    def __init__(self, form: PacketFormat) -> None:
        self._form, self._sync = form, SchmidlCox(form.sync_words[0], form.cp_len)
        self._preambles, self._retrier = PreambleReader(form, self._sync.ambiguity), Retrier(form)
        # A stream may begin right at a packet, whose peak can then lie before it.
        self.scanned = -self._sync.before
        self.stream, self._ledger = Stream(form, 2 * self._sync.before), Ledger(form.period, 2 * self._preambles.slack)
        self._triggers = Triggers(np.zeros(0, int), *np.zeros((4, 0)))

    def feed(self, samples: Array, threshold: float) -> list[Triggers]:
        """Take the next samples, and return the synchroniser's new triggers."""
        stream, sync, found = self.stream, self._sync, []
        stream.append(samples)
        most = max(_SCAN_SAMPLES, _SCAN_MARGINS * sync.before) // sync.hop
        while (hops := min((stream.received - sync.after - self.scanned) // sync.hop + 1, most)) > 0:
            first, self.scanned = self.scanned - sync.before, self.scanned + hops * sync.hop
            with np.errstate(all="ignore"):
                new = sync.find(stream.between(first, self.scanned - sync.hop + sync.after), threshold)
            if len(new.start):
                found.append(new._replace(start=new.start + first))
        if found:
            self._triggers = Triggers(*map(np.concatenate, zip(self._triggers, *found, strict=True)))
        return found

    def decode(self) -> list[Packet]:
        """Return the packets that have now passed or failed their CRC, in order."""
        ledger, stream = self._ledger, self.stream
        with np.errstate(all="ignore"):
            self._read_headers()
            due = [packet for packet in ledger.waiting() if packet.stop <= stream.received]
            sure = [packet for packet in due if packet.sure]
            self._try(self._first_try, sure)
            self._try(self._first_try, ledger.worth_trying([packet for packet in due if not packet.sure]))
            self._try(self._retry, ledger.worth_trying(sure))
        verdicts = ledger.settle(due)
        needed = [self.scanned - self._sync.before, *(self._triggers.start[:1] - self._preambles.slack).tolist()]
        stream.oldest = min(needed + [packet.start for packet in ledger.waiting()[:1]])
        return verdicts

    def snr_db(self, packets: list[Packet]) -> Array:
        """Return Es/N0 of their data carriers."""
        form = self._form
        power = np.sum(energy(_column(packets, "channel")) * form.data_carriers, axis=1)
        power *= energy(form.payload_points).mean() / form.data_carriers.sum()
        return 10 * np.log10(np.fmax(power / _column(packets, "noise_var"), _LEAST_SNR))

    def response(self, packet: Packet) -> Array:
        """Return its channel on all N carriers, in the units of an FFT without scaling."""
        response = np.zeros(self._form.fft_len, complex)
        response[self._form.band] = packet.channel * packet.gain
        return response

    def _read_headers(self) -> None:
        form, slack = self._form, self._preambles.slack
        length = form.lead * form.period - form.cp_len + 2 * slack
        count = int(np.searchsorted(self._triggers.start, self.stream.received + slack - length, "right"))
        step = max(_BATCH_SAMPLES // length, 1)
        for first in range(0, count, step):
            triggers = _chosen(self._triggers, slice(first, min(first + step, count)))
            origin = triggers.start - slack
            samples, _ = self.stream.screened(origin, length, triggers.mean, triggers.power)
            read = self._preambles.read(samples, triggers._replace(start=triggers.start - origin))
            start, symbols = origin + read.at.start, form.symbols(length_of(read.header))
            columns = (start, start + symbols * form.period - form.cp_len, symbols, read.header)
            figures = (read.at.offset, read.at.dc, triggers.power, read.at.gain, read.noise_var, read.sure)
            rows = zip(*(column.tolist() for column in columns + figures), read.channel, strict=True)
            for row in compress(rows, read.credible):
                self._ledger.enter(Packet(*row))
        self._triggers = _chosen(self._triggers, slice(count, None))

    def _batches(self, packets: list[Packet]) -> Iterator[list[Packet]]:
        by_length = attrgetter("symbols")
        for symbols, group in groupby(sorted(packets, key=by_length), by_length):
            alike, step = list(group), max(_BATCH_SAMPLES // (symbols * self._form.period), 1)
            yield from (alike[first : first + step] for first in range(0, len(alike), step))

    def _try(self, attempt: _Attempt, packets: list[Packet]) -> None:
        """Note the payloads that an attempt finds. A packet that fails keeps its preamble's noise."""
        for batch in self._batches(packets):
            start, offset, dc, gain, power, headers = (
                _column(batch, name) for name in ("start", "offset", "dc", "gain", "power", "header")
            )
            samples, faults = self.stream.screened(start, batch[0].stop - batch[0].start, dc, power)
            demodulator = Demodulator(self._form, Alignment(0 * start, offset, dc, gain))
            payloads, noise = attempt(headers, demodulator.grid(samples, batch[0].symbols), demodulator, batch)
            for packet, payload, noise_var, fault in zip(batch, payloads, noise.tolist(), faults, strict=True):
                packet.fault = Fault(fault)
                if payload is not None:
                    packet.payload, packet.noise_var = payload, noise_var

    def _first_try(
        self, headers: Array, grid: Array, demodulator: Demodulator, batch: list[Packet]
    ) -> tuple[list[bytes | None], Array]:
        return decode(Payloads(self._form, headers, grid.shape[1]), grid, _column(batch, "channel"))

    def _retry(
        self, headers: Array, grid: Array, demodulator: Demodulator, batch: list[Packet]
    ) -> tuple[list[bytes | None], Array]:
        dc = DcTerms(self._form, demodulator, _column(batch, "offset"), grid.shape[1])
        return self._retrier.decode(headers, grid, dc, _column(batch, "channel"), _column(batch, "noise_var"))
