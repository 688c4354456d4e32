# SPDX-License-Identifier: GPL-3.0-or-later
"""`isi_equalizer` in whole flowgraphs, beside the LMS equalizers of GNU Radio and of liquid-dsp.

./dev bench                     every part but the last
./dev bench speed cases         one part
./dev bench speed memory 600    resident memory over a stream of that many seconds
"""

from __future__ import annotations

import argparse
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from _harness import machine, print_table, resident_memory, timed
from _isi_flowgraphs import Case
from _liquid import library as liquid_library
from gnuradio import epfft, gr
from gnuradio.epfft.core.solvers.graph import twiddles
from gnuradio.epfft.kernels.backend import native_error, simd_levels, use_backend, use_simd
from gnuradio.epfft.kernels.butterflies import butterfly_sweep
from gnuradio.epfft.kernels.messages import Message
from gnuradio.epfft.kernels.screening import sample_peaks

REPEATS = 3
RACES = 5
"""Other work on the machine only ever slows a run, so the best of a few is steadier than their median."""
SLOW_BLOCKS = {"native": 8, "numpy": 1}
"""The slowest solvers take up to seconds a block, so they run once, on so many."""
STOCK, LIQUID = "stock LMS", "liquid-dsp LMS"
PAPER = "The paper's channel, BPSK, 6 dB"


class Contender(NamedTuple):
    """An equalizer on one case: what measures its symbols a CPU second, and its symbol error rate."""

    rate: Callable[[], float]
    errors: float


def peers(case: Case, seconds: float) -> dict[str, Contender]:
    """Return the stock LMS equalizer, and liquid-dsp's if it is installed."""
    found = {STOCK: Contender(lambda: case.rate(case.stock, seconds).cpu, case.once(case.stock())[1])}
    if liquid_library():
        found[LIQUID] = Contender(lambda: case.liquid()[0].cpu, case.liquid()[1])
    return found


def ours(
    case: Case, seconds: float, solver: str, kernels: Callable[[], AbstractContextManager[None]] = nullcontext
) -> Contender:
    """Return our block, on the kernels that a context chooses."""
    with kernels():
        slow = solver in ("layered", "flooding") or (solver, epfft.backend()) == ("exact", "numpy")
        blocks = SLOW_BLOCKS[epfft.backend()] if slow else None
        once, errors = case.once(case.ours(solver), blocks)

    def rate() -> float:
        with kernels():
            return case.rate(partial(case.ours, solver), seconds).cpu

    return Contender((lambda: once.cpu) if slow else rate, errors)


def race(title: str, contenders: dict[str, Contender]) -> None:
    """Run all in turn several times, and print the best rate of each beside those of the peers."""
    rounds = [[contender.rate() for contender in contenders.values()] for _ in range(RACES)]
    best = dict(zip(contenders, np.max(rounds, axis=0), strict=True))
    rivals = [name for name in (STOCK, LIQUID) if name in best]
    rows = [
        [name, rate / 1e6, *(rate / best[rival] for rival in rivals), contenders[name].errors]
        for name, rate in best.items()
    ]
    print_table(["Equalizer", "M symbols / CPU s", *(f"× {rival}" for rival in rivals), "SER"], rows, title)


def cases(seconds: float) -> None:
    """Time `auto` and `gabp` on each constellation and channel."""
    for title, case in (
        (PAPER, Case()),
        ("The paper's channel, QPSK, 10 dB", Case("qpsk", 10)),
        ("The paper's channel, 16-QAM, 17 dB", Case("16qam", 17)),
        ("The tutorial: Proakis B, QPSK, 15 dB, N = 256", Case("qpsk", 15, 256, "proakis-b", guard=16)),
    ):
        race(title, peers(case, seconds) | {name: ours(case, seconds, name) for name in ("auto", "gabp")})


def solvers(seconds: float) -> None:
    """Time each solver on each backend."""
    case, backends = Case(), ["numpy"] if native_error() else ["native", "numpy"]
    contenders = {
        f"{solver}, {backend}": ours(case, seconds, solver, partial(use_backend, backend))
        for solver in ("auto", "uniform", "gabp", "exact", "layered", "flooding")
        for backend in backends
    }
    race(PAPER, peers(case, seconds) | contenders)


def simd(seconds: float) -> None:
    """Time `auto` on each instruction set of this processor. FFTW, NumPy and the peers keep their own."""
    case = Case()
    levels = {f"auto, {name}": ours(case, seconds, "auto", partial(use_simd, name)) for name in simd_levels()}
    race(PAPER, peers(case, seconds) | levels)


def twins(seconds: float) -> None:
    """Compare `gabp` on the C++ kernels with `gabp` on their twins, through the array functions."""
    case, rows = Case(), []
    received, noise_var = case.sent.received, case.sent.noise_var
    response = np.fft.fft(case.taps, case.fft_len)
    symbols = epfft.Discrete(case.points * (np.arange(case.fft_len) < case.n_symbols)[:, None])
    seen = epfft.Gaussian(np.fft.fft(received[:16]) / response, case.fft_len * noise_var / abs(response) ** 2)

    def equalize(samples: Any) -> Callable[[], Any]:
        return lambda: (
            epfft.equalize(samples, case.taps, noise_var, case.points, case.n_symbols, None, "gabp").mean
        )

    def cpu(action: Callable[[], Any], backend: str) -> float:
        with use_backend(backend):
            spent = [timed(action).cpu]
            while sum(spent) < seconds:
                spent.append(timed(action).cpu)
        return float(np.median(spent))

    for title, action in (
        ("equalize, complex64, 128 blocks", equalize(received[:128].astype(np.complex64))),
        ("equalize, complex64, 1 block", equalize(received[:1].astype(np.complex64))),
        ("equalize, complex128, 128 blocks", equalize(received[:128])),
        ("infer with 2x2 covariances, 16 blocks", partial(epfft.infer, symbols, seen, "gabp")),
    ):
        if not native_error():
            rows.append(
                [title, np.median([cpu(action, "numpy") / cpu(action, "native") for _ in range(REPEATS)])]
            )
    print_table(["gabp on the paper's case", "Native over NumPy"], rows, "The kernels beside their twins")


