# SPDX-License-Identifier: GPL-3.0-or-later
"""epfft equalize on raw signals: WAV files, rates in hertz, frames, and the blind start."""

import csv

import numpy as np
import pytest
from frames.scenes import QPSK, packet
from gnuradio.epfft.cli import main
from gnuradio.epfft.sim.data import path
from gnuradio.epfft.sim.fading import shaped
from gnuradio.epfft.sim.frames import fill
from scipy.io import wavfile
from sigmf import SigMFFile

pytestmark = pytest.mark.many_scenes
RATE, FRAME = 8000, packet()
SIGNAL = ("--symbol-rate", 1200, "--center", 1500, "--rolloff", 0.35)


@pytest.fixture(autouse=True)
def sent(tmp_path, monkeypatch):
    """Five frames at 1200 Bd and 1503 Hz, from 0.1 s on."""
    monkeypatch.chdir(tmp_path)
    rng, time = np.random.default_rng(0), np.arange(int(1.4 * RATE)) / RATE
    symbols, indices = fill(rng, FRAME, 5)
    samples = 0.2 * shaped(symbols.ravel(), (time - 0.1) * 1200, 0.35) * np.exp(2j * np.pi * 1503 * time)
    samples += 0.02 * rng.standard_normal(2 * len(time)).view(complex)
    wavfile.write("audio.wav", RATE, np.round(32767 * samples.real).astype(np.int16))
    wavfile.write("iq.WAV", RATE, samples.astype(np.complex64).view(np.float32).reshape(-1, 2))
    samples.astype(np.complex64).tofile("rx.cf32")
    samples.real.astype(np.float32).tofile("rx.sigmf-data")
    handle = SigMFFile(
        data_file="rx.sigmf-data", global_info={"core:datatype": "rf32_le", "core:sample_rate": RATE}
    )
    handle.add_capture(0)
    handle.tofile("rx.sigmf-meta")
    np.savetxt("frame.txt", FRAME.pilots)
    np.savetxt("training.txt", FRAME.pilots[:64])
    return QPSK[indices[:, 64:]]


def equalize(*options):
    return main(["equalize", "-o", "out.npy", *map(str, options)])


def column(name):
    with open("out.frames.csv") as file:
        return np.array([float(row[name]) for row in csv.DictReader(file)])


@pytest.mark.parametrize(
    "recording", [["audio.wav"], ["iq.WAV"], ["rx.sigmf-meta"], ["rx.cf32", "--sample-rate", RATE]]
)
def test_frames_are_received_and_listed(sent, recording, tmp_path, capsys):
    assert equalize(*recording, *SIGNAL, "--frame", "frame.txt", "--plot", "p.png") == 0
    np.testing.assert_allclose(np.load("out.npy"), sent.ravel(), atol=1e-3)
    np.testing.assert_allclose(column("time_s"), 0.1 + np.arange(5) * 256 / 1200, atol=2e-4)
    np.testing.assert_allclose(column("offset_hz"), 3, atol=0.2)
    np.testing.assert_allclose(column("snr_db"), 22.2 + 3 * recording[0].endswith(("WAV", "cf32")), atol=1)
    assert column("first_symbol").tolist() == [0, 192, 384, 576, 768] and column("reliable").all()
    assert "in 5 frame(s)" in capsys.readouterr().out and (tmp_path / "p.png").exists()


def test_a_frame_is_written_as_bits_of_its_own_constellation(sent, tmp_path):
    np.save("points.npy", QPSK[::-1])
    labels = np.abs(FRAME.pilots[:64, None] - QPSK[::-1]).argmin(axis=1)
    (tmp_path / "frame.bits").write_text("".join(f"{label:02b}" for label in labels) + "??" * 192)
    assert equalize("audio.wav", *SIGNAL, "--frame", "frame.bits", "--pilot-constellation", "points.npy") == 0
    np.testing.assert_allclose(np.load("out.npy"), sent.ravel(), atol=1e-3)


