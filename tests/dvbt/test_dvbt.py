# SPDX-License-Identifier: GPL-3.0-or-later
"""The DVB-T equalizer in flowgraphs, behind gr-dtv's transmitter."""

import functools
from typing import NamedTuple

import flowgraphs
import numpy as np
import pmt
import pytest
from _damaged_links import in_time
from _dvbt_link import Link, places, transport_stream
from gnuradio import blocks, dtv, epfft, gr
from gnuradio.epfft.receivers.dvbt import standard
from gnuradio.epfft.sim.channels import complex_noise
from gnuradio.epfft.sim.damage import with_impulses
from gnuradio.epfft.sim.dvbt import ECHO, SAMPLE_RATE, TU6, broadcast, profile
from scipy.special import logsumexp

pytestmark = pytest.mark.many_scenes

FRAME, SUPERFRAME = 68, 272
QPSK = Link(bits=2)


@functools.cache
def sent_on(link, count):
    return link.random(np.random.default_rng(0), count)


def on_air(link, count, paths=ECHO, doppler=0, snr_db=25, seed=0):
    """Return the labels that were sent, the symbols behind an FFT in the right place, and their channel."""
    sent = sent_on(link, count)
    air = broadcast(np.random.default_rng(seed), sent.cells, link.prefix, paths, doppler, snr_db)
    return sent.labels, air.symbols(), air.response


def data_of(link, cells):
    mode = standard.mode(link.fft_len)
    return np.take_along_axis(cells, mode.first + standard.repeated(mode.data, len(cells)), axis=1)


class Output(NamedTuple):
    data: np.ndarray
    llr: np.ndarray
    sinks: list
    messages: list

    def tags(self, key, port=0):
        return flowgraphs.tags_of(self.sinks[port], key)

    def numbers(self):
        """Return which of the input's symbols each one is."""
        return np.array([value for _, value in self.tags("number")])


def receive(link, symbols, tags=(), numbers=None, llrs=False, block=None, most=10_000_000):
    """Run the block. Each symbol carries its number among those sent, as a tag."""
    numbers = range(len(symbols)) if numbers is None else numbers
    tags = [*tags, *(flowgraphs.tag(at, "number", int(number)) for at, number in enumerate(numbers))]
    block, top, store = block or link.ours(output_llrs=llrs), gr.top_block(), blocks.message_debug()
    sinks = [
        flowgraphs.sink(np.complex64, link.payload),
        flowgraphs.sink(np.float32, link.payload * link.bits),
    ]
    top.connect(
        blocks.vector_source_c(symbols.astype(np.complex64).ravel(), False, link.fft_len, tags), block
    )
    for port in range(1 + llrs):
        top.connect((block, port), sinks[port])
    top.msg_connect(block, "channel", store, "store")
    flowgraphs.run(top, max_noutput_items=most)
    data, llr = np.array(sinks[0].data(), np.complex64), np.array(sinks[1].data(), np.float32)
    messages = [store.get_message(number) for number in range(store.num_messages())]
    return Output(data.reshape(-1, link.payload), llr.reshape(-1, link.payload, link.bits), sinks, messages)


def error_ratio(link, out, labels, symbols, response):
    known = link.decide(data_of(link, symbols / response)) != labels
    assert known.mean() > 1e-3
    return np.sum(link.decide(out.data) != labels[out.numbers()]) / np.sum(known[out.numbers()])


@pytest.mark.parametrize("bits", [2, 4, 6])
@pytest.mark.parametrize("hierarchy", range(4))
def test_the_points_are_those_of_the_stock_mapper(bits, hierarchy):
    link = Link(bits=bits, hierarchy=dtv.dvbt_hierarchy_t(hierarchy * (bits > 2)))
    sent = sent_on(link, 4)
    points = standard.constellation(bits, standard.ALPHAS[int(link.hierarchy)])
    np.testing.assert_allclose(data_of(link, sent.cells), points[sent.labels], atol=1e-5)


