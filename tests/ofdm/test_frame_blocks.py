# SPDX-License-Identifier: GPL-3.0-or-later
"""ofdm_channel_estimator and ofdm_frame_equalizer in flowgraphs."""

import gc

import flowgraphs
import numpy as np
import pmt
import pytest
from flowgraphs import source, tag, tags_of
from gnuradio import blocks, digital, epfft, gr
from gnuradio.digital import ofdm_txrx as stock
from gnuradio.epfft.sim.channels import (
    CONSTELLATIONS,
    SENSING_VARS,
    SENSING_WEIGHTS,
    complex_noise,
    sensing_blocks,
)
from gnuradio.epfft.sim.ofdm import decide, tdl
from ofdm.scenes import scene, through

CELLS, REALS = (np.complex64, 64), (np.float32, 64)
SPARSE = {"prior_weights": SENSING_WEIGHTS, "prior_vars": SENSING_VARS}
CARRIERS = stock._def_occupied_carriers, stock._def_pilot_carriers, stock._def_pilot_symbols
DATA = np.array(CARRIERS[0][0]) + 32
QPSK = CONSTELLATIONS["qpsk"]


def sensing(count=12, snr_db=15):
    b = sensing_blocks(np.random.default_rng(0), count, snr_db, 64, fixed_noise=True)
    return np.fft.fftshift(b.received, axes=-1), np.fft.fftshift(b.llr, axes=-1), float(b.noise_var[0, 0])


def sensed(grid, llr, noise_var, tags=(), **options):
    block = epfft.ofdm_channel_estimator(
        64, noise_var=noise_var, prior_llr=True, output_llrs=True, **SPARSE, **options
    )
    return through(block, [source(grid, tags), source(llr)], [CELLS, REALS])


def allocated(lengths, offset=0, noise_var=0.01):
    """Frames from the stock allocator as the stock estimator hands them on: cells, tags and the data."""
    rng = np.random.default_rng(1)
    indices = rng.integers(0, 4, (sum(lengths), 48))
    starts = np.cumsum([0, *lengths[:-1]])
    paths = tdl("A", 0.8)
    channel = complex_noise(rng, 23, paths.powers) @ paths.steering(64)
    cells, tags = np.zeros((sum(lengths), 64), complex), []
    cells[:, DATA] = QPSK[indices]
    for start, length in zip(starts, lengths, strict=True):
        cells[start : start + length, [11, 25, 39, 53]] = np.resize(CARRIERS[2], (length, 4))
        cells[start : start + length] *= np.exp(2j * np.pi * offset / 4 * np.arange(1, length + 1))[:, None]
        taps = (channel + complex_noise(rng, 64, noise_var)) * (cells[start] != 0)
        tags += [tag(start, "frame_len", length), tag(start, "ofdm_sync_carr_offset", offset)]
        tags += [tag(start, "ofdm_sync_chan_taps", taps.astype(np.complex64))]
    received = np.roll(cells * channel, offset, axis=1) + complex_noise(rng, cells.shape, noise_var)
    return received, tags, indices, channel


def equalizer(**options):
    return epfft.ofdm_frame_equalizer(64, 16, QPSK, *CARRIERS, **options)


def decisions(cells):
    return decide(cells[:, DATA], np.ones(1), QPSK)


@pytest.mark.parametrize("solver", ["auto", "gabp"])
def test_estimator_equals_the_array_function_and_keeps_tags(solver):
    grid, llr, noise_var = sensing()
    (taps, _), sinks = sensed(grid, llr, noise_var, [tag(5, "note", 7)], solver=solver)
    prior = epfft.Mixture(SENSING_WEIGHTS, 0, SENSING_VARS)
    e = epfft.estimate_channel(grid[:, None], 0, True, [-1, 1], noise_var, None, prior, llr[:, None], solver)
    np.testing.assert_allclose(taps, e.taps, atol=1e-4)
    assert [tags_of(sink, "note") for sink in sinks] == [[(5, 7)]] * 2


