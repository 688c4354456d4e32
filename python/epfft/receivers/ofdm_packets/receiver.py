# SPDX-License-Identifier: GPL-3.0-or-later
"""Packets out of an endless stream of samples.

Each trigger is followed up on its own, so that neither a false one nor a wrong header hides a packet. All
those that a piece of the stream completes go through each step together.
"""

from __future__ import annotations

from itertools import compress

import numpy as np

from ...estimation.goodness import decibels
from ...kernels.messages import Array, energy
from ...model.damage import Kind, note, undamaged
from ...sync.schmidl_cox import SchmidlCox, Triggers
from .attempts import BATCH_SAMPLES, Attempts, column
from .format import PacketFormat
from .header import length_of
from .ledger import Ledger, Packet
from .nulling import find_nulls, mixed
from .preamble import PreambleReader
from .repaired import PacketMender
from .smoother import Smoother
from .stream import Stream

_SCAN_SAMPLES, _SCAN_MARGINS = 1 << 14, 16
"""The synchroniser takes so many samples at once, which fit the cache, or so many times its own margin."""
_CLEAN = 0.05
"""The power that does not repeat at a trigger, over that which does. Data on a dozen carriers often trigger,
but hardly ever so cleanly."""
_SLIGHT_DC = 0.1
"""Of the signal. A weaker DC offset is taken out without a word: the distortion of a header can feign one."""


def _chosen(triggers: Triggers, rows: Array | slice) -> Triggers:
    return Triggers(*(values[rows] for values in triggers))


class PacketReceiver:
    """Holds only the samples that may still be needed.

    Attributes:
        scanned: All triggers that start before this sample have been found.
    """

    def __init__(self, form: PacketFormat, repair: bool, antennas: int = 1) -> None:
        self._form, self._sync = form, SchmidlCox(form.sync_words[0], form.cp_len, repair)
        smoother, self.antennas = Smoother(form), antennas
        self._repair, mender = repair, PacketMender(form, smoother) if repair else None
        self._preambles = PreambleReader(form, self._sync.ambiguity, smoother, mender, antennas)
        self._preamble_len = form.lead * form.period - form.cp_len + 2 * self._preambles.slack
        # A stream may begin right at a packet, whose peak can then lie before it.
        self.scanned = -self._sync.before
        self.stream, self._ledger = (
            Stream(form, 2 * self._sync.before, antennas),
            Ledger(form.period, 2 * self._preambles.slack),
        )
        self._attempts = Attempts(form, self.stream, mender, antennas)
        self._triggers = Triggers(np.zeros(0, int), np.zeros(0), *np.zeros((3, 0, antennas)))

    def feed(self, samples: Array, threshold: float) -> list[Triggers]:
        """Take the next samples [A, n], and return the synchroniser's new triggers."""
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
        verdicts = self._verdicts() if len(self._triggers.start) or self._ledger.first_waiting() else []
        first = self._triggers.start[:1] - self._preambles.slack
        self.stream.oldest = min(
            [self.scanned - self._sync.before, *first.tolist(), *self._ledger.first_waiting()]
        )
        return verdicts

    def _verdicts(self) -> list[Packet]:
        ledger, stream, slack = self._ledger, self.stream, self._preambles.slack
        whole = self._triggers.start - slack + self._preamble_len <= stream.received
        triggers, self._triggers = _chosen(self._triggers, whole), _chosen(self._triggers, ~whole)
        # The likeliest go first. That changes no verdict, but spares work on what lies in good packets.
        clean = np.any(triggers.noise_var < _CLEAN * triggers.power, axis=1)
        ended: list[Packet] = []
        with np.errstate(all="ignore"):
            for wave in clean, ~clean:
                wave[wave] = ~ledger.inside_good(triggers.start[wave], slack)
                self._read_headers(_chosen(triggers, wave))
                new = ledger.newly_ended(stream.received)
                self._attempts.quickly([packet for packet in new if packet.sure])
                self._attempts.quickly(ledger.worth_trying([packet for packet in new if not packet.sure]))
                ended += new
            self._attempts.thoroughly(ledger.worth_trying([packet for packet in ended if packet.sure]))
        verdicts = ledger.settle(ended)
        if self._repair and verdicts:
            levels = np.max(
                energy(np.array([p.unmixed(p.dc) for p in verdicts])) / column(verdicts, "power"), axis=1
            )
            for packet, level in compress(zip(verdicts, levels, strict=True), levels > _SLIGHT_DC):
                packet.damage = undamaged() if packet.damage is None else packet.damage
                note(packet.damage, Kind.DC, 1, level)
        return verdicts

    def snr_db(self, packets: list[Packet]) -> Array:
        """Return Es/N0 of their data carriers, with the antennas combined."""
        form = self._form
        power = np.sum(energy(column(packets, "channel")) * form.data_carriers, axis=2)
        power *= energy(form.payload_points).mean() / form.data_carriers.sum()
        return decibels(np.sum(power / column(packets, "noise_var"), axis=1) * column(packets, "merit"))

    def response(self, packet: Packet) -> Array:
        """Return its channels [A, N], in the units of an FFT without scaling."""
        response = np.zeros((self.antennas, self._form.fft_len), complex)
        response[:, self._form.band] = packet.unmixed(packet.channel * packet.gain[:, None])
        return response

    def _read_headers(self, found: Triggers) -> None:
        form, step = self._form, max(BATCH_SAMPLES // (self._preamble_len * self.antennas), 1)
        for first in range(0, len(found.start), step):
            triggers = _chosen(found, slice(first, first + step))
            origin = triggers.start - self._preambles.slack
            samples, _ = self.stream.screened(
                origin, self._preamble_len, triggers.mean.ravel(), triggers.power.ravel()
            )
            matrices, virtual = find_nulls(
                self._sync, samples, triggers._replace(start=triggers.start - origin)
            )
            read = self._preambles.read(mixed(samples, matrices), virtual)
            start, symbols = origin + read.at.start[:: self.antennas], form.symbols(length_of(read.header))
            place = start, start + symbols * form.period - form.cp_len, symbols, read.header
            shared = (values.tolist() for values in (*place, read.at.offset[:: self.antennas], read.sure))
            figures = read.at.dc, triggers.power.ravel(), read.at.gain, read.noise_var, read.channel
            rows = zip(
                *shared, *(x.reshape(len(start), -1, *x.shape[1:]) for x in figures), matrices, strict=True
            )
            for row in compress(rows, read.credible):
                self._ledger.enter(Packet(*row))
