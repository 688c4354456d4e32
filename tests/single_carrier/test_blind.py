# SPDX-License-Identifier: GPL-3.0-or-later
"""Streams with neither training nor taps."""

import numpy as np
import pytest
from gnuradio import epfft
from gnuradio.epfft.sim.ax25 import frames_in
from gnuradio.epfft.sim.channels import CONSTELLATIONS, complex_noise, random_taps
from gnuradio.epfft.sim.data import MissingData, path
from gnuradio.epfft.sim.single_carrier import through
from gnuradio.epfft.sim.waveforms import blind_errors, burst_errors, on_air, pulses, satellite_pass
from scipy.io import wavfile
from single_carrier.helpers import QPSK, run_block

pytestmark = [pytest.mark.many_scenes, pytest.mark.filterwarnings("error::RuntimeWarning")]
LINKS = [("bpsk", 2, 10), ("qpsk", 4, 14), ("8psk", 8, 20), ("16qam", 4, 22)]
BPSK = CONSTELLATIONS["bpsk"]


@pytest.mark.parametrize(("name", "order", "snr_db"), LINKS)
@pytest.mark.parametrize("paths", [1, 3, 6])
def test_it_starts_through_echoes_and_an_offset(name, order, snr_db, paths):
    rng, points = np.random.default_rng(paths), 7 * CONSTELLATIONS[name]
    sent, offset = rng.choice(points, 5000), rng.uniform(-0.01, 0.01)
    found = epfft.equalize_stream(
        1e-4 * through(rng, sent, random_taps(rng, paths), 49 * 10 ** (-snr_db / 10), offset), points
    )
    assert blind_errors(found.mean, sent, order)[12:].mean() < 2e-3
    assert found.frequency_offset == pytest.approx(offset, abs=1e-4)


@pytest.mark.parametrize(("name", "order", "snr_db"), LINKS)
@pytest.mark.parametrize(("lengths", "drift"), [((250, 400), 0), ((400, 2000), 1e-5)])
def test_short_bursts_in_noise_come_out_from_their_first_symbol(name, order, snr_db, lengths, drift):
    rng, points = np.random.default_rng(1), CONSTELLATIONS[name]
    samples, sent = satellite_pass(
        rng,
        points,
        rng.integers(*lengths, 6),
        3.3,
        snr_db,
        max_drift=drift,
        max_clock_offset=3e-3,
        pauses=(150, 2500),
    )
    found = epfft.equalize_stream(samples, points, sps=3.3, max_clock_offset=5e-3)
    assert max(bad.sum() for bad in burst_errors(found.mean, sent, points, 3.3, order)) <= 2
    assert np.count_nonzero(found.llr.any(axis=1)) < sum(len(burst.indices) + 20 for burst in sent)
    assert "clock_offset" not in {cause for _, cause in found.faults}


def test_a_burst_is_found_in_noise_as_loud_as_itself_and_behind_a_bare_carrier():
    rng = np.random.default_rng(0)
    sent = rng.choice(BPSK, 900)
    samples = on_air(rng, pulses(np.append(np.ones(400), sent), 4, 4 * 1500.3, 4 * 4000), 0.05, 1e-3)
    samples[:5990] *= 4
    samples[4 * 2810 :] *= 4
    assert not blind_errors(epfft.equalize_stream(samples, BPSK, sps=4).mean, sent, 2).any()


@pytest.mark.parametrize("loss", ["new channel", "new carrier", "jammed", "not finite"])
def test_it_starts_again_after_a_loss(loss):
    rng = np.random.default_rng(2)
    sent = rng.choice(QPSK, 9000)
    samples = through(rng, sent, random_taps(rng, 3), 0.02, 2e-3)
    if loss == "new channel":
        samples[4000:] = through(rng, sent, random_taps(rng, 3), 0.02, 2e-3)[4000:]
    elif loss == "new carrier":
        samples[4000:] *= np.exp(-0.06j * np.arange(len(samples) - 4000))
    else:
        samples[3000:4000] = np.nan if loss == "not finite" else complex_noise(rng, 1000, 30)
    found = epfft.equalize_stream(samples, QPSK)
    assert not blind_errors(found.mean[:3000], sent[12:2950], 4).any() and found.faults
    assert not blind_errors(found.mean[4000:], sent[4100:8990], 4).any()


@pytest.mark.parametrize("step", [0.2, 5])
def test_a_step_in_gain_does_not_turn_the_symbols(step):
    rng = np.random.default_rng(3)
    sent = rng.choice(QPSK, 6000)
    samples = through(rng, sent, [0.3j, 1, 0.2], 0.02, 3e-3)
    samples[3000:] *= step
    assert blind_errors(epfft.equalize_stream(samples, QPSK).mean, sent, 4).sum() < 100


@pytest.mark.parametrize("points", [BPSK, QPSK, CONSTELLATIONS["16qam"]])
@pytest.mark.parametrize("sps", [1, 4])
def test_noise_tones_and_silence_give_nothing(points, sps):
    samples = complex_noise(np.random.default_rng(4), 24_000 * sps)
    samples[8000 * sps :] += 10 * np.exp(0.01j * np.arange(16_000 * sps))
    samples[16_000 * sps :] = 0
    found = epfft.equalize_stream(samples, points, sps=sps)
    assert not found.llr.any() and not found.faults and found.snr_db == -np.inf


def test_the_block_starts_blind_and_keeps_tags_on_their_symbols():
    rng = np.random.default_rng(5)
    sent = rng.choice(QPSK, 6000)
    samples = on_air(rng, pulses(sent, 4.01, 2000, 28_000), 0.02, 0.2, real=True)
    block = epfft.stream_equalizer(QPSK, sps=4, center=0.2, max_clock_offset=3e-3, real_input=True)
    out = run_block(block, samples, [2000, 2000 + 401 * 50], max_noutput_items=500)
    first, second = (at for at, _ in out.tags("corr_start"))
    turns = out.mean[first:][:6000] / sent
    assert second - first == 5000 and np.abs(turns - turns[0]).max() < 0.01


@pytest.mark.parametrize(("rolloff", "hertz"), [(None, 12200), (0.35, 12000), (0.8, 12400)])
def test_a_satellites_frames_from_raw_audio(rolloff, hertz):
    """PicSat, from daniestevez/satellite-recordings."""
    try:
        rate, audio = wavfile.read(path("picsat_9k6.wav"))
        expected = [bytes.fromhex(line) for line in path("picsat_9k6_frames.hex").read_text().split()]
    except MissingData as error:
        pytest.skip(str(error))
    found = epfft.equalize_stream(
        audio, BPSK, sps=5, rolloff=rolloff, center=hertz / rate, max_clock_offset=0.005
    )
    assert frames_in(found.indices) == expected and len(expected) == 57


@pytest.mark.parametrize("gain", [0, 1])
def test_the_block_warns_if_it_never_finds_a_signal(gain, capfd):
    rng = np.random.default_rng(6)
    run_block(epfft.stream_equalizer(QPSK), through(rng, rng.choice(QPSK, 3000), [gain], 0.02))
    assert ("no signal was found" in "".join(capfd.readouterr())) == (gain == 0)
