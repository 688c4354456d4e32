# SPDX-License-Identifier: GPL-3.0-or-later
"""Frames from raw samples: recordings, fading, and links of every layout."""

import numpy as np
import pytest
from frames.scenes import QPSK, ROLLOFF, SPS, errors, in_a_row, packet, receive, wrong_bits
from gnuradio import epfft
from gnuradio.epfft.io.recordings import open_recording
from gnuradio.epfft.receivers.single_carrier_frames.receiver import FrameReceiver
from gnuradio.epfft.receivers.single_carrier_frames.settings import FrameSettings
from gnuradio.epfft.sim.channels import CONSTELLATIONS, complex_noise
from gnuradio.epfft.sim.data import path
from gnuradio.epfft.sim.fading import shaped
from gnuradio.epfft.sim.frame_links import SPACINGS, draw_link
from gnuradio.epfft.sim.frames import HF_ROLLOFF, Transmission, fill, gsm_burst, over_hf, stanag_4285
from gnuradio.epfft.sync.front_end import FrontEnd
from scipy.special import erfc

native_only = pytest.mark.skipif(epfft.backend() != "native", reason="too slow on the twins")


@native_only
@pytest.mark.parametrize("rolloff", [0.2, None])
def test_a_recorded_hf_modem_is_received_without_error(data, rolloff):
    truth, audio = data("stanag4285"), open_recording(path("stanag4285.wav"))
    frame, rate = epfft.Frame(*(truth[name] for name in ("pilots", "data_mask", "points", "rotation"))), 11025
    found = epfft.receive_frames(
        np.concatenate(list(audio.pieces())).real, frame, rate / 2400, rolloff=rolloff, center=1800 / rate
    )
    assert np.array_equal(found.indices[:, truth["data_mask"]], truth["sent"]) and found.reliable.all()
    np.testing.assert_allclose(found.starts, truth["starts"], atol=2)
    np.testing.assert_allclose(found.frequency_offset * 2400, 5, atol=1)


def test_a_recorded_gsm_burst_is_received_on_both_sides_of_its_midamble(data):
    burst = data("gsm_burst")
    frame = gsm_burst(burst["bits"][61:87])
    found = epfft.receive_frames(burst["received"], frame, 4)
    assert np.array_equal(found.indices[:, frame.data_mask > 0], burst["bits"][None, frame.data_mask > 0])
    assert found.reliable.all()


@native_only
@pytest.mark.parametrize(("order", "snr_db", "most"), [(4, 12, 0.033), (8, 20, 0.019), (8, 30, 0.002)])
def test_the_ccir_poor_channel(order, snr_db, most):
    frame = stanag_4285(order)
    sent = over_hf(np.random.default_rng(snr_db), frame, 400, snr_db, sps=2.5)
    found = epfft.receive_frames(sent.samples, frame, 2.5, rolloff=HF_ROLLOFF)
    rates, (wrong, foretold) = errors(sent, frame, found, 15), wrong_bits(sent, frame, found)
    assert len(found.starts) == 400 and rates.mean() < most and rates[found.reliable].max() < 0.2
    assert foretold / 1.3 - 30 < wrong < 1.3 * foretold + 30
    assert abs(10 * np.log10(np.mean(10 ** (found.snr_db / 10))) - snr_db) < 1


@native_only
def test_a_long_frame_with_probes_is_followed_through_fading():
    mask = np.concatenate([np.zeros(127), np.tile(np.repeat([1, 0], [30, 15]), 100)])
    frame = epfft.Frame(np.random.default_rng(0).choice([-1, 1], len(mask)) * (mask == 0), mask, QPSK)
    sent = over_hf(np.random.default_rng(1), frame, 6, 22, spread_hz=2)
    assert (
        errors(sent, frame, epfft.receive_frames(sent.samples, frame, 4, rolloff=HF_ROLLOFF), 24).mean()
        < 0.003
    )


