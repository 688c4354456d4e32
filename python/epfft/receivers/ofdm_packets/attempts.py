# SPDX-License-Identifier: GPL-3.0-or-later
"""The tries at the payloads, cheapest first. Each takes the packets that are left, in batches."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import compress, groupby
from operator import attrgetter

import numpy as np

from ...estimation.screening import Fault
from ...kernels.messages import Array
from ...model.antennas import for_each, over_antennas
from ...model.damage import worst
from .combiner import Combiner
from .dc import DcTerms, without_step
from .decoder import Decoded, Payloads, decode_coherently, decode_differentially
from .format import PacketFormat
from .ledger import Packet
from .nulling import mixed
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


def _of_antennas(packets: list[Packet], name: str) -> Array:
    """Return one field of each antenna of each packet."""
    return np.concatenate([getattr(packet, name) for packet in packets])


def _alignment(batch: list[Packet]) -> Alignment:
    dc, gain = (_of_antennas(batch, name) for name in ("dc", "gain"))
    return Alignment(np.zeros(len(dc), int), for_each(column(batch, "offset"), len(batch[0].dc)), dc, gain)


def _keep(batch: list[Packet], decoded: Decoded) -> None:
    """Note the payloads that passed. A packet that fails keeps its preamble's noise."""
    figures = decoded.noise_var.reshape(len(batch), -1), decoded.merit.tolist()
    for packet, payload, noise_var, merit in zip(batch, decoded.payloads, *figures, strict=True):
        if payload is not None:
            packet.payload, packet.noise_var, packet.merit = payload, noise_var, merit


class Attempts:
    """Fills in the `payload`, `noise_var` and `fault` of packets whose samples are in the stream."""

    def __init__(
        self, form: PacketFormat, stream: Stream, mender: PacketMender | None, antennas: int
    ) -> None:
        self._mender, self._antennas = mender, antennas
        self._form, self._stream, self._retrier = form, stream, Retrier(form, antennas)

    def quickly(self, packets: list[Packet]) -> None:
        """Try them with the preamble's channel and DC offset."""
        for batch, samples in self._batches(packets):
            self._decode(batch, samples)

    def thoroughly(self, packets: list[Packet]) -> None:
        """Try them without a step of the DC offset, without damage, and with all that their data show."""
        for batch, samples in self._batches(packets):
            levelled, stepped = without_step(self._form, samples, _alignment(batch))
            if (chosen := over_antennas(stepped, self._antennas, np.any)).any():
                levelled = np.where(stepped[:, None], levelled, samples)
                self._decode(list(compress(batch, chosen)), levelled[for_each(chosen, self._antennas)])
            if (failed := np.array([packet.payload is None for packet in batch])).any():
                self._retry(list(compress(batch, failed)), samples[for_each(failed, self._antennas)])

    def _batches(self, packets: list[Packet]) -> Iterator[tuple[list[Packet], Array]]:
        for _, group in groupby(sorted(packets, key=_LENGTH), _LENGTH):
            alike = list(group)
            length = alike[0].stop - alike[0].start
            step = max(BATCH_SAMPLES // (length * self._antennas), 1)
            for batch in (alike[first : first + step] for first in range(0, len(alike), step)):
                dc, power = np.concatenate([p.unmixed(p.dc) for p in batch]), _of_antennas(batch, "power")
                samples, faults = self._stream.screened(column(batch, "start"), length, dc, power)
                for row in np.flatnonzero(faults := faults.reshape(len(batch), -1).min(axis=1)):
                    batch[row].fault = Fault(faults[row])
                yield batch, mixed(samples, [packet.mixing for packet in batch])

    def _decode(self, batch: list[Packet], samples: Array) -> None:
        form, headers, words = self._form, column(batch, "header"), self._form.words[None]
        grid = Demodulator(form, _alignment(batch)).grid(samples, batch[0].symbols)
        heard = _of_antennas(batch, "channel"), _of_antennas(batch, "noise_var")
        combiner = Combiner(self._antennas, *heard, grid[:, : len(form.words)], words, form.used)
        _keep(batch, decode_coherently(Payloads(form, headers, grid.shape[1]), grid, combiner))
        if rows := [row for row, packet in enumerate(batch) if packet.payload is None]:
            layout = Payloads(form, headers[rows], grid.shape[1])
            payloads = decode_differentially(layout, combiner(grid)[rows], combiner.channel[rows])
            for row, payload in zip(rows, payloads, strict=True):
                batch[row].payload, batch[row].merit = payload, combiner.merit[row]

    def _retry(self, batch: list[Packet], samples: Array) -> None:
        form, at, symbols, antennas = self._form, _alignment(batch), batch[0].symbols, self._antennas
        if self._mender is not None and self._mender.suits(symbols):
            grids = self._mend(self._mender, batch, samples)
        else:
            grids = Demodulator(form, at).grid(samples, symbols)
        failed = np.array([packet.payload is None for packet in batch])
        for has_dc in False, True:
            chosen = failed & (over_antennas(at.dc != 0, antennas, np.any) == has_dc)
            if not (some := list(compress(batch, chosen))):
                continue
            rows, headers = for_each(chosen, antennas), column(some, "header")
            grid, dc = grids[rows], DcTerms(form, Demodulator(form, at.take(rows)), symbols)
            if has_dc:
                each = Payloads(form, for_each(headers, antennas), symbols)
                heard = _of_antennas(some, "channel"), _of_antennas(some, "noise_var")
                grid = np.where(
                    at.dc[rows, None, None] != 0, self._retrier.without_drift(each, grid, dc, *heard), grid
                )
            _keep(some, self._retrier.decode(Payloads(form, headers, symbols), grid, dc))

    def _mend(self, mender: PacketMender, batch: list[Packet], samples: Array) -> Array:
        """Repair each antenna that is damaged, and return the grids of all."""
        antennas, channel, noise_var = (
            self._antennas,
            *(_of_antennas(batch, name) for name in ("channel", "noise_var")),
        )
        heard, headers = (
            Heard(samples, _alignment(batch), channel, noise_var),
            for_each(column(batch, "header"), antennas),
        )
        payloads, mended = mender.payloads(heard, headers, batch[0].symbols)
        for row in np.flatnonzero(over_antennas(mended.damage.any(axis=(1, 2)), antennas, np.any)):
            packet, own = batch[row], slice(row * antennas, (row + 1) * antennas)
            packet.channel, packet.noise_var = mended.channel[own], mended.noise_var[own]
            packet.damage, packet.payload = worst(mended.damage[own]), next(filter(None, payloads[own]), None)
        return mended.grid
