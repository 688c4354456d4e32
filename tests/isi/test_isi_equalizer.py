# SPDX-License-Identifier: GPL-3.0-or-later
"""The block in real flowgraphs."""

import gc
import os
import subprocess
import sys
import threading
import weakref

import flowgraphs
import numpy as np
import pmt
import pytest
from gnuradio import blocks, digital, epfft, gr
from gnuradio.epfft.sim.channels import CHANNELS, CONSTELLATIONS, isi_blocks, random_taps

PAPER, QPSK = CHANNELS["paper"], CONSTELLATIONS["qpsk"]
N, K = 128, 112


def transmit(count, taps=PAPER, snr=18, n=N, n_symbols=K):
    return isi_blocks(np.random.default_rng(0), count, snr, taps, QPSK, n, n_symbols)


def equalizer(taps=PAPER, **options):
    return epfft.isi_equalizer(N, K, taps, 10**-1.8, QPSK, **options)


def run(block, received, tags=(), outputs=((np.complex64, K),), prior=None, **limits):
    """Return the sinks and their contents."""
    top, sinks = gr.top_block(), [flowgraphs.sink(*output) for output in outputs]
    top.connect(flowgraphs.source(received, tags), block)
    if prior is not None:
        top.connect(flowgraphs.source(prior), (block, 1))
    for port, sink in enumerate(sinks):
        top.connect((block, port), sink)
    flowgraphs.run(top, **limits)
    return sinks, [np.reshape(sink.data(), (len(received), -1)) for sink in sinks]


def assert_detected(mean, sent, rows=slice(None)):
    np.testing.assert_allclose(mean[rows], QPSK[sent.indices][rows], atol=0.1)


@pytest.mark.parametrize("solver", ["auto", "gabp", "exact"])
def test_all_ports_carry_what_equalize_gives_and_keep_tags(solver):
    sent = transmit(5, snr=8)
    prior = np.random.default_rng(1).normal(0, 1, (5, K, 2)).astype(np.float32)
    switches = dict.fromkeys(["output_variances", "output_decisions", "output_llrs", "prior_llr"], True)
    block = epfft.isi_equalizer(N, K, PAPER, sent.noise_var, QPSK, solver, **switches)
    outputs = [(np.complex64, K), (np.float32, K), (np.uint8, K), (np.float32, 2 * K)]
    sinks, found = run(block, sent.received, [flowgraphs.tag(3, "mine", 7)], outputs, prior.reshape(5, -1))
    truth = epfft.equalize(sent.received, PAPER, sent.noise_var, QPSK, K, prior, solver)
    for values, expected in zip(found, (truth.mean, truth.var, truth.indices, truth.llr), strict=True):
        np.testing.assert_allclose(values, expected.reshape(5, -1), atol=0.02)
    assert [flowgraphs.tags_of(sink, "mine") for sink in sinks] == [[(3, 7)]] * 4


def test_a_cyclic_prefix_and_a_stock_constellation():
    stock = digital.constellation_16qam()
    points, taps = np.array(stock.points()), random_taps(np.random.default_rng(2), 8)
    sent = isi_blocks(np.random.default_rng(0), 3, 30, taps, points, 600, 600)
    block = epfft.isi_equalizer(600, 600, taps, sent.noise_var, stock, "auto")
    np.testing.assert_allclose(
        run(block, sent.received, outputs=[(np.complex64, 600)])[1][0], points[sent.indices], atol=1e-3
    )


def test_a_vector_larger_than_the_default_buffer():
    sent = transmit(3, n=32768, n_symbols=32768)
    block = epfft.isi_equalizer(32768, 32768, PAPER, sent.noise_var, QPSK)
    assert_detected(run(block, sent.received, outputs=[(np.complex64, 32768)])[1][0], sent)


@pytest.mark.parametrize("limit", [1, 3, 1000])
def test_a_tag_changes_the_taps_from_exactly_its_vector(limit):
    other = 1j * PAPER[::-1]
    sent = transmit(9, np.array([PAPER] * 4 + [other] * 3 + [PAPER] * 2))
    tags = [flowgraphs.tag(4, "taps", other.astype(np.complex64)), flowgraphs.tag(7, "taps", PAPER.tolist())]
    block = equalizer()
    assert_detected(
        run(block, sent.received, [*tags, flowgraphs.tag(4, "noise_var", 0.02)], max_noutput_items=limit)[1][
            0
        ],
        sent,
    )
    assert block.noise_var == 0.02


