# SPDX-License-Identifier: GPL-3.0-or-later
"""What the benchmarks share: timing by CPU and by the clock, and Markdown tables."""

from __future__ import annotations

import os
import platform
import re
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from gnuradio import blocks, epfft, gr
from gnuradio.epfft.kernels.backend import simd_level
from gnuradio.epfft.kernels.messages import Array
from gnuradio.epfft.sim.data import MissingData, load
from threadpoolctl import threadpool_limits


class Timing(NamedTuple):
    """Seconds of CPU over all threads of the process, and seconds by the clock."""

    cpu: float
    clock: float


def timed(action: Callable[[], object]) -> Timing:
    """Time one call. BLAS gets one thread, since its idle ones spin and would be counted."""
    with threadpool_limits(1):
        cpu, clock = time.process_time(), time.perf_counter()
        action()
        return Timing(time.process_time() - cpu, time.perf_counter() - clock)


def run_flowgraph(top: Any, timeout: float = 600.0) -> Timing:
    """Run a flowgraph to its end and time it, sources and sinks included."""

    def run() -> None:
        watchdog = threading.Timer(timeout, top.stop)
        watchdog.daemon = True
        watchdog.start()
        top.run()
        watchdog.cancel()

    timing = timed(run)
    if timing.clock >= timeout:
        raise TimeoutError(f"the flowgraph did not end within {timeout} s")
    return timing


def through(items: Array, chain: Sequence[Any], dtype: Any) -> Array:
    """Return all that a chain of blocks makes of the items, flat. Files are far faster than vectors."""
    sizes = (
        gr.io_signature.sizeof_stream_item(signature, 0)
        for signature in (chain[0].input_signature(), chain[-1].output_signature())
    )
    with tempfile.TemporaryDirectory() as folder:
        before, after = str(Path(folder, "in")), str(Path(folder, "out"))
        items.tofile(before)
        top, source, sink = (
            gr.top_block(),
            blocks.file_source(next(sizes), before),
            blocks.file_sink(next(sizes), after),
        )
        top.connect(source, *chain, sink)
        run_flowgraph(top)
        sink.close()
        return np.fromfile(after, dtype)


def resident_memory(top: Any, sink: Any, seconds: float) -> None:
    """Run an endless flowgraph for so long, and print the items at its sink and the memory in use."""
    top.start()
    rows = []
    for step in range(1, 6):
        time.sleep(seconds / 5)
        size = int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE")
        rows.append([f"{step * seconds / 5:.0f}", sink.nitems_read(0), f"{size / 1e6:.1f}"])
    top.stop()
    top.wait()
    print_table(["Seconds", "Items", "Resident MB"], rows, machine())


def recording(name: str) -> dict[str, Any] | None:
    """Return the arrays of a recording, or say why its part is skipped and return None."""
    try:
        return load(name)
    except MissingData as error:
        print(f"Skipped: {error}", file=sys.stderr)
        return None


def machine() -> str:
    """Describe the processor and the software that figures were measured on."""
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    kernels = f"C++ kernels ({simd_level()})" if epfft.backend() == "native" else "NumPy twins"
    processor = model[1] if model else platform.machine()
    return f"{processor}, GNU Radio {gr.version()}, NumPy {np.__version__}, {kernels}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], title: str = "") -> None:
    """Print a Markdown table. Floats get three significant digits."""
    cells = [list(header), *([f"{c:.3g}" if isinstance(c, float) else str(c) for c in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n" if title else "")
    for row in cells:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |", flush=True)
