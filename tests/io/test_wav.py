# SPDX-License-Identifier: GPL-3.0-or-later
"""WAV files as sound programs and SDR programs write them."""

import io
import struct
from pathlib import Path

import numpy as np
import pytest
import soundfile
from gnuradio.epfft.io.recordings import open_recording

RATE = 2_048_000


def written(signal, form="WAV", subtype="PCM_16", **options):
    file = io.BytesIO()
    soundfile.write(file, np.column_stack([signal.real, signal.imag]), RATE, subtype, format=form, **options)
    return file.getvalue()


def chunk(name, content, size=None):
    return (
        name + struct.pack("<I", len(content) if size is None else size) + content + bytes(len(content) % 2)
    )


def recorded(signal, riff_size=None, data_size=None, trailer=b""):
    """With the auxi chunk of SpectraVue and its followers, here of an odd length."""
    form = chunk(b"fmt ", struct.pack("<2H2I2H", 1, 2, RATE, 4 * RATE, 4, 16))
    data = chunk(b"data", (32768 * signal.view(np.float32)).astype("<i2").tobytes(), data_size)
    return chunk(b"RIFF", b"WAVE" + form + chunk(b"auxi", bytes(range(163))) + data + trailer, riff_size)


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE"])
@pytest.mark.parametrize("form", ["WAV", "WAVEX", "RF64"])
def test_every_sample_type_from_a_file_or_a_pipe(signal, read, piped, form, subtype):
    Path("no_suffix").write_bytes(content := written(signal, form, subtype))
    for name in ("no_suffix", piped(content)):
        np.testing.assert_array_equal(read(name), signal)
    recording = open_recording(Path("no_suffix"))
    assert (recording.sample_rate, recording.is_real, recording.notes) == (RATE, False, [])


@pytest.mark.parametrize("options", [{"form": "W64"}, {"endian": "BIG"}])
def test_rarer_kinds_need_a_file(signal, read, piped, options):
    Path("rx.wav").write_bytes(content := written(signal, **options))
    np.testing.assert_array_equal(read("rx.wav"), signal)
    with pytest.raises(ValueError, match="from a file"):
        read(piped(content))


def test_one_channel_is_audio(signal, read):
    Path("rx.wav").write_bytes(written(signal))
    np.testing.assert_array_equal(read("rx.wav", channel=1), signal.imag)
    assert open_recording(Path("rx.wav"), channel=1).is_real
    soundfile.write("three.wav", np.zeros((9, 3)), RATE)
    for name, channel in (("three.wav", None), ("rx.wav", 2), ("rx.wav", -1)):
        with pytest.raises(ValueError, match="give --channel"):
            read(name, channel=channel)


@pytest.mark.parametrize("sizes", [(0, 0), (36, 0), (2**32 - 1,) * 2, (2**31 - 1,) * 2, (4208, 4000)])
def test_a_header_that_was_never_finished(signal, read, piped, sizes):
    Path("rx.wav").write_bytes(content := recorded(signal, *sizes) + b"\1")
    for name in ("rx.wav", piped(content)):
        np.testing.assert_array_equal(read(name), signal)
    assert "70001 samples, though its header says" in open_recording(Path("rx.wav")).notes[0]


def test_an_unfinished_rf64_header(signal, read):
    content = written(signal, "RF64")
    Path("rx.wav").write_bytes(content[:20] + bytes(24) + content[44:])
    np.testing.assert_array_equal(read("rx.wav"), signal)


@pytest.mark.parametrize(
    "trailer", [b"", chunk(b"LIST", b"odd") + chunk(b"id3 ", bytes(99)), b"TAG" + bytes(125)]
)
def test_what_follows_the_samples_is_left_out(signal, read, piped, trailer):
    Path("rx.wav").write_bytes(content := recorded(signal, trailer=trailer))
    for name in ("rx.wav", piped(content)):
        np.testing.assert_array_equal(read(name), signal)


def test_a_size_that_wrapped_at_4_gib(signal):
    with open("rx.wav", "wb") as file:  # It is sparse.
        file.write(recorded(signal))
        file.seek(2**32, io.SEEK_CUR)
        file.write(chunk(b"LIST", bytes(20)))
    assert open_recording(Path("rx.wav")).length == 2**30 + len(signal)
