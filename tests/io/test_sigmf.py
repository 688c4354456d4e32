# SPDX-License-Identifier: GPL-3.0-or-later
"""SigMF as its specification has it, side by side and in every kind of archive."""

import hashlib
import io
import json
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
from gnuradio.epfft.io.recordings import open_recording
from sigmf import SigMFFile, sigmffile


def recording(data, captures=({"sample_start": 0},), annotations=(), stem="rx", **fields):
    """Return the names and contents of its two files."""

    def core(segment):
        return {f"core:{key}": value for key, value in segment.items()}

    fields = {"datatype": "cf32_le", "version": "1.2.0", "sha512": hashlib.sha512(data).hexdigest()} | fields
    meta = {
        "global": core(fields),
        "captures": [*map(core, captures)],
        "annotations": [*map(core, annotations)],
    }
    return {
        fields.get("dataset", f"{stem}.sigmf-data"): data,
        f"{stem}.sigmf-meta": json.dumps(meta).encode(),
    }


def packed(files, suffix):
    """Write files side by side or into an archive, and return the name to open."""
    if suffix == "-meta":
        for name, content in files.items():
            Path(name).write_bytes(content)
    elif suffix == ".zip":
        with zipfile.ZipFile("rx.sigmf.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for name, content in files.items():
                archive.writestr(f"folder/{name}", content)
    else:
        level = {".gz": {"compresslevel": 1}, ".xz": {"preset": 0}}.get(suffix, {})
        with tarfile.open(f"rx.sigmf{suffix}", f"w:{suffix[1:]}", **level) as archive:
            for name, content in files.items():
                member = tarfile.TarInfo(f"./folder/{name}")
                member.size = len(content)
                archive.addfile(member, io.BytesIO(content))
    return f"rx.sigmf{suffix}"


ARCHIVES = ["", ".gz", ".xz", ".zip"]
anywhere = pytest.mark.parametrize("suffix", ["-meta", *ARCHIVES])
WIDE = [f"{kind}_{order}" for kind in ("f32", "f64", "i32", "i16", "u32", "u16") for order in ("le", "be")]


@pytest.mark.parametrize("datatype", [domain + kind for domain in "cr" for kind in [*WIDE, "i8", "u8"]])
def test_every_datatype_reads_as_the_library_has_it(signal, read, datatype):
    kind, bits = datatype[1], int(datatype[2:].split("_")[0])
    samples = signal if datatype[0] == "c" else signal.real.copy()
    values = (samples.view(np.float32).astype(float) + (kind == "u")) * (
        1 if kind == "f" else 2 ** (bits - 1)
    )
    data = values.astype(f"{'>' if datatype.endswith('be') else '<'}{kind}{bits // 8}").tobytes()
    name = packed(recording(data, datatype=datatype, sample_rate=8e3), "-meta")
    np.testing.assert_array_equal(read(name), samples)
    np.testing.assert_array_equal(read(name), sigmffile.fromfile(name).read_samples())
    opened = open_recording(Path(name))
    assert (opened.is_real, opened.sample_rate) == (datatype[0] == "r", 8e3)


def test_the_librarys_own_archive(signal, read):
    signal.tofile("rx.sigmf-data")
    handle = SigMFFile(data_file="rx.sigmf-data", global_info={"core:datatype": "cf32_le"})
    handle.add_capture(0)
    handle.archive("other.sigmf")
    np.testing.assert_array_equal(read("other.sigmf"), signal)


@anywhere
@pytest.mark.parametrize(("offset", "first"), [(0, 0), (10**9, 10**9), (10**9, 0)])
def test_headers_and_trailing_bytes_are_no_samples(signal, read, suffix, offset, first):
    parts = (
        b"head",
        signal[:500],
        b"three",
        signal[500:700],
        signal[700:66_000],
        b"!",
        signal[66_000:],
        b"end",
    )
    captures = [
        {"sample_start": first + at, "header_bytes": size}
        for at, size in ((0, 4), (500, 5), (700, 0), (66_000, 1))
    ]
    annotations = [{"sample_start": first + 70_000, "sample_count": 1}]
    data = b"".join(map(bytes, parts))
    files = recording(data, captures, annotations, offset=offset, trailing_bytes=3, dataset="capture.dat")
    np.testing.assert_array_equal(read(packed(files, suffix)), signal)


@pytest.mark.parametrize("stem", ["rx", "rx.dat"])
def test_a_dataset_of_another_name_finds_its_metadata(signal, read, stem):
    packed(recording(signal.tobytes(), (), stem=stem, dataset="rx.dat", metadata_only=True), "-meta")
    np.testing.assert_array_equal(read("rx.dat"), signal)


@anywhere
def test_a_checksum_has_either_case_and_may_be_skipped(signal, read, suffix):
    data = signal[:999].tobytes()
    checksum = hashlib.sha512(data).hexdigest().upper()
    assert len(read(packed(recording(data, sha512=checksum), suffix))) == 999
    name = packed(recording(data[:-8], sha512=checksum), suffix)
    assert len(read(name, check=False)) == 998
    with pytest.raises(ValueError, match="checksum differs"):
        read(name)


@anywhere
@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"datatype": "cu8"}, "looks like cf32, not cu8"),
        ({"datatype": "cq15_le"}, "core:datatype is cq15_le"),
        ({"trailing_bytes": 3}, "inside a sample"),
        ({"trailing_bytes": 10**6}, "trailing bytes"),
        ({"trailing_bytes": -8}, "whole number"),
        ({"trailing_bytes": 8000}, "empty"),
        ({"offset": 50, "annotations": [{"sample_start": 1000, "sample_count": 51}]}, "last annotation"),
        ({"captures": [{"sample_start": 1000, "header_bytes": 8}]}, "last capture"),
        ({"num_channels": 2}, "2 channel.*give --channel"),
        ({"num_channels": 0}, "whole number from 1"),
    ],
)
def test_faults_are_named(signal, read, suffix, fields, cause):
    with pytest.raises(ValueError, match=cause):
        read(packed(recording(signal[:1000].tobytes(), **fields), suffix))


