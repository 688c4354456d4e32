# SPDX-License-Identifier: GPL-3.0-or-later
"""ofdm_rx behind the stock transmitter."""

import gc
import inspect
from pathlib import Path

import flowgraphs
import numpy as np
import pmt
import pytest
from flowgraphs import source, tag, tags_of
from gnuradio import blocks, digital, epfft, gr
from gnuradio.epfft.receivers.ofdm.estimator import Estimator
from gnuradio.epfft.sim.channels import complex_noise, random_taps
from ofdm.scenes import stock_packets, through
from scipy.signal import resample

WIDE = {
    "fft_len": 128,
    "cp_len": 24,
    "occupied_carriers": (
        [k for k in range(-40, 41) if k % 10],
        [k for k in range(-40, 41) if k % 10 != 5 and k],
    ),
    "pilot_carriers": ((-30, -10, 10, 30), (-35, -15, 15, 35)),
    "pilot_symbols": ((1, -1, 1j, 1), (1, 1, -1, -1), (-1, 1, 1, 1j)),
}

NARROW = {
    "occupied_carriers": ((-4, -3, -2, -1, 1, 2, 3, 4),),
    "pilot_carriers": ((-6, -5, 5, 6),),
    "pilot_symbols": ((-1, 1, -1, 1),),
    "bps_payload": 2,
}


def received(samples, receiver, tags=(), max_items=10_000_000):
    (data,), (sink,) = through(receiver, [source(samples, tags)], [(np.uint8, 1)], max_items)
    data = data.ravel().astype(np.uint8)
    return [data[start : start + n].tobytes() for start, n in tags_of(sink, "packet_length")], sink


def on_air(packets, snr_db, n_taps=1, offset=0.0):
    """QPSK packets with gaps, each through its own taps."""
    rng = np.random.default_rng(2)
    samples = np.concatenate(
        [np.convolve(np.pad(packet, 100), random_taps(rng, n_taps)) for packet in packets]
    )
    samples *= np.exp(2j * np.pi * offset * np.arange(len(samples)) / 64)
    return samples + complex_noise(rng, samples.shape, 256 * 10 ** (-snr_db / 10))


def test_arguments_are_the_stock_receivers():
    theirs, ours = (
        list(inspect.signature(kind.__init__).parameters.values())
        for kind in (digital.ofdm_rx, epfft.ofdm_rx)
    )
    assert [(p.name, p.default) for p in ours[: len(theirs)]] == [(p.name, p.default) for p in theirs]


@pytest.mark.parametrize(
    "settings",
    [
        {"bps_payload": 1},
        {"bps_payload": 2, "bps_header": 2, "scramble_bits": True},
        {"bps_payload": 3, "scramble_bits": True},
        {"bps_payload": 2, "sync_word2": ()},
        {"bps_payload": 2, **WIDE},
    ],
    ids=" ".join,
)
@pytest.mark.parametrize("scale", [1, 1e-6, 3e4])
def test_a_loopback_with_no_gaps_and_no_tail_loses_nothing(settings, scale):
    payloads, packets = stock_packets([96, 96, 1, 96, 200, 17, 96], **settings)
    got, sink = received(scale * np.concatenate(packets), epfft.ofdm_rx(**settings))
    assert got == payloads
    assert [number for _, number in tags_of(sink, "packet_num")] == list(range(7))


@pytest.mark.parametrize("max_items", [100, 10_000_000])
def test_offset_snr_and_input_tags_are_reported(max_items):
    payloads, packets = stock_packets([96] * 4, bps_payload=2)
    samples = on_air(packets, 20, offset=-3.7)
    got, sink = received(samples, epfft.ofdm_rx(bps_payload=2), [tag(1500, "rx_time", 5)], max_items)
    assert got == payloads
    assert [value for _, value in tags_of(sink, "ofdm_sync_carr_offset")] == [-4] * 4
    assert [value for _, value in tags_of(sink, "snr_db")] == pytest.approx([20] * 4, abs=1.5)
    assert tags_of(sink, "rx_time") == [(96, 5)]


def test_delivers_what_the_stock_receiver_does_with_more_snr():
    payloads, packets = stock_packets([96] * 40, bps_payload=2)
    ours, _ = received(on_air(packets, 21, 4, 2.3), epfft.ofdm_rx(bps_payload=2))
    theirs, _ = received(on_air(packets, 22.25, 4, 2.3), digital.ofdm_rx(bps_payload=2))
    assert set(ours) <= set(payloads)
    assert len(ours) >= len(theirs) > 5


def test_a_channel_that_moves_within_the_packet_is_followed():
    payloads, (packet,) = stock_packets([400], bps_payload=2)
    turning = np.exp(2j * np.pi * 0.6 * np.arange(len(packet)) / len(packet))
    samples = on_air([packet + 0.7 * np.roll(packet, 5) * turning], 32)
    assert received(samples, epfft.ofdm_rx(bps_payload=2))[0] == payloads


