# SPDX-License-Identifier: GPL-3.0-or-later
"""epfft equalize: runs the burst or the stream receiver over a recording."""

from __future__ import annotations

import argparse
import contextlib
import itertools
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ..io.recordings import FORMATS, Recording, open_recording
from ..io.sequences import read_sequence
from ..kernels.messages import Array
from ..receivers.single_carrier.bursts import BurstReceiver
from ..receivers.single_carrier.framing import Receiver
from ..receivers.single_carrier.search import TrainingSearch
from ..receivers.single_carrier.segment import Estimate, Segment
from ..receivers.single_carrier.settings import SOLVERS, Settings
from ..receivers.single_carrier.stream import StreamReceiver
from ..sim.channels import CONSTELLATIONS
from ..sim.files import atomic

_PLOTTED = 4000


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    add = parser.add_argument
    add("recording", type=Path, help="SigMF, or raw samples")
    add("-o", "--output", type=Path, required=True, help="raw complex64 symbols or float32 LLRs; or a .npy")
    add("--constellation", default="qpsk", help=f"{', '.join(CONSTELLATIONS)}, or a file of points (qpsk)")
    add("--training", type=Path, metavar="FILE", help="the training sequence: .npy or text")
    add("--taps", type=Path, metavar="FILE", help="a channel for a stream to start from: .npy or text")
    add("--n-taps", type=int, metavar="N", help="length of the channel in samples (that of --taps, or 16)")
    add("--payload-len", type=int, metavar="N", help="receive bursts of N symbols, rather than a stream")
    add("--start", type=int, metavar="SAMPLE", help="where training begins (searched for)")
    add("--period", type=int, metavar="SAMPLES", help="training comes again this often after --start")
    add("--sps", type=int, default=1, help="samples a symbol, 1 or 2 (1)")
    add("--n-precursors", type=int, default=0, metavar="N", help="taps that come before --start (0)")
    add(
        "--max-offset",
        type=float,
        default=0.01,
        metavar="CYCLES",
        help="largest carrier offset a symbol (0.01)",
    )
    add("--window", type=int, default=0, metavar="N", help="most symbols detected at a time (automatic)")
    add("--solver", default="auto", choices=SOLVERS, help="as for epfft.equalize (auto)")
    add("--llr", action="store_true", help="write LLRs rather than symbols")
    add("--plot", type=Path, metavar="FILE", help="draw constellation and taps: .png, .pdf or .svg")
    add("--format", choices=list(FORMATS), help="data type of a raw recording (from its name)")
    add("--no-check", action="store_true", help="trust the data type, and skip SigMF's checksum")
    add("-q", "--quiet", action="store_true", help="no progress bar or summary")


def run(args: argparse.Namespace) -> None:
    """Equalize the recording. Nothing appears under the output's name until all of it is written."""
    receiver = _receiver(args)
    recording = open_recording(args.recording, args.format, not args.no_check)
    _check_outputs(args, recording)
    summary = _Summary()
    with contextlib.ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        file = stack.enter_context(open(stack.enter_context(atomic(args.output)), "wb"))
        bar = stack.enter_context(
            tqdm(total=recording.length, unit=" samples", unit_scale=True, disable=args.quiet)
        )
        _write_header(file, args, 0, receiver.settings)
        for segment in _segments(args, receiver, recording, bar):
            file.write((segment.symbols.llr if args.llr else segment.symbols.mean).tobytes())
            summary.add(segment)
        if summary.last is None and not args.training:
            raise ValueError(f"the taps fit nothing in {args.recording}. Check --taps and --sps")
        if summary.last is None:
            raise ValueError(
                f"no training sequence was found in {args.recording}. Check --training, --sps, --n-taps "
                "and the data type, or say where it begins with --start"
            )
        _write_header(file, args, summary.symbols, receiver.settings)
        if args.plot:
            summary.plot(args.plot, receiver.settings)
    if not args.quiet:
        print(summary.describe(args.output, args.payload_len))
    for cause, count in summary.faults.items():
        print(f"epfft equalize: warning: bad input ({cause}) in {count} window(s)", file=sys.stderr)


def _receiver(args: argparse.Namespace) -> Receiver:
    if args.payload_len is not None and (args.taps or not args.training):
        raise ValueError("bursts learn their channel: with --payload-len give --training, and no --taps")
    if not (args.training or args.taps):
        raise ValueError("give --training, --taps or both")
    if args.start is not None and not args.training:
        raise ValueError("--start tells where training begins, so it needs --training")
    if args.period is not None and (args.start is None or args.period < 1):
        raise ValueError("--period must be positive, and needs --start")
    points = CONSTELLATIONS.get(args.constellation.lower())
    if points is None and not Path(args.constellation).exists():
        raise ValueError(f"{args.constellation!r} is neither a file nor one of {', '.join(CONSTELLATIONS)}")
    taps = read_sequence(args.taps) if args.taps else ()
    searching = args.training and args.start is None
    settings = Settings(
        read_sequence(args.constellation) if points is None else points,
        read_sequence(args.training) if args.training else (),
        len(taps) or 16 if args.n_taps is None else args.n_taps,
        args.sps,
        0 if searching else args.n_precursors,
        args.max_offset,
        args.window,
        args.solver,
    )
    return (
        StreamReceiver(settings, taps)
        if args.payload_len is None
        else BurstReceiver(settings, args.payload_len)
    )


