# SPDX-License-Identifier: GPL-3.0-or-later
"""epfft simulate: run an experiment of the paper, and write its table, figure and settings."""

from __future__ import annotations

import argparse
import csv
import dataclasses
import json
import os
import sys
from collections.abc import Mapping, Sequence
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import Any

from ..io.sequences import read_sequence
from ..kernels.messages import Array
from ..sim.channels import CHANNELS, CONSTELLATIONS
from ..sim.experiments import Experiment, Row
from ..sim.experiments.gabp import Gabp
from ..sim.experiments.isi import Isi
from ..sim.experiments.sensing import Sensing
from ..sim.files import atomic
from ..sim.plots import figure_of
from ..sim.sweep import dask_workers, describe, journal_path, local_workers, sweep

_EXPERIMENTS: dict[Any, str] = {
    Gabp: "iterations and errors of the published GaBP against the block length",
    Isi: "symbol error rate against SNR on an ISI channel",
    Sensing: "error of a sparse channel estimate against SNR",
}


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    experiments = parser.add_subparsers(required=True, metavar="EXPERIMENT")
    for kind, text in _EXPERIMENTS.items():
        sub = experiments.add_parser(kind.name, help=text, description=f"Measure the {text}.")
        sub.set_defaults(kind=kind)
        add = sub.add_argument
        add("--preset", choices=["quick", "paper"], default="quick", help="quick (default), or the full size")
        add("--seed", type=int, help="of all randomness (default: 0)")
        add("--blocks", type=int, help="random problems at each point")
        add("--methods", nargs="+", metavar="NAME", help=f"from {', '.join(kind.known_methods)}")
        if kind is Gabp:
            add("--log2-n", dest="points", type=int, nargs="+", metavar="K", help="block lengths, as 2^K")
        else:
            add("--snr", dest="points", type=float, nargs="+", metavar="DB", help="rising SNRs")
            add("--fft-len", type=int, metavar="N", help="block length")
        if kind is Isi:
            add("--n-symbols", type=int, metavar="K", help="symbols in a block, before the zeros")
            add("--channel", dest="taps", metavar="TAPS", help=_choices(CHANNELS))
            add("--constellation", metavar="POINTS", help=_choices(CONSTELLATIONS))
        add(
            "-o",
            "--output",
            type=Path,
            default=Path(f"{kind.name}.csv"),
            help="the table, with .png and .json beside it, or a folder for them (default: %(default)s)",
        )
        add("-q", "--quiet", action="store_true", help="show no progress bar")
        where = sub.add_mutually_exclusive_group()
        where.add_argument("--workers", type=int, help="processes (default: one for each core)")
        where.add_argument("--dask", metavar="ADDRESS", help="hand the jobs to this Dask scheduler")


def run(args: argparse.Namespace) -> None:
    """Run the sweep, or what is left of it."""
    experiment = _experiment_of(args)
    if args.workers is not None and args.workers < 1:
        raise ValueError(f"--workers must be at least 1, not {args.workers}")
    table = args.output if args.output.suffix == ".csv" else args.output / f"{experiment.name}.csv"
    for given in filter(None, (getattr(args, name, None) for name in ("taps", "constellation"))):
        if table.exists() and os.path.isfile(given) and table.samefile(given):
            raise ValueError(f"{table} is an input, and would be overwritten; name another with -o")
    table.parent.mkdir(parents=True, exist_ok=True)
    journal = journal_path(experiment, table)
    if journal.exists():
        print(f"Resuming from {journal}", file=sys.stderr)
    try:
        with dask_workers(args.dask) if args.dask else local_workers(args.workers) as executor:
            rows = sweep(experiment, executor, journal, progress=not args.quiet)
    except BrokenExecutor as error:
        raise OSError("a worker died, perhaps for lack of memory; resume with fewer --workers") from error
    except KeyboardInterrupt:
        print("Finished jobs are kept: the same command resumes.", file=sys.stderr)
        raise
    _write(experiment, rows, table)
    journal.unlink()

    for line in experiment.findings(rows):
        print(line)
    for method in experiment.methods:
        if count := sum(row["unconverged"] for row in rows if row["method"] == method):
            print(
                f"{method}: {count} of {experiment.blocks * len(experiment.points)} blocks did not converge"
            )
    print(f"Wrote {table}, {table.with_suffix('.png')} and {table.with_suffix('.json')}")


def _choices(named: Mapping[str, Array]) -> str:
    return f"{', '.join(named)}, a .npy or text file, or numbers such as 1,0.5j"


def _vector(text: str, named: Mapping[str, Array]) -> tuple[complex, ...]:
    if text.lower() in named:
        return tuple(named[text.lower()].tolist())
    if os.path.isfile(text):
        return tuple(read_sequence(text).tolist())
    try:
        return tuple(complex(word) for word in text.split(","))
    except ValueError:
        raise ValueError(f"{text!r} is none of {_choices(named)}") from None


def _experiment_of(args: argparse.Namespace) -> Experiment:
    settings = dict(args.kind.quick) if args.preset == "quick" else {}
    for field in dataclasses.fields(args.kind):
        if (value := getattr(args, field.name)) is not None:
            if isinstance(value, str):
                value = _vector(value, CHANNELS if field.name == "taps" else CONSTELLATIONS)
            settings[field.name] = tuple(value) if isinstance(value, list) else value
    experiment: Experiment = args.kind(**settings)

    possible = []
    for method in dict.fromkeys(experiment.methods):
        if not (obstacle := experiment.obstacle(method)):
            possible.append(method)
        elif args.methods:
            raise ValueError(f"{method} cannot run: {obstacle}")
        else:
            print(f"Leaving out {method}: {obstacle}", file=sys.stderr)
    return dataclasses.replace(experiment, methods=tuple(possible))


def _write(experiment: Experiment, rows: Sequence[Row], table: Path) -> None:
    with atomic(table.with_suffix(".png")) as temporary:
        figure_of(experiment.name, rows).savefig(temporary)
    with atomic(table.with_suffix(".json")) as temporary:
        temporary.write_text(json.dumps(describe(experiment), indent=2) + "\n")
    with atomic(table) as temporary, temporary.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