@pytest.mark.many_scenes
@pytest.mark.parametrize("seed", range(2000, 2048))
def test_random_links(seed):
    frame, sent, arguments, drawn = draw_link(seed, 3)
    found = epfft.receive_frames(sent.samples, frame, **arguments)
    rates = errors(sent, frame, found, 9 * arguments["sps"])
    assert len(found.starts) == 3 and rates[found.reliable].max(initial=0) < 0.03
    # Another sender's echoes spoil the first few symbols.
    assert np.median(rates) < (0.05 if drawn["spacing"] == SPACINGS[1] else 0.005)


@native_only
@pytest.mark.parametrize("gap", [0, 77])
def test_without_echoes_errors_and_llrs_are_near_the_closed_form(gap):
    rng, frame = np.random.default_rng(0), packet(400)
    symbols, indices = fill(rng, frame, 100)
    time = np.arange(3 * 100 * (len(frame) + gap) + 600) / 3 - 50.3
    clean = shaped(np.pad(symbols, ((0, 0), (0, gap))).ravel(), time, 0.25)
    found = epfft.receive_frames(clean + complex_noise(rng, len(time), 3 / 10**0.7), frame, 3, rolloff=0.25)
    wrong, foretold = wrong_bits(Transmission(clean, None, indices), frame, found)
    assert wrong < 80_000 * erfc(np.sqrt(10**0.65 / 2)) / 2  # 0.5 dB less
    assert wrong == pytest.approx(foretold, rel=0.15) and found.snr_db.mean() == pytest.approx(7, abs=0.25)
    spread = np.abs(found.symbols - QPSK[indices])[:, 64:] ** 2
    assert spread.mean() == pytest.approx(10**-0.7, rel=0.2)


def test_the_result_is_in_the_units_of_the_frame():
    rng, mask = np.random.default_rng(0), np.repeat([0, 2, 1, 0, 1, 0], [40, 20, 50, 6, 30, 10])
    pilots, rotation = (
        3 * rng.choice(QPSK, len(mask)) * (np.arange(len(mask)) < 40),
        np.exp(7j * rng.random(len(mask))),
    )
    frame = epfft.Frame(pilots, mask, [3 * CONSTELLATIONS["16qam"], [0, 4]], rotation)
    sent = in_a_row(frame, 2, snr_db=22)
    found = receive(1e-3 * sent.samples, frame)
    assert np.array_equal(found.indices, sent.indices) and found.reliable.all()
    np.testing.assert_allclose(found.starts, sent.starts, atol=1)
    np.testing.assert_allclose(found.frequency_offset, 0.003, atol=1e-4)
    expected = np.select([mask == 1, mask == 2], [frame.points[0][sent.indices], 4 * sent.indices], pilots)
    np.testing.assert_allclose(found.mean, expected, atol=0.02)
    np.testing.assert_allclose(found.symbols, expected, atol=0.5)
    assert (
        found.llr.shape == (2, len(mask), 4)
        and not found.llr[:, mask == 0].any()
        and not found.llr[:, mask == 2, 1:].any()
    )
    assert np.array_equal(found.llr[:, mask == 2, 0] > 0, sent.indices[:, mask == 2])


@pytest.mark.parametrize("noise_var", [0, 0.02])
def test_one_sample_a_symbol_from_the_first_sample_to_the_last(noise_var):
    rng, frame = np.random.default_rng(0), packet(100, 40)
    symbols, indices = fill(rng, frame, 3)
    samples = np.convolve(symbols.ravel(), [1, 0.5j, -0.2])[: symbols.size] + complex_noise(
        rng, symbols.size, noise_var
    )
    found = epfft.receive_frames(samples, frame, 1)
    assert (
        np.array_equal(found.indices, indices)
        and found.starts.tolist() == [0, 140, 280]
        and found.reliable.all()
    )