def test_no_effort_goes_into_packets_beyond_saving(monkeypatch):
    payloads, packets = stock_packets([96] * 4, bps_payload=2)
    packets[1] = np.delete(packets[1], np.s_[500:540])
    packets[2][450:] += packets[0][:-450]
    tried, estimate = [], Estimator.__call__
    monkeypatch.setattr(Estimator, "__call__", lambda *args: tried.append(1) or estimate(*args))
    assert received(on_air(packets, 30), epfft.ofdm_rx(bps_payload=2))[0] == payloads[::3]
    assert not tried


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30, 0])
def test_bad_samples_spare_the_neighbours(value):
    payloads, packets = stock_packets([96] * 5, bps_payload=2)
    samples = on_air(packets, 30)
    samples[1160 + 500 : 1160 + 900] = value
    samples[3 * 1160 + 700] = value
    got, sink = received(samples, epfft.ofdm_rx(bps_payload=2))
    assert got == payloads[:1] + payloads[2:]
    causes = {0: [], 1e30: [(192, "huge")]}
    assert tags_of(sink, "bad_input") == causes.get(value, [(192, "not_finite")])


def test_a_broken_off_packet_hides_none_and_noise_makes_none():
    payloads, packets = stock_packets([500, 96, 96, 96], bps_payload=2)
    samples = on_air([packets[0][:400], np.full(3000, 9.0), packets[1], packets[2], packets[3][:500]], 25)
    assert received(samples, epfft.ofdm_rx(bps_payload=2, threshold=0.1))[0] == payloads[1:3]


def test_the_threshold_changes_and_a_bad_one_is_not_taken():
    payloads, packets = stock_packets([96] * 3, bps_payload=2)
    for threshold, expected in [(0.95, []), (float("nan"), payloads)]:
        receiver = epfft.ofdm_rx(bps_payload=2)
        receiver.set_threshold(threshold)
        assert received(on_air(packets, 15), receiver)[0] == expected


def with_messages(samples, receiver, max_items=10_000_000):
    """Return the bytes, and each message's figures and vector."""
    top, sink, store = gr.top_block(), flowgraphs.sink(np.uint8), blocks.message_debug()
    top.connect(source(samples), receiver, sink)
    top.msg_connect(receiver, "channel", store, "store")
    flowgraphs.run(top, max_noutput_items=max_items)
    messages = [store.get_message(i) for i in range(store.num_messages())]
    return bytes(sink.data()), [(pmt.to_python(pmt.car(m)), pmt.to_python(pmt.cdr(m))) for m in messages]


def test_each_packet_publishes_its_channel_and_failures_are_counted():
    payloads, packets = stock_packets([96] * 5, bps_payload=2)
    packets[1][500:600] *= -1j
    packets[3] = packets[3][:400]
    rng, taps, receiver = np.random.default_rng(3), [1e-2, 0, 5e-3j], epfft.ofdm_rx(bps_payload=2)
    samples = np.convolve(np.concatenate([np.pad(packet, 50) for packet in packets]), taps)
    samples *= np.exp(2j * np.pi * 2.2 * np.arange(len(samples)) / 64)
    data, messages = with_messages(samples + complex_noise(rng, samples.shape, 4e-5), receiver)
    assert data == b"".join(payloads[::2])
    assert receiver.crc_failures == receiver.get_crc_failures() == 2
    counts = [[about[name] for name in ("packet_num", "crc_ok", "crc_failures")] for about, _ in messages]
    assert counts == [[0, True, 0], [1, False, 1], [2, True, 1], [3, False, 2], [4, True, 2]]
    carriers = np.arange(64) - 32
    truth = 64 * np.fft.fftshift(np.fft.fft(taps, 64)) * ((abs(carriers) <= 26) & (carriers != 0))
    for about, response in messages:
        assert (about["frame_len"], about["carr_offset"]) == (9, 2)
        assert about["noise_var"] == pytest.approx(64 * 4e-5, rel=0.4)
        assert about["snr_db"] == pytest.approx(10 * np.log10(4 * 64 * 1.25e-4 / 4e-5), abs=1.5)
        # It is the truth but for a phase, and a delay within the prefix.
        match = np.abs(np.fft.ifft(response * truth.conj(), norm="forward"))[:17].max()
        assert match == pytest.approx(np.linalg.norm(truth) ** 2, rel=0.03)
        np.testing.assert_allclose(np.abs(response), np.abs(truth), atol=0.12)


def test_a_cut_header_that_is_wrong_hides_no_packet():
    """Sixteen bits have no CRC. One flipped bit announces a packet far beyond the stream's end."""
    settings = NARROW | {
        "occupied_carriers": ([*range(-8, 0), *range(1, 9)],),
        "pilot_carriers": ((-10, -9, 9, 10),),
    }
    payloads, packets = stock_packets([20, 30, 40, 50], **settings)
    header = np.fft.fft(packets[1][176:240])
    header[4] *= -1
    packets[1][160:240] = np.fft.ifft(header)[np.arange(-16, 64)]
    data, messages = with_messages(on_air(packets, 25), epfft.ofdm_rx(**settings))
    assert data == b"".join(payloads[:1] + payloads[2:])
    assert [(about["packet_num"], about["crc_ok"]) for about, _ in messages] == [
        (n, n != 1) for n in range(4)
    ]
    assert messages[1][0]["frame_len"] > 500


