# SPDX-License-Identifier: GPL-3.0-or-later
"""Whole flowgraphs with the single-carrier blocks beside the stock decision-feedback equalizer.

Usage: ./dev bench sc_speed [SECONDS]
With SECONDS, it runs an endless stream for that long instead, and prints the memory in use.
"""

from __future__ import annotations

import sys
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from _harness import machine, print_table, resident_memory
from _single_carrier import Case, Stock, count_errors, run, source_of, tune
from gnuradio import blocks, epfft, gr
from gnuradio.epfft.sim.channels import CONSTELLATIONS, complex_noise, random_taps
from gnuradio.epfft.sim.single_carrier import drifting, frames, through
from threadpoolctl import threadpool_limits

QPSK = CONSTELLATIONS["qpsk"]
SNR_DB, REPEATS = 13, 3
FOLLOWED_OFFSET, BURST_OFFSET = 2e-6, 3e-3
"""In cycles a symbol: a carrier offset that LMS can follow, and the one that `burst_equalizer` gets."""


class Scene(NamedTuple):
    """Frames over a dense channel. The stock equalizer gets as many taps of each kind as the channel has."""

    title: str
    n_frames: int
    payload_len: int = 20_000
    doppler: float = 0.0
    n_taps: int = 32
    training_len: int = 256

    def received(self, offset: float = FOLLOWED_OFFSET) -> Case:
        """Return the samples. Two frames let LMS converge."""
        rng = np.random.default_rng(0)
        taps, training = random_taps(rng, self.n_taps), rng.choice(QPSK, self.training_len)
        sent = frames(rng, QPSK, training, self.payload_len, self.n_frames)
        symbols = np.append(sent.symbols, rng.choice(QPSK, 500))
        paths = drifting(rng, taps, len(symbols), self.doppler) if self.doppler else taps
        return Case(
            QPSK, training, sent, through(rng, symbols, paths, 10 ** (-SNR_DB / 10), offset), skipped=2
        )


SCENES = (
    Scene("static", 50),
    Scene("Doppler 1e-6", 50, doppler=1e-6),
    Scene("Doppler 1e-5", 20, doppler=1e-5),
    Scene("frames of 1856", 500, 1600),
    Scene("frames of 248, 8 taps", 2500, 184, n_taps=8, training_len=64),
)


def measure(contenders: dict[str, tuple[Callable[[], Any], Case]], delay: int) -> list[list[object]]:
    """Take turns, and keep the fastest run of each. The first contender is the peer."""
    best: dict[str, tuple[float, float, int]] = {}
    for _ in range(REPEATS):
        for name, (make, case) in contenders.items():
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
    for scene in SCENES:
        case, n_taps = scene.received(), scene.n_taps
        short = scene._replace(n_frames=40_000 // scene.payload_len + 4).received()
        stock, _ = tune(Stock(n_taps, n_taps, 2e-3, n_taps - 1), short, 0, everything=False)
        ours = partial(epfft.stream_equalizer, QPSK, case.training, n_taps)
        contenders: dict[str, tuple[Callable[[], Any], Case]] = {
            f"stock decision feedback, {n_taps}+{n_taps} taps": (
                partial(stock.block, QPSK, case.training),
                case,
            ),
            "stream_equalizer": (ours, case),
        }
        if scene.title == "static":
            for size in (8064, 1920):
                contenders[f"stream_equalizer, window={size}"] = partial(ours, window=size), case
        if scene.title.startswith("frames"):
            bursts = partial(epfft.burst_equalizer, QPSK, case.training, n_taps, scene.payload_len)
            contenders["burst_equalizer"] = bursts, scene.received(BURST_OFFSET)
        rows += [[scene.title, *row] for row in measure(contenders, stock.delay)]
    header = ["Channel", "Block", "M symbols / CPU s", "M symbols / s", "Times the stock", "SER"]
    print_table(header, rows, f"QPSK at {SNR_DB} dB through dense taps. {machine()}")


def worst_case(count: int = 300) -> None:
    """Time single bursts, each on a channel of its own, and the same with noise in place of parts of them."""
    rng, rows = np.random.default_rng(0), []
    for scene in SCENES[-2:]:
        training, seconds = rng.choice(QPSK, scene.training_len), defaultdict(list)
        for _ in range(count):
            sent, noise_var = frames(rng, QPSK, training, scene.payload_len), 10 ** -rng.uniform(0, 3)
            clean = through(rng, sent.symbols, random_taps(rng, scene.n_taps), noise_var, BURST_OFFSET)
            for name, kept in (
                ("0 to 30 dB", len(clean)),
                ("noise after training", len(training)),
                ("noise", 0),
            ):
                samples = np.append(clean[:kept], complex_noise(rng, len(clean) + 200 - kept, noise_var))
                samples[kept : len(clean)] /= noise_var**0.5
                began = time.thread_time()
                epfft.equalize_burst(samples, QPSK, training, scene.n_taps, scene.payload_len)
                seconds[name].append(time.thread_time() - began)
        median = float(np.median(next(iter(seconds.values()))))
        rows.append([scene.title, 1e3 * median, *(max(times) / median for times in seconds.values())])
    print_table(
        ["Bursts", "Median, ms", *seconds], rows, "The slowest call of equalize_burst, over the median"
    )


def endure(seconds: float) -> None:
    case, top, sink = Scene("static", 10).received(), gr.top_block(), blocks.null_sink(gr.sizeof_gr_complex)
    top.connect(
        source_of(case.samples, case.sent.starts, repeat=True),
        epfft.stream_equalizer(QPSK, case.training, 32),
        sink,
    )
    resident_memory(top, sink, seconds)


if __name__ == "__main__":
    if sys.argv[1:]:
        endure(float(sys.argv[1]))
    else:
        compare()
        with threadpool_limits(1):
            worst_case()
