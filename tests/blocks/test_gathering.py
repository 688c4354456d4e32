# SPDX-License-Identifier: GPL-3.0-or-later
"""When `ofdm_rx` takes the samples of a source in real time. The clock is simulated."""

import flowgraphs
import numpy as np
import pytest
from every_block import scene
from gnuradio import blocks, epfft, gr
from gnuradio.epfft.blocks._gathering import Gathering

WORK = 0.002
"""Seconds that a batch takes."""


def batches(rate, piece, max_wait, seconds=20, idle=False):
    """Return the samples in each batch, and how long its oldest piece had been there."""
    gathering, arrivals = Gathering(max_wait), np.arange(1, seconds * rate // piece) * piece / rate
    now, taken, found = 0.0, 0, []
    while taken < len(arrivals):
        now = max(now, arrivals[taken])
        come = np.searchsorted(arrivals, now, "right")
        if pause := gathering.pause((come - taken) * piece, now):
            now += pause
        else:
            found.append(((come - taken) * piece, now - arrivals[taken]))
            now, taken = now + WORK, come
            now += gathering.rest(now) if idle else 0
    return np.transpose(found)


@pytest.mark.parametrize("idle", [False, True])
@pytest.mark.parametrize("piece", [64, 256, 1024, 4096])
@pytest.mark.parametrize("rate", [8e3, 48e3, 250e3, 2e6])
def test_a_steady_source_is_taken_in_batches_within_the_wait(rate, piece, idle):
    sizes, waits = batches(rate, piece, 0.2, seconds=200e3 / rate + 1, idle=idle)
    assert waits.max() <= 0.2 + 1e-9
    assert sizes.mean() > 0.55 * min(0.2 * rate, 2**14)
    assert np.median(sizes) < 2 * 2**14


def test_with_no_wait_each_piece_is_taken_as_it_comes():
    sizes, waits = batches(48e3, 256, 0)
    assert (sizes == 256).all() and not waits.any()


def test_a_source_that_waits_for_our_answer_is_hardly_slowed():
    gathering, now = Gathering(0.2), 0.0
    for _ in range(2000):
        while pause := gathering.pause(1200, now):
            now += pause
        now += WORK
    assert now < 0.2 + 1.1 * 2000 * WORK  # The first try knows no rate, and waits in full.


@pytest.mark.parametrize("max_wait", [0, 0.2])
def test_every_packet_of_a_slow_source_comes_out(max_wait):
    link, top, sink = scene("ofdm_rx", max_wait=max_wait), gr.top_block(), flowgraphs.sink(np.uint8)
    throttle = blocks.throttle(gr.sizeof_gr_complex, 48e3)
    throttle.set_max_noutput_items(256)
    top.connect(link.source(), throttle, link.block, sink)
    flowgraphs.run(top)
    assert len(sink.data()) == 12 * 96


@pytest.mark.parametrize("max_wait", [-1, 2, float("nan"), "long"])
def test_a_bad_wait_is_refused(max_wait):
    with pytest.raises(ValueError, match="max_wait"):
        epfft.ofdm_rx(max_wait=max_wait)
