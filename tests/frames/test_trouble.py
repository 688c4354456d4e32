# SPDX-License-Identifier: GPL-3.0-or-later
"""Frames among noise, fades, lost samples and bad ones."""

import numpy as np
import pytest
from frames.scenes import QPSK, SPS, errors, in_a_row, packet, receive
from gnuradio import epfft
from gnuradio.epfft.sim.channels import complex_noise
from gnuradio.epfft.sim.fading import shaped
from gnuradio.epfft.sim.frames import Transmission, fill, stanag_4285
from gnuradio.epfft.sync.frame_search import FrameSearch, choose_pattern
from gnuradio.epfft.sync.front_end import FrontEnd, Resampler

FRAMES = {"packet": packet(), "modem": stanag_4285(4)}


@pytest.mark.parametrize(
    "samples", [np.zeros(0), np.zeros(3), np.zeros(9000), np.full(9000, np.nan), np.ones(9000)]
)
def test_no_frame_is_found_in_nothing(samples):
    found = receive(samples, packet())
    assert found.starts.shape == (0,) and found.llr.shape == (0, 256, 2)


@pytest.mark.parametrize(("length", "rolloff"), [(13, 0.35), (26, None), (80, 0.35)])
def test_false_alarms_are_no_more_frequent_than_stated(length, rolloff):
    """The stated rate is too low to count, so this asks for a higher one, in noise whose level wanders."""
    rng, count = np.random.default_rng(length), 400_000
    noise = complex_noise(rng, 2 * count, 1) * 10 ** np.sin(np.arange(2 * count) / 5000)
    samples = Resampler(FrontEnd(2, rolloff)).push(noise, last=True)
    search = FrameSearch(rng.choice(QPSK, length), 2, 8, 0.01, rolloff is not None, length, 1e-4)
    assert 0 < len(search.scan(samples[: search.before + 2 * 399_000 + search.after], 0)) < 1e-4 * count


def test_the_pattern_is_no_carrier_and_no_repeated_word():
    rng = np.random.default_rng(0)
    word, unique = rng.choice(QPSK, (2, 127))
    part = choose_pattern(np.concatenate([np.ones(448), word, word, unique, np.zeros(900)]))
    assert part.stop > 448 + 2 * 127 + 60


def test_neither_a_tone_nor_other_frames_pass_for_frames():
    other = in_a_row(FRAMES["modem"], 60).samples
    for samples in (other, other + 5 * np.exp(0.01j * np.arange(len(other)))):
        assert not len(receive(samples, packet()).starts)


@pytest.mark.many_scenes
@pytest.mark.parametrize("name", FRAMES)
@pytest.mark.parametrize("noise_var", [0.06, 0])
def test_the_rhythm_is_held_through_a_fade(name, noise_var):
    frame, rng = FRAMES[name], np.random.default_rng(0)
    sent = in_a_row(frame, 12)
    fade = slice(sent.starts[4] - 40, sent.starts[8] - 40)
    sent.samples[fade] = complex_noise(rng, fade.stop - fade.start, noise_var)
    found = receive(sent.samples, frame)
    np.testing.assert_allclose(found.starts, sent.starts, atol=2)
    assert not found.reliable[4:8].any() and np.abs(found.llr[4:7]).mean() < 0.5
    assert not errors(sent, frame, found)[[0, 1, 2, 8, 9, 10, 11]].any()


@pytest.mark.many_scenes
@pytest.mark.parametrize("name", FRAMES)
@pytest.mark.parametrize("lost", [1, -1, 2, 5, -7, 20, -20, 100])
def test_a_slip_is_never_silent(name, lost):
    frame = FRAMES[name]
    sent = in_a_row(frame, 9)
    at = sent.starts[4] + (230 - max(lost, 0)) * SPS
    found = receive(np.append(sent.samples[:at], sent.samples[at + lost * SPS :]), frame)
    assert len(found.starts) == 9 and found.reliable.tolist() == [True] * 4 + [False] + [True] * 4
    assert np.array_equal(found.indices[found.reliable], np.delete(sent.indices, 4, axis=0))
    assert np.abs(found.llr[4]).max() <= 0.5
    np.testing.assert_allclose(found.starts[5:], sent.starts[5:] - lost * SPS, atol=2)


@pytest.mark.many_scenes
@pytest.mark.parametrize("gap", [1, 3, 12, 256])
def test_even_gaps_are_no_slips(gap):
    sent = in_a_row(frame := packet(), 8, gap=gap)
    found = receive(sent.samples, frame)
    assert np.array_equal(found.indices, sent.indices) and found.reliable.all()


@pytest.mark.many_scenes
@pytest.mark.parametrize(("payload", "clock"), [(200, 0.01), (1500, 0.003), (1500, 0.001)])
def test_a_clock_beyond_what_is_allowed_spoils_no_frame_silently(payload, clock):
    rng, frame = np.random.default_rng(0), packet(payload)
    symbols, indices = fill(rng, frame, 3)
    time = np.arange(SPS * symbols.size + 900) / SPS * (1 + clock) - 100
    found = receive(shaped(symbols.ravel(), time, 0.35) + complex_noise(rng, len(time), 0.3), frame)
    sent = Transmission(time, SPS * (100 + len(frame) * np.arange(3)) / (1 + clock), indices)
    assert len(found.starts) and (errors(sent, frame, found, 40) < 0.01).sum() >= found.reliable.sum()


def test_frames_cut_by_the_ends_of_the_recording_are_left_out():
    sent = in_a_row(frame := FRAMES["modem"], 5)
    found = receive(sent.samples[sent.starts[0] + 60 : sent.starts[4] + 900], frame)
    assert np.array_equal(found.indices, sent.indices[1:4])


@pytest.mark.many_scenes
@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30, 1e4])
@pytest.mark.parametrize("symbol", [150, 30])
def test_a_bad_sample_spoils_only_the_symbols_around_it(value, symbol):
    sent = in_a_row(frame := packet(), 14)
    sent.samples[sent.starts[[2, 11]] + symbol * SPS] = value
    found = receive(sent.samples, frame)
    wrong = np.argwhere(found.indices != sent.indices)
    assert set(wrong[:, 0]) <= {2, 11} and np.abs(wrong[:, 1] - symbol).max(initial=0) < 12
    assert np.abs(found.llr[tuple(wrong.T)]).min(axis=1).max(initial=0) < 4
    assert all(np.isfinite(part).all() for name, part in vars(found).items() if name != "damage")


@pytest.mark.parametrize("gain", [1e-12, 1e12])
def test_the_level_does_not_matter(gain):
    sent = in_a_row(frame := packet(), 2)
    assert np.array_equal(receive(gain * sent.samples, frame).indices, sent.indices)


def test_a_payload_that_is_not_as_declared_is_not_reliable():
    sent = in_a_row(packet(points=np.exp(2j * np.pi * np.arange(8) / 8)), 3, snr_db=22)
    found = receive(sent.samples, packet())
    assert len(found.starts) == 3 and not found.reliable.any()


@pytest.mark.skipif(epfft.backend() != "native", reason="too slow on the twins")
def test_a_new_channel_takes_the_place_of_the_links():
    frame = packet()
    first, second = in_a_row(frame, 20, seed=1), in_a_row(frame, 20, seed=2)
    found = receive(
        np.append(first.samples, 30 * np.convolve(second.samples, [0.7, 0, 0, 0, 0, 0, 0, 0, 0.5j])), frame
    )
    assert np.array_equal(found.indices, np.vstack([first.indices, second.indices])) and found.reliable.all()