@pytest.mark.parametrize(("max_items", "threads"), [(3, 1), (1000, 2)])
def test_estimator_on_frames_with_every_output(max_items, threads):
    s = scene(frames=3, length=6, doppler=0.01)
    names = "response", "variances", "response_variances", "symbols", "llrs"
    block = epfft.ofdm_channel_estimator(
        64, s.pilots, s.mask, s.points, threads=threads, **{f"output_{name}": True for name in names}
    )
    kinds = [CELLS, CELLS, REALS, REALS, CELLS, (np.float32, 256)]
    (taps, *others), _ = through(block, [source(s.grid.reshape(-1, 64))], kinds, max_items)
    e = s.estimate(s.grid.astype(np.complex64))
    expected = e.response, e.tap_var.repeat(6, axis=0), e.response_var, e.symbols, e.llr
    for got, want in zip(others, expected, strict=True):
        np.testing.assert_allclose(got.ravel(), want.ravel(), rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(np.fft.fftshift(np.fft.fft(taps), axes=-1), others[0], atol=1e-5)


def test_estimator_is_the_base_of_an_embedded_block():
    from gnuradio.grc.core.utils import epy_block_io

    code = "from gnuradio import epfft\nclass blk(epfft.ofdm_channel_estimator):\n    pass\n"
    found = epy_block_io.extract(code)
    assert ("0", "complex", 1024) in found.sinks
    assert found.sources == [("0", "complex", 1024)]
    assert {"noise_var", "solver"} <= set(found.callbacks)


def test_estimator_takes_noise_var_from_exactly_the_tagged_vector_and_ignores_bad_ones():
    grid, llr, noise_var = sensing()
    tags = [tag(4, "noise_var", 9 * noise_var), tag(6, "noise_var", -1.0), tag(8, "noise_var", "x")]
    changed, low, high = (
        sensed(grid, llr, *case)[0][0] for case in [(noise_var, tags), (noise_var,), (9 * noise_var,)]
    )
    np.testing.assert_array_equal(changed, np.concatenate([low[:4], high[4:]]))


@pytest.mark.parametrize(
    ("value", "cause"), [(np.nan, "not_finite"), (np.inf, "not_finite"), (1e30, "huge"), (0, "silent")]
)
def test_bad_vectors_and_frames_come_out_marked(value, cause):
    grid, llr, noise_var = sensing()
    (clean, _), _ = sensed(grid, llr, noise_var)
    grid[3], llr[3, 0] = value, np.nan
    (taps, llrs), (sink, _) = sensed(grid, llr, noise_var)
    assert tags_of(sink, "bad_input") == [(3, cause)]
    assert np.isfinite(taps).all()
    assert not llrs[3].any()
    np.testing.assert_array_equal(np.delete(taps, 3, 0), np.delete(clean, 3, 0))

    grid[3] = value
    (taps,), (sink,) = through(epfft.ofdm_channel_estimator(64), [source(grid[2:5])], [CELLS])
    assert tags_of(sink, "bad_input") == [(1, cause)]
    assert not taps[1].any()

    cells, tags, indices, _ = allocated([4, 4, 4])
    cells[1], cells[4:8] = value, value
    (symbols, llrs), (sink, _) = through(
        equalizer(output_llrs=True), [source(cells, tags)], [CELLS, (np.float32, 128)]
    )
    bad = [1, 4, 5, 6, 7]
    assert tags_of(sink, "bad_input") == [(item, cause) for item in bad]
    assert not llrs[bad].any()
    assert not symbols[bad].any()
    assert np.mean(np.delete(decisions(symbols) != indices, bad, 0)) < 0.02


def test_clipped_symbols_are_marked_and_still_equalized():
    cells, tags, indices, _ = allocated([4])
    limit = np.quantile(np.abs(cells[2].real), 0.8)
    cells[2] = cells[2].view(float).clip(-limit, limit).view(complex)
    (symbols,), (sink,) = through(equalizer(), [source(cells, tags)], [CELLS])
    assert tags_of(sink, "bad_input") == [(2, "clipped")]
    assert np.mean(decisions(symbols)[2] != indices[2]) < 0.1


@pytest.mark.parametrize("offset", [0, 2, -4])
def test_equalizer_agrees_with_the_stock_one(offset):
    cells, tags, indices, _ = allocated([5, 3], offset, noise_var=1e-6)
    tags.append(tag(6, "note", 1))
    points = digital.constellation_calcdist(QPSK.tolist(), [], 4, 1)
    inner = digital.ofdm_equalizer_simpledfe(64, points.base(), *CARRIERS)
    theirs = digital.ofdm_frame_equalizer_vcvc(inner.base(), 16, "frame_len", True)
    (hard,), (their_sink,) = through(theirs, [source(cells, tags)], [CELLS])
    (soft,), (sink,) = through(equalizer(propagate_channel_state=True), [source(cells, tags)], [CELLS])

    np.testing.assert_array_equal(decisions(soft), indices)
    np.testing.assert_allclose(soft[:, DATA], hard[:, DATA], atol=0.05)
    for key in ("frame_len", "ofdm_sync_carr_offset", "note"):
        assert tags_of(sink, key) == tags_of(their_sink, key)
    for (_, ours), (_, state) in zip(
        *(tags_of(s, "ofdm_sync_chan_taps") for s in (sink, their_sink)), strict=True
    ):
        np.testing.assert_allclose(ours, state, atol=0.01)


def test_equalizer_takes_a_frame_longer_than_its_buffers_and_reports_each_frame():
    cells, tags, indices, channel = allocated([1, 140, 2], noise_var=1e-3)
    block, top, sink, store = equalizer(), gr.top_block(), flowgraphs.sink(*CELLS), blocks.message_debug()
    top.connect(source(cells, tags), block, sink)
    top.msg_connect(block, "channel", store, "store")
    flowgraphs.run(top, max_noutput_items=16)
    assert np.mean(decisions(np.reshape(sink.data(), (-1, 64))) != indices) < 0.002
    assert store.num_messages() == 3
    about, response = (
        pmt.to_python(pmt.car(store.get_message(1))),
        pmt.to_python(pmt.cdr(store.get_message(1))),
    )
    assert about["frame_len"] == 140
    assert about["snr_db"] == pytest.approx(
        10 * np.log10(np.mean(np.abs(channel[DATA]) ** 2) / 1e-3), abs=0.5
    )
    np.testing.assert_allclose(response[DATA], channel[DATA], atol=0.02)


def test_header_and_payload_equalizers_in_a_row():
    cells, tags, indices, _ = allocated([6], offset=2, noise_var=1e-3)
    header = equalizer(propagate_channel_state=True, fixed_frame_len=1)
    (first,), (sink,) = through(header, [source(cells[:1], tags[1:])], [CELLS])
    assert tags_of(sink, "frame_len") == [(0, 1)]
    passed = [tag(0, t.key.__str__(), t.value) for t in sink.tags() if str(t.key) != "frame_len"]
    block = equalizer(symbols_skipped=1)
    (rest,), _ = through(block, [source(cells[1:], [*passed, tag(0, "frame_len", 5)])], [CELLS])
    assert np.mean(decisions(np.concatenate([first, rest])) != indices) < 0.01


@pytest.mark.parametrize("max_items", [1, 1000])
def test_broken_framing_never_hangs(max_items):
    cells, tags, indices, _ = allocated([3, 3, 3, 3, 3, 3])
    lengths = {0: [], 3: [1 << 40], 6: [3, 3], 9: [5], 12: [3], 15: [4]}
    tags = [t for t in tags if str(t.key) != "frame_len"] + [
        tag(at, "frame_len", n) for at in lengths for n in lengths[at]
    ]
    tags += [tag(7, "frame_len", "x"), tag(8, "frame_len", -1)]
    (symbols,), (sink,) = through(equalizer(), [source(cells, tags)], [CELLS], max_items)
    assert tags_of(sink, "frame_len") == [(0, 3), (3, 3), (6, 3)]
    assert tags_of(sink, "bad_input") == [(3, "truncated")]
    assert np.mean(decisions(symbols) != indices[6:15]) < 0.02


def test_malformed_sync_tags_are_ignored():
    cells, tags, _, _ = allocated([3])
    bad = [tag(0, "ofdm_sync_carr_offset", 10**9), tag(0, "ofdm_sync_chan_taps", np.ones(5, np.complex64))]
    plain, spoilt = (
        through(equalizer(), [source(cells, tags[:1] + more)], [CELLS])[0][0] for more in ([], bad)
    )
    np.testing.assert_array_equal(spoilt, plain)


def test_frame_tags_realign_the_estimator():
    s = scene(frames=2, length=4)
    stream = np.concatenate([s.grid[0, :3], s.grid[1]])
    block = epfft.ofdm_channel_estimator(
        64, s.pilots, s.mask, s.points, output_response=True, frame_tag="start"
    )
    (_, response), (sink, _) = through(block, [source(stream, [tag(3, "start")])], [CELLS, CELLS])
    assert tags_of(sink, "bad_input") == [(0, "truncated")]
    np.testing.assert_allclose(response[3:], s.estimate().response[1], atol=1e-3)


@pytest.mark.parametrize(
    "make", [lambda: epfft.ofdm_channel_estimator(64, **SPARSE), lambda: equalizer(fixed_frame_len=2)]
)
def test_settings_change_while_the_graph_is_locked_stopped_and_restarted(make):
    block, top, sink = make(), gr.top_block(), flowgraphs.sink(*CELLS)
    throttle = blocks.throttle(8 * 64, 400)
    throttle.set_max_noutput_items(4)
    top.connect(source(allocated([2])[0], repeat=True), throttle, block, sink)
    for value in (0.1, 0.2):
        with flowgraphs.running(top):
            block.to_basic_block()._post(pmt.intern("config"), pmt.to_pmt({"noise_var": value}))
            block.to_basic_block()._post(pmt.intern("config"), pmt.intern("nonsense"))
            flowgraphs.wait_until(lambda value=value: block.noise_var == value)
            top.lock()
            top.unlock()
            block.set_noise_var(float("nan"))
            assert block.noise_var == value
            sink.reset()
            flowgraphs.wait_until(lambda: len(sink.data()) > 0)
    assert np.isfinite(sink.data()).all()


def test_blocks_need_no_reference():
    top, sink = gr.top_block(), flowgraphs.sink(*CELLS)
    cells, tags, _, _ = allocated([2])
    top.connect(source(cells, tags), equalizer(), epfft.ofdm_channel_estimator(64), sink)
    gc.collect()
    flowgraphs.run(top)
    assert len(sink.data()) == 2 * 64


@pytest.mark.parametrize(
    ("block", "arguments", "cause"),
    [
        ("ofdm_channel_estimator", {"fft_len": 1 << 30}, "fft_len"),
        ("ofdm_channel_estimator", {"pilots": [1, 1]}, "pilots must have shape"),
        ("ofdm_channel_estimator", {"pilots": np.zeros(1024)}, "give pilots"),
        ("ofdm_channel_estimator", {"prior_weights": [1]}, "equally long"),
        ("ofdm_channel_estimator", {"fft_len": 600, "solver": "gabp"}, "power of two"),
        ("ofdm_channel_estimator", {"fft_len": 65536, "solver": "exact", **SPARSE}, "dense solve"),
        ("ofdm_frame_equalizer", {"fixed_frame_len": 1 << 40}, "fixed_frame_len"),
        ("ofdm_frame_equalizer", {"len_tag_key": ""}, "len_tag_key"),
        ("ofdm_frame_equalizer", {"occupied_carriers": [1, 2]}, "list of whole numbers"),
        ("ofdm_frame_equalizer", {"occupied_carriers": [[64]]}, "outside"),
        ("ofdm_frame_equalizer", {"pilot_carriers": [[1]], "pilot_symbols": [[1, 1]]}, "one symbol for each"),
    ],
)
def test_bad_parameters_are_named(block, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        getattr(epfft, block)(**arguments)
