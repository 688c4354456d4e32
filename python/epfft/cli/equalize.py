# SPDX-License-Identifier: GPL-3.0-or-later
"""epfft equalize: runs a single-carrier receiver over a recording."""

from __future__ import annotations

import argparse
import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ..io.recordings import FORMATS, Recording, open_recording
from ..kernels.messages import Array
from ..receivers.single_carrier.settings import SOLVERS
from ..sim.channels import CONSTELLATIONS
from ..sim.files import atomic
from ._receiving import FrameJob, Rates, TrainingJob
from ._report import Report


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    add = parser.add_argument
    add("recording", type=Path, help="WAV, SigMF, or raw samples")
    add("--format", choices=list(FORMATS), help="data type of a raw recording (from its name)")
    add("--no-check", action="store_true", help="trust the data type, and skip SigMF's checksum")

    add = parser.add_argument_group("the signal").add_argument
    add("--constellation", default="qpsk", help=f"{', '.join(CONSTELLATIONS)}, or a file of points (qpsk)")
    add("--sample-rate", type=float, metavar="HZ", help="of the recording (from the file)")
    add("--symbol-rate", type=float, metavar="HZ", help="symbols a second")
    add("--sps", type=float, default=1, help="samples a symbol, in place of --symbol-rate (1)")
    add("--center", type=float, default=0.0, metavar="HZ", help="its frequency in the recording (0)")
    add("--rolloff", type=float, help="apply this root-raised-cosine filter (none)")
    add(
        "--max-offset",
        type=float,
        default=0.01,
        metavar="CYCLES",
        help="largest carrier offset a symbol (0.01)",
    )
    add(
        "--max-clock-offset",
        type=float,
        metavar="SHARE",
        help="of the symbol clock (1e-4 for frames, else 0)",
    )
    add("--no-repair", action="store_true", help="leave impulses, clipping, DC, tones and I/Q images alone")

    add = parser.add_argument_group("frames").add_argument
    add(
        "--frame",
        type=Path,
        metavar="FILE",
        help="its known symbols with 0 for data, as .npy or text; or a .npz",
    )
    add("--rotation", type=Path, metavar="FILE", help="a scrambler's factor on each of its symbols")
    add("--delay-spread", type=float, metavar="SYMBOLS", help="the longest echo (8)")

    add = parser.add_argument_group(
        "bursts and streams", "Without --frame, --training or --taps, a stream starts blind."
    ).add_argument
    add("--training", type=Path, metavar="FILE", help="the training sequence: .npy or text")
    add("--taps", type=Path, metavar="FILE", help="a channel for a stream to start from: .npy or text")
    add(
        "--n-taps",
        type=int,
        metavar="N",
        help="length of the channel in samples (that of --taps, or 16 or more)",
    )
    add("--payload-len", type=int, metavar="N", help="receive bursts of N symbols, rather than a stream")
    add("--start", type=int, metavar="SAMPLE", help="where training begins (searched for)")
    add("--period", type=int, metavar="SAMPLES", help="training comes again this often after --start")
    add("--n-precursors", type=int, default=0, metavar="N", help="taps that come before --start (0)")
    add("--window", type=int, default=0, metavar="N", help="most symbols detected at a time (automatic)")
    add("--solver", default="auto", choices=SOLVERS, help="as for epfft.equalize (auto)")

    group = parser.add_argument_group(
        "output", "Frames and bursts are also listed beside it, in NAME.frames.csv."
    )
    add, kind = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add("-o", "--output", type=Path, required=True, help="raw complex64 symbols or float32 LLRs; or a .npy")
    kind("--llr", action="store_true", help="write LLRs rather than posterior means")
    kind("--symbols", action="store_true", help="write symbols that are not drawn to the points")
    add("--plot", type=Path, metavar="FILE", help="draw constellation and taps: .png, .pdf or .svg")
    add("-q", "--quiet", action="store_true", help="no progress bar or summary")


def run(args: argparse.Namespace) -> None:
    """Equalize the recording. Nothing appears under an output's name until all of it is written."""
    recording = open_recording(args.recording, args.format, not args.no_check)
    rates = Rates.of(args, recording)
    job = FrameJob(args, recording, rates) if args.frame else TrainingJob(args, recording, rates)
    table = args.output.parent / f"{args.output.stem}.frames.csv" if job.unit else None
    _check_outputs(args, recording, table)
    with contextlib.ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        file = stack.enter_context(open(stack.enter_context(atomic(args.output)), "wb"))
        report = Report(
            rates, stack.enter_context(open(stack.enter_context(atomic(table)), "w")) if table else None
        )
        bar = stack.enter_context(
            tqdm(total=recording.length, unit=" samples", unit_scale=True, disable=args.quiet)
        )
        _write_header(file, args, 0, job.bits)
        for part in job.parts(_counted(recording, bar)):
            file.write((part.llr if args.llr else part.symbols if args.symbols else part.mean).tobytes())
            report.add(part)
        if report.last is None:
            raise ValueError(job.nothing.format(args.recording))
        report.close()
        _write_header(file, args, report.symbols, job.bits)
        if args.plot:
            report.plot(args.plot, job.points)
    if not args.quiet:
        print(report.describe(args.output, job.unit), *report.describe_damage(), sep="\n")
    for cause, count in report.faults.items():
        where = "frame" if args.frame else "window"
        print(f"epfft equalize: warning: bad input ({cause}) in {count} {where}(s)", file=sys.stderr)


def _counted(recording: Recording, bar: tqdm) -> Iterator[Array]:
    for piece in recording.pieces():
        yield piece
        bar.update(len(piece))


def _check_outputs(args: argparse.Namespace, recording: Recording, table: Path | None) -> None:
    inputs = [*recording.files, args.training, args.taps, args.frame, args.rotation, Path(args.constellation)]
    for output in filter(None, (args.output, args.plot, table)):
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


def _write_header(file: BinaryIO, args: argparse.Namespace, symbols: int, bits: int) -> None:
    """Write, or rewrite in the same 128 bytes, the header of a .npy output."""
    if args.output.suffix.lower() == ".npy":
        shape = (symbols, bits) if args.llr else (symbols,)
        descr = np.dtype(np.float32 if args.llr else np.complex64).str
        file.seek(0)
        np.lib.format.write_array_header_1_0(file, {"descr": descr, "fortran_order": False, "shape": shape})