@pytest.mark.parametrize("threads", [2, 5])
def test_threads_do_not_change_the_output(threads):
    received = transmit(23, snr=7).received
    np.testing.assert_array_equal(run(equalizer(threads=threads), received)[1], run(equalizer(), received)[1])


class Live:
    """One vector in an endless loop, with the latest output in view."""

    def __init__(self, block):
        self.sent, self.probe, self.top = transmit(1), blocks.probe_signal_vc(K), gr.top_block()
        self.top.connect(flowgraphs.source(self.sent.received, repeat=True), block, self.probe)

    def __enter__(self):
        self.top.start(4)
        return self

    def __exit__(self, *_):
        self.top.stop()
        flowgraphs.wait(self.top)

    def wait_for(self, gain):
        flowgraphs.wait_until(
            lambda: np.allclose(self.probe.level(), gain * QPSK[self.sent.indices[0]], atol=0.1)
        )


def post(block, message):
    block.gateway.to_basic_block()._post(pmt.intern("config"), message)


def test_setters_and_messages_act_while_running():
    block = equalizer(-PAPER)
    with Live(block) as live:
        live.wait_for(-1)
        block.set_taps(PAPER)
        live.wait_for(1)
        post(block, pmt.cons(pmt.intern("taps"), pmt.to_pmt((-PAPER).astype(np.complex64))))
        live.wait_for(-1)
        post(block, pmt.to_pmt({"taps": PAPER.astype(np.float32), "noise_var": 0.03, "snr": 5}))
        live.wait_for(1)
    assert block.noise_var == 0.03


def test_bad_settings_are_logged_and_the_old_ones_kept(capfd):
    block = equalizer()
    nonsense = [
        pmt.PMT_NIL,
        pmt.intern("taps"),
        pmt.cons(pmt.PMT_T, pmt.PMT_F),
        pmt.make_vector(2, pmt.PMT_NIL),
    ]
    values = [*nonsense, *map(pmt.to_pmt, ([], [0, 0], [[1], [1, 2]], float("nan"), {"a": 1}, "text"))]
    with Live(block) as live:
        for bad in (None, "text", [np.inf], np.ones(N + 1), np.ones((2, 2))):
            block.set_taps(bad)
        block.set_noise_var(-1)
        block.set_solver("best")
        for message in (*nonsense, *(pmt.cons(pmt.intern("taps"), value) for value in values)):
            post(block, message)
        post(block, pmt.to_pmt({"noise_var": 0.03}))
        flowgraphs.wait_until(lambda: block.noise_var == 0.03)
        live.wait_for(1)
    assert block.taps is PAPER
    log = "".join(capfd.readouterr())
    assert "noise_var must be real" in log and "solver must be one of" in log
    assert log.count("kept the old taps, as the setter") == 1

    sent = transmit(len(values))
    tags = [flowgraphs.tag(i, key, value) for i, value in enumerate(values) for key in ("taps", "noise_var")]
    assert_detected(run(equalizer(), sent.received, tags)[1][0], sent)


def test_changes_from_other_threads_and_restarts_are_safe():
    block, done = equalizer(threads=2), threading.Event()

    def meddle():
        while not done.wait(0.001):
            block.set_taps(np.pad(PAPER, (0, 5)))
            block.set_solver("gabp")
            block.set_taps(PAPER)
            block.set_solver("auto")

    meddler = threading.Thread(target=meddle)
    meddler.start()
    live = Live(block)
    try:
        for _ in range(3):
            with live:
                live.top.lock()
                live.top.unlock()
                seen = live.probe.nitems_read(0)
                flowgraphs.wait_until(lambda seen=seen: live.probe.nitems_read(0) > seen + 8)
                live.wait_for(1)
    finally:
        done.set()
        meddler.join()