def test_a_scrambler_is_undone(sent):
    np.save("rotation.npy", np.full(256, 1j))
    assert (
        equalize("audio.wav", *SIGNAL, "--frame", "frame.txt", "--rotation", "rotation.npy", "--symbols") == 0
    )
    assert 0.002 < np.mean(np.abs(np.load("out.npy") - sent.ravel() / 1j) ** 2) < 0.01


def test_a_frame_of_several_constellations_comes_from_an_archive(sent):
    mask = np.repeat([0, 1, 2], [64, 92, 100])
    np.savez("frame.npz", pilots=FRAME.pilots, data_mask=mask, points_1=QPSK, points_2=-QPSK)
    assert equalize("audio.wav", *SIGNAL, "--frame", "frame.npz", "--llr") == 0
    assert np.array_equal(np.load("out.npy")[:, 0] > 0, (sent.real > 0).ravel() != np.tile(mask[64:] == 2, 5))


def test_bursts_are_found_in_audio_and_listed(sent):
    assert equalize("audio.wav", *SIGNAL, "--training", "training.txt", "--payload-len", 192) == 0
    np.testing.assert_allclose(np.load("out.npy"), sent.ravel(), atol=0.01)
    np.testing.assert_allclose(column("time_s"), 0.1 + np.arange(5) * 256 / 1200, atol=8 / 1200)


def test_a_stream_starts_blind(sent):
    assert equalize("audio.wav", *SIGNAL) == 0
    assert np.abs(np.correlate(np.load("out.npy"), sent[2], "valid")).max() > 191.5


def test_the_recorded_hf_modem(data):
    truth = data("stanag4285")
    signal = "--symbol-rate", 2400, "--center", 1800, "--rolloff", 0.2
    assert equalize(path("stanag4285.wav"), *signal, "--frame", path("stanag4285.npz")) == 0
    np.testing.assert_allclose(np.load("out.npy"), truth["points"][truth["sent"]].ravel(), atol=0.01)


def test_the_recorded_hf_modem_shows_its_symbol_rate(data, capsys):
    data("stanag4285")
    signal = "--symbol-rate", 2000, "--center", 1800, "--rolloff", 0.2
    assert equalize(path("stanag4285.wav"), *signal, "--frame", path("stanag4285.npz")) == 1
    assert capsys.readouterr().err.endswith("give --symbol-rate 2400\n")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["rx.cf32", *SIGNAL], "give --sample-rate"),
        (["audio.wav", *SIGNAL, "--sps", 4], "not both"),
        (["audio.wav", "--symbol-rate", 9600], "no higher"),
        (["audio.wav", "--symbol-rate", -1], "positive"),
        (["audio.wav", "--symbol-rate", 1200, "--center", 100], "image"),
        (["audio.wav", "--frame", "frame.txt", "--training", "training.txt"], "leave out --training"),
        (["audio.wav", "--frame", "training.txt"], "no data"),
        (["audio.wav", "--frame", "broken.npz"], "not a .npz"),
        (["audio.wav", "--delay-spread", 3], "need --frame"),
        (
            ["audio.wav", "--symbol-rate", 1000, "--center", 1500, "--frame", "frame.txt"],
            "no frame was found",
        ),
        (["audio.wav", "--swap-iq"], "no I and Q"),
        (["audio.wav", "--csv", "list.csv"], "needs --frame or --payload-len"),
        (["audio.wav", "--pilot-constellation", "bpsk"], "needs --training or --frame"),
        (["audio.wav", *SIGNAL, "--frame", "frame.txt", "--csv", "out.npy"], "the same file"),
        (["audio.wav:left"], "nothing by name"),
        (["broken.wav"], "not a WAV file"),
    ],
)
def test_mistakes_are_named(options, cause, tmp_path, capsys):
    for name in ("broken.npz", "broken.wav"):
        (tmp_path / name).write_text("RIFF")
    assert equalize(*options) == 1 and cause in capsys.readouterr().err
    assert not list(tmp_path.glob("out*"))
