# SPDX-License-Identifier: GPL-3.0-or-later
"""Real flowgraphs for tests. Nothing here waits for ever."""

import os
import sys
import threading
import time
from contextlib import contextmanager

import numpy as np
import pmt
from gnuradio import blocks, gr

TIMEOUT = 60.0
"""Seconds. Only a hang should reach this, even on a loaded machine."""

_SUFFIX = {"complex64": "c", "float32": "f", "int32": "i", "int16": "s", "uint8": "b"}


def wait(top, timeout=TIMEOUT):
    """Wait for a started flowgraph to end, or stop it and fail."""
    waiter = threading.Thread(target=top.wait, daemon=True)
    waiter.start()
    waiter.join(timeout)
    if waiter.is_alive():
        top.stop()
        waiter.join(5)
        raise AssertionError(f"the flowgraph did not end within {timeout} s")


def run(top, timeout=TIMEOUT, max_noutput_items=10_000_000):
    """Run a flowgraph to its end."""
    top.start(max_noutput_items)
    wait(top, timeout)


@contextmanager
def running(top):
    """Run an endless flowgraph. One that a failed test left running would deadlock the garbage collector."""
    top.start()
    try:
        yield
    finally:
        top.stop()
        wait(top)


def wait_until(condition, timeout=TIMEOUT):
    """Poll a condition while a flowgraph runs."""
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, f"the condition did not hold within {timeout} s"
        time.sleep(0.002)


def leave_qt():
    """End a process that has plots. At a normal exit, GNU Radio's sinks close widgets that Qt has freed."""
    sys.stdout.flush()
    os._exit(0)


def tag(offset, key, value=True):
    """Make a stream tag. The value is a PMT, a NumPy array or scalar, or a plain Python value."""
    if not isinstance(value, pmt.pmt_base):
        value = pmt.to_pmt(value.item() if isinstance(value, np.generic) else value)
    return gr.python_to_tag(
        {"offset": int(offset), "key": pmt.intern(key), "value": value, "srcid": pmt.PMT_F}
    )


def tags_of(sink, key):
    """Return the (offset, value) of each tag with this key that reached a vector sink, in order."""
    found = [(t.offset, pmt.to_python(t.value)) for t in sink.tags() if str(t.key) == key]
    return sorted(found, key=lambda pair: pair[0])


def source(items, tags=(), repeat=False):
    """Make a vector source of an array [items] or [items, vlen]. Doubles become single precision."""
    items = np.asarray(items)
    items = items.astype({"c": np.complex64, "f": np.float32}.get(items.dtype.kind, items.dtype))
    make = getattr(blocks, f"vector_source_{_SUFFIX[items.dtype.name]}")
    return make(items.ravel().tolist(), repeat, items.shape[1] if items.ndim > 1 else 1, list(tags))


def sink(dtype=np.complex64, vlen=1):
    """Make a vector sink."""
    return getattr(blocks, f"vector_sink_{_SUFFIX[np.dtype(dtype).name]}")(vlen)