def _check_outputs(args: argparse.Namespace, recording: Recording) -> None:
    inputs = [*recording.files, args.training, args.taps, Path(args.constellation)]
    for output in filter(None, (args.output, args.plot)):
        if output.exists() and any(path and path.exists() and output.samefile(path) for path in inputs):
            raise ValueError(f"{output} is an input, and would be overwritten")
        if output.exists() and not output.is_file():
            raise ValueError(f"{output} is not a regular file")
        if not output.parent.is_dir():
            raise ValueError(f"the folder of {output} does not exist")
    if args.plot and args.plot.resolve() == args.output.resolve():
        raise ValueError("--plot and --output name the same file")
    if args.plot and args.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot must end in .png, .pdf or .svg, not {args.plot.name!r}")


def _segments(
    args: argparse.Namespace, receiver: Receiver, recording: Recording, bar: tqdm
) -> Iterator[Segment]:
    if args.start is not None and not 0 <= args.start < recording.length:
        raise ValueError(f"--start {args.start} is outside the recording's {recording.length} samples")
    if args.training and args.start is None:
        marked = _searched(receiver.settings, recording)
    else:
        marked = _scheduled(args.start, args.period or recording.length, recording)
    for samples, marks in marked:
        receiver.push(samples, marks)
        yield from receiver.drain()
        bar.update(len(samples))
    receiver.finish()
    yield from receiver.drain()


def _scheduled(start: int | None, period: int, recording: Recording) -> Iterator[tuple[Array, list[int]]]:
    position = 0
    for piece in recording.pieces():
        first, position = position, position + len(piece)
        if start is not None and start < first:
            start += -(-(first - start) // period) * period
        yield piece, [] if start is None else list(range(start, position, period))


def _searched(settings: Settings, recording: Recording) -> Iterator[tuple[Array, list[int]]]:
    """Hold samples back until the search has passed them."""
    try:
        search = TrainingSearch(settings)
    except ValueError as error:
        raise ValueError(f"{error}: give --start, or lower --n-taps") from None
    held, passed = np.zeros(0, np.complex64), 0
    for piece in itertools.chain(recording.pieces(), [held]):
        marks = search.push(piece, last=not len(piece))
        ready, held = np.split(np.concatenate([held, piece]), [search.searched - passed])
        passed = search.searched
        yield ready, marks


def _write_header(file: BinaryIO, args: argparse.Namespace, symbols: int, settings: Settings) -> None:
    """Write, or rewrite in the same 128 bytes, the header of a .npy output."""
    if args.output.suffix.lower() == ".npy":
        shape = (symbols, settings.constellation.bits) if args.llr else (symbols,)
        descr = np.dtype(np.float32 if args.llr else np.complex64).str
        file.seek(0)
        np.lib.format.write_array_header_1_0(file, {"descr": descr, "fortran_order": False, "shape": shape})


class _Summary:
    """What is told of a run, in bounded memory."""

    def __init__(self) -> None:
        self.symbols = 0
        self.faults: Counter[str] = Counter()
        self.last: Estimate | None = None
        self._snr_sum = self._estimated = 0.0
        self._recent = np.zeros(0, np.complex64)

    def add(self, segment: Segment) -> None:
        self.symbols += len(segment)
        self.faults.update(segment.faults.keys())
        if segment.estimate is not None and "no_training" not in segment.faults:
            self.last = segment.estimate
            self._snr_sum += self.last.snr_db * len(segment)
            self._estimated += len(segment)
            mean = segment.symbols.mean
            self._recent = np.concatenate([self._recent, mean[mean != 0]])[-_PLOTTED:]

    def describe(self, output: Path, payload_len: int | None) -> str:
        assert self.last is not None
        bursts = f" in {self.symbols // payload_len} burst(s)" if payload_len else ""
        return (
            f"{output}: {self.symbols} symbols{bursts}, mean SNR {self._snr_sum / self._estimated:.1f} dB, "
            f"last carrier offset {self.last.frequency_offset:.2g} cycles a symbol"
        )

    def plot(self, path: Path, settings: Settings) -> None:
        from matplotlib.figure import Figure

        assert self.last is not None
        figure = Figure(figsize=(9, 4), layout="constrained")
        left, right = figure.subplots(1, 2)
        left.plot(self._recent.real, self._recent.imag, ".", markersize=3, alpha=0.4)
        points = settings.constellation.points * settings.amplitude
        left.plot(points.real, points.imag, "k+")
        left.set(title=f"The last {len(self._recent)} soft symbols", xlabel="I", ylabel="Q")
        left.axis("equal")
        right.stem(np.arange(settings.n_taps) - settings.n_precursors, np.abs(self.last.taps))
        right.set(
            title=f"The last taps, at {self.last.snr_db:.1f} dB", xlabel="Delay (samples)", ylabel="Magnitude"
        )
        with atomic(path) as temporary:
            figure.savefig(temporary, format=path.suffix[1:].lower())
