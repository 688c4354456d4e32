# SPDX-License-Identifier: GPL-3.0-or-later
"""From the options of `epfft equalize` to a receiver, and from a recording to that receiver's results."""

from __future__ import annotations

import argparse
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from ..estimation.screening import Fault
from ..io.samples import Recording
from ..io.sources import END
from ..kernels.messages import Array
from ..model.frame import Frame
from ..receivers.single_carrier.bursts import BurstReceiver
from ..receivers.single_carrier.search import TrainingSearch
from ..receivers.single_carrier.segment import Segment
from ..receivers.single_carrier.settings import Settings, stream_length
from ..receivers.single_carrier.stream import StreamReceiver
from ..receivers.single_carrier_frames.receiver import FrameReceiver
from ..receivers.single_carrier_frames.results import Frames
from ..receivers.single_carrier_frames.settings import FrameSettings
from ..sync.front_end import FrontEnd
from ._known import Known

_TAPS, SPAN = 16, 8
"""A channel's length unless it is stated: so many samples, or symbols if that is more."""
_CLOCK_OFFSET = 1e-4
"""That of `receive_frames`."""
_DOUBTS = {"poor_fit", "no_training", "clock_offset"}
"""The faults that question the symbols themselves. The others mark a place in them."""
_SURE = math.log(9)
"""With LLRs beyond this, a bit is wrong once in ten times at most."""


class Part(NamedTuple):
    """A frame, or a piece of a burst or a stream.

    Args:
        start: The sample where its frame or burst begins, or None if it begins none.
        usable: How many of its symbols count as received.
        delays, taps: The channel, in input samples. Both are None, and the figures 0, if nothing fitted.
        damage: The table of what was repaired, or None.
    """

    mean: Array
    symbols: Array
    llr: Array
    faults: list[str]
    start: int | None
    reliable: bool
    usable: int
    snr_db: float = 0.0
    frequency_offset: float = 0.0
    delays: Array | None = None
    taps: Array | None = None
    damage: Array | None = None


class Rates(NamedTuple):
    """The options in the units of the library."""

    sample_rate: float | None
    sps: float
    center: float
    is_real: bool

    @classmethod
    def of(cls, args: argparse.Namespace, recording: Recording) -> Rates:
        """Take the sample rate from the options, or else from the file."""
        for name in ("sample_rate", "symbol_rate"):
            if (value := getattr(args, name)) is not None and not 0 < value < math.inf:
                raise ValueError(
                    f"--{name.replace('_', '-')} must be a positive number of hertz, not {value}"
                )
        rate = args.sample_rate or recording.sample_rate
        if args.symbol_rate and args.sps != 1:
            raise ValueError("give --symbol-rate or --sps, not both")
        if rate is None and (args.symbol_rate or args.center):
            raise ValueError(f"{recording.name} does not state its sample rate: give --sample-rate")
        if args.swap_iq and recording.is_real:
            raise ValueError(f"{recording.name} has no I and Q to swap: a negative --center mirrors it")
        if rate is None:
            return cls(None, args.sps, 0.0, recording.is_real)
        if not abs(args.center) <= rate / 2 or (args.symbol_rate or 0) > rate:
            raise ValueError(
                f"at {rate:g} samples a second, --symbol-rate can be no higher, and --center half of that"
            )
        sps = rate / args.symbol_rate if args.symbol_rate else args.sps
        return cls(rate, sps, args.center / rate, recording.is_real)


def swapped(samples: Array) -> Array:
    """Return complex64 samples with I and Q exchanged."""
    return np.stack([samples.imag, samples.real], axis=1).view(np.complex64)[:, 0]


class Job(Protocol):
    """A receiver, as the command runs it.

    Attributes:
        points, bits: All that data may be sent as, and the LLRs of a symbol.
        unit: What it lists, "frame" or "burst", or None.
        pattern: The known symbols that it looks for, if any.
        preamble: So many symbols of its output are known, and do not show that anything was received.
        missing, advice: What to say if it finds nothing.
    """

    points: Array
    bits: int
    unit: str | None
    pattern: Array
    preamble: int
    missing: str
    advice: str

    def parts(self, pieces: Iterator[Array]) -> Iterator[Part]:
        """Yield the results in order."""


def job_of(args: argparse.Namespace, known: Known, rates: Rates) -> Job:
    """Return the job that the options ask for."""
    return TrainingJob(args, known, rates) if known.frame is None else FrameJob(args, known.frame, rates)


