# SPDX-License-Identifier: GPL-3.0-or-later
"""`isi_equalizer` beside the stock LMS equalizer, in whole flowgraphs.

./dev bench                     solvers and backends, threads, lengths, latency and the butterfly kernel
./dev bench speed memory 600    resident memory over a stream of that many seconds
"""

from __future__ import annotations

import argparse
import resource
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from _harness import machine, print_table, timed
from _isi_flowgraphs import Case
from gnuradio import epfft, gr
from gnuradio.epfft.core.solvers.graph import twiddles
from gnuradio.epfft.kernels.backend import native_error, use_backend
from gnuradio.epfft.kernels.butterflies import butterfly_sweep
from gnuradio.epfft.kernels.messages import Message
from gnuradio.epfft.kernels.screening import sample_peaks

REPEATS = 3


def beside_stock(case: Case, make: Callable[[], Any], seconds: float) -> list[float]:
    """Return the medians of our rates by CPU and clock, in millions, and of our CPU rate over the stock's."""
    runs = [(case.rate(make, seconds), case.rate(case.stock, seconds / 2)) for _ in range(REPEATS)]
    return list(np.median([(a.cpu / 1e6, a.clock / 1e6, a.cpu / b.cpu) for a, b in runs], axis=0))


def solvers(seconds: float) -> None:
    """Time each solver on each backend."""
    backends = ["numpy"] if native_error() else ["native", "numpy"]
    everything = [
        (s, b) for s in ("auto", "uniform", "gabp", "exact", "layered", "flooding") for b in backends
    ]
    main = [("auto", backends[0]), ("gabp", backends[0])]
    rows = []
    for title, case, choices in (
        ("paper, BPSK, 6 dB", Case(), everything),
        ("paper, QPSK, 10 dB", Case("qpsk", 10), main),
        ("paper, 16-QAM, 17 dB", Case("16qam", 17), main),
        ("Proakis B, QPSK, 13 dB", Case("qpsk", 13, channel="proakis-b"), main),
    ):
        stock = case.rate(case.stock, seconds)
        rows.append(
            [title, "stock LMS", "", stock.cpu / 1e6, stock.clock / 1e6, 1.0, case.once(case.stock())[1]]
        )
        for solver, backend in choices:
            slow = solver in ("layered", "flooding") or (solver, backend) == ("exact", "numpy")
            with use_backend(backend):
                if slow:
                    rate, errors = case.once(case.ours(solver), 8 if backend == "native" else 1)
                    speeds = [rate.cpu / 1e6, rate.clock / 1e6, rate.cpu / stock.cpu]
                else:
                    speeds = beside_stock(case, partial(case.ours, solver), seconds)
                    errors = case.once(case.ours(solver))[1]
            rows.append([title, solver, backend, *speeds, errors])
    print_table(["Case", "Solver", "Backend", "M/CPU s", "M/s", "× LMS", "SER"], rows, "Symbols a second")


def twins(seconds: float) -> None:
    """Compare `gabp` on the C++ kernels with `gabp` on their twins, through the array functions."""
    case, rows = Case(), []
    received, noise_var = case.sent.received, case.sent.noise_var
    response = np.fft.fft(case.taps, case.fft_len)
    symbols = epfft.Discrete(case.points * (np.arange(case.fft_len) < case.n_symbols)[:, None])
    seen = epfft.Gaussian(np.fft.fft(received[:16]) / response, case.fft_len * noise_var / abs(response) ** 2)

    def equalize(samples: Any) -> Callable[[], Any]:
        return lambda: epfft.equalize(
            samples, case.taps, noise_var, case.points, case.n_symbols, None, "gabp"
        ).mean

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
    case, rows = Case(), []
    top, sink = case.flowgraph(case.ours(), None)
    top.start()
    for step in range(1, 6):
        time.sleep(seconds / 5)
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        rows.append([seconds * step / 5, sink.nitems_read(0), pages * resource.getpagesize() / 1e6])
    top.stop()
    top.wait()
    print_table(["Seconds", "Blocks", "Resident MB"], rows, "Memory")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (solvers, twins, threads, lengths, butterflies, memory)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", nargs="?", choices=parts)
    parser.add_argument("seconds", nargs="?", type=float, default=0.5, help="of each measurement")
    options = parser.parse_args()
    gr.logging().set_default_level(gr.log_levels.err)  # Vector lengths such as 1000 draw alignment warnings.
    print(machine())
    for name in [options.part] if options.part else list(parts)[:-1]:
        parts[name](options.seconds)
