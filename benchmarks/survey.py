# SPDX-License-Identifier: GPL-3.0-or-later
"""Run the receivers that learn their channel on seeded, ordinary links, and list the frames that go wrong.

The exit status is 1 if anything is listed. docs/survey.md describes the links and the checks.
"""

from __future__ import annotations

import argparse
import shlex
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from _harness import machine, print_table
from gnuradio import epfft
from gnuradio.epfft.sim.survey.checks import Finding, clearly_more, inaccurate, slow
from gnuradio.epfft.sim.survey.record import Record
from gnuradio.epfft.sim.survey.trial import KINDS, Trial, run
from threadpoolctl import threadpool_limits
from tqdm import tqdm

RELEASED = Path(__file__).with_name("survey_released.txt")
CHECKS = ("lost", "too sure", "misled", "worse", "slow", "failed")


def seed_range(text: str) -> range:
    first, colon, end = text.partition(":")
    return range(int(first or 0), int(end) if colon else int(first) + 1)


def arguments() -> argparse.Namespace:
    layouts = list(dict.fromkeys(layout for link in KINDS.values() for layout in link.layouts))
    parser = argparse.ArgumentParser(prog="./dev bench survey", description=__doc__)
    add = parser.add_argument
    add("--kinds", nargs="+", choices=list(KINDS), default=list(KINDS))
    add("--layouts", nargs="+", choices=layouts, default=layouts)
    add("--seeds", "--seed", type=seed_range, default="0:1000", help="FIRST:END (0:1000), or one in detail")
    add("--cpu-limit", type=float, default=10.0, metavar="SECONDS", help="for each link (10); 0 for none")
    add("--record", type=Path, metavar="FILE", help="write each link's errors, to compare with later")
    add("--against", type=Path, default=RELEASED, metavar="FILE", help="such a record (the release's)")
    return parser.parse_args()


def survey(links: Sequence[tuple[str, int]], cpu_limit: float) -> list[Trial]:
    with threadpool_limits(1):
        for kind, seed in dict(reversed(links)).items():  # The first call of each kind pays for imports.
            run(KINDS[kind](seed), epfft, cpu_limit)
        return [run(KINDS[kind](seed), epfft, cpu_limit) for kind, seed in tqdm(links, disable=None)]


def print_detail(trial: Trial, released: Record) -> None:
    header = ["", "Symbols", "Errors", "Textbook", "Sure bits wrong", "Predicted", "CPU, ms"]
    rows = [
        [s.label, s.symbols, s.errors, s.textbook_errors, s.wrong_bits, s.predicted_bits, 1e3 * s.cpu]
        for s in trial.scores
    ]
    print_table(header, rows, f"{trial.kind} {trial.seed}: {trial.description}")
    if (errors := released.errors(trial)) is not None:
        print(f"\nErrors in all frames: {trial.errors}, the release {errors}")


def ratio(pairs: Sequence[tuple[float, float | None]]) -> str:
    """Divide the sums of the pairs that are complete."""
    ours, theirs = np.reshape([pair for pair in pairs if pair[1] is not None], (-1, 2)).sum(axis=0)
    return f"{ours / theirs:.3f}" if theirs else "-"


def was_sound(trial: Trial, released: Record) -> bool:
    """The links that the release lost hold most of its errors, and would hide a loss on all the others."""
    textbook = sum(score.textbook_errors for score in trial.scores if not score.carried)
    return not clearly_more(released.errors(trial) or 0, textbook)


def summary(
    name: str, trials: Sequence[Trial], findings: Sequence[Finding], released: Record
) -> list[object]:
    scores = [score for trial in trials for score in trial.scores]
    listed = {(f.check, f.trial.kind, f.trial.seed) for f in findings}
    alone = {(t.kind, t.seed, s.frame): s.errors for t in trials for s in t.scores if not s.carried}
    carried = [(s.errors, alone[t.kind, t.seed, s.frame]) for t in trials for s in t.scores if s.carried]
    seconds = [score.cpu for score in scores if score.size]
    return [
        name,
        len(trials),
        *(sum((check, t.kind, t.seed) in listed for t in trials) for check in CHECKS),
        ratio([(s.errors, s.textbook_errors) for s in scores if not s.carried]),
        ratio([(t.errors, released.errors(t)) for t in trials]),
        ratio([(t.errors, released.errors(t)) for t in trials if was_sound(t, released)]),
        ratio(carried),
        1e3 * float(np.median(seconds)) if seconds else "-",
    ]


def print_summary(trials: Sequence[Trial], findings: Sequence[Finding], released: Record) -> None:
    groups = {
        f"{kind} {layout}".strip(): [t for t in trials if t.kind == kind and layout in (t.layout, "")]
        for kind, link in KINDS.items()
        for layout in (*link.layouts, "")
    } | {"all": list(trials)}
    ratios = ["/ textbook", "/ release", "/ sound release", "Learned / alone"]
    header = ["", "Links", *map(str.capitalize, CHECKS), *ratios, "Median call, ms"]
    rows = [summary(name, group, findings, released) for name, group in groups.items() if group]
    print_table(header, rows, f"Links listed by each check, and ratios of symbol errors. {machine()}")
    if stale := sum(map(released.is_stale, trials)):
        print(f"\n{stale} links have changed since the record was made, and are not compared with it.")


def receivers_commit() -> str:
    """Return the last commit that changed the package, apart from its simulations."""
    command = ["git", "log", "-1", "--format=%h", "--", "python", "lib", ":!python/epfft/sim"]
    done = subprocess.run(command, cwd=RELEASED.parents[1], capture_output=True, text=True, check=False)
    return done.stdout.strip() or "unknown"


def main() -> int:
    args = arguments()
    links = [(k, seed) for k in args.kinds for seed in args.seeds if KINDS[k].layout_of(seed) in args.layouts]
    if not links:
        sys.exit("survey: no link has one of these kinds, layouts and seeds")
    released = Record.read(args.against)
    trials = survey(links, args.cpu_limit)
    if args.record:
        command = shlex.join(["./dev", "bench", "survey", *sys.argv[1:]])
        Record.write(args.record, trials, [f"Receivers of commit {receivers_commit()}", command, machine()])
    findings = [*(finding for trial in trials for finding in inaccurate(trial, released)), *slow(trials)]
    for trial in trials:
        own = [f"    {f.check}: {f.detail}" for f in findings if f.trial is trial]
        if len(args.seeds) == 1:
            print_detail(trial, released)
        elif own:
            print(f"{trial.kind} {trial.seed}: {trial.description}")
        print("".join(f"{line}\n" for line in own), end="")
    if len(args.seeds) > 1:
        print_summary(trials, findings, released)
    return int(bool(findings))


if __name__ == "__main__":
    sys.exit(main())