class FrameJob:
    """Receives the frames that --frame describes."""

    unit: str | None = "frame"
    preamble = 0
    missing, advice = "no frame was found", "Check --frame, --symbol-rate, --center and --max-offset"

    def __init__(self, args: argparse.Namespace, frame: Frame, rates: Rates) -> None:
        front = FrontEnd(rates.sps, args.rolloff, rates.center, rates.is_real)
        clock = _CLOCK_OFFSET if args.max_clock_offset is None else args.max_clock_offset
        spread = SPAN if args.delay_spread is None else args.delay_spread
        self._settings = FrameSettings(frame, front, args.max_offset, clock, spread, not args.no_repair)
        self.points, self.bits = np.concatenate(frame.points), self._settings.bits
        self.pattern = frame.pilots[self._settings.pattern]

    def parts(self, pieces: Iterator[Array]) -> Iterator[Part]:
        """Yield the results in order."""
        receiver = FrameReceiver(self._settings)
        for piece in pieces:
            receiver.push(piece)
            yield from itertools.chain.from_iterable(map(self._split, receiver.drain()))
        receiver.finish()
        yield from itertools.chain.from_iterable(map(self._split, receiver.drain()))

    def _split(self, frames: Frames) -> Iterator[Part]:
        settings, found, is_data = self._settings, frames.symbols, self._settings.frame.data_mask > 0
        delays = np.arange(frames.taps.shape[2]) * settings.front.step - settings.reach * settings.front.sps
        for i, fault in enumerate(frames.fault.tolist()):
            values = found.mean[i, is_data], found.symbols[i, is_data], found.llr[i, is_data]
            faults, reliable = [Fault(fault).name.lower()] * bool(fault), bool(frames.reliable[i])
            about = faults, round(frames.starts[i]), reliable, len(values[0]) * reliable
            channel = frames.snr_db[i], frames.frequency_offset[i], delays, frames.taps[i, 0]
            yield Part._make((*values, *about, *channel, frames.damage[i]))


class TrainingJob:
    """Receives bursts, or a stream from training, from taps or blind."""

    def __init__(self, args: argparse.Namespace, known: Known, rates: Rates) -> None:
        taps, training = known.taps, known.training
        n_taps, sps = args.n_taps, FrontEnd(rates.sps).sps
        if n_taps is None:
            n_taps = (
                max(_TAPS, math.ceil(SPAN * sps))
                if args.training and not args.taps
                else stream_length(0, taps, training, sps)
            )
        self._searching = args.training and args.start is None
        link = sps, 0 if self._searching else args.n_precursors, args.max_offset, args.window, args.solver
        front = args.rolloff, rates.center, args.max_clock_offset or 0, rates.is_real
        self._settings = settings = Settings(
            known.points, training, n_taps, *link, *front, True, not args.no_repair
        )
        self._start, self._period = args.start, args.period or END
        self._receiver = (
            StreamReceiver(settings, taps)
            if args.payload_len is None
            else BurstReceiver(settings, args.payload_len)
        )
        self.points, self.bits = (
            settings.constellation.points * settings.amplitude,
            settings.constellation.bits,
        )
        self.unit = None if args.payload_len is None else "burst"
        self.pattern, self.preamble = training, 0 if self.unit else len(training)
        if args.training:
            self.missing = "no training sequence was found"
            self.advice = (
                "Check --training, --sps, --n-taps and the data type, or say where it begins with --start"
            )
        elif args.taps:
            self.missing, self.advice = "the taps fit nothing", "Check --taps and --sps"
        else:
            self.missing = "a blind start found no signal"
            self.advice = (
                "Check --constellation, --symbol-rate, --center and --max-clock-offset, or give "
                "--training or --frame"
            )

    def parts(self, pieces: Iterator[Array]) -> Iterator[Part]:
        """Yield the results in order."""
        for samples, marks in self._searched(pieces) if self._searching else self._scheduled(pieces):
            self._receiver.push(samples, marks)
            yield from map(self._part, self._receiver.drain())
        self._receiver.finish()
        yield from map(self._part, self._receiver.drain())

    def _part(self, segment: Segment) -> Part:
        found, estimate, faults = segment.symbols, segment.estimate, list(segment.faults)
        assert found.equalized is not None
        start = round(segment.origin - segment.lead) if self.unit and not segment.start else None
        part = Part(
            found.mean, found.equalized, found.llr, faults, start, not faults, 0, damage=segment.damage
        )
        if estimate is None or "no_training" in faults:
            return part
        delays = np.arange(len(estimate.taps)) - self._settings.n_precursors
        heard, sure = np.count_nonzero(found.mean), np.count_nonzero(np.abs(found.llr).min(axis=1) > _SURE)
        # A doubt may concern a few symbols only, such as a header. Training is sure in any case.
        usable = _DOUBTS.isdisjoint(faults) or sure > heard / 2 + self.preamble
        return part._replace(
            usable=heard * usable,
            snr_db=estimate.snr_db,
            frequency_offset=estimate.frequency_offset,
            delays=delays,
            taps=estimate.taps,
        )

    def _scheduled(self, pieces: Iterator[Array]) -> Iterator[tuple[Array, list[int]]]:
        position, start, period = 0, self._start, self._period
        for piece in pieces:
            first, position = position, position + len(piece)
            if start is not None and start < first:
                start += -(-(first - start) // period) * period
            yield piece, [] if start is None else list(range(start, position, period))

    def _searched(self, pieces: Iterator[Array]) -> Iterator[tuple[Array, list[int]]]:
        """Hold samples back until the search has passed them."""
        try:
            search = TrainingSearch(self._settings)
        except ValueError as error:
            raise ValueError(f"{error}: give --start, or lower --n-taps") from None
        held, passed = np.zeros(0, np.complex64), 0
        for piece in itertools.chain(pieces, [held]):
            marks = search.push(piece, last=not len(piece))
            ready, held = np.split(np.concatenate([held, piece]), [search.searched - passed])
            passed = search.searched
            yield ready, marks
