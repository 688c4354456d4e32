# SPDX-License-Identifier: GPL-3.0-or-later
"""From the options of `epfft equalize` to a receiver, and from a recording to that receiver's results."""

from __future__ import annotations

import argparse
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..estimation.screening import Fault
from ..io.frames import read_frame
from ..io.recordings import Recording
from ..io.sequences import read_sequence
from ..kernels.messages import Array
from ..receivers.single_carrier.bursts import BurstReceiver
from ..receivers.single_carrier.search import TrainingSearch
from ..receivers.single_carrier.segment import Segment
from ..receivers.single_carrier.settings import Settings, stream_length
from ..receivers.single_carrier.stream import StreamReceiver
from ..receivers.single_carrier_frames.receiver import FrameReceiver
from ..receivers.single_carrier_frames.results import Frames
from ..receivers.single_carrier_frames.settings import FrameSettings
from ..sim.channels import CONSTELLATIONS
from ..sync.front_end import FrontEnd

_TAPS, _SPAN = 16, 8
"""A channel's length unless it is stated: so many samples, or symbols if that is more."""
_CLOCK_OFFSET = 1e-4
"""That of `receive_frames`."""


class Part(NamedTuple):
    """A frame, or a piece of a burst or a stream.

    Args:
        start: The sample where its frame or burst begins, or None if it begins none.
        delays, taps: The channel, in input samples. Both are None, and the figures 0, if nothing fitted.
        damage: The table of what was repaired, or None.
    """

    mean: Array
    symbols: Array
    llr: Array
    faults: list[str]
    start: int | None
    reliable: bool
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
            raise ValueError(f"{args.recording} does not state its sample rate: give --sample-rate")
        if rate is None:
            return cls(None, args.sps, 0.0)
        if not abs(args.center) <= rate / 2 or (args.symbol_rate or 0) > rate:
            raise ValueError(
                f"at {rate:g} samples a second, --symbol-rate can be no higher, and --center half of that"
            )
        return cls(rate, rate / args.symbol_rate if args.symbol_rate else args.sps, args.center / rate)


def _points(args: argparse.Namespace) -> Array:
    points = CONSTELLATIONS.get(args.constellation.lower())
    if points is None and not Path(args.constellation).exists():
        raise ValueError(f"{args.constellation!r} is neither a file nor one of {', '.join(CONSTELLATIONS)}")
    return read_sequence(args.constellation) if points is None else points


class FrameJob:
    """Receives the frames that --frame describes."""

    unit = "frame"
    nothing = "no frame was found in {}. Check --frame, --symbol-rate, --center and --max-offset"

    def __init__(self, args: argparse.Namespace, recording: Recording, rates: Rates) -> None:
        for name in ("training", "taps", "n_taps", "payload_len", "start", "period"):
            if getattr(args, name) is not None:
                raise ValueError(
                    f"--frame finds and describes the frames by itself: leave out --{name.replace('_', '-')}"
                )
        frame = read_frame(args.frame, _points(args), read_sequence(args.rotation) if args.rotation else None)
        front = FrontEnd(rates.sps, args.rolloff, rates.center, recording.is_real)
        clock = _CLOCK_OFFSET if args.max_clock_offset is None else args.max_clock_offset
        spread = _SPAN if args.delay_spread is None else args.delay_spread
        self._settings = FrameSettings(frame, front, args.max_offset, clock, spread, not args.no_repair)
        self.points, self.bits = np.concatenate(frame.points), self._settings.bits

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
            about = (
                [Fault(fault).name.lower()] * bool(fault),
                round(frames.starts[i]),
                bool(frames.reliable[i]),
            )
            channel = frames.snr_db[i], frames.frequency_offset[i], delays, frames.taps[i, 0]
            yield Part(*values, *about, *channel, frames.damage[i])


class TrainingJob:
    """Receives bursts, or a stream from training, from taps or blind."""

    def __init__(self, args: argparse.Namespace, recording: Recording, rates: Rates) -> None:
        if args.rotation or args.delay_spread is not None:
            raise ValueError("--rotation and --delay-spread need --frame")
        if args.payload_len is not None and (args.taps or not args.training):
            raise ValueError("bursts learn their channel: with --payload-len give --training, and no --taps")
        if args.start is not None and not args.training:
            raise ValueError("--start tells where training begins, so it needs --training")
        if args.period is not None and (args.start is None or args.period < 1):
            raise ValueError("--period must be positive, and needs --start")
        if args.start is not None and not 0 <= args.start < recording.length:
            raise ValueError(f"--start {args.start} is outside the recording's {recording.length} samples")
        taps, training = (read_sequence(path) if path else () for path in (args.taps, args.training))
        n_taps, sps = args.n_taps, FrontEnd(rates.sps).sps
        if n_taps is None:
            n_taps = (
                max(_TAPS, math.ceil(_SPAN * sps))
                if args.training and not args.taps
                else stream_length(0, taps, training, sps)
            )
        self._searching = args.training and args.start is None
        link = sps, 0 if self._searching else args.n_precursors, args.max_offset, args.window, args.solver
        front = args.rolloff, rates.center, args.max_clock_offset or 0, recording.is_real
        self._settings = settings = Settings(
            _points(args), training, n_taps, *link, *front, True, not args.no_repair
        )
        self._start, self._period = args.start, args.period or recording.length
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
        self.nothing = (
            "no training sequence was found in {}. Check --training, --sps, --n-taps and the data type, or "
            "say where it begins with --start"
            if args.training
            else "the taps fit nothing in {}. Check --taps and --sps"
            if args.taps
            else "a blind start found no signal in {}. Check --constellation, --symbol-rate, --center and "
            "--max-clock-offset, or give --training or --frame"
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
        part = Part(found.mean, found.equalized, found.llr, faults, start, not faults, damage=segment.damage)
        if estimate is None or "no_training" in faults:
            return part
        delays = np.arange(len(estimate.taps)) - self._settings.n_precursors
        return part._replace(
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
