# SPDX-License-Identifier: GPL-3.0-or-later
"""ofdm_rx behind the stock transmitter."""

import gc
import inspect

import flowgraphs
import numpy as np
import pytest
from flowgraphs import source, tag, tags_of
from gnuradio import blocks, digital, epfft, gr
from gnuradio.epfft.receivers.ofdm.estimator import Estimator
from gnuradio.epfft.sim.channels import complex_noise, random_taps
from ofdm.scenes import stock_packets, through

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
    ids=lambda settings: " ".join(settings),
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
        ({"threshold": 1}, "threshold"),
    ],
)
def test_bad_parameters_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        epfft.ofdm_rx(**arguments)
