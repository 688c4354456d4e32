# SPDX-License-Identifier: GPL-3.0-or-later
"""What `epfft equalize` tells of a run, in bounded memory: a summary, a table of frames, and a plot."""

from __future__ import annotations

import csv
from collections import Counter
from pathlib import Path
from typing import IO

import numpy as np

from ..kernels.messages import Array
from ..model.damage import described, pooled, undamaged
from ..sim.files import atomic
from ._receiving import Part, Rates

_PLOTTED = 4000
_COLUMNS = "start", "time_s", "first_symbol", "snr_db", "frequency_offset", "offset_hz", "reliable", "faults"


class Report:
    """Takes each part of the output, and writes a row of the `table` for each frame or burst."""

    def __init__(self, rates: Rates, table: IO[str] | None) -> None:
        self.symbols = self.usable = self._frames = 0
        self.faults: Counter[str] = Counter()
        self.last: Part | None = None
        self._rates, self._table = rates, table and csv.writer(table, lineterminator="\n")
        self._snr_sum = self._estimated = 0.0
        self._recent = np.zeros(0, np.complex64)
        self._damage = undamaged()
        self._opening: tuple[int, Part] | None = None
        if self._table:
            self._table.writerow(_COLUMNS)

    def add(self, part: Part) -> None:
        """Count a part."""
        if part.start is not None:
            self.close()
            self._opening, self._frames = (self.symbols, part), self._frames + 1
        elif self._opening:  # A long burst comes in pieces.
            at, first = self._opening
            faults = list(dict.fromkeys(first.faults + part.faults))
            self._opening = at, first._replace(faults=faults, reliable=first.reliable and part.reliable)
        damage = undamaged() if part.damage is None else part.damage
        self._damage = pooled(np.array([self._damage, damage]), [self.symbols, len(part.mean)])
        self.symbols += len(part.mean)
        self.usable += part.usable
        self.faults.update(part.faults)
        if part.taps is not None:
            self.last = part
            self._snr_sum += part.snr_db * len(part.mean)
            self._estimated += len(part.mean)
            self._recent = np.concatenate([self._recent, part.symbols[part.mean != 0]])[-_PLOTTED:]

    def close(self) -> None:
        """Write the row that is still open."""
        if self._opening and self._table:
            (at, part), (rate, sps, *_) = self._opening, self._rates
            time, hertz = (
                (f"{(part.start or 0) / rate:.6f}", f"{part.frequency_offset * rate / sps:.2f}")
                if rate
                else ("", "")
            )
            figures = (
                (f"{part.snr_db:.1f}", f"{part.frequency_offset:.3e}", hertz)
                if part.taps is not None
                else ("",) * 3
            )
            self._table.writerow([part.start, time, at, *figures, int(part.reliable), " ".join(part.faults)])
        self._opening = None

    def describe(self, output: object, unit: str | None) -> str:
        """Return one line."""
        assert self.last is not None
        frames = f" in {self._frames} {unit}(s)" if unit else ""
        return (
            f"{output}: {self.symbols} symbols{frames}, mean SNR {self._snr_sum / self._estimated:.1f} dB, "
            f"last carrier offset {self.last.frequency_offset:.2g} cycles a symbol"
        )

    def describe_damage(self) -> list[str]:
        """Return a line for each kind of damage that was repaired."""
        lines, rate = [], self._rates.sample_rate
        for kind, (share, level_db, frequency) in described(self._damage).items():
            level = f"{level_db:+.1f} dB over the {'RMS of a rail' if kind == 'clipping' else 'signal'}"
            place = f" at {frequency * rate:.6g} Hz" if rate else f" at {frequency:.4g} cycles a sample"
            lines.append(
                f"repaired {kind}{place * (kind == 'tone')}: {100 * share:.3g} % of the samples, {level}"
            )
        return lines

    def plot(self, path: Path, points: Array) -> None:
        """Draw the last symbols and taps."""
        from matplotlib.figure import Figure

        assert self.last is not None and self.last.taps is not None
        figure = Figure(figsize=(9, 4), layout="constrained")
        left, right = figure.subplots(1, 2)
        left.plot(self._recent.real, self._recent.imag, ".", markersize=3, alpha=0.4)
        left.plot(points.real, points.imag, "k+")
        left.set(title=f"The last {len(self._recent)} equalized symbols", xlabel="I", ylabel="Q")
        left.axis("equal")
        right.stem(self.last.delays, np.abs(self.last.taps))
        right.set(
            title=f"The last taps, at {self.last.snr_db:.1f} dB", xlabel="Delay (samples)", ylabel="Magnitude"
        )
        with atomic(path) as temporary:
            figure.savefig(temporary, format=path.suffix[1:].lower())
