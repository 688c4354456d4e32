# SPDX-License-Identifier: GPL-3.0-or-later
"""Which headers were packets, and in what order they come out.

Only a good CRC-32 proves a packet. So no header holds up or rules out another, however wrong it is. A good
packet settles every header that began before its end: those inside it were its own data, and those before it
were broken off. Verdicts fall in the order of the packets' ends, wherever the stream was cut.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right, insort
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from ...estimation.screening import Fault
from ...kernels.messages import Array, energy

_START = attrgetter("start")


@dataclass(slots=True, eq=False)
class Packet:
    """A header, and what became of its payload.

    Args:
        start: The first sample of its first FFT, in the stream.
        stop: The sample after its last one.
        symbols: All of them, from the first sync word on.
        offset: The carrier offset, in carrier spacings.
        sure: Whether it is a packet, even if its CRC fails.
        dc: The DC offset, at the header. This and the next four are for each antenna.
        power: Of the first sync word's samples.
        gain: The unit of `channel` [A, n], and of the noise in a cell.
        mixing: The matrix that made virtual antennas, if any. All but `power` is then of those.
        merit: As that of a `Combiner`.
        payload: None unless the CRC was good.
        fault: What was wrong with its samples.
        damage: The table of what was found in them, if anything.
        ended: Whether all its samples have come.
        judged: Whether its turn for a verdict has come too.
    """

    start: int
    stop: int
    symbols: int
    header: int
    offset: float
    sure: bool
    dc: Array
    power: Array
    gain: Array
    noise_var: Array
    channel: Array
    mixing: Array | None
    merit: float = 1.0
    payload: bytes | None = None
    fault: Fault = Fault.NONE
    damage: Array | None = None
    ended: bool = False
    judged: bool = False

    def unmixed(self, values: Array) -> Array:
        """Return amplitudes [A, ...] as the real antennas have them."""
        return values if self.mixing is None else np.linalg.solve(self.mixing, values)

    def real_noise(self) -> Array:
        """Return their noise variances in a cell, which are infinite for those that gave no samples."""
        noise_var = self.gain**2 * self.noise_var.astype(np.float32)
        if self.mixing is not None:
            noise_var = energy(np.linalg.inv(self.mixing)) @ noise_var
        return np.where(self.channel.any(axis=1), noise_var, np.inf)


class Ledger:
    """The headers without a verdict.

    Args:
        period: The samples of a symbol. Headers that start closer together are of one packet.
        overlap: The samples that two packets may seem to share, through errors of timing.
    """

    def __init__(self, period: int, overlap: int) -> None:
        self._period, self._overlap = period, overlap
        self._open: list[Packet] = []
        self._settled = self._failed = -float("inf")

    def enter(self, packet: Packet) -> None:
        """Take a new header."""
        if packet.start >= self._settled:
            insort(self._open, packet, key=_START)

    def first_waiting(self) -> list[int]:
        """Return the start of the first packet that has not ended, if there is one."""
        return [packet.start for packet in self._open if not packet.ended][:1]

    def newly_ended(self, received: int) -> list[Packet]:
        """Return each packet once, when the stream has reached its end."""
        ended = [packet for packet in self._open if packet.stop <= received and not packet.ended]
        for packet in ended:
            packet.ended = True
        return ended

    def inside_good(self, starts: Array, slack: int) -> Array:
        """Tell which triggers lie in a good packet's data, even if they are `slack` samples off."""
        spans = [
            (p.start + self._period, p.stop - self._overlap) for p in self._open if p.payload is not None
        ]
        begins, ends = np.transpose([(-np.inf, self._settled), *spans])
        return starts + slack < ends[np.searchsorted(begins, starts - slack, "right") - 1]

    def worth_trying(self, packets: list[Packet]) -> list[Packet]:
        """Return those without a payload that no good packet is about to settle."""
        good = [packet for packet in self._open if packet.payload is not None]

        def is_clear(packet: Packet) -> bool:
            first = bisect_right(good, packet.start + self._overlap, key=attrgetter("stop"))
            # Of two triggers for one packet, the first to end is taken, as if they had come one by one.
            return all(
                packet.start < other.start + self._period and packet.stop <= other.stop
                for other in good[first : first + 1]
            )

        return [packet for packet in packets if packet.payload is None and is_clear(packet)]

    def settle(self, tried: list[Packet]) -> list[Packet]:
        """Take the packets that have newly ended. Return the good and the failed, by their start."""
        verdicts: list[Packet] = []
        for packet in sorted(tried, key=attrgetter("stop", "start")):
            packet.judged = True
            if packet.payload is not None and packet.start >= self._settled:
                for earlier in self._pop(packet.start - self._period):
                    verdicts += self._failure(earlier)
                verdicts.append(packet)
                self._settled = packet.stop - self._overlap
                self._pop(self._settled)
            # A failure inside a header that is still open may yet turn out to be that packet's data.
            while self._open and self._open[0].judged:
                verdicts += self._failure(self._open.pop(0))
        return verdicts

    def _pop(self, before: float) -> list[Packet]:
        count = bisect_left(self._open, before, key=_START)
        popped, self._open[:count] = self._open[:count], []
        return popped

    def _failure(self, packet: Packet) -> list[Packet]:
        """Return the packet if it counts as lost: not if it may be noise, nor twice for two triggers."""
        if not packet.sure or packet.start < self._failed + self._period:
            return []
        self._failed = packet.start
        return [packet]