@pytest.mark.parametrize(
    ("link", "paths", "doppler", "snr_db"),
    [
        (Link(2048, 6, 8), ECHO, 0, 22.5),
        (Link(2048, 4, 32), TU6, 30, 20),
        (Link(2048, 4, 4), TU6, 150, 24),
        (Link(8192, 6, 32), ECHO, 0, 25),
        (Link(8192, 4, 16), TU6, 30, 20),
        (Link(8192, 2, 8), TU6, 110, 12),
        (Link(2048, 2, 16), TU6, 10, 6),
        (Link(2048, 4, 16), profile((0,), (0,)), 40, 22),
        (Link(2048, 6, 4), profile((0, 52), (0, -3)), 0, 24),
        (Link(2048, 6, 4), profile((1, 30, 53), (-8, -12, 0)), 5, 26),
        (Link(2048, 4, 4), profile(tuple(np.arange(1, 40, 2.0)), (0,) * 20), 0, 18),
    ],
)
def test_it_makes_about_the_errors_of_the_known_channel(link, paths, doppler, snr_db):
    labels, symbols, response = on_air(link, SUPERFRAME + (1 << 20) // link.fft_len, paths, doppler, snr_db)
    out = receive(link, symbols)
    np.testing.assert_array_equal(out.numbers(), range(SUPERFRAME, len(symbols)))
    assert error_ratio(link, out, labels, symbols, response) < 1.1


def test_a_clean_signal_gives_what_the_stock_block_gives():
    link = Link(2048, 6, 32)
    cells = sent_on(link, 400).cells
    top, sink = gr.top_block(), flowgraphs.sink(np.complex64, link.payload)
    top.connect(blocks.vector_source_c(cells.ravel(), False, 2048), link.stock(), sink)
    flowgraphs.run(top)
    out, stock = receive(link, cells), np.array(sink.data()).reshape(-1, link.payload)
    np.testing.assert_allclose(out.data[: len(stock)], stock, atol=3e-3)
    for key in "superframe_start", "symbol_index":
        assert [tag for tag in out.tags(key) if tag[0] < len(stock)] == flowgraphs.tags_of(sink, key)
    assert not out.tags("bad_input") and not out.tags("not_converged")


@pytest.mark.parametrize("seed", range(4))
def test_it_starts_anywhere_behind_an_unsteady_synchroniser(seed):
    """The window jumps, the clock drifts, the phase wanders, and the carrier offset slips by one."""
    rng, link = np.random.default_rng(seed), Link(2048, 4, 8)
    labels, symbols, response = on_air(link, 800, *[(ECHO, 0), (TU6, 20)][seed % 2], 17, seed)
    times, offset = np.arange(len(symbols)), rng.integers(-170, 170)
    drift = rng.uniform(-0.3, 0.3) * times
    delay = drift - drift.round() + rng.integers(-3, 4, len(times)) + 128 * (rng.random(len(times)) < 0.2)
    phase = np.cumsum(rng.normal(rng.uniform(-3, 3), 0.05, len(times)))
    moved = symbols * np.exp(1j * phase[:, None] - 2j * np.pi * np.outer(delay, np.arange(2048)) / 2048)
    moved = np.roll(moved, offset, axis=1) * 10 ** rng.uniform(-8, 8)
    moved[650:] = np.roll(moved[650:], 1, axis=1)
    start = rng.integers(0, SUPERFRAME)
    out = receive(link, moved[start:], numbers=times[start:])

    first = SUPERFRAME * (1 + (start > SUPERFRAME - FRAME))
    np.testing.assert_array_equal(out.numbers(), times[first:])
    assert out.tags("superframe_start") == [(0, 0xAA)]
    assert [index for _, index in out.tags("symbol_index")] == (out.numbers() % FRAME).tolist()
    assert pmt.to_python(pmt.car(out.messages[0]))["carr_offset"] == offset
    assert error_ratio(link, out, labels, symbols, response) < 1.1


@pytest.mark.parametrize(
    ("at", "lost", "noise"),
    [(400, 1, 0), (333, 2, 0), (527, 3, 0), (380, 4, 0), (420, 68, 0), (350, 136, 0), (361, 30, 100)],
)
def test_it_finds_the_superframe_again_after_a_loss(at, lost, noise, capfd):
    labels, symbols, _ = on_air(QPSK, 900)
    numbers = np.r_[:at, np.full(noise, -1), at + lost : len(symbols)]
    symbols = np.where(
        numbers[:, None] < 0, complex_noise(np.random.default_rng(1), (len(numbers), 2048)), symbols[numbers]
    )
    out = receive(QPSK, symbols, numbers=numbers)
    (_, _), (again, _) = out.tags("superframe_start")
    found, resumed = out.numbers(), -(-(at + lost + FRAME - 1) // SUPERFRAME) * SUPERFRAME
    np.testing.assert_array_equal(found[again:], range(resumed, len(labels)))
    # Only the signalling shows a loss of whole periods of the pilots, and that takes until a bit differs.
    assert 0 <= again - (at - SUPERFRAME) <= (0 if lost % 4 else FRAME)
    assert np.mean(QPSK.decide(out.data) != labels[found]) < 1e-4
    assert "lost the superframe" in "".join(capfd.readouterr())


def test_sync_start_begins_a_new_search():
    out = receive(QPSK, on_air(QPSK, 900)[1][:600], [flowgraphs.tag(301, "sync_start", 1)])
    np.testing.assert_array_equal(out.numbers(), np.r_[SUPERFRAME:301, 2 * SUPERFRAME : 600])
    assert [at for at, _ in out.tags("superframe_start")] == [0, 301 - SUPERFRAME]


@pytest.mark.parametrize(
    ("value", "cause"), [(np.nan, "not_finite"), (np.inf, "not_finite"), (1e30, "huge"), (0, "silent")]
)
def test_bad_symbols_are_marked_and_spoil_no_others(value, cause):
    labels, symbols, _ = on_air(QPSK, 900)
    bad = [10, 272, 300, 301, 302, 303, 304, 527, 528]
    symbols[bad] = value
    symbols[450, 1000 if value else slice(None)] = value
    out = receive(QPSK, symbols[:600], llrs=True)
    np.testing.assert_array_equal(out.numbers(), range(SUPERFRAME, 600))
    bad = sorted(at - SUPERFRAME for at in [*bad[1:], 450])
    assert out.tags("bad_input") == out.tags("bad_input", 1) == [(at, cause) for at in bad]
    assert np.isfinite(out.data).all() and np.isfinite(out.llr).all()
    assert not out.llr[bad[:6]].any()
    assert np.mean(np.delete(QPSK.decide(out.data) != labels[SUPERFRAME:600], bad, axis=0)) < 1e-4


@pytest.mark.parametrize(("paths", "doppler"), [(ECHO, 0), (TU6, 30)])
def test_steps_of_the_gain_cost_nothing(paths, doppler):
    link = Link(2048, 6)
    labels, symbols, response = on_air(link, 784, paths, doppler, 27)
    gain = np.ones((len(symbols), 1))
    for at, decibels in (300, 1), (390, -12), (500, 6), (528, 3), (700, -2):
        gain[at:] *= 10 ** (decibels / 20)
    assert error_ratio(link, receive(link, symbols * gain), labels, symbols, response) < 1.1


def test_a_new_echo_is_learned_at_once():
    link = Link(2048, 6, 4)
    before, after = (on_air(link, 1040, paths, 0, 25) for paths in (ECHO, profile((0, 14, 47), (0, -6, -5))))
    labels, symbols, response = (
        np.concatenate([old[:592], new[592:]]) for old, new in zip(before, after, strict=True)
    )
    assert error_ratio(link, receive(link, symbols), labels, symbols, response) < 1.1


@pytest.mark.parametrize(
    ("link", "snr_db"), [(Link(2048, 4, 8, hierarchy=dtv.ALPHA2), 14), (Link(2048, 6), 20), (QPSK, 6)]
)
def test_the_llrs_and_the_message_tell_the_true_channel(link, snr_db):
    _, symbols, response = on_air(link, 340, TU6, 20, snr_db)
    out, noise_var = receive(link, 7 * symbols, llrs=True), 10 ** (-snr_db / 10)
    points = standard.constellation(link.bits, standard.ALPHAS[int(link.hierarchy)])
    cells, gains = (data_of(link, part)[SUPERFRAME::17, ::5, None] for part in (symbols, response))
    ones = np.arange(len(points))[:, None] >> np.arange(link.bits)[::-1] & 1
    metrics = (-(np.abs(cells - gains * points) ** 2) / noise_var)[..., None]
    exact, ours = logsumexp(metrics, 2, ones) - logsumexp(metrics, 2, 1 - ones), out.llr[::17, ::5]
    assert np.sum(ours * exact) / np.sum(exact**2) == pytest.approx(1, abs=0.07)
    assert np.mean((np.tanh(ours / 2) - np.tanh(exact / 2)) ** 2) < 0.01

    (about, found), band = pmt.to_python(out.messages[0]), slice(172, 172 + 1705)
    power = np.mean(np.abs(response[SUPERFRAME:, band]) ** 2)
    assert about["frame_len"] == FRAME and about["carr_offset"] == 0
    assert about["snr_db"] == pytest.approx(snr_db + 10 * np.log10(power), abs=0.7)
    assert about["noise_var"] == pytest.approx(49 * noise_var, rel=0.07)
    assert np.mean(np.abs(found / 7 - response[SUPERFRAME])[band] ** 2) < 0.15 * noise_var


def test_a_tone_and_an_impulse_leave_no_sure_wrong_bits():
    link, rng = Link(), np.random.default_rng(1)
    labels, symbols, _ = on_air(link, 400, snr_db=22)
    symbols[:, [700, 1024, 1201]] += np.outer(np.exp(0.9j * np.arange(400)), [2, 10, 0.7])
    symbols[[300, 345]] += complex_noise(rng, (2, 2048), 2)
    out = receive(link, symbols, llrs=True)
    wrong = (out.llr > 0) != labels[SUPERFRAME:, :, None] >> np.arange(4)[::-1] & 1
    assert wrong.sum() > 1000 and np.sum(wrong & (np.abs(out.llr) > 10)) < 10
    assert out.tags("not_converged") == [(28, True), (73, True)]
    assert np.mean(np.delete(wrong, [28, 73], axis=0)) < 2e-3


def test_the_output_does_not_depend_on_the_scheduler():
    symbols = on_air(QPSK, 900, TU6, 70)[1][:620]
    whole, single = (receive(QPSK, symbols, most=most) for most in (10_000_000, 1))
    np.testing.assert_allclose(whole.data, single.data, rtol=1e-3, atol=1e-4)
    assert whole.tags("symbol_index") == single.tags("symbol_index")


def test_settings_that_disagree_are_named(capfd):
    symbols = on_air(Link(2048, 4, 8, cell_id=0x1234), 280)[1]
    receive(Link(), symbols, block=Link(2048, 4, 8, cell_id=0x1234).ours())
    assert "signals other" not in "".join(capfd.readouterr())
    assert len(receive(Link(), symbols, block=Link(2048, 6, 4, dtv.C7_8, dtv.ALPHA1, 5).ours()).data) == 8
    log = "".join(capfd.readouterr())
    for name, ours, theirs in [
        ("constellation", "64-QAM", "16-QAM"),
        ("hierarchy", "alpha 1", "none"),
        ("code_rate_HP", "7/8", "2/3"),
        ("guard_interval", "1/4", "1/8"),
        ("cell_id", 5, 0x1234),
    ]:
        assert f"{name} is set to {ours}, but {theirs} is sent" in log
    assert "code_rate_LP" not in log and "transmission_mode" not in log


@pytest.mark.parametrize("level", [0, 1, np.nan])
def test_without_a_signal_nothing_comes_out_and_the_log_says_so(level, capfd):
    assert not len(receive(QPSK, level * complex_noise(np.random.default_rng(0), (620, 2048))).data)
    assert "found no DVB-T frame" in "".join(capfd.readouterr())


@pytest.mark.parametrize(
    ("place", "value", "name"),
    [(0, 4, "itemsize"), (1, 8192, "ninput"), (2, 1705, "noutput"), (3, dtv.MOD_256QAM, "constellation"),
     (3, "qpsk", "constellation"), (4, dtv.T8k, "hierarchy"), (5, dtv.C3_5, "code_rate_HP"),
     (7, dtv.GI_1_128, "guard_interval"), (8, 2, "transmission_mode"), (10, 1 << 16, "cell_id")],
)  # fmt: skip
def test_bad_parameters_are_refused_by_name(place, value, name):
    arguments = [8, 2048, 1512, *QPSK.settings]
    arguments[place] = value
    with pytest.raises(ValueError, match=name):
        epfft.dvbt_demod_reference_signals(*arguments)


@pytest.mark.parametrize(
    ("link", "paths", "doppler", "snr_db", "stock_share"),
    [
        (Link(2048, 6), ECHO, 0, 28, 0.0),
        (Link(2048, 4), TU6, 30, 25, 0.95),
        (Link(8192, 6, 32), ECHO, 0, 26, 0.5),
    ],
)
def test_the_transport_stream_comes_out_intact_where_the_stock_receiver_loses_it(
    link, paths, doppler, snr_db, stock_share
):
    rng, count = np.random.default_rng(0), SUPERFRAME + (1 << 21) // link.fft_len
    in_a_symbol = link.payload * link.bits * 2 / 3 / (8 * 204)
    packets = transport_stream(rng, round(count * in_a_symbol))
    samples = broadcast(rng, link.encode(packets).cells, link.prefix, paths, doppler, snr_db).samples.ravel()[
        777:
    ]
    samples = (samples * np.exp(2j * np.pi * 11e3 / SAMPLE_RATE * np.arange(len(samples)))).astype(
        np.complex64
    )
    ours, stock = (places(packets, link.receive(samples, block)) for block in (link.ours(), link.stock()))
    np.testing.assert_array_equal(ours, round(SUPERFRAME * in_a_symbol) + np.arange(len(ours)))
    assert len(ours) > 0.85 * (count - SUPERFRAME) * in_a_symbol
    assert np.sum(stock >= 0) <= stock_share * len(ours)


@pytest.mark.parametrize(("share", "level_db", "offset"), [(0.02, 10, 0), (2e-5, 30, 3)])
def test_impulses_are_undone_and_reported(share, level_db, offset):
    link = Link(bits=4)
    labels, sound, response = on_air(link, 2 * SUPERFRAME + 20, snr_db=18)
    symbols = in_time(sound, lambda x: with_impulses(x, share, level_db, np.random.default_rng(0)))
    turns = np.exp(2j * np.pi * offset * link.prefix / link.fft_len * np.arange(len(symbols)))[:, None]
    symbols = np.roll(symbols, offset, axis=1) * turns
    on, off = (receive(link, symbols, block=link.ours(repair=repair)) for repair in (True, False))
    assert (
        error_ratio(link, on, labels, sound, response)
        < 1.25
        < error_ratio(link, off, labels, sound, response)
    )
    (item, found), *_ = on.tags("damage")
    assert (item, off.tags("damage")) == (0, [])
    assert found["impulses"]["level_db"] == pytest.approx(level_db, abs=3)
    assert pmt.to_python(pmt.car(on.messages[0]))["damage"] == found
