# SPDX-License-Identifier: GPL-3.0-or-later
"""burst_equalizer and stream_equalizer in flowgraphs."""

import gc
import threading

import flowgraphs
import numpy as np
import pmt
import pytest
from flowgraphs import tag
from gnuradio import blocks, digital, epfft, fec, gr
from gnuradio.epfft.sim.single_carrier import through
from single_carrier.helpers import QPSK, bits_of, run_block, transmission, wrong
from threadpoolctl import threadpool_info, threadpool_limits

pytestmark = pytest.mark.many_scenes
BOTH = pytest.mark.parametrize("kind", ["burst", "stream"])


def block_for(kind, tx, n_taps=8, **options):
    if kind == "stream":
        return epfft.stream_equalizer(tx.points, tx.training, n_taps, "corr_start", **options)
    return epfft.burst_equalizer(tx.points, tx.training, n_taps, tx.indices.shape[1], "corr_start", **options)


def payloads(kind, mean, starts, tx):
    """Pick the payloads out of either block's output."""
    length = tx.indices.shape[1]
    if kind == "burst":
        return mean
    return np.concatenate([mean[start + len(tx.training) :][:length] for start in starts])


def logged(capfd):
    return "".join(capfd.readouterr())


def test_bursts_come_with_length_tags_llrs_and_messages(capfd):
    tx = transmission(count=3, offset=1e-3)
    extra = [
        tag(tx.starts[1] + 5, "in_training", 1),
        tag(tx.starts[1] + 96 + 7, "in_payload", 2),
        tag(3, "idle"),
    ]
    extra.append(tag(tx.starts[0], "packet_len", 2**40))
    out = run_block(block_for("burst", tx, output_llrs=True), tx.samples, tx.starts, extra)
    np.testing.assert_allclose(out.mean, tx.payload.ravel(), atol=1e-3)
    assert np.array_equal(out.llr > 0, bits_of(tx.indices).ravel())
    assert out.tags("packet_len") == [(0, 400), (400, 400), (800, 400)]
    assert out.tags("packet_len", 1) == [(0, 800), (800, 800), (1600, 800)]
    assert (out.tags("in_training"), out.tags("in_payload", 1), out.tags("idle")) == (
        [(400, 1)],
        [(814, 2)],
        [],
    )
    assert [meta["offset"] for meta, _ in out.messages] == list(tx.starts)
    for meta, taps in out.messages:
        assert meta["snr_db"] == pytest.approx(22, abs=0.7)
        assert meta["frequency_offset"] == pytest.approx(1e-3, abs=2e-5)
        np.testing.assert_allclose(taps, tx.taps * np.exp(2e-3j * np.pi * meta["offset"]), atol=0.03)
    assert not out.tags("bad_input") and "warning" not in logged(capfd)