@anywhere
@pytest.mark.parametrize(("only", "cause"), [(True, "metadata only"), (False, "no rx.sigmf-data beside it")])
def test_metadata_without_samples(read, suffix, only, cause):
    files = recording(b"", metadata_only=only)
    with pytest.raises(ValueError, match=cause):
        read(packed({"rx.sigmf-meta": files["rx.sigmf-meta"]}, suffix))


def test_one_of_several_channels(signal, read):
    name = packed(recording(signal[:900].tobytes(), num_channels=3), "-meta")
    np.testing.assert_array_equal(read(name, channel=1), signal[1:900:3])


def test_an_extension_that_is_not_optional_is_noted(signal):
    extensions = [
        {"name": name, "version": "1", "optional": name == "antenna"} for name in ("antenna", "lab")
    ]
    (note,) = open_recording(Path(packed(recording(signal.tobytes(), extensions=extensions), "-meta"))).notes
    assert "extension lab" in note


@anywhere
def test_one_of_several_recordings(signal, read, suffix):
    files = recording(signal[:300].tobytes(), stem="a")
    files |= recording(signal.real[:500].tobytes(), stem="b", datatype="rf32_le")
    streams = [{"name": "a", "hash": ""}, ["b", ""]]
    files |= {
        "._a.sigmf-meta": b"",
        "rx.sigmf-collection": json.dumps({"collection": {"core:streams": streams}}).encode(),
    }
    name = packed(files, suffix).replace("-meta", "-collection")
    np.testing.assert_array_equal(read(f"{name}:a"), signal[:300])
    np.testing.assert_array_equal(read(f"{name}:b"), signal.real[:500])
    with pytest.raises(ValueError, match=r"more than one recording: write rx.*:NAME, with one of a, b$"):
        read(name)


@pytest.mark.parametrize("suffix", ARCHIVES)
def test_a_damaged_archive_is_named(signal, read, suffix):
    path = Path(packed(recording(signal[:9000].tobytes()), suffix))
    content = path.read_bytes()
    for damaged in (b"", content[: len(content) // 2], content[:5000] + b"?" * 8 + content[5008:]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated"):
            read(path)


@pytest.mark.parametrize("suffix", ARCHIVES)
def test_an_archive_takes_bounded_memory(suffix, peak_memory):
    data = np.full(6_000_000, 1 + 2j, np.complex64).tobytes()  # 48 MB
    total, peak = peak_memory(packed(recording(data), suffix))
    assert total == 6e6 + 12e6j and peak < 24e6