def test_data_and_noise_on_few_carriers_count_as_no_packets():
    payloads, packets = stock_packets([50, 33, 1] * 8, **NARROW)
    receiver = epfft.ofdm_rx(**NARROW, threshold=0.2)
    got, sink = received(on_air([*packets, np.zeros(20000)], 22, offset=1.3), receiver)
    assert got == payloads
    assert receiver.crc_failures == 0
    assert tags_of(sink, "packet_num") == []


@pytest.mark.parametrize("settings", [NARROW, {"bps_payload": 2}], ids=["narrow", "default"])
@pytest.mark.parametrize("repair", [False, True])
def test_the_output_does_not_depend_on_the_cuts(settings, repair):
    rng = np.random.default_rng(4)
    samples = on_air(stock_packets(rng.integers(1, 60, 16).tolist(), **settings)[1], 16, 3, 1.4)
    samples += 40 * np.exp(1e-4j * np.arange(len(samples)))
    samples[rng.integers(len(samples), size=3)] = np.nan, np.inf, 1e30
    (data, messages), (cut_data, cut_messages) = (
        with_messages(samples, epfft.ofdm_rx(**settings, threshold=0.3, repair=repair), most)
        for most in (10**7, 97)
    )
    assert data == cut_data
    assert {about["crc_ok"] for about, _ in messages} == {True, False}
    if not repair:
        np.testing.assert_equal(messages, cut_messages)
    # The repair works in single precision, where NumPy's last digit depends on a number's place in the batch.
    for (about, response), (cut_about, cut_response) in zip(messages, cut_messages, strict=True):
        found, cut_found = about.pop("damage", {}), cut_about.pop("damage", {})
        assert about == pytest.approx(cut_about, rel=1e-4)
        assert found == {kind: pytest.approx(x, rel=1e-4, abs=1e-4) for kind, x in cut_found.items()}
        np.testing.assert_allclose(response, cut_response, atol=1e-4 * np.abs(response).max())


def test_a_sampling_clock_offset_needs_no_estimator(monkeypatch):
    payloads, (packet,) = stock_packets([500], bps_payload=2)
    slower = resample(np.pad(packet, (0, 4000 - len(packet))), 4001)
    monkeypatch.setattr(Estimator, "__call__", None)
    assert received(on_air([slower], 30), epfft.ofdm_rx(bps_payload=2))[0] == payloads


def test_the_debug_log_has_an_item_for_each_sample(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    samples = on_air(stock_packets([96] * 3, bps_payload=2)[1], 30, offset=0.3)
    received(samples, epfft.ofdm_rx(bps_payload=2, debug_log=True), max_items=500)
    marks, angles = np.fromfile("sync-detect.dat", np.uint8), np.fromfile("freq-offset.dat", np.float32)
    assert len(samples) - 2 * 80 < len(marks) == len(angles) <= len(samples)
    ends = 100 + 72 + 1160 * np.arange(3)
    assert np.abs(np.flatnonzero(marks)[:, None] - ends).min(axis=0).max() <= 8
    assert not angles[: ends[0] - 8].any()
    np.testing.assert_allclose(angles[ends + 400], 0.3 * np.pi, atol=0.05)


def test_a_finished_flowgraph_leaves_no_buffers():
    def mappings():
        gc.collect()
        return Path("/proc/self/maps").read_text().count(" rw-s ")

    before = mappings()
    with_messages(np.zeros(100, complex), epfft.ofdm_rx())
    assert mappings() <= before


def test_runs_again_and_again_without_a_reference():
    payloads, packets = stock_packets([96], bps_payload=2)
    top, sink = gr.top_block(), flowgraphs.sink(np.uint8)
    stream = source(on_air(packets, 30), repeat=True)
    top.connect(stream, blocks.throttle(8, 2e5), epfft.ofdm_rx(bps_payload=2), sink)
    gc.collect()

    def assert_receives():
        sink.reset()
        flowgraphs.wait_until(lambda: len(sink.data()) >= 96 * 30)  # More than the buffers held before.
        assert payloads[0] * 28 in bytes(sink.data())

    for _ in range(2):
        with flowgraphs.running(top):
            assert_receives()
            for _ in range(2):
                top.lock()
                top.unlock()
                assert_receives()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"fft_len": 1 << 30}, "fft_len"),
        ({"cp_len": 0}, "cp_len"),
        ({"bps_payload": 4}, "bps_payload"),
        ({"sync_word1": [1, 0]}, "sync_word1"),
        ({"occupied_carriers": ((1, 2),)}, "room for a header"),
        ({"occupied_carriers": ((1, 2.5, 3),)}, "occupied_carriers must hold a list of whole numbers"),
        ({"pilot_carriers": ((1, 2, 3, 64),)}, "pilot_carriers has a carrier outside"),
        ({"sync_word2": "word"}, "sync_word2"),
        ({"threshold": 1}, "threshold"),
    ],
)
def test_bad_parameters_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        epfft.ofdm_rx(**arguments)
