# SPDX-License-Identifier: GPL-3.0-or-later
"""`equalize` beside LMMSE and BCJR, the calibration of its LLRs, and a wrong noise variance."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from _harness import print_table, timed
from gnuradio import epfft
from gnuradio.epfft.sim import baselines
from gnuradio.epfft.sim.channels import CHANNELS, CONSTELLATIONS, isi_blocks, random_taps

SOLVERS = ("uniform", "gabp", "exact", "auto")


class Case:
    """Seeded blocks. The channel is a name, or a number of Rayleigh taps drawn anew for each block."""

    def __init__(
        self, channel: str | int, constellation: str, snr_db: float, blocks: int, n: int = 1024
    ) -> None:
        rng = np.random.default_rng(0)
        label = channel if isinstance(channel, str) else f"{channel} random taps"
        self.name = f"{label}, {constellation}, {snr_db} dB"
        self.taps = CHANNELS[channel] if isinstance(channel, str) else random_taps(rng, (blocks, channel))
        self.points, self.n_symbols = CONSTELLATIONS[constellation], n - (24 if n > 256 else 16)
        self.sent = isi_blocks(rng, blocks, snr_db, self.taps, self.points, n, self.n_symbols)

    def equalize(self, solver: str = "auto", noise_factor: float = 1.0, **tuning: Any) -> Any:
        """Run in single precision, as the block does."""
        samples, noise_var = self.sent.received.astype(np.complex64), noise_factor * self.sent.noise_var
        return epfft.equalize(
            samples, self.taps, noise_var, self.points, self.n_symbols, None, solver, **tuning
        )

    def ser(self, indices: Any) -> str:
        """Return the symbol error rate of these decisions."""
        return f"{np.mean(indices != self.sent.indices):.2e}"


def error_rates() -> Iterator[list[object]]:
    """Compare the solvers with the baselines."""
    for case in (
        Case("paper", "bpsk", 6, 500),
        Case("paper", "qpsk", 10, 500),
        Case("paper", "16qam", 17, 300),
        Case(20, "16qam", 18, 300),
        Case(4, "qpsk", 13, 500, 256),
        Case("proakis-b", "qpsk", 12, 500, 256),
        Case("proakis-b", "qpsk", 16, 500, 256),
        Case("proakis-c", "qpsk", 24, 500, 256),
        Case("proakis-b", "16qam", 21, 200, 256),
        Case("proakis-c", "16qam", 24, 200, 256),
        Case("proakis-c", "16qam", 32, 200, 256),
    ):
        known = case.sent.received, case.taps, case.sent.noise_var, case.points, case.n_symbols
        searchable = case.taps.ndim == 1 and len(case.points) ** len(case.taps) <= 4096
        yield [
            case.name,
            case.ser(baselines.nearest(baselines.lmmse(*known), case.points)),
            *(case.ser(case.equalize(solver).indices) for solver in SOLVERS),
            case.ser(baselines.bcjr(*known).argmax(axis=-1)) if searchable else "",
            case.ser(case.equalize("uniform", iterations=200, tolerance=1e-8).indices),
            timed(case.equalize).cpu * 1e6 / case.sent.indices.size,
        ]


def rule() -> Iterator[list[object]]:
    """Sort blocks by their channel's linear efficiency, and count each detector's errors."""
    rng, points = np.random.default_rng(0), CONSTELLATIONS["qpsk"]
    for count, snr_db in ((4, 12), (24, 14)):
        # Smoothing random taps more or less gives spectra from rough to nulled.
        taps = np.array(
            [
                np.convolve(row, [1, rng.uniform(0, 2), rng.uniform(0, 0.7)])
                for row in random_taps(rng, (1200, count - 2))
            ]
        )
        taps /= np.linalg.norm(taps, axis=1, keepdims=True)
        indices, received, noise_var = isi_blocks(rng, len(taps), snr_db, taps, points, 256, 232)
        decisions = [
            epfft.equalize(received, taps, noise_var, points, 232, None, solver).indices for solver in SOLVERS
        ]
        if count == 4:
            best = [
                baselines.bcjr(y[None], h, noise_var, points, 232)[0]
                for y, h in zip(received, taps, strict=True)
            ]
            decisions.append(np.argmax(best, axis=-1))
        snr = np.abs(np.fft.fft(taps, 256)) ** 2 / noise_var
        efficiency = (1 / np.mean(1 / (1 + snr), axis=1) - 1) / snr.mean(axis=1)
        for low, high in ((0.4, 1), (0.15, 0.4), (0, 0.15)):
            rows = (low <= efficiency) & (efficiency < high)
            counts = [np.sum(found[rows] != indices[rows]) for found in decisions]
            yield [
                f"{count} taps, {snr_db} dB",
                f"{low} to {high}",
                rows.sum(),
                *counts,
                *[""] * (5 - len(counts)),
            ]


def calibration() -> Iterator[list[object]]:
    """Compare the bit errors that the LLRs predict with those seen."""
    for case in (
        Case("paper", "bpsk", 3, 200),
        Case("paper", "qpsk", 8, 200),
        Case("paper", "16qam", 15, 200),
        Case("proakis-b", "qpsk", 11, 400, 256),
        Case("proakis-c", "qpsk", 14, 400, 256),
        Case("proakis-b", "16qam", 20, 200, 256),
        Case("proakis-c", "16qam", 24, 200, 256),
    ):
        row: list[object] = [case.name]
        for solver in SOLVERS:
            llr = case.equalize(solver).llr
            bits = (case.sent.indices[..., None] >> np.arange(llr.shape[-1])[::-1]) & 1
            row.append(f"{np.sum((1 - np.tanh(np.abs(llr) / 2)) / 2) / np.sum((llr > 0) != bits):.2f}")
        yield row


def wrong_noise() -> Iterator[list[object]]:
    """Give `auto` a noise variance that is 6 dB off, or 0."""
    for case in (
        Case("paper", "bpsk", 6, 300),
        Case("paper", "16qam", 17, 300),
        Case("proakis-b", "qpsk", 12, 400, 256),
        Case("proakis-c", "16qam", 24, 200, 256),
    ):
        yield [case.name, *(case.ser(case.equalize(noise_factor=f).indices) for f in (1, 0.25, 4, 0))]


if __name__ == "__main__":
    header = ["Case", "LMMSE", *SOLVERS, "BCJR", "uniform, 200 rounds", "auto, µs a symbol"]
    print_table(header, error_rates(), "Symbol error rate")
    print_table(
        ["Channels", "Efficiency", "Blocks", *SOLVERS, "BCJR"], rule(), "QPSK symbol errors by efficiency"
    )
    print_table(["Case", *SOLVERS], calibration(), "Bit errors predicted over those seen")
    print_table(
        ["Case", "Right", "6 dB low", "6 dB high", "0"], wrong_noise(), "SER with a wrong noise variance"
    )
