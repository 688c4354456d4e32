# SPDX-License-Identifier: GPL-3.0-or-later
"""epfft equalize, on files."""

import tracemalloc

import numpy as np
import pytest
from gnuradio import epfft
from gnuradio.epfft.cli import main
from gnuradio.epfft.cli._report import Report
from gnuradio.epfft.io.recordings import open_recording
from sigmf import SigMFFile
from single_carrier.helpers import bits_of, transmission, wrong

pytestmark = pytest.mark.many_scenes
BURSTS = ("--training", "training.txt", "--payload-len", 400)


@pytest.fixture(autouse=True)
def tx(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tx = transmission(count=3, gap=300, offset=3e-3)
    np.savetxt("training.txt", tx.training)
    tx.samples.tofile("rx.cf32")
    return tx


def equalize(recording, *options, output="out.npy"):
    return main(["equalize", recording, "-o", output, *map(str, options)])


def encoded(samples, datatype):
    parts = samples.view(np.float32)
    return {
        "cf32": parts,
        "cf64": parts.astype(float) * np.pi,
        "ci16": np.round(6000 * parts).astype("<i2"),
        "cu8": np.round(30 * parts + 127.5).astype(np.uint8),
    }[datatype.removesuffix("_le")]


def write_sigmf(samples, datatype, stated=None):
    encoded(samples, datatype).tofile("rx.sigmf-data")
    handle = SigMFFile(data_file="rx.sigmf-data", global_info={"core:datatype": stated or datatype})
    handle.add_capture(0)
    handle.tofile("rx.sigmf-meta")
    return handle


@pytest.mark.parametrize("datatype", ["cf32", "ci16", "cu8"])
def test_bursts_are_found_in_raw_files(tx, datatype, capsys):
    encoded(tx.samples, datatype).tofile(f"rx.{datatype}")
    assert equalize(f"rx.{datatype}", *BURSTS) == 0
    np.testing.assert_allclose(np.load("out.npy"), tx.payload.ravel(), atol=1e-3)
    printed = capsys.readouterr()
    assert "1200 symbols in 3 burst" in printed.out and "100%" in printed.err and "warning" not in printed.err


@pytest.mark.parametrize(
    ("datatype", "name"),
    [("cf32_le", "rx.sigmf-meta"), ("ci16_le", "rx.sigmf-data"), ("cu8", "rx"), ("ci16_le", "a.sigmf")],
)
def test_sigmf(tx, datatype, name):
    write_sigmf(tx.samples, datatype).archive("a.sigmf")
    assert equalize(name, *BURSTS) == 0
    np.testing.assert_allclose(np.load("out.npy"), tx.payload.ravel(), atol=1e-3)


def test_llrs_and_a_plot_from_a_given_schedule(tx, tmp_path):
    assert (
        equalize(
            "rx.cf32", *BURSTS, "--start", 300, "--period", 796, "--llr", "--plot", "p.png", output="llr.f32"
        )
        == 0
    )
    assert np.array_equal(np.fromfile("llr.f32", np.float32)[:2400] > 0, bits_of(tx.indices).ravel())
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("sps", [1, 2])
def test_a_searched_stream_does_not_slip(sps):
    tx = transmission(3, payload_len=1500, count=25, gap=0, sps=sps, snr_db=18)
    np.pad(tx.samples, (40, 0)).tofile("rx.cf32")
    np.save("training.npy", tx.training)
    assert equalize("rx.cf32", "--training", "training.npy", "--sps", sps) == 0
    soft = np.load("out.npy")
    assert not wrong(soft[np.flatnonzero(soft)[0] :], tx.symbols[:-20]).any()


@pytest.mark.skipif(epfft.backend() == "numpy", reason="tracing the twins' small arrays takes minutes")
def test_a_long_stream_from_taps_takes_bounded_memory():
    tx = transmission(payload_len=100_000 - 96, gap=0)
    np.save("taps.npy", tx.taps)
    peaks = []
    for repeats in (2, 6):
        np.convolve(np.tile(tx.symbols, repeats), tx.taps).astype(np.complex64).tofile("rx.cf32")
        tracemalloc.start()
        assert equalize("rx.cf32", "--taps", "taps.npy", "--solver", "uniform") == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert not wrong(np.load("out.npy"), np.tile(tx.symbols, 6)).any()
    assert peaks[1] < peaks[0] + 1e6


@pytest.mark.parametrize("stated", ["cf32", "ci16", "cu8"])
@pytest.mark.parametrize("actual", ["cf32", "cf64", "ci16", "cu8"])
def test_a_wrong_data_type_is_named(tx, actual, stated, tmp_path):
    encoded(tx.samples[:2400], actual).tofile("rx.bin")
    if actual == stated:
        assert open_recording(tmp_path / "rx.bin", stated).length == 2400
    else:
        with pytest.raises(ValueError, match=f"looks like {actual}, not {stated}"):
            open_recording(tmp_path / "rx.bin", stated)
        assert open_recording(tmp_path / "rx.bin", stated, check=False).length


@pytest.mark.parametrize("scale", [1e-4, 0.01, 0.2, 1, 4])
@pytest.mark.parametrize("clean", [False, True])
def test_the_right_data_type_passes_at_any_level(tx, scale, clean, tmp_path):
    parts = scale * (tx.symbols.astype(np.complex64) if clean else tx.samples).view(np.float32)
    for datatype, values in (
        ("cf32", 1e-12 * parts if scale < 0.01 else parts),
        ("ci16", np.clip(np.round(32768 * parts), -32768, 32767).astype("<i2")),
        ("cu8", np.clip(np.round(128 * parts + 127.5), 0, 255).astype(np.uint8)),
    ):
        values.tofile("rx.bin")
        assert open_recording(tmp_path / "rx.bin", datatype).length == len(parts) // 2


@pytest.mark.parametrize(
    ("name", "keep", "cause"),
    [("rx.cf32", -3, "truncated"), ("rx.cf32", 0, "empty"), ("rx.sigmf-data", -3, "truncated"),
     ("rx.sigmf-data", -800, "truncated"), ("rx.sigmf-meta", -20, "not valid SigMF")],
)  # fmt: skip
def test_a_truncated_recording_is_named(tx, name, keep, cause, tmp_path, capsys):
    write_sigmf(tx.samples, "cf32_le")
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:keep])
    assert equalize(name, *BURSTS) == 1 and cause in capsys.readouterr().err
    assert not (tmp_path / "out.npy").exists()