def threads(seconds: float) -> None:
    """Compare two threads with one, by the clock, beside what the machine gives to two that share nothing."""
    rows = []
    for title, case, solver in (
        ("BPSK", Case(), "auto"),
        ("16-QAM", Case("16qam", 17), "auto"),
        ("BPSK", Case(), "gabp"),
        ("16-QAM", Case("16qam", 17), "gabp"),
    ):
        makers = [partial(case.ours, solver, threads=count) for count in (1, 2)]
        runs = np.array(
            [
                [*(case.rate(make, 2 * seconds).clock for make in makers), ceiling()]
                for _ in range(3 * REPEATS)
            ]
        )
        gains = np.percentile(runs[:, 1] / runs[:, 0], [50, 25, 75])
        rows.append([title, solver, *np.median(runs[:, :2], axis=0) / 1e6, *gains, np.median(runs[:, 2])])
    header = ["Case", "Solver", "1 thread, M/s", "2 threads, M/s", "Gain", "25 %", "75 %", "Machine's gain"]
    print_table(header, rows, "Threads")


def ceiling() -> float:
    """Return the gain of a second thread on one long kernel call, which needs neither Python nor memory."""
    samples = np.broadcast_to(np.ones(1024, np.complex64), (1 << 19, 1024))

    def run(count: int) -> None:
        with ThreadPoolExecutor(count) as pool:
            list(pool.map(sample_peaks, [samples] * count))

    return 2 * timed(partial(run, 1)).clock / timed(partial(run, 2)).clock


def lengths(seconds: float) -> None:
    """Time a sample at each block length, and weigh and time one block on its own."""
    rows = []
    for n in (256, 1024, 4096, 16384, 65536):
        case = Case(fft_len=n)
        for solver in ("auto", "gabp"):
            rate = np.median([case.rate(partial(case.ours, solver), seconds).cpu for _ in range(REPEATS)])
            block, waits = case.ours(solver), []
            samples = case.sent.received.astype(np.complex64)
            alone = partial(
                epfft.equalize,
                taps=case.taps,
                noise_var=block.noise_var,
                points=case.points,
                n_symbols=case.n_symbols,
                solver=solver,
            )
            for index in range(400 if n <= 4096 else 100):
                start = time.perf_counter()
                _ = alone(samples[index % len(samples)]).mean
                waits.append(time.perf_counter() - start)
            tracemalloc.start()
            _ = alone(samples[0].astype(complex)).mean
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            nanoseconds = 1e9 / rate * case.n_symbols / n
            rows.append(
                [
                    n,
                    solver,
                    nanoseconds,
                    nanoseconds / np.log2(n),
                    *np.percentile(waits, [50, 99]) * 1e3,
                    peak / 1e6,
                ]
            )
    header = ["N", "Solver", "ns a sample", "÷ log2 N", "Median ms", "99 % ms", "Peak MB"]
    print_table(
        header, rows, "Block length. Latency and memory (in double precision) are for one block alone"
    )


def butterflies(seconds: float) -> None:
    """Time the sweep kernel. A butterfly sends four messages a sweep."""
    rows, n = [], 1024
    for dtype, planes in ((np.float32, 1), (np.float64, 3)):
        edges = np.zeros((1, n.bit_length(), planes, n), dtype)
        edges[:, :, 0] = 1
        shift = np.zeros((1, n), np.result_type(dtype, np.complex64))
        site, cavity, belief = (
            Message(shift, np.ones((1, n), dtype), shift.copy() if planes > 1 else None) for _ in range(3)
        )
        again = np.zeros(20, np.int64)
        arguments = edges, site, edges[:, 0].copy(), twiddles(n, edges.dtype), False, cavity, belief, again
        sweeps = fastest(partial(butterfly_sweep, *arguments), seconds) / (20 * n / 2 * np.log2(n))
        ones = np.ones(1 << 14, dtype)
        divisions = 4 * fastest(partial(np.divide, ones, ones, ones), seconds) / len(ones)
        rows.append([edges.dtype.name, "circular" if planes == 1 else "2x2", sweeps * 1e9, divisions * 1e9])
    header = ["Precision", "Messages", "ns a butterfly", "ns for its four divisions alone"]
    print_table(header, rows, "The butterfly kernel, N = 1024")


def fastest(action: Callable[[], object], seconds: float) -> float:
    """Return the least time that a call takes."""
    best, end = np.inf, time.perf_counter() + seconds
    while (start := time.perf_counter()) < end:
        action()
        best = min(best, time.perf_counter() - start)
    return best


def memory(seconds: float) -> None:
    """Sample the resident memory of an endless flowgraph."""
    case = Case()
    resident_memory(*case.flowgraph(case.ours(), None), seconds)


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (cases, solvers, simd, twins, threads, lengths, butterflies, memory)
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", nargs="?", choices=parts)
    parser.add_argument("seconds", nargs="?", type=float, default=0.5, help="of each measurement")
    options = parser.parse_args()
    gr.logging().set_default_level(gr.log_levels.err)  # Vector lengths such as 1000 draw alignment warnings.
    print(machine())
    if not liquid_library():
        print("liquid-dsp is left out: install libliquid-dev.")
    for name in [options.part] if options.part else list(parts)[:-1]:
        parts[name](options.seconds)
