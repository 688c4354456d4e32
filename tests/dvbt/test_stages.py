# SPDX-License-Identifier: GPL-3.0-or-later
"""The parts of the DVB-T receiver by themselves, on gr-dtv's signal."""

import numpy as np
import pytest
from _dvbt_link import Link
from gnuradio import dtv
from gnuradio.epfft.receivers.dvbt import alignment, standard, timing, tps
from gnuradio.epfft.sim.channels import complex_noise
from gnuradio.epfft.sim.dvbt import SAMPLE_RATE, TU6, broadcast

MODE = standard.mode(2048)


@pytest.fixture(scope="module")
def cells():
    return Link(2048, 4, 16, dtv.C5_6, dtv.ALPHA4, 0xBEEF).random(np.random.default_rng(0), 272).cells


def delayed(symbols, delay):
    return (symbols * np.exp(-2j * np.pi * np.outer(delay, np.arange(-1024, 1024)) / 2048)).astype(
        np.complex64
    )


def bits_of(cells):
    signs = cells[:, MODE.first + MODE.signalling[0]].real
    return np.append(0, signs[1:] * signs[:-1] < 0).astype(int)


def test_the_signalling_is_read_and_foretold(cells):
    bits = bits_of(cells)
    words = bits.reshape(4, 68)
    assert [tps.frame_number(word) for word in words] == [0, 1, 2, 3]
    assert tps.find_word(bits[5:]) == 63
    signalling = tps.Signalling(words[1])
    assert signalling.parameters() == ("16-QAM", "alpha 4", "5/6", "5/6", "1/16", "2k", None)
    assert np.all(signalling.expected * (1 - 2 * bits) >= 0)
    signalling.take(words[2])
    assert signalling.parameters().cell_id == 0xBEEF
    np.testing.assert_array_equal(signalling.expected.reshape(4, 68)[:, 1:], 1 - 2 * words[:, 1:])


def test_no_word_with_a_wrong_bit_is_valid(cells):
    word = bits_of(cells)[:68]
    assert [tps.frame_number(word ^ flip) for flip in np.eye(68, dtype=int)[1:]] == [None] * 67


@pytest.mark.parametrize("reach", [3, 30, 250])
def test_every_move_of_the_window_is_followed(cells, reach):
    rng = np.random.default_rng(reach)
    for _ in range(8):
        delay = rng.integers(-reach, reach + 1, len(cells))
        symbols = delayed(cells * np.exp(7j * rng.random((len(cells), 1))), delay)
        symbols += complex_noise(rng, cells.shape, 0.1)
        steps = alignment.find_steps(MODE, symbols, 0, 0.0)
        np.testing.assert_array_equal(steps.delay, delay - delay[0])
        assert not steps.offset.any()


@pytest.mark.parametrize("doppler", [0.005, 0.02, 0.05])
def test_the_doppler_meter_reads_the_spread(cells, doppler):
    readings = []
    for seed in range(3):
        air = broadcast(np.random.default_rng(seed), cells, 128, TU6, doppler * SAMPLE_RATE / 2176, 20)
        meter = timing.DopplerMeter()
        meter.take(air.symbols()[:, MODE.first + MODE.continual])
        readings.append(meter.doppler())
    assert np.mean(readings) == pytest.approx(doppler, rel=0.3)


def test_the_delay_lock_finds_the_lateness_of_a_fading_channel(cells):
    symbols = broadcast(np.random.default_rng(0), cells[:256], 128, TU6, 30, 20).symbols()
    lateness = np.repeat([0, 0.3, -7.6, 100.25], 64)
    carriers = MODE.first + standard.repeated(MODE.scattered, 256)
    pilots = np.take_along_axis(delayed(symbols, lateness), carriers, axis=1)
    np.testing.assert_allclose(timing.DelayLock(MODE, 0.0).lateness(pilots), lateness, atol=0.3)
