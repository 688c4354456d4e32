# SPDX-License-Identifier: GPL-3.0-or-later
"""Packets out of an endless stream of samples and a synchroniser's triggers.

Each trigger is followed up on its own, so that neither a false one nor a wrong header hides a packet.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...estimation.screening import Fault, screen, unusable
from ...kernels.messages import Array
from .decoder import PacketDecoder
from .format import PacketFormat, length_of, number_of
from .timing import Aligner, Alignment, schmidl_cox

_LEVEL_SAMPLES, _LEVEL_QUANTILE = 32, 2 / 3
"""A packet's level is even, so a few samples show it. That share of Gaussian ones lies below their RMS."""
_CANDIDATE = np.dtype([("start", np.int64), ("offset", float), ("header", np.int64), ("symbols", np.int64)])


class Packet(NamedTuple):
    """A packet with a good header. `payload` is None if its CRC failed.

    `start` and `stop` count the samples of the stream, and `offset` is in carrier spacings.
    """

    start: int
    stop: int
    number: int
    payload: bytes | None
    offset: float
    snr_db: float
    fault: Fault


class PacketReceiver:
    """Holds only the samples that may still be needed.

    Attributes:
        received: The samples seen so far.
        scanned: The samples that triggers have been given for.
        oldest: The first sample still held.
    """

    def __init__(self, form: PacketFormat) -> None:
        self._form, self._aligner = form, Aligner(form)
        self._decoder = PacketDecoder(form, self._aligner.worth > 0)
        self._lookback = 2 * form.layout.fft_len
        self.received = self.scanned = self._delivered = 0
        self.oldest = -self._lookback
        self._samples = np.zeros(self._lookback, np.complex64)
        self._triggered, self._announced = np.zeros((2, 0), _CANDIDATE)

    def feed(self, samples: Array, triggers: Array, angles: Array) -> None:
        """Take samples, and a Schmidl-Cox synchroniser's marks and its angles over half a symbol.

        All three begin at sample `scanned`. Samples beyond the triggers are a preview, to be given again:
        the synchroniser holds back the end of a stream.
        """
        self._samples = np.concatenate([self._samples[: self.scanned - self.oldest], samples])
        self.received = self.scanned + len(samples)
        marks = np.flatnonzero(triggers)
        new = np.zeros(len(marks), _CANDIDATE)
        new["start"] = self.scanned + marks - self._form.layout.fft_len
        new["offset"], new["symbols"] = np.nan_to_num(angles[marks]) / np.pi, self._form.lead
        self._triggered = np.concatenate([self._triggered, new])
        self.scanned += len(triggers)

    def synchronise(self, samples: Array, threshold: float) -> tuple[Array, Array]:
        """Return triggers and angles for samples that begin at `scanned`, for want of a synchroniser's."""
        before = self._samples[: self.scanned - self.oldest][-self._lookback :]
        return schmidl_cox(np.concatenate([before, samples]), self._form, threshold)

    def decode(self) -> list[Packet]:
        """Return the packets that are now complete, in order."""
        with np.errstate(all="ignore"):
            whole = self._stop(self._triggered) + self._aligner.slack <= self.received
            due, self._triggered = self._triggered[whole], self._triggered[~whole]
            step = self._aligner.batch_size()
            for first in range(0, len(due), step):
                self._read_headers(due[first : first + step])
            packets = self._read_payloads()
        waiting = np.concatenate([self._triggered["start"] - self._aligner.slack, self._announced["start"]])
        needed = int(waiting.min(initial=self.scanned - self._lookback))
        self._samples, self.oldest = self._samples[needed - self.oldest :], needed
        return packets

    def _stop(self, candidates: Array) -> Array:
        """Return the sample after the last FFT of each."""
        return candidates["start"] + candidates["symbols"] * self._aligner.period - self._form.cp_len

    def _screened(self, candidates: Array, margin: int = 0) -> tuple[Array, Alignment, Array]:
        """Copy the samples of equally long candidates end to end, unusable ones as 0. Return any faults."""
        length = int(self._stop(candidates[:1])[0] - candidates["start"][0]) + 2 * margin
        samples = self._samples[candidates["start"][:, None] - margin - self.oldest + np.arange(length)]
        sizes = np.sort(np.nan_to_num(np.abs(samples[:, :: length // _LEVEL_SAMPLES + 1]), posinf=0))
        expected = sizes[:, int(_LEVEL_QUANTILE * sizes.shape[1])].astype(float) ** 2
        faults = screen(samples, expected)
        faulty = np.flatnonzero(faults)
        samples[faulty] = np.where(unusable(samples[faulty], expected[faulty]), 0, samples[faulty])
        return (
            samples.ravel(),
            Alignment(margin + length * np.arange(len(samples)), candidates["offset"]),
            faults,
        )

    def _read_headers(self, candidates: Array) -> None:
        samples, rough, _ = self._screened(candidates, self._aligner.slack)
        at = self._aligner.align(samples, rough)
        headers, credible = self._decoder.headers(self._aligner.cut(samples, at, self._form.lead))
        candidates["start"] += at.start - rough.start
        candidates["offset"], candidates["header"] = at.offset, headers
        candidates["symbols"] = self._form.symbols(length_of(headers))
        announced = np.sort(np.concatenate([self._announced, candidates[credible]]), order="start")
        # A header that reaches over the next one is wrong, or its packet was broken off.
        starts, period = np.append(announced["start"], np.iinfo(np.int64).max), self._aligner.period
        following = starts[np.searchsorted(starts, announced["start"] + period)]
        self._announced = announced[following >= self._stop(announced) - period]

    def _read_payloads(self) -> list[Packet]:
        whole = self._stop(self._announced) <= min(self.received, self.scanned + 2 * self._aligner.period)
        due, self._announced = self._announced[whole], self._announced[~whole]
        packets: list[Packet] = []
        for symbols in np.unique(due["symbols"]):
            alike = due[due["symbols"] == symbols]
            samples, at, faults = self._screened(alike)
            payloads, snr_db = self._decoder.payloads(
                self._aligner.cut(samples, at, symbols), alike["header"]
            )
            columns = (
                alike["start"],
                self._stop(alike),
                number_of(alike["header"]),
                payloads,
                alike["offset"],
                snr_db,
            )
            packets += map(Packet, *(np.asarray(c, object).tolist() for c in columns), map(Fault, faults))

        # Two triggers can lead to one packet.
        fresh = []
        for packet in sorted(packets, key=lambda packet: packet.start):
            if packet.start >= self._delivered:
                fresh.append(packet)
                self._delivered = (
                    self._delivered if packet.payload is None else packet.stop - self._aligner.period
                )
        self._announced = self._announced[self._announced["start"] >= self._delivered]
        return fresh
