# SPDX-License-Identifier: GPL-3.0-or-later
"""The symbol errors of a release on each link, as a text file."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from .trial import OUT_OF_TIME, Trial

_COLUMNS = "kind, seed, the link's fingerprint, and its symbol errors (or `limit` of CPU time, or `raised`)"


@dataclass
class Record:
    """The fingerprint and the outcome of each kind and seed."""

    links: dict[tuple[str, int], tuple[str, str]] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> Record:
        rows = (line.split() for line in path.read_text().splitlines() if not line.startswith("#"))
        return cls({(kind, int(seed)): (fingerprint, outcome) for kind, seed, fingerprint, outcome in rows})

    @staticmethod
    def write(path: Path, trials: Iterable[Trial], comments: Iterable[str]) -> None:
        lines = [f"# {comment}" for comment in (*comments, f"Columns: {_COLUMNS}.")]
        for trial in trials:
            outcome = {"": trial.errors, OUT_OF_TIME: "limit"}.get(trial.failure, "raised")
            lines.append(f"{trial.kind} {trial.seed} {trial.fingerprint} {outcome}")
        path.write_text("\n".join(lines) + "\n")

    def is_stale(self, trial: Trial) -> bool:
        """Whether this kind and seed stood for another link when the record was made."""
        entry = self.links.get((trial.kind, trial.seed))
        return entry is not None and entry[0] != trial.fingerprint

    def errors(self, trial: Trial) -> int | None:
        """Return the release's errors on the same link, if both runs finished it."""
        fingerprint, outcome = self.links.get((trial.kind, trial.seed), ("", ""))
        comparable = fingerprint == trial.fingerprint and outcome.isdigit() and not trial.failure
        return int(outcome) if comparable else None
