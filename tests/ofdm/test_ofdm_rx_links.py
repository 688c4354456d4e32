# SPDX-License-Identifier: GPL-3.0-or-later
"""ofdm_rx under all the stock transmitter's settings, under DC offsets, and at large FFT lengths."""

import runpy
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from gnuradio import digital, epfft
from gnuradio.epfft.receivers.ofdm.estimator import Estimator
from gnuradio.epfft.receivers.ofdm_packets.preamble import PreambleReader
from gnuradio.epfft.sim.channels import complex_noise

_PAIR = runpy.run_path(str(Path(__file__).resolve().parents[2] / "benchmarks" / "_stock_pair.py"))
draw, receive, spoil, transmit, wide = (
    _PAIR[name] for name in ("draw", "receive", "spoil", "transmit", "wide")
)

_WORDS = np.pad(np.random.default_rng(0).choice([-1.0, 1.0], (2, 41)), ((0, 0), (12, 11)))
USED_DC = {
    "occupied_carriers": (range(-20, 21),),
    "pilot_carriers": ((),),
    "pilot_symbols": ((),),
    "sync_word1": _WORDS[0] * (np.arange(64) % 2) * 2**0.5,
    "sync_word2": _WORDS[1],
}
LINKS = {
    "default": {},
    "one word": {"sync_word2": ()},
    "used DC": USED_DC,
    "narrow 600": {"fft_len": 600, "cp_len": 45},
    "wide 512": {"fft_len": 512, "cp_len": 64, **wide(512)},
}


def link(settings, count, length, offset, snr_db):
    """Return payloads, their packets at unit power in noise, and each sample's time in packets."""
    rng, size = np.random.default_rng(1), settings.get("fft_len", 64)
    payloads = [rng.bytes(length) for _ in range(count)]
    packets = np.array(transmit(payloads, settings))
    samples = np.pad(packets / packets.std(), ((0, 0), (size, 8))).ravel()
    times = np.arange(len(samples))
    samples = samples * np.exp(2j * np.pi * offset * times / size)
    return (
        payloads,
        samples + complex_noise(rng, samples.shape, 10 ** (-snr_db / 10)),
        times * count / len(times),
    )


@pytest.mark.parametrize("seed", range(40))
def test_what_the_stock_receiver_delivers_ours_does(seed):
    case = draw(seed, largest=512, most_samples=100_000)
    ours = case.delivered(epfft.ofdm_rx)
    if ours != case.payloads:
        assert set(case.delivered(digital.ofdm_rx, 2)) <= set(ours) <= set(case.payloads)


@pytest.mark.parametrize(
    "spelling",
    [
        {"pilot_carriers": ()},
        {"pilot_carriers": np.zeros((1, 0)), "pilot_symbols": np.zeros((1, 0))},
        {"occupied_carriers": [[*range(44, 64), *range(21)]]},
        {"occupied_carriers": np.arange(-20, 21, dtype=np.int8)[None]},
        {"bps_payload": True, "packet_length_tag_key": b"packet_length"},
    ],
    ids=" ".join,
)
def test_other_spellings_that_the_stock_receiver_takes(spelling):
    payloads, samples, _ = link(USED_DC, 2, 30, 0, 30)
    digital.ofdm_rx(**USED_DC | spelling)
    assert receive(epfft.ofdm_rx(**USED_DC | spelling), samples)[0] == payloads


def test_a_symbol_that_is_one_impulse_is_not_bad_input():
    settings = {"fft_len": 2048, "cp_len": 128, **wide(2048)}
    samples = np.concatenate(transmit([bytes(900)], settings))
    assert receive(epfft.ofdm_rx(**settings), samples)[0] == [bytes(900)]


@pytest.mark.parametrize("offset", [0, 1.5, -3])
@pytest.mark.parametrize("name", LINKS)
def test_a_dc_offset_hides_no_packet(name, offset):
    settings = {"bps_payload": 2, **LINKS[name]}
    payloads, samples, times = link(settings, 8, 80, offset, 25)
    kinds = {
        "weak": 0.2j,
        "strong": 10**0.5,
        "drifting": 10**0.5 * np.exp(2j * np.pi * times / 100),
        "stepping": 10**0.5 * np.exp(2j * np.floor(times - 0.03)),
    }
    for kind, dc in kinds.items():
        assert receive(epfft.ofdm_rx(**settings), samples + dc)[0] == payloads, kind


def test_a_step_of_the_dc_offset_within_a_payload_is_taken_out():
    payloads, samples, times = link({}, 6, 200, 0.5, 25)
    assert receive(epfft.ofdm_rx(), samples + 2 * np.exp(2j * np.floor(times + 0.5)))[0] == payloads


def test_a_dc_offset_costs_no_sensitivity():
    payloads, samples, _ = link({}, 100, 40, 2.4, 5.5)
    without, with_dc = (len(receive(epfft.ofdm_rx(), samples + dc)[0]) for dc in (0, 3))
    assert 0.3 * len(payloads) < without < 0.9 * len(payloads)
    assert abs(with_dc - without) <= 5


@pytest.mark.parametrize("size", [64, 1024])
def test_an_idle_channel_with_a_dc_offset_is_not_followed_up(size, monkeypatch):
    times, followed, read = np.arange(100_000), [], PreambleReader.read
    monkeypatch.setattr(PreambleReader, "read", lambda *args: followed.append(1) or read(*args))
    noise = complex_noise(np.random.default_rng(2), times.shape, 1)
    for dc in 1.5, 1e4, 100 * np.exp(1e-5j * times), 100 * np.exp(1j * (times // 9999)):
        assert receive(epfft.ofdm_rx(size, size // 4), noise + dc)[0] == []
    assert not followed


def test_a_tone_counts_as_no_packet():
    times, receiver = np.arange(300_000), epfft.ofdm_rx(threshold=0.3)
    tone = np.linspace(0.5, 3, len(times)) * np.exp(0.3j * times)
    assert receive(receiver, tone + complex_noise(np.random.default_rng(3), times.shape, 1))[0] == []
    assert receiver.crc_failures == 0


@pytest.mark.parametrize("carriers", [{}, wide(4096)], ids=["narrow", "wide"])
def test_a_large_fft_takes_little_memory_even_in_the_estimator(carriers, monkeypatch):
    settings = {"fft_len": 4096, "cp_len": 512, "bps_payload": 2, **carriers}
    _, samples, times = link(settings, 1, 2000 if carriers else 96, 0, 25)
    spoil(samples, 4096 + 4 * 4608, 4096, 512)
    samples += 0.5 * np.roll(samples, 300) * np.exp(0.6j * times)
    kind, tried, estimate = epfft.ofdm_rx, [], Estimator.__call__
    monkeypatch.setattr(Estimator, "__call__", lambda *args: tried.append(1) or estimate(*args))
    tracemalloc.start()
    try:
        receive(kind(**settings), samples)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert tried
    assert peak < 4096**2 * 4