@pytest.mark.parametrize("solver", ["auto", "gabp", "exact"])
def test_bad_vectors_are_marked_and_spoil_nothing_else(solver, capfd):
    sent = transmit(12)
    received = sent.received.astype(np.complex64)
    received[1], received[3, 60], received[5], received[7, :] = np.nan, np.inf, 0, 3e38
    received[9] = np.clip(received[9].view(np.float32), -0.7, 0.7).view(np.complex64)
    outputs = [(np.complex64, K), (np.float32, 2 * K)]
    sinks, (mean, llr) = run(equalizer(solver=solver, output_llrs=True), received, outputs=outputs)
    causes = [(1, "not_finite"), (3, "not_finite"), (5, "silent"), (7, "huge"), (9, "clipped")]
    assert [flowgraphs.tags_of(sink, "bad_input") for sink in sinks] == [causes] * 2
    assert np.isfinite(mean).all() and np.isfinite(llr).all()
    assert not llr[[1, 5, 7]].any() and llr[3, :80].all() and llr[9].all()
    assert_detected(mean, sent, np.s_[::2])
    assert "".join(capfd.readouterr()).count("(not_finite)") == 1


def test_bad_prior_llrs_are_harmless():
    sent = transmit(3)
    prior = np.where(QPSK[sent.indices].view(float) > 0, np.inf, -np.inf)
    prior[1] = np.nan
    assert_detected(run(equalizer(prior_llr=True), sent.received, prior=prior)[1][0], sent)


def test_a_vector_on_which_the_solver_diverges_is_erased_and_tagged():
    sent = transmit(1, snr=12, n=256, n_symbols=240)
    block = epfft.isi_equalizer(256, 240, PAPER, sent.noise_var, QPSK, "layered")
    (sink,), (mean,) = run(block, sent.received, outputs=[(np.complex64, 240)])
    assert flowgraphs.tags_of(sink, "not_converged") == [(0, True)]
    assert not mean.any()


def test_a_block_needs_no_reference_and_goes_with_its_flowgraph():
    program = """
import gc
from gnuradio import blocks, epfft, gr

class Chain(gr.hier_block2):
    def __init__(self):
        super().__init__("chain", *[gr.io_signature(1, 1, 512)] * 2)
        self.connect(self, epfft.isi_equalizer(64, 64), self)

top, sink = gr.top_block(), blocks.vector_sink_c(64)
top.connect(blocks.vector_source_c([1] * 640, False, 64), epfft.isi_equalizer(64, 64), Chain(), sink)
gc.collect()
top.run()
assert len(sink.data()) == 640
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=flowgraphs.TIMEOUT)
    block = equalizer()
    run(block, transmit(1).received)
    reference = weakref.ref(block)
    del block
    gc.collect()
    assert reference() is None


def test_stock_fft_blocks_do_not_change_our_rounding(tmp_path):
    """The many other lengths make the kernels plan anew."""
    script = """
import numpy as np
from gnuradio import epfft, fft
samples = np.random.default_rng(0).standard_normal(2048, np.float32).view(np.complex64)
def means(lengths):
    return np.hstack([epfft.equalize(samples[:n], [1, 0.5j], 1.0, [1, 1j, -1, -1j]).mean for n in lengths])
before = means([128, 256, 1024])
blocks = [fft.fft_vcc(n, True, []) for n in (128, 256, 1024)]
means(range(10, 80))
assert np.array_equal(before, means([128, 256, 1024]))
"""
    home = {**os.environ, "HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    subprocess.run([sys.executable, "-c", script], env=home, check=True)


def test_stock_fft_blocks_keep_their_wisdom(tmp_path):
    stock = "from gnuradio import fft; fft.fft_vcc(64, True, [])"
    ours = "import numpy; from gnuradio import epfft; epfft.equalize(numpy.ones(96, 'F'), [1], 1, [-1, 1]); "
    home = {**os.environ, "HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    for program in (stock, ours + stock):
        done = subprocess.run(
            [sys.executable, "-c", program], env=home, check=True, capture_output=True, text=True
        )
        assert "wisdom" not in done.stdout + done.stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"fft_len": 2**40}, "fft_len"),
        ({"n_symbols": 2000}, "n_symbols"),
        ({"taps": []}, "taps"),
        ({"noise_var": -1}, "noise_var"),
        ({"constellation": np.arange(5000)}, "4096 points"),
        ({"fft_len": 1200, "solver": "gabp"}, "power of two"),
        ({"fft_len": 65536, "taps": np.ones(500), "solver": "exact"}, "dense solve"),
        ({"damping": 2}, "damping"),
        ({"threads": 0}, "threads"),
    ],
)
def test_bad_parameters_are_refused_at_once(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        epfft.isi_equalizer(**arguments)
