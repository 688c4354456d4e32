# SPDX-License-Identifier: GPL-3.0-or-later
"""Whole flowgraphs with the single-carrier blocks beside the stock decision-feedback equalizer.

Usage: ./dev bench sc_speed [SECONDS]
With SECONDS, it runs an endless stream for that long instead, and prints the memory in use.
"""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from _harness import machine, print_table
from _single_carrier import Case, Stock, count_errors, run, source_of, tune
from gnuradio import blocks, epfft, gr
from gnuradio.epfft.sim.channels import CONSTELLATIONS, random_taps
from gnuradio.epfft.sim.single_carrier import drifting, frames, through

QPSK = CONSTELLATIONS["qpsk"]
TAPS, SNR_DB, TRAINING, PAYLOAD, REPEATS = 32, 13, 256, 20_000, 3


def received(doppler: float, count: int = 50, payload_len: int = PAYLOAD) -> Case:
    """Frames over a dense channel with a carrier offset that LMS can follow. Two let it converge."""
    rng = np.random.default_rng(0)
    taps, training = random_taps(rng, TAPS), rng.choice(QPSK, TRAINING)
    sent = frames(rng, QPSK, training, payload_len, count)
    symbols = np.append(sent.symbols, rng.choice(QPSK, 500))
    paths = drifting(rng, taps, len(symbols), doppler) if doppler else taps
    return Case(QPSK, training, sent, through(rng, symbols, paths, 10 ** (-SNR_DB / 10), 2e-6), skipped=2)


def measure(case: Case, contenders: dict[str, Callable[[], Any]], delay: int) -> list[list[object]]:
    """Take turns, and keep the fastest run of each. The first contender is the peer."""
    best: dict[str, tuple[float, float, int]] = {}
    for _ in range(REPEATS):
        for name, make in contenders.items():
            late = delay * name.startswith("stock")
            soft, _, timing = run([make()], case.samples, case.sent.starts + late)
            if name == "burst_equalizer":
                errors = count_errors(soft[-case.scored.size :], case.scored.ravel(), QPSK)
            else:
                errors = case.errors(np.nan_to_num(soft[late:]))
            best[name] = min(best.get(name, (np.inf, 0, 0)), (timing.cpu, timing.clock, errors))
    peer, millions = next(iter(best.values()))[0], len(case.samples) / 1e6
    return [
        [name, millions / cpu, millions / clock, peer / cpu, f"{errors / case.scored.size:.1e}"]
        for name, (cpu, clock, errors) in best.items()
    ]


def compare() -> None:
    rows: list[list[object]] = []
    for title, doppler, count, payload_len in (
        ("static", 0, 50, PAYLOAD),
        ("Doppler 1e-6", 1e-6, 50, PAYLOAD),
        ("Doppler 1e-5", 1e-5, 20, PAYLOAD),
        ("frames of 1856", 0, 200, 1600),
    ):
        # As many taps as ours would be too few to equalize this channel, so the peer gets 32 of each kind.
        short = received(doppler, 40_000 // payload_len + 4, payload_len)
        stock, _ = tune(Stock(TAPS, TAPS, 2e-3, TAPS - 1), short, 0, everything=False)
        case = received(doppler, count, payload_len)
        ours = partial(epfft.stream_equalizer, QPSK, case.training, TAPS)
        contenders: dict[str, Callable[[], Any]] = {
            "stock decision feedback, 32+32 taps": partial(stock.block, QPSK, case.training),
            "stock decision feedback, 24+8 taps": partial(
                stock._replace(forward=24, feedback=8).block, QPSK, case.training
            ),
            "stream_equalizer": ours,
        }
        if title == "static":
            contenders |= {
                f"stream_equalizer, window={size}": partial(ours, window=size) for size in (1920, 8064)
            }
        if payload_len < PAYLOAD:
            contenders["burst_equalizer"] = partial(
                epfft.burst_equalizer, QPSK, case.training, TAPS, payload_len
            )
        rows += [[title, *row] for row in measure(case, contenders, stock.delay)]
    header = ["Channel", "Block", "M symbols / CPU s", "M symbols / s", "Times the stock", "SER"]
    print_table(header, rows, f"QPSK at {SNR_DB} dB through {TAPS} dense taps. {machine()}")


def endure(seconds: float) -> None:
    case, top, sink = received(0, 10), gr.top_block(), blocks.null_sink(gr.sizeof_gr_complex)
    top.connect(
        source_of(case.samples, case.sent.starts, repeat=True),
        epfft.stream_equalizer(QPSK, case.training, TAPS),
        sink,
    )
    top.start()
    rows = []
    for step in range(1, 6):
        time.sleep(seconds / 5)
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        rows.append(
            [
                f"{step * seconds / 5:.0f}",
                sink.nitems_read(0),
                f"{pages * os.sysconf('SC_PAGESIZE') / 1e6:.1f}",
            ]
        )
    top.stop()
    top.wait()
    print_table(["Seconds", "Symbols", "Resident MB"], rows, machine())


if __name__ == "__main__":
    endure(float(sys.argv[1])) if sys.argv[1:] else compare()
