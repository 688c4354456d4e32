# SPDX-License-Identifier: GPL-3.0-or-later
"""single_carrier_rx, in flowgraphs."""

import gc
import weakref

import flowgraphs
import numpy as np
import pmt
import pytest
from frames.scenes import QPSK, ROLLOFF, SPS, in_a_row, packet, receive
from gnuradio import blocks, digital, epfft, gr
from gnuradio.epfft.sim.channels import CONSTELLATIONS


def run(block, samples, kinds, tags=(), **options):
    top, sinks, store = gr.top_block(), [flowgraphs.sink(kind) for kind in kinds], blocks.message_debug()
    top.connect(flowgraphs.source(samples, tags), block)
    for port, sink in enumerate(sinks):
        top.connect((block, port), sink)
    top.msg_connect(block, "channel", store, "store")
    flowgraphs.run(top, **options)
    return sinks, [pmt.to_python(store.get_message(i)) for i in range(store.num_messages())]


@pytest.mark.many_scenes
@pytest.mark.parametrize("most", [10**7, 777])
def test_the_block_gives_what_the_function_does(most):
    sent = in_a_row(frame := packet(), 12, snr_db=11)
    block, found = (
        epfft.single_carrier_rx(frame, SPS, ROLLOFF, output_symbols=True),
        receive(sent.samples, frame),
    )
    sinks, pdus = run(block, sent.samples, ["complex64", "float32", "complex64"], max_noutput_items=most)
    for sink, values in zip(sinks, (found.mean, found.llr, found.symbols), strict=True):
        length = values[0, 64:].size
        np.testing.assert_allclose(sink.data(), values[:, 64:].ravel(), atol=0.02, rtol=0.01)
        assert flowgraphs.tags_of(sink, "packet_len") == [(length * i, length) for i in range(12)]
    assert [about["offset"] for about, _ in pdus] == found.starts.tolist()
    for name in ("snr_db", "frequency_offset", "reliable"):
        np.testing.assert_allclose([about[name] for about, _ in pdus], getattr(found, name), rtol=1e-3)
    assert np.abs(pdus[0][1]).max() == pytest.approx(0.9, rel=0.15)


def test_bytes_from_the_stock_modulator_come_through_a_sound_card():
    rng, points = np.random.default_rng(0), digital.constellation_calcdist(QPSK.tolist(), [], 4, 1).base()
    data = np.hstack([np.tile(rng.integers(256, size=16), (4, 1)), rng.integers(256, size=(4, 50))]).astype(
        np.uint8
    )
    bits = np.unpackbits(data, axis=1)
    pilots = QPSK[2 * bits[0, ::2] + bits[0, 1::2]] * (np.arange(264) < 64)
    block = epfft.single_carrier_rx(epfft.Frame(pilots, pilots == 0, points), 8, 0.35, 0.2, real_input=True)
    top, sink = gr.top_block(), flowgraphs.sink("float32")
    modulator = digital.generic_mod(points, False, 8, True, 0.35)
    top.connect(
        flowgraphs.source(np.pad(data.ravel(), 30)),
        modulator,
        blocks.rotator_cc(0.4 * np.pi),
        blocks.complex_to_real(),
        block,
    )
    top.connect(block, blocks.null_sink(gr.sizeof_gr_complex))
    top.connect((block, 1), sink)
    flowgraphs.run(top)
    assert np.array_equal(np.array(sink.data()) > 0, bits[:, 128:].ravel())


def test_each_symbol_has_its_own_number_of_llrs():
    frame = epfft.Frame(
        packet(70).pilots, np.repeat([0, 2, 1], [64, 20, 50]), [CONSTELLATIONS["16qam"], [-1, 1]]
    )
    sent = in_a_row(frame, 1, snr_db=28)
    (_, llrs), _ = run(epfft.single_carrier_rx(frame, SPS, ROLLOFF), sent.samples, ["complex64", "float32"])
    bits = np.append(sent.indices[0, 64:84], sent.indices[0, 84:, None] >> np.arange(4)[::-1] & 1)
    assert np.array_equal(np.array(llrs.data()) > 0, bits) and flowgraphs.tags_of(llrs, "packet_len") == [
        (0, 220)
    ]


def test_tags_and_faults_are_on_their_frames():
    sent = in_a_row(frame := packet(), 6)
    sent.samples[sent.starts[1] + 600] = np.nan
    samples = np.delete(sent.samples, sent.starts[3] + 600 + np.arange(2 * SPS))
    tags = [flowgraphs.tag(at, "rx_time", int(at)) for at in (5, sent.starts[2] + 300)]
    (sink,), _ = run(epfft.single_carrier_rx(frame, SPS, ROLLOFF), samples, ["complex64"], tags)
    assert flowgraphs.tags_of(sink, "rx_time") == [(2 * 192, sent.starts[2] + 300)]
    assert flowgraphs.tags_of(sink, "bad_input") == [(192, "not_finite"), (3 * 192, "slip")]


def test_frames_come_out_while_the_flowgraph_runs():
    sent, top, sink = in_a_row(frame := packet(), 2), gr.top_block(), flowgraphs.sink()
    source = flowgraphs.source(np.pad(sent.samples, (0, 20_000)), repeat=True)
    top.connect(
        source, blocks.throttle(gr.sizeof_gr_complex, 2e4), epfft.single_carrier_rx(frame, SPS, ROLLOFF), sink
    )
    with flowgraphs.running(top):
        flowgraphs.wait_until(lambda: len(sink.data()) >= 2 * 192)
    np.testing.assert_allclose(sink.data()[: 2 * 192], QPSK[sent.indices[:, 64:]].ravel(), atol=0.01)


def test_a_stream_without_frames_is_reported_and_the_block_is_freed(capfd):
    block = epfft.single_carrier_rx(packet(), SPS)
    (sink,), pdus = run(block, np.random.default_rng(0).standard_normal(9000).view(complex), ["complex64"])
    assert not sink.data() and not pdus and "no frame was found" in "".join(capfd.readouterr())
    worker = weakref.ref(block._worker)
    del block
    gc.collect()
    assert worker() is None
