# SPDX-License-Identifier: GPL-3.0-or-later
"""What the options of `epfft equalize` say is known of the signal, read from its files."""

from __future__ import annotations

import argparse
import functools
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..io.frames import read_frame
from ..io.sequences import Address, read_sequence
from ..io.symbols import read_symbols
from ..kernels.messages import Array
from ..model.frame import Frame
from ..sim.channels import CONSTELLATIONS, GNURADIO_CONSTELLATIONS

NAMED_POINTS = CONSTELLATIONS | GNURADIO_CONSTELLATIONS
_FILE_OPTIONS = "constellation", "pilot_constellation", "training", "taps", "frame", "rotation"


class Known(NamedTuple):
    """Training and taps are empty if they were not given. `notes` are doubts about the files."""

    points: Array
    training: Array
    taps: Array
    frame: Frame | None
    notes: list[str]

    @classmethod
    def of(cls, args: argparse.Namespace) -> Known:
        """Refuse options that do not go together, and read the files."""
        _check_options(args)
        points, nothing, notes = _points(args.constellation), np.zeros(0, complex), list[str]()
        pilot_points = _points(args.pilot_constellation) if args.pilot_constellation else points
        read = functools.partial(read_symbols, points=pilot_points, notes=notes)
        rotation = read_sequence(args.rotation) if args.rotation else None
        return cls(
            points,
            read(args.training) if args.training else nothing,
            read_sequence(args.taps) if args.taps else nothing,
            read_frame(args.frame, points, rotation, read) if args.frame else None,
            notes,
        )


def named_files(args: argparse.Namespace) -> list[Path]:
    """Return the files that the options may name, beside the recording."""
    return [Address.of(word).path for name in _FILE_OPTIONS if (word := getattr(args, name))]


def _points(word: str) -> Array:
    points = NAMED_POINTS.get(word.lower())
    if points is None and not os.path.exists(Address.of(word).path):
        raise ValueError(f"{word!r} is neither a file nor one of {', '.join(NAMED_POINTS)}")
    return read_sequence(word) if points is None else points


def _check_options(args: argparse.Namespace) -> None:
    if [args.recording, *named_files(args)].count(Path("-")) > 1:
        raise ValueError("standard input can serve only one file")
    if args.frame:
        for name in ("training", "taps", "n_taps", "payload_len", "start", "period"):
            if getattr(args, name) is not None:
                raise ValueError(
                    f"--frame finds and describes the frames by itself: leave out --{name.replace('_', '-')}"
                )
        return
    if args.rotation or args.delay_spread is not None:
        raise ValueError("--rotation and --delay-spread need --frame")
    if args.pilot_constellation and not args.training:
        raise ValueError("--pilot-constellation needs --training or --frame")
    if args.payload_len is not None and (args.taps or not args.training):
        raise ValueError("bursts learn their channel: with --payload-len give --training, and no --taps")
    if args.start is not None and not args.training:
        raise ValueError("--start tells where training begins, so it needs --training")
    if args.period is not None and (args.start is None or args.period < 1):
        raise ValueError("--period must be positive, and needs --start")
