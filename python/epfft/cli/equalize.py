# SPDX-License-Identifier: GPL-3.0-or-later
"""epfft equalize: runs a single-carrier receiver over a recording."""

from __future__ import annotations

import argparse
import math
import sys
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import IO

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ..io.raw import FORMATS, format_named
from ..io.recordings import open_recording
from ..io.samples import Recording
from ..kernels.messages import Array
from ..receivers.single_carrier.settings import SOLVERS
from ._causes import find_cause
from ._excerpts import Excerpts
from ._known import NAMED_POINTS, Known, named_files
from ._outputs import check_outputs, is_standard_output, opened, table_path, write_header
from ._receiving import Job, Rates, job_of, swapped
from ._report import Report

_UNRELIABLE = 3
"""The exit status if all that was written is unreliable. An error gives 1, and argparse 2."""
_UNRELIABLE_ADVICE = "The signal may be too weak; or check --constellation, the rate and the channel's length"


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    add = parser.add_argument
    add(
        "recording",
        type=Path,
        help="WAV, SigMF, .npy, .npz, .mat or raw samples; FILE:NAME for one of several in it; - for a pipe",
    )
    add("--format", type=format_named, choices=list(FORMATS), help="of raw samples (from the file's name)")
    add("--channel", type=int, metavar="N", help="one of several, from 0 (two real ones are I and Q)")
    add("--swap-iq", action="store_true", help="exchange I and Q, which mirrors the spectrum")
    add("--no-check", action="store_true", help="trust the data type, and skip SigMF's checksum")

    add = parser.add_argument_group("the signal").add_argument
    add("--constellation", default="qpsk", help=f"{', '.join(NAMED_POINTS)}, or a file of points (qpsk)")
    add("--pilot-constellation", metavar="POINTS", help="that of --training or --frame, if it is another")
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
        help="its known symbols with 0 for data, or bits with ?, given like --training; or a .npz",
    )
    add("--rotation", type=Path, metavar="FILE", help="a scrambler's factor on each of its symbols")
    add("--delay-spread", type=float, metavar="SYMBOLS", help="the longest echo (8)")

    add = parser.add_argument_group(
        "bursts and streams", "Without --frame, --training or --taps, a stream starts blind."
    ).add_argument
    add(
        "--training",
        type=Path,
        metavar="FILE",
        help="symbols as text, .npy, .mat or raw; or bits:FILE, hex:FILE, bytes:FILE or 0xDIGITS",
    )
    add("--taps", type=Path, metavar="FILE", help="a channel for a stream to start from")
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
    add(
        "-o",
        "--output",
        type=Path,
        required=True,
        help="raw complex64 symbols or float32 LLRs; or a .npy; or -",
    )
    add("--csv", type=Path, metavar="FILE", help="list them here instead, as a pipe needs")
    kind("--llr", action="store_true", help="write LLRs rather than posterior means")
    kind("--symbols", action="store_true", help="write symbols that are not drawn to the points")
    add("--plot", type=Path, metavar="FILE", help="draw constellation and taps: .png, .pdf or .svg")
    add("-q", "--quiet", action="store_true", help="no progress bar or summary")


def run(args: argparse.Namespace) -> int:
    """Equalize the recording. Nothing appears under a file's name until all of it is written."""
    recording = open_recording(args.recording, args.format, not args.no_check, args.channel)
    rates, known = Rates.of(args, recording), Known.of(args)
    _warn(recording.notes, known.notes)
    if args.start is not None and not 0 <= args.start < (recording.length or math.inf):
        raise ValueError(
            f"--start {args.start} is outside the recording's {recording.length or 'piped'} samples"
        )
    job, excerpts = job_of(args, known, rates), Excerpts(rates.sps)
    table = table_path(args, bool(job.unit))
    check_outputs(args, table, [*recording.files, *named_files(args)])

    def explanation(advice: str) -> str:
        kept = excerpts.finish()
        if not excerpts.has_signal:
            return "All its samples are zero, or not finite"
        return (len(job.pattern) and find_cause(args, known, rates, job.pattern, kept)) or advice

    with threadpool_limits(1):
        with opened(args.output, "wb") as file, opened(table, "w") if table else nullcontext() as listing:
            report = Report(rates, listing)
            write_header(file, args, 0, job.bits)
            _receive(args, recording, job, excerpts, report, file)
            _warn(recording.notes)
            if report.last is None:
                raise ValueError(f"{job.missing} in {recording.name}. {explanation(job.advice)}")
            report.close()
            write_header(file, args, report.symbols, job.bits)
            if args.plot:
                report.plot(args.plot, job.points)
        _summarize(args, report, job.unit)
        if report.usable > job.preamble:
            return 0
        verdict = f"nothing usable was received from {recording.name}: all that was written is unreliable"
        print(f"epfft equalize: {verdict}. {explanation(_UNRELIABLE_ADVICE)}", file=sys.stderr)
        return _UNRELIABLE


def _receive(
    args: argparse.Namespace,
    recording: Recording,
    job: Job,
    excerpts: Excerpts,
    report: Report,
    file: IO[bytes],
) -> None:
    """Pass the samples through the job. Excerpts are kept for as long as the run may yet fail."""

    def pieces(bar: tqdm) -> Iterator[Array]:
        for piece in map(swapped, recording.pieces()) if args.swap_iq else recording.pieces():
            if report.usable <= job.preamble:
                excerpts.add(piece)
            yield piece
            bar.update(len(piece))

    with tqdm(total=recording.length, unit=" samples", unit_scale=True, disable=args.quiet) as bar:
        for part in job.parts(pieces(bar)):
            file.write((part.llr if args.llr else part.symbols if args.symbols else part.mean).tobytes())
            file.flush()
            report.add(part)


def _summarize(args: argparse.Namespace, report: Report, unit: str | None) -> None:
    if not args.quiet:
        name = "standard output" if is_standard_output(args.output) else args.output
        file = sys.stderr if is_standard_output(args.output) or is_standard_output(args.csv) else sys.stdout
        print(report.describe(name, unit), *report.describe_damage(), sep="\n", file=file, flush=True)
    where = "frame" if args.frame else "window"
    _warn([f"bad input ({cause}) in {count} {where}(s)" for cause, count in report.faults.items()])


def _warn(*notes: list[str]) -> None:
    """Print the notes and empty their lists, so that each is said once."""
    for some in notes:
        while some:
            print(f"epfft equalize: warning: {some.pop(0)}", file=sys.stderr)
