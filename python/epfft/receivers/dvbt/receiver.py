# SPDX-License-Identifier: GPL-3.0-or-later
"""Data cells out of an endless stream of symbols."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from copy import copy, deepcopy
from typing import NamedTuple

import numpy as np

from ...kernels.messages import Array
from ...model.constellation import Constellation
from ...model.damage import undamaged
from .channel import Channel, ChannelTracker, Report
from .demapping import Demapper
from .framing import LOOKAHEAD, SEARCH, Lock, Segment, segment_length
from .repaired import SegmentMender
from .standard import FRAME, SUPERFRAME, Mode
from .tps import Parameters

_PATIENCE = 2 * SUPERFRAME
"""Symbols after which a search that has found nothing is reported. A signal is found within 135."""
_TURNS = 2
"""Of repair and estimation. The first leaves the pilots clean enough for a channel that 64-QAM can use."""


class Received(NamedTuple):
    """The results for S symbols.

    Args:
        start: The first, counted through the input.
        number: Its place in the superframe.
        opens: Whether it is the first since the superframe was found.
        outputs: [S, ...] each: the equalized data, and their LLRs if they are wanted.
        faults: [S]: the screening's Fault.
        report: On their channel.
        damage: The table of what was found in their samples.
    """

    start: int
    number: int
    opens: bool
    outputs: list[Array]
    faults: Array
    report: Report
    damage: Array


class Receiver:
    """Searches, waits for a superframe, and gives out every symbol from there on until the lock is lost.

    Args:
        settings: What the user takes to be sent.
        warn: Takes a topic and a text.

    Attributes:
        oldest: The first symbol still held, and `end` the one after the last.
    """

    def __init__(
        self,
        mode: Mode,
        constellation: Constellation,
        settings: Parameters,
        llrs: bool,
        repair: bool,
        warn: Callable[[str, str], None],
    ) -> None:
        self._mode, self._constellation, self._settings, self._warn = mode, constellation, settings, warn
        self._demapper = Demapper(mode, constellation, llrs)
        self._mender, self._damaged = SegmentMender(mode, constellation) if repair else None, False
        self._held = np.zeros((max(SEARCH, segment_length(mode) + LOOKAHEAD), mode.fft_len), np.complex64)
        self.oldest = self.end = self._unlocked = self._opening = 0
        self._lock: Lock | None = None
        self._tracker: ChannelTracker
        self._sent: Parameters | None = None

    def take(self, symbols: Array, restarts: Sequence[int] = (), last: bool = False) -> list[Received]:
        """Take symbols [S, N], and return the segments that are complete. After the `last` ones, all are.

        The stream is broken before each of `restarts`, which count through these symbols.
        """
        received: list[Received] = []
        with np.errstate(all="ignore"):
            for number, part in enumerate(np.split(symbols, restarts)):
                received += self._fill(part)
                if last or number < len(restarts):
                    while self.oldest < self.end:
                        received += self._step()
                    self._lock = None
        return received

    def _fill(self, symbols: Array) -> Iterator[Received]:
        while True:
            held = self.end - self.oldest
            count = min(max(self._needed() - held, 0), len(symbols))
            self._held[held : held + count], symbols = symbols[:count], symbols[count:]
            self.end += count
            if held + count < self._needed():
                return
            yield from self._step()

    def _needed(self) -> int:
        return SEARCH if self._lock is None else self._next_length() + LOOKAHEAD

    def _next_length(self) -> int:
        waiting = self._opening - self.oldest
        return min(segment_length(self._mode), waiting if waiting > 0 else SUPERFRAME)

    def _drop(self, position: int) -> None:
        position = min(position, self.end)
        self._held[: self.end - position] = self._held[position - self.oldest : self.end - self.oldest]
        self.oldest = position

    def _step(self) -> Iterator[Received]:
        """Search once, or work on one segment."""
        symbols = self._held[: min(self.end - self.oldest, self._needed())]
        if self._lock is None:
            self._search(symbols)
            return
        lock, segment, channel, damage = self._estimate(self._lock, symbols)
        if segment is not None and channel is not None:
            opens, outputs = segment.start == self._opening, self._demapper(segment, channel)
            report = channel.report(self._mode, segment)
            yield Received(segment.start, segment.number, opens, outputs, segment.faults, report, damage)
        self._compare(lock.signalling.parameters())
        self._unlocked = lock.position
        self._drop(lock.position + lock.lost)
        self._lock = None if lock.lost else lock
        if lock.lost:
            self._warn("lost", "lost the superframe: symbols are missing, or the signal has ended")

    def _estimate(self, before: Lock, symbols: Array) -> tuple[Lock, Segment | None, Channel | None, Array]:
        """Cut the next segment, estimate its channel if it is to go out, and repair it.

        Where all of it is damaged, the lock and the tracker go back and take the repaired symbols instead.
        """
        tracker, count = self._tracker, self._next_length()

        def estimated(relearn: bool) -> tuple[Lock, Segment | None, Channel | None]:
            lock, self._tracker = deepcopy(before, {id(self._mode): self._mode}), copy(tracker)
            segment = lock.cut(symbols, count)
            wanted = segment is not None and segment.start >= self._opening
            return lock, segment, self._tracker(segment, relearn) if segment is not None and wanted else None

        # Damage that lasts is no reason to learn the link anew.
        lock, segment, channel = estimated(not self._damaged)
        if self._mender is None or segment is None or channel is None:
            return lock, segment, channel, undamaged()
        mending, first = self._mender.begin(segment, channel), segment
        self._damaged = mending is not None and mending.whole
        if mending is None:
            return lock, segment, channel, undamaged()
        for turn in range(_TURNS):
            mending.run(segment, channel)
            if not mending.whole:
                break
            lock, segment, channel = estimated(turn == _TURNS - 1)
            if segment is None or channel is None or len(segment.symbols) != len(first.symbols):
                break
        if segment is not None:  # What was unusable is now 0, and would pass.
            segment.faults[: len(first.faults)] = first.faults[: len(segment.faults)]
        return lock, segment, channel, mending.damage()

    def _search(self, symbols: Array) -> None:
        self._lock = lock = Lock.search(self._mode, symbols, self.oldest) if len(symbols) >= FRAME else None
        self._drop(self.oldest + FRAME if lock is None else lock.position)
        if lock is not None:
            self._opening = lock.position + SUPERFRAME - lock.number
            self._tracker = ChannelTracker(self._mode, self._constellation)
        elif self.oldest - self._unlocked >= _PATIENCE:
            self._warn(
                "search",
                f"found no DVB-T frame in {self.oldest - self._unlocked} symbols; check transmission_mode, "
                "the guard interval in front, and that the FFT is shifted",
            )

    def _compare(self, sent: Parameters) -> None:
        differences = self._settings.disagreements(sent)
        if differences and (self._sent is None or differences != self._settings.disagreements(self._sent)):
            self._warn(str(differences), "the transmitter signals other settings: " + "; ".join(differences))
        self._sent = sent
