# SPDX-License-Identifier: GPL-3.0-or-later
"""`equalize` on channels with nulls whose trellis is too large: its bit errors, and those it predicts."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from _harness import print_table, timed
from gnuradio import epfft
from gnuradio.epfft.kernels.messages import Array
from gnuradio.epfft.sim.channels import CHANNELS, CONSTELLATIONS, isi_blocks, random_taps
from scipy.special import expit

LINKS, SYMBOLS = 24, 1 << 15
COUNTABLE = 50
"""Errors come in runs, so a link needs so many, seen or predicted, for a ratio of its own."""
Draw = Callable[[np.random.Generator], Array]


def with_null(count: int, order: int = 1) -> Draw:
    """Return a draw of Rayleigh taps with a zero of this order at a random place on the unit circle."""
    return lambda rng: np.convolve(
        random_taps(rng, count - order), np.poly([np.exp(2j * np.pi * rng.random())] * order)
    )


def echo(rng: np.random.Generator) -> Array:
    """Draw two equal paths, 7 to 20 symbols apart."""
    return np.r_[1, np.zeros(rng.integers(6, 20)), np.exp(2j * np.pi * rng.random())]


def links(draw: Draw, name: str, snr_db: tuple[int, int], prior: float) -> Iterator[list[float]]:
    """Yield for each link the bits sent, and each solver's errors seen and predicted, and CPU time."""
    rng, points = np.random.default_rng(0), CONSTELLATIONS[name]
    for link in range(LINKS):
        taps, n = draw(rng), (128, 600, 1024)[link % 3]
        taps, n_symbols = taps / np.linalg.norm(taps), n - link % 2 * len(taps)
        sent = isi_blocks(rng, SYMBOLS // n, rng.uniform(*snr_db), taps, points, n, n_symbols)
        bits = (sent.indices[..., None] >> np.arange(len(points).bit_length() - 1)[::-1]) & 1
        prior_llr = rng.normal((2 * bits - 1) * prior, (2 * prior) ** 0.5) if prior else None
        known = sent.received.astype(np.complex64), taps, sent.noise_var, points, n_symbols, prior_llr
        row = [float(bits.size)]
        for solver in ("uniform", "auto"):
            run = partial(epfft.equalize, *known, solver)
            llr = run().llr
            row += [np.sum((llr > 0) != bits), expit(-np.abs(llr)).sum(), timed(run).cpu]
        yield row


def summary(channel: str, draw: Draw, name: str, snr_db: tuple[int, int], prior: float = 0) -> list[object]:
    """Return a line of the table."""
    bits, *columns = np.array(list(links(draw, name, snr_db, prior))).T
    row: list[object] = [f"{channel}, {name}, {snr_db[0]} to {snr_db[1]} dB"]
    for seen, predicted in (columns[:2], columns[3:5]):
        ratios = (seen / np.maximum(predicted, 1))[np.maximum(seen, predicted) >= COUNTABLE]
        row += [f"{seen.sum() / bits.sum():.1e}", f"{ratios.min():.1f} to {ratios.max():.1f}"]
    return [*row, f"{columns[5].sum() / columns[2].sum():.0f}"]


if __name__ == "__main__":
    cases = (
        ("Proakis C", lambda _: CHANNELS["proakis-c"], "16qam", (21, 28)),
        ("Proakis C", lambda _: CHANNELS["proakis-c"], "8psk", (15, 22)),
        ("Proakis B", lambda _: CHANNELS["proakis-b"], "64qam", (23, 30)),
        ("a null in 12 taps", with_null(12), "qpsk", (8, 15)),
        ("a null in 12 taps", with_null(12), "16qam", (16, 23)),
        ("the same with priors", with_null(12), "16qam", (13, 20), 2),
        ("a double null in 20 taps", with_null(20, 2), "bpsk", (4, 11)),
        ("a double null in 32 taps", with_null(32, 2), "qpsk", (9, 16)),
        ("two equal paths", echo, "qpsk", (8, 15)),
    )
    header = ["Links", "uniform: BER", "seen over predicted", "auto: BER", "seen over predicted", "CPU ratio"]
    print_table(header, [summary(*case) for case in cases], f"{LINKS} links a line")
