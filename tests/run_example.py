# SPDX-License-Identifier: GPL-3.0-or-later
"""Run a flowgraph that grcc generated until each of our blocks has put out items, moving each slider."""

import runpy
import sys
from pathlib import Path

import flowgraphs
from gnuradio import blocks, gr


def is_ours(block):
    return any(kind.__module__.startswith("gnuradio.epfft.") for kind in type(block).__mro__)


def main(script, sliders):
    sys.path.insert(0, str(script.parent))
    names = runpy.run_path(str(script))
    application = names["Qt"].QApplication([]) if "Qt" in names else None
    top = names[script.stem]()
    ours = [block for block in vars(top).values() if is_ours(block)]
    assert ours, "the example has no block of ours"
    probes = [blocks.null_sink(gr.io_signature.sizeof_stream_item(b.output_signature(), 0)) for b in ours]
    for block, probe in zip(ours, probes, strict=True):
        top.connect((block, 0), probe)

    def flow():
        before = [probe.nitems_read(0) for probe in probes]

        def moved():
            if application:
                application.processEvents()
            return all(probe.nitems_read(0) > count for probe, count in zip(probes, before, strict=True))

        flowgraphs.wait_until(moved)

    with flowgraphs.running(top):
        flow()
        for name in sliders:
            value, step = getattr(top, name), getattr(top, f"_{name}_range").step
            getattr(top, f"set_{name}")(value + (int(step) if step == int(step) else step))
            flow()
    if application:
        flowgraphs.leave_qt()


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
