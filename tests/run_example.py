# SPDX-License-Identifier: GPL-3.0-or-later
"""Run a flowgraph that grcc generated, print its counts, and move each slider.

Usage: run_example.py SCRIPT LEAST [SLIDER ...], where LEAST is how many items to compare first,
or how many packets the best receiver must have.
"""

import runpy
import sys
import time
from pathlib import Path

import flowgraphs
import numpy as np
from gnuradio import blocks, gr

IDLE_SECONDS, IDLE_CPU = 1.0, 0.1
"""A flowgraph that takes less CPU time in so long has nothing left to do. Its labels are polled twice."""


class Brake(gr.sync_block):
    """A reader that slows a stream to a trickle while it is `on`. The counters run only when samples come."""

    def __init__(self, item_size):
        gr.sync_block.__init__(self, "brake", [(np.uint8, (item_size,))], None)
        self.on = False

    def work(self, input_items, output_items):
        if self.on:
            time.sleep(IDLE_SECONDS / 4)
            return 1
        return len(input_items[0])


def is_idle():
    before = time.process_time()
    time.sleep(IDLE_SECONDS)
    return time.process_time() - before < IDLE_CPU


def is_ours(block):
    return any(kind.__module__.startswith("gnuradio.epfft.") for kind in type(block).__mro__)


def check_window(top, application):
    """Open the window at its first size. It must fit on a laptop's screen and need no scrolling."""
    top.show()
    application.processEvents()
    bars = top.top_scroll.horizontalScrollBar(), top.top_scroll.verticalScrollBar()
    assert [bar.maximum() for bar in bars] == [0, 0]
    assert 800 <= top.width() <= 1366 and 400 <= top.height() <= 768, top.size()
    top.hide()


def progress(label):
    """Packets count once they are received, so that a slow machine's backlog does not end a run early."""
    return int(label.split()[-1 if "last" in label else 0])


def main(script, least, sliders):
    sys.path.insert(0, str(script.parent))
    names = runpy.run_path(str(script))
    application = names["Qt"].QApplication([])
    top = names[script.stem]()
    names["snippets_main_after_init"](top)
    check_window(top, application)
    ours = [block for block in vars(top).values() if is_ours(block)]
    assert ours, "the example has no block of ours"
    probes = [blocks.null_sink(gr.io_signature.sizeof_stream_item(b.output_signature(), 0)) for b in ours]
    for block, probe in zip(ours, probes, strict=True):
        top.connect((block, 0), probe)
    (throttle,) = [block for block in vars(top).values() if isinstance(block, blocks.throttle)]
    top.connect(throttle, brake := Brake(throttle.output_signature().sizeof_stream_item(0)))

    def wait_until(condition):
        flowgraphs.wait_until(lambda: application.processEvents() or condition())

    def flow():
        before = [probe.nitems_read(0) for probe in probes]
        wait_until(lambda: all(p.nitems_read(0) > count for p, count in zip(probes, before, strict=True)))

    def shown():
        labels = {name: label for name, label in vars(top).items() if name.endswith("_count_label")}
        return {name[1:].removesuffix("_label"): label.text() for name, label in labels.items()}

    with flowgraphs.running(top):
        flow()
        if least:
            wait_until(lambda: all(shown().values()) and max(map(progress, shown().values())) >= least)
            # Packets that wait count as lost, so the shares would otherwise tell the machine's speed.
            brake.on = not any("last" in text for text in shown().values())
            wait_until(lambda: not brake.on or is_idle())
            application.processEvents()
            print(*(f"\n{name}: {text}\n" for name, text in shown().items()), sep="", flush=True)
            brake.on = False
        for name in sliders:
            value, step = getattr(top, name), getattr(top, f"_{name}_range").step
            getattr(top, f"set_{name}")(value + (int(step) if step == int(step) else step))
            flow()
    flowgraphs.leave_qt()


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3:])
