# SPDX-License-Identifier: GPL-3.0-or-later
"""Raw samples: what their names tell, and what their bytes do."""

from pathlib import Path

import numpy as np
import pytest
from gnuradio.epfft.io.recordings import open_recording
from gnuradio.epfft.sim.channels import CONSTELLATIONS, complex_noise


@pytest.mark.parametrize("suffix", ["cs8", "ci8", "CS8", "complex16s"])
def test_signed_bytes(signal, read, suffix):
    (128 * signal.view(np.float32)).astype(np.int8).tofile(f"rx.{suffix}")
    np.testing.assert_array_equal(read(f"rx.{suffix}"), signal)


def test_gqrx_names_its_type_and_rate(signal, read):
    signal.tofile(name := "gqrx_20240131_235959_433920000_1800000_fc.raw")
    np.testing.assert_array_equal(read(name), signal)
    assert open_recording(Path(name)).sample_rate == 1.8e6
    signal.tofile("other.raw")
    with pytest.raises(ValueError, match=r"give --format .*looks like cf32"):
        read("other.raw")


def scenes():
    """In steps of the converter: noise from faint to loud with DC, weak bursts, and a ring."""
    rng = np.random.default_rng(1)
    yield from (complex_noise(rng, 4000, 2 * rms**2) + 2 - 1j for rms in (1.5, 10, 45))
    yield complex_noise(rng, 4000, np.repeat([8, 3000], [3000, 1000]))
    yield 90 * np.exp(0.1j * np.arange(4000)) + complex_noise(rng, 4000, 8)


def as_bytes(samples, datatype):
    signed = np.clip(np.round(samples.view(float)), -128, 127).astype(int)
    return (signed + 128 * (datatype == "cu8")).astype(np.uint8).tobytes()


@pytest.mark.parametrize("samples", list(scenes()))
@pytest.mark.parametrize(("actual", "other", "word"), [("ci8", "cu8", "HackRF"), ("cu8", "ci8", "RTL-SDR")])
def test_bytes_of_the_other_sign_are_refused_by_name(samples, actual, other, word, read, piped):
    Path("rx.bin").write_bytes(content := as_bytes(samples, actual))
    assert len(read("rx.bin", actual)) == len(read("rx.bin", other, check=False)) == 4000
    for name, stated in (("rx.bin", other), (piped(content), other), ("rx.bin", "ci16")):
        with pytest.raises(ValueError, match=f"looks like {actual}, not {stated} .*{word}"):
            read(name, stated)


@pytest.mark.parametrize("datatype", ["ci8", "cu8"])
@pytest.mark.parametrize("level", [0.3, 5, 60, 90, 127, 175, 1000])
def test_the_right_sign_passes_at_any_level(datatype, level, read):
    rng = np.random.default_rng(2)
    symbols = (rng.choice(CONSTELLATIONS[name], 4000) for name in ("bpsk", "qpsk", "16qam"))
    for samples in (*symbols, complex_noise(rng, 4000, 2), np.exp(0.1j * np.arange(4000))):
        Path("rx.bin").write_bytes(as_bytes(level * samples, datatype))
        assert len(read("rx.bin", datatype)) == 4000


def test_a_pipe_that_ends_inside_a_sample_loses_only_that(signal, piped):
    recording = open_recording(Path(piped(signal.tobytes()[:-3])), "cf32")
    np.testing.assert_array_equal(np.concatenate(list(recording.pieces())), signal[:-1])
    assert recording.length is None and "inside a sample" in recording.notes[0]


@pytest.mark.parametrize(
    ("content", "raw_format", "cause"),
    [(b"", "cf32", "empty"), (b"123", "cf32", "empty"), (b"1234" * 9, None, "give --format"),
     (b"RIFF1234WAVE", "ci16", "leave out --format"), (b"MATLAB 5.0 MAT-file", None, "from a pipe")],
)  # fmt: skip
def test_a_pipe_of_something_else_is_named(content, raw_format, cause, read, piped):
    with pytest.raises(ValueError, match=f"standard input.*{cause}"):
        read(piped(content), raw_format)