@native_only
def test_a_real_signal_at_baseband_has_true_llrs():
    rng = np.random.default_rng(0)
    pilots = np.pad(rng.choice([-1.0, 1.0], 100), (0, 500))
    frame = epfft.Frame(pilots, pilots == 0, [-1, 1])
    symbols, indices = fill(rng, frame, 40)
    clean = shaped(symbols.ravel(), np.arange(4 * symbols.size + 400) / 4 - 40, 0.5).real
    found = epfft.receive_frames(clean + 0.9 * rng.standard_normal(len(clean)), frame, 4, rolloff=0.5)
    wrong, foretold = wrong_bits(Transmission(clean, None, indices), frame, found)
    assert wrong == pytest.approx(foretold, rel=0.25) and wrong < 1.3 * 20_000 * erfc(2 / 0.9 / 2**0.5) / 2


@native_only
@pytest.mark.parametrize(("payload", "clock"), [(200, 3e-3), (20_000, 1e-4), (3000, -2e-3)])
def test_a_clock_that_is_off_is_followed(payload, clock):
    rng, frame = np.random.default_rng(0), packet(payload)
    symbols, indices = fill(rng, frame, count := max(2, 5000 // payload))
    time = np.arange(3 * symbols.size + 900) / 3 * (1 + clock) - 100
    samples = shaped(symbols.ravel(), time, 0.35) + complex_noise(rng, len(time), 0.05)
    found = epfft.receive_frames(samples, frame, 3, rolloff=0.35, max_clock_offset=abs(clock))
    assert np.array_equal(found.indices, indices) and found.reliable.all()
    np.testing.assert_allclose(found.starts, 3 * (100 + len(frame) * np.arange(count)) / (1 + clock), atol=2)


@native_only
@pytest.mark.parametrize("fading", [False, True])
def test_the_output_does_not_depend_on_how_the_input_is_cut(fading):
    rng, frame = np.random.default_rng(0), stanag_4285(4)
    sent = over_hf(rng, frame, 25, 14) if fading else in_a_row(frame, 25, 10)
    receiver, batches = FrameReceiver(FrameSettings(frame, FrontEnd(SPS, ROLLOFF), 0.01, 1e-4, 8)), []
    for piece in np.split(sent.samples, np.sort(rng.integers(len(sent.samples), size=40))):
        receiver.push(piece)
        batches += receiver.drain()
        assert receiver.buffer.end - receiver.buffer.first < 8 * len(frame)
    receiver.finish()
    llr = np.concatenate([frames.symbols.llr for frames in [*batches, *receiver.drain()]])
    np.testing.assert_allclose(llr, receive(sent.samples, frame).llr, rtol=0.01, atol=0.05)


PILOTS, MASK = [1, -1] * 8 + [0] * 4, [0] * 16 + [1] * 4


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([PILOTS], [MASK], QPSK), "vector"),
        ((PILOTS, MASK[1:], QPSK), "data_mask must have the shape"),
        ((PILOTS, MASK, QPSK, [1, 1]), "rotation must have the shape"),
        ((PILOTS, MASK, QPSK, np.zeros(20)), "rotation must hold"),
        (([np.nan, *PILOTS[1:]], MASK, QPSK), "finite"),
        ((PILOTS[10:], MASK[10:], QPSK), "at least 8 pilots"),
        ((PILOTS, MASK, 1e4 * QPSK), "scale"),
        ((PILOTS, np.zeros(20), QPSK), "no data"),
        ((PILOTS, 2 * np.array(MASK), QPSK), "list of constellations"),
    ],
)
def test_a_bad_frame_is_refused_by_name(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        epfft.Frame(*arguments)


@pytest.mark.parametrize(
    "change",
    [
        {"samples": np.ones((2, 9))},
        {"frame": PILOTS},
        {"sps": 0.5},
        {"max_offset": 1},
        {"max_clock_offset": -1},
        {"delay_spread": 999},
    ],
)
def test_a_bad_argument_is_refused_by_name(change):
    with pytest.raises((TypeError, ValueError), match=next(iter(change))):
        epfft.receive_frames(**{"samples": np.ones(99), "frame": packet(), "sps": 2} | change)