@pytest.mark.parametrize("sps", [1, 2])
def test_a_stream_keeps_its_length_and_its_tags(sps, capfd):
    tx = transmission(payload_len=3000, count=2, gap=0, sps=sps)
    out = run_block(
        block_for("stream", tx, sps=sps, output_llrs=True), tx.samples, tx.starts, [tag(5001, "x", 7)]
    )
    assert len(out.mean) == len(tx.samples) // sps == len(out.llr) // 2
    assert not wrong(out.mean, tx.symbols).any()
    assert (out.tags("x"), out.tags("x", 1)) == ([(5001 // sps, 7)], [(5001 // sps * 2, 7)])
    assert [at for at, _ in out.tags("corr_start")] == [0, 3096]
    assert out.messages[-1][0]["snr_db"] == pytest.approx(22, abs=0.7)
    assert not out.tags("bad_input") and "warning" not in logged(capfd)


def test_a_constellation_object_serves():
    constellation = digital.constellation_qpsk()
    tx = transmission(points=np.array(constellation.points()))
    out = run_block(
        epfft.burst_equalizer(constellation, tx.training, 8, 400, "corr_start"), tx.samples, tx.starts
    )
    np.testing.assert_allclose(out.mean, tx.payload[0], atol=1e-3)


@BOTH
@pytest.mark.parametrize("sps", [1, 2])
def test_behind_the_stock_correlator(kind, sps):
    taps = np.array([0.3, 0.2j, 0.85, -0.3, 0.1, 0.2j])
    tx = transmission(taps=taps, training=128, count=4, gap=400, sps=sps, offset=2e-4)
    pattern = np.kron(tx.training, [1, 0][:sps])
    correlator = digital.corr_est_cc(pattern.tolist(), sps, 0, 0.5, digital.THRESHOLD_ABSOLUTE)
    samples = np.pad(tx.samples, (0, 4000))
    out = run_block(block_for(kind, tx, 12, sps=sps, n_precursors=4), samples, front=[correlator])
    found = payloads(kind, out.mean, [at for at, _ in out.tags("corr_start")], tx)
    assert len(found) == 1600 and not wrong(found, tx.payload.ravel()).any()


@BOTH
def test_the_scheduler_does_not_change_the_output(kind):
    tx = transmission(payload_len=2500, count=2, snr_db=9)
    tx.samples[1000] = np.nan
    results = []
    for most in (10_000_000, *np.random.default_rng(0).integers(3, 700, 2)):
        out = run_block(
            block_for(kind, tx, output_llrs=True), tx.samples, tx.starts, max_noutput_items=int(most)
        )
        results.append(
            (out.mean.tobytes(), out.llr.tobytes(), out.tags("bad_input"), out.tags("corr_start", 1))
        )
    assert results[0][2] and results[0] == results[1] == results[2]


def test_a_burst_longer_than_any_buffer():
    tx = transmission(payload_len=150_000, gap=0)
    out = run_block(block_for("burst", tx), tx.samples, tx.starts)
    assert not wrong(out.mean, tx.payload[0]).any()
    assert out.tags("packet_len") == [(0, 150_000)] and len(out.messages) == 1


@pytest.mark.parametrize("cause", ["not_finite", "huge", "silent", "clipped", "no_training"])
def test_a_bad_burst_comes_out_marked_and_spares_its_neighbours(cause, capfd):
    tx = transmission(count=5)
    clean = run_block(block_for("burst", tx), tx.samples, tx.starts).mean.reshape(5, 400)
    for start in tx.starts[[1, 3]]:
        burst = tx.samples[start : start + 503]
        if cause == "clipped":
            np.clip(burst.view(np.float32), -0.8, 0.8, out=burst.view(np.float32))
        elif cause == "huge":
            burst[96:] = 1e35
        else:
            burst[:] = {"not_finite": np.nan, "silent": 0, "no_training": burst[::-1].copy()}[cause]
    out = run_block(block_for("burst", tx, output_llrs=True), tx.samples, tx.starts)
    assert out.tags("bad_input") == [(400, cause), (1200, cause)]
    assert np.isfinite(out.mean).all() and np.array_equal(out.mean.reshape(5, 400)[::2], clean[::2])
    assert out.llr[800:1600].any() == (cause == "clipped")
    assert logged(capfd).count(f"({cause})") == 1


def test_doubled_false_and_missing_tags():
    tx = transmission(count=4)
    first, second, _, fourth = tx.starts
    out = run_block(
        block_for("burst", tx), tx.samples, [first, first, first + 3, second, second + 200, fourth]
    )
    np.testing.assert_allclose(out.mean, tx.payload[[0, 1, 3]].ravel(), atol=1e-3)


def test_a_burst_that_begins_inside_another_is_received():
    tx = transmission(count=2, gap=0)
    samples = np.delete(tx.samples, np.s_[300:496])
    out = run_block(block_for("burst", tx), samples, [0, 300])
    assert not wrong(out.mean, tx.payload[0, :180]).any() and not wrong(out.mean[400:], tx.payload[1]).any()


def test_a_stream_that_ends_inside_a_burst():
    tx = transmission(gap=0)
    out = run_block(block_for("burst", tx, output_llrs=True), tx.samples[:296], [0])
    assert len(out.mean) == 400 and out.tags("bad_input") == [(0, "truncated")]
    assert not wrong(out.mean, tx.payload[0, :180]).any() and not out.llr[400:].any()


@BOTH
@pytest.mark.parametrize("length", [1000, 2_500_000])
def test_it_warns_once_when_no_tag_comes(kind, length, capfd):
    top, block, sink = gr.top_block(), block_for(kind, transmission()), blocks.null_sink(8)
    top.connect(blocks.null_source(8), blocks.head(8, length), block, sink)
    flowgraphs.run(top)
    assert logged(capfd).count("no 'corr_start' tag") == 1


def test_the_payload_length_follows_tags_and_bad_ones_are_refused(capfd):
    tx = transmission(count=4)
    lengths = zip(tx.starts[1:], [100, 2**40, pmt.intern("long")], strict=True)
    out = run_block(
        block_for("burst", tx), tx.samples, tx.starts, [tag(at, "payload_len", n) for at, n in lengths]
    )
    assert out.tags("packet_len") == [(0, 400), (400, 100), (500, 100), (600, 100)]
    np.testing.assert_allclose(out.mean[400:], tx.payload[1:, :100].ravel(), atol=1e-3)
    assert "kept the old payload_len" in logged(capfd)


def test_taps_apply_from_their_tag():
    first, second = (transmission(seed, payload_len=1000, gap=0) for seed in (0, 1))
    tags = [
        tag(500, "taps", np.full(8, np.nan, np.complex64)),
        tag(1103, "taps", second.taps.astype(np.complex64)),
    ]
    out = run_block(
        epfft.stream_equalizer(QPSK, taps=first.taps), np.append(first.samples, second.samples), (), tags
    )
    assert (
        not wrong(out.mean, first.symbols[:1070]).any() and not wrong(out.mean[1103:], second.symbols).any()
    )


def test_bad_setters_and_messages_keep_the_old_setting(capfd):
    tx = transmission()
    burst, stream = block_for("burst", tx), block_for("stream", tx, taps=tx.taps)
    burst.set_payload_len(-1)
    burst.set_training_sequence([1, 2])
    stream.set_taps([1] * 9)
    assert burst.payload_len == 400 and burst.training_sequence is tx.training and stream.taps is tx.taps
    assert logged(capfd).count("kept the old") == 3

    top = gr.top_block()
    top.connect(
        flowgraphs.source(tx.samples, repeat=True), blocks.throttle(8, 1e5), burst, blocks.null_sink(8)
    )
    for message, length in ((pmt.PMT_T, 400), (pmt.to_pmt({"payload_len": 77}), 77)):
        strobe = blocks.message_strobe(message, 5)
        top.msg_connect(strobe, "strobe", burst, "config")
        with flowgraphs.running(top):
            flowgraphs.wait_until(lambda: burst.payload_len == 77 or "ignored a message" in logged(capfd))
        top.msg_disconnect(strobe, "strobe", burst, "config")
        assert burst.payload_len == length


@BOTH
def test_it_runs_unreferenced_and_again(kind):
    tx = transmission(count=2)
    top, sink = gr.top_block(), flowgraphs.sink()
    source = flowgraphs.source(tx.samples, [tag(start, "corr_start") for start in tx.starts])
    top.connect(source, block_for(kind, tx), sink)
    gc.collect()
    for _ in range(3):
        flowgraphs.run(top)
        assert not wrong(payloads(kind, np.array(sink.data()), tx.starts, tx), tx.payload.ravel()).any()
        sink.reset()
        source.rewind()


@BOTH
def test_it_goes_on_after_locks_and_setters_from_another_thread(kind):
    tx = transmission(count=4, gap=0)
    top, sink, block = gr.top_block(), flowgraphs.sink(), block_for(kind, tx, window=1000)
    looped = np.convolve(np.tile(tx.symbols, 2), tx.taps)[len(tx.symbols) :][: len(tx.symbols)]
    source = flowgraphs.source(looped, [tag(start, "corr_start") for start in tx.starts], repeat=True)
    top.connect(source, blocks.throttle(8, 3e5 if kind == "stream" else 3e4), block, sink)
    finished = threading.Event()

    def meddle():
        while not finished.wait(0.01):
            block.set_payload_len(400) if kind == "burst" else block.set_taps(tx.taps)

    meddler = threading.Thread(target=meddle)
    top.start()
    meddler.start()
    try:
        for _ in range(4):
            before = len(sink.data())
            flowgraphs.wait_until(lambda before=before: len(sink.data()) > before + 1000)
            top.lock()
            top.unlock()
        finished.set()
        before = len(sink.data())
        flowgraphs.wait_until(lambda: len(sink.data()) > before + (20000 if kind == "stream" else 8000))
    finally:
        finished.set()
        top.stop()
        flowgraphs.wait(top)
    meddler.join()
    # Stock blocks drop samples at a lock, so the place in the loop is not known.
    sent = np.tile(tx.payload.ravel() if kind == "burst" else tx.symbols, 2)
    assert (np.real(sink.data()[-1000:]) > 0).tobytes() in (sent.real > 0).tobytes()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"training_sequence": QPSK}, "give n_taps"),
        ({"sps": "4"}, "sps"),
        ({"sps": 4, "center": 0.05, "real_input": True}, "its own image"),
        ({"taps": np.ones(2000)}, "at most 1024"),
        ({"taps": [1, 1], "n_taps": 1}, "n_taps is 1"),
        ({"taps": [1], "training_start_tag": ""}, "training_start_tag"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        epfft.stream_equalizer(QPSK, **arguments)


def test_a_stock_decoder_corrects_the_errors_from_our_llrs():
    tx = transmission(payload_len=1006, snr_db=7)
    bits, top, coded = (
        tx.rng.integers(2, size=1000).astype(np.uint8),
        gr.top_block(),
        flowgraphs.sink(np.uint8),
    )
    code = (1000, 7, 2, [109, 79], 0)
    encoder = fec.extended_encoder(fec.cc_encoder_make(*code, fec.CC_TERMINATED, False), None, "11")
    top.connect(flowgraphs.source(np.tile(bits, 2)), encoder, coded)
    flowgraphs.run(top)
    payload = QPSK[np.reshape(coded.data()[:2012], (-1, 2)) @ [2, 1]]
    samples = through(tx.rng, np.tile(np.append(tx.training, payload), 3), tx.taps, tx.noise_var)

    top, block = gr.top_block(), block_for("burst", tx, output_llrs=True)
    soft, decoded = flowgraphs.sink(), flowgraphs.sink(np.uint8)
    decoder = fec.extended_decoder(fec.cc_decoder.make(*code, -1, fec.CC_TERMINATED, False), None, None, "11")
    top.connect(flowgraphs.source(samples, [tag(1102 * i, "corr_start") for i in range(3)]), block, soft)
    top.connect((block, 1), blocks.multiply_const_ff(0.15), decoder, decoded)
    flowgraphs.run(top)
    assert wrong(np.array(soft.data()), payload).sum() > 20
    assert np.array_equal(decoded.data()[:1000], bits)


def test_the_users_blas_threads_are_restored():
    tx = transmission()
    with threadpool_limits(2):
        before = threadpool_info()
        run_block(block_for("burst", tx), tx.samples, tx.starts)
        assert threadpool_info() == before
