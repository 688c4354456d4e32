# SPDX-License-Identifier: GPL-3.0-or-later
"""Where `epfft equalize` writes: files that get their names only when complete, or pipes."""

from __future__ import annotations

import argparse
import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..sim.files import atomic

_STANDARD_OUTPUT = "-", "/dev/stdout", "/dev/fd/1"


def is_standard_output(path: Path | None) -> bool:
    """Tell whether this names standard output."""
    return str(path) in _STANDARD_OUTPUT


def _is_stream(path: Path) -> bool:
    return is_standard_output(path) or path.is_fifo() or path.is_char_device()


def table_path(args: argparse.Namespace, has_frames: bool) -> Path | None:
    """Return where frames or bursts are listed. A pipe has no place beside it."""
    if args.csv and not has_frames:
        raise ValueError("--csv lists frames or bursts, so it needs --frame or --payload-len")
    if args.csv or not has_frames or _is_stream(args.output):
        return args.csv
    return args.output.parent / f"{args.output.stem}.frames.csv"


def check_outputs(args: argparse.Namespace, table: Path | None, inputs: list[Path]) -> None:
    """Refuse outputs that cannot be written, or that would destroy an input or each other."""
    outputs = [path for path in (args.output, args.plot, table) if path]
    for output in outputs:
        file = Path("/dev/stdout") if is_standard_output(output) else output
        if file.is_file() and any(os.path.exists(path) and file.samefile(path) for path in inputs):
            raise ValueError(f"{file} is an input, and would be overwritten")
        if _is_stream(output):
            continue
        if output.exists() and not output.is_file():
            raise ValueError(f"{output} is not a regular file")
        if not output.parent.is_dir():
            raise ValueError(f"the folder of {output} does not exist")
    if len({"-" if is_standard_output(path) else path.resolve() for path in outputs}) < len(outputs):
        raise ValueError("two of --output, --plot and the list of frames name the same file")
    if args.plot and args.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot must end in .png, .pdf or .svg, not {args.plot.name!r}")
    if is_standard_output(args.output) and (sys.stdout is None or sys.stdout.isatty()):
        raise ValueError("the output is binary: pipe it to a program, or name a file with -o")
    if _is_stream(args.output) and _is_npy(args.output):
        raise ValueError(f"{args.output} is a pipe, and the header of a .npy file is written last")


@contextlib.contextmanager
def opened(path: Path, mode: str) -> Iterator[IO[Any]]:
    """Open an output. A file is there under its name only once this ends without an error."""
    if is_standard_output(path):
        # A buffer of our own writes all that it is given, also where Python runs unbuffered.
        with open(sys.stdout.fileno(), mode, closefd=False) as file:
            yield file
    else:
        with (
            contextlib.nullcontext(path) if _is_stream(path) else atomic(path) as name,
            open(name, mode) as file,
        ):
            yield file


def write_header(file: IO[bytes], args: argparse.Namespace, symbols: int, bits: int) -> None:
    """Write, or rewrite in the same 128 bytes, the header of a .npy output."""
    if _is_npy(args.output):
        shape = (symbols, bits) if args.llr else (symbols,)
        descr = np.dtype(np.float32 if args.llr else np.complex64).str
        file.seek(0)
        np.lib.format.write_array_header_1_0(file, {"descr": descr, "fortran_order": False, "shape": shape})


def _is_npy(path: Path) -> bool:
    return path.suffix.lower() == ".npy"
