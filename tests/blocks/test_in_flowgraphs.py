# SPDX-License-Identifier: GPL-3.0-or-later
"""Every block starts under limits on its buffers, frees them, and never hangs a flowgraph."""

import gc
import weakref
from pathlib import Path

import flowgraphs
import numpy as np
import pmt
import pytest
from every_block import ALL, Wrapper, received, scene, wired
from gnuradio import gr
from gnuradio.epfft.blocks._base import Block

EVERY = [(name, {}) for name in ALL] + [(name, {"n_antennas": 2}) for name in ALL if "dvbt" not in name]
each_block = pytest.mark.parametrize(
    ("name", "more"), EVERY, ids=lambda x: x if isinstance(x, str) else len(x) + 1
)


def worker(block):
    """Return the Python block that does the work."""
    return (
        block if isinstance(block, Block) else next(x for x in vars(block).values() if isinstance(x, Block))
    )


def segments():
    gc.collect()
    return Path("/proc/self/maps").read_text().count(" rw-s ")


@each_block
@pytest.mark.parametrize("wrapped", [False, True])
def test_a_limit_on_the_output_buffer_changes_nothing(name, more, wrapped):
    free, link = received(scene(name, **more)), scene(name, **more)
    block = Wrapper(link.block) if wrapped else link.block
    block.set_max_output_buffer(4)
    limited = received(link, block)
    assert len(limited) == len(free) > 0
    if name == "ofdm_rx":
        assert (limited == free).all()
    else:
        np.testing.assert_allclose(limited.view(np.float32), free.view(np.float32), rtol=0.01, atol=0.01)


def test_a_limit_is_kept_and_without_one_a_call_has_room_for_a_batch_also_after_a_restart():
    def rooms(limit):
        link, found = scene("stream_equalizer"), []
        inner, (top, _) = worker(link.block), wired(link, repeat=True)
        inner.general_work = lambda _, outputs: found.append(len(outputs[0])) or int(gr.WORK_DONE)
        if limit:
            link.block.set_max_output_buffer(limit)
        for _ in range(2):
            flowgraphs.run(top)
        return found

    first, again = rooms(0)
    assert first == again >= 2**17
    assert rooms(4096) == [2048, 2048]


@each_block
@pytest.mark.parametrize("depth", [0, 2])
def test_an_unreferenced_block_lives_as_long_as_its_flowgraph(name, more, depth):
    before, link = segments(), scene(name, **more)
    block, alive = link.block, weakref.ref(link.block)
    for _ in range(depth):
        block = Wrapper(block)
    top, sink = wired(link, block)
    del block, link
    gc.collect()
    assert alive() is not None
    flowgraphs.run(top)
    assert sink.data() and segments() > before
    del top, sink
    gc.collect()
    assert alive() is None and segments() <= before


def test_a_block_put_into_a_wrapper_that_is_connected_already_is_not_collected():
    link, top, sink = scene("ofdm_rx"), gr.top_block(), flowgraphs.sink(np.uint8)
    wrapper = gr.hier_block2("late", gr.io_signature(1, 1, 8), gr.io_signature(1, 1, 1))
    top.connect(link.source(), wrapper, sink)
    wrapper.connect(wrapper, link.block, wrapper)
    del wrapper, link
    gc.collect()
    flowgraphs.run(top)
    assert len(sink.data()) == 12 * 96


def fail(*arguments, **keywords):
    raise ZeroDivisionError("unforeseen")


@each_block
@pytest.mark.parametrize("method", ["work", "forecast"])
def test_an_exception_is_logged_and_ends_an_endless_flowgraph(name, more, method, capfd):
    link = scene(name, **more)
    general = method == "work" and name != "isi_equalizer"
    setattr(worker(link.block), "general_" * general + method, fail)
    flowgraphs.run(wired(link, repeat=True)[0])
    assert "".join(capfd.readouterr()).count("ZeroDivisionError: unforeseen") == 1


def test_so_is_one_on_another_thread(monkeypatch, capfd):
    link = scene("isi_equalizer", threads=2)
    monkeypatch.setattr("gnuradio.epfft.blocks.isi_equalizer.receive", fail)
    flowgraphs.run(wired(link, repeat=True)[0])
    assert "unforeseen" in "".join(capfd.readouterr())


def test_so_is_one_in_the_handler_of_a_message(capfd):
    link = scene("isi_equalizer")
    link.block._configure = fail
    top, _ = wired(link, repeat=True)
    link.block.to_basic_block()._post(pmt.intern("config"), pmt.to_pmt({"noise_var": 1.0}))
    flowgraphs.run(top)
    assert "unforeseen" in "".join(capfd.readouterr())