def test_sigmf_that_states_a_wrong_type_is_named(tx, capsys):
    write_sigmf(tx.samples[:2400], "ci16_le", stated="cf32_le")
    assert equalize("rx.sigmf-meta", *BURSTS) == 1 and "looks like ci16" in capsys.readouterr().err


@pytest.mark.parametrize("output", ["rx.sigmf-data", "./rx.sigmf-meta", "training.txt", "link"])
def test_an_input_is_never_overwritten(tx, output, tmp_path, capsys):
    write_sigmf(tx.samples, "cf32_le")
    (tmp_path / "link").symlink_to("rx.sigmf-data")
    before = (tmp_path / output).read_bytes()
    assert equalize("rx.sigmf-meta", *BURSTS, output=output) == 1 and "is an input" in capsys.readouterr().err
    assert (tmp_path / output).read_bytes() == before


def test_nor_is_one_that_is_named_with_its_form(capsys):
    assert equalize("rx.cf32", "--training", "symbols:training.txt", output="training.txt") == 1
    assert "is an input" in capsys.readouterr().err


def test_an_interrupted_run_leaves_the_old_result(tmp_path, monkeypatch):
    (tmp_path / "out.npy").write_text("old")
    before, add = sorted(tmp_path.iterdir()), Report.add

    def interrupted(report, part):
        if report.symbols:
            raise KeyboardInterrupt
        add(report, part)

    monkeypatch.setattr(Report, "add", interrupted)
    assert equalize("rx.cf32", *BURSTS) == 130
    assert sorted(tmp_path.iterdir()) == before and (tmp_path / "out.npy").read_text() == "old"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--payload-len", 400], "--training"),
        (["--training", "missing.txt"], "missing.txt"),
        (["--training", "other.txt"], "no training sequence was found"),
        (["--training", "training.txt", "--n-taps", 60], "give --start"),
        (["--training", "training.txt", "--start", 10**6], "outside"),
        (["--training", "training.txt", "--constellation", "qam7"], "neither"),
        (["--training", "training.txt", "--plot", "plot.doc"], ".png"),
    ],
)
def test_mistakes_are_named(tx, options, cause, tmp_path, capsys):
    np.savetxt("other.txt", tx.training[::-1])
    assert equalize("rx.cf32", *options) == 1 and cause in capsys.readouterr().err
    assert not (tmp_path / "out.npy").exists()
