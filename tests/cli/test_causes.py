# SPDX-License-Identifier: GPL-3.0-or-later
"""When epfft equalize receives nothing, it says so, and names the cause if a usual one fits."""

import re

import numpy as np
import pytest
from frames.scenes import QPSK, packet
from gnuradio.epfft.cli import main
from gnuradio.epfft.sim.channels import CONSTELLATIONS, complex_noise
from gnuradio.epfft.sim.fading import shaped
from gnuradio.epfft.sim.frames import fill
from single_carrier.helpers import transmission

pytestmark = pytest.mark.many_scenes
FRAME = packet(preamble=96)
BURSTS, FRAMES = "--training training.npy --payload-len 192", "--frame frame.npy"


@pytest.fixture(autouse=True)
def equalize(tmp_path, monkeypatch, capsys):
    """equalize(samples, options) returns the exit status and the errors."""
    monkeypatch.chdir(tmp_path)
    np.save("frame.npy", FRAME.pilots)
    np.save("training.npy", FRAME.pilots[:96])

    def equalize(samples, options):
        np.save("rx.npy", samples)
        return main(f"equalize rx.npy -o out.npy -q {options}".split()), capsys.readouterr().err

    return equalize


def signal(sps, frequency=0.0, delay=100):
    """Return six frames at 15 dB with an echo, and their data."""
    rng, time = np.random.default_rng(0), np.arange(int((delay + 1900) * sps)) / sps - delay
    symbols, indices = fill(rng, FRAME, 6)
    on = time > -50
    clean = np.zeros(len(time), complex)
    clean[on] = sum(gain * shaped(symbols.ravel(), time[on] - lag, 0.35) for gain, lag in ((1, 0), (0.3j, 1)))
    samples = clean * np.exp(2j * np.pi * frequency * time) + complex_noise(rng, len(time), 0.03 * sps)
    return samples, QPSK[indices[:, 96:]].ravel()


def as_is(samples):
    return samples


@pytest.mark.parametrize(
    ("sps", "frequency", "change", "options", "remedy"),
    [
        (1, 0.04, as_is, BURSTS, "give --max-offset 0.05$"),
        (2, -0.06, as_is, f"{FRAMES} --sps 2", "give --max-offset 0.075$"),
        (1, 0.3, as_is, BURSTS, "beyond --max-offset: give --sample-rate 1 --center=0.[23]"),
        (8, 2, as_is, f"{FRAMES} --sps 8 --sample-rate 9600", "give --center=2[34]"),
        (2, 0, np.conj, f"{BURSTS} --sps 2", "if I and Q are swapped: give --swap-iq$"),
        (8, 2, np.conj, f"{FRAMES} --sps 8 --sample-rate 8 --center 2", "swapped: give --swap-iq$"),
        (
            8,
            -2,
            np.real,
            f"{FRAMES} --sps 8 --sample-rate 8 --center 2",
            "other sideband: give --center=-[12]",
        ),
        (2, 0, as_is, BURSTS, "2 samples a symbol, not 1: give --sps 2$"),
        (20 / 3, 0, as_is, f"{FRAMES} --sample-rate 8000 --symbol-rate 1000", ": give --symbol-rate 1200$"),
        (5.3, 0.03, np.conj, f"{BURSTS} --sps 5", "give --sps 5.3 and give --swap-iq and give --max-offset"),
    ],
)
def test_the_cause_is_named_and_its_remedy_works(equalize, sps, frequency, change, options, remedy):
    samples, sent = signal(sps, frequency)
    status, message = equalize(change(samples), options)
    assert status and re.search(remedy, message.strip()), message
    mended = " ".join(re.findall(r"give (.+?)(?= and |$)", message.strip()))
    assert equalize(change(samples), f"{options} {mended}")[0] == 0
    assert np.mean(np.abs(np.load("out.npy") - sent) > 0.5) < 0.02


def test_a_signal_that_begins_late_is_looked_at(equalize):
    assert "give --swap-iq" in equalize(signal(1, delay=300_000)[0].conj(), BURSTS)[1]


def test_a_wrong_start_is_named(equalize):
    assert "leave out --start" in equalize(signal(1)[0], f"{BURSTS} --start 250")[1]


@pytest.mark.parametrize("options", [BURSTS, FRAMES, f"{BURSTS} --start 9 --period 300", ""])
def test_noise_and_silence_get_no_cause(equalize, options, tmp_path):
    status, message = equalize(complex_noise(np.random.default_rng(0), 6000), options)
    assert status == 1 and ". Check --" in message
    for value in (0.0, np.nan):
        status, message = equalize(np.full(3000, value, complex), options)
        assert status == 1 and "All its samples are zero, or not finite" in message
    assert not list(tmp_path.glob("out*"))


def test_another_signal_gets_no_cause(equalize):
    assert ". Check --" in equalize(transmission(5, count=8).samples, BURSTS)[1]


@pytest.mark.parametrize("options", [BURSTS, FRAMES, "--training training.npy"])
def test_a_run_of_only_unreliable_symbols_fails_but_keeps_them(equalize, options):
    tx = transmission(0, CONSTELLATIONS["16qam"], 4, FRAME.pilots[:96], 192, count=3, snr_db=30)
    status, message = equalize(tx.samples, options)
    assert status == 3 and "nothing usable" in message and "--constellation" in message
    assert len(np.load("out.npy")) >= 3 * 192
    assert equalize(tx.samples, f"{options} --constellation 16qam")[0] == 0


def test_a_header_of_other_symbols_does_not_fail_a_burst(equalize):
    rng = np.random.default_rng(0)
    sent = np.concatenate([FRAME.pilots[:96], rng.choice([-1, 1], 100), rng.choice(QPSK, 900)])
    samples = np.pad(sent, 50) + complex_noise(rng, len(sent) + 100, 0.01)
    status, message = equalize(samples, "--training training.npy --payload-len 1000")
    assert status == 0 and "poor_fit" in message
