# SPDX-License-Identifier: GPL-3.0-or-later
"""Recordings in NumPy's and MATLAB's files."""

import sys
from pathlib import Path

import numpy as np
import pytest
from gnuradio.epfft.io.recordings import open_recording
from gnuradio.epfft.io.sequences import read_sequence
from scipy.io import savemat


def save_v73(name, variables):
    """As MATLAB does: HDF5 behind a header, transposed, with complex numbers as records."""
    with pytest.importorskip("h5py").File(name, "w", userblock_size=512) as file:
        for key, value in variables.items():
            array = np.atleast_2d(value).T
            part = array.real.dtype
            if np.iscomplexobj(array):
                array = np.ascontiguousarray(array).view([("real", part), ("imag", part)])
            dataset = file.create_dataset(key, data=array, compression="gzip", compression_opts=1)
            kind = {"float32": "single", "float64": "double"}.get(part.name, part.name)
            dataset.attrs["MATLAB_class"] = np.bytes_(kind)
    with open(name, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.fixture(params=["npy", "npz", "v5", "v7", "v7.3"])
def save(request):
    """save(array, **others) returns the name of the file."""
    kind = request.param

    def save(array, **others):
        if kind == "npy":
            np.save("rx.npy", array)
        elif kind == "npz":
            np.savez_compressed("rx.npz", rx=array)
        elif kind == "v7.3":
            save_v73("rx.mat", {**others, "rx": array})
        else:
            savemat("rx.mat", {"note": "text", **others, "rx": array}, do_compression=kind == "v7")
        return f"rx.{kind if kind.startswith('np') else 'mat'}"

    return save


def test_rows_and_columns_of_any_type(signal, save, read):
    pairs = signal.view(np.float32).reshape(-1, 2)
    for array in (signal[None], signal[:, None].astype(complex), pairs, pairs.T, pairs.T.copy()):
        np.testing.assert_array_equal(read(save(array)), signal)
    np.testing.assert_array_equal(read(save((32768 * pairs).astype(np.int16))), signal)
    np.testing.assert_array_equal(read(name := save(signal.real)), signal.real)
    assert open_recording(Path(name)).is_real


def test_one_of_several_channels(signal, save, read):
    antennas = signal[:900].reshape(3, 300)
    for array in (antennas, antennas.T):
        np.testing.assert_array_equal(read(save(array), channel=2), antennas[2])
        with pytest.raises(ValueError, match=r"3 channel.*give --channel"):
            read(save(array))
    with pytest.raises(ValueError, match="has the shape"):
        read(save(np.ones((100, 100))))


def test_a_truncated_file_is_named(signal, save, read):
    path = Path(save(signal))
    content = path.read_bytes()
    for size in (20, len(content) // 4, len(content) - 999):
        path.write_bytes(content[:size])
        with pytest.raises(ValueError, match="truncated"):
            read(path)


def test_a_long_array_takes_bounded_memory(save, peak_memory):
    total, peak = peak_memory(save(np.full(3_000_000, 1 + 2j)))  # 48 MB
    assert total == 3e6 + 6e6j and peak < 24e6


@pytest.mark.parametrize("write", [savemat, save_v73, lambda *both: savemat(*both, format="4")])
def test_variables_are_chosen_by_name_and_give_the_rate(write, signal, read):
    write("lab.mat", {"Fs": 48e3, "rx": signal, "preamble": signal[:9, None]})
    np.testing.assert_array_equal(read("lab.mat:rx"), signal)
    np.testing.assert_array_equal(read_sequence("lab.mat:preamble"), signal[:9])
    assert open_recording(Path("lab.mat:rx")).sample_rate == 48e3
    for name in ("lab.mat", "lab.mat:tx"):
        with pytest.raises(ValueError, match=r"write lab.mat:NAME, with one of (rx, preamble|preamble, rx)"):
            read(name)


def test_doubles_that_matlab_stored_as_bytes_keep_their_values(read):
    savemat("rx.mat", {"rx": np.arange(200, dtype=np.uint8)})
    content = bytearray(Path("rx.mat").read_bytes())
    content[144] = 6  # The class, from uint8 to double.
    Path("rx.mat").write_bytes(content)
    np.testing.assert_array_equal(read("rx.mat"), np.arange(200))


@pytest.mark.parametrize(("compressed", "place"), [(False, 176), (True, -1)])
def test_a_wrong_stored_type_or_checksum_is_named(signal, read, compressed, place):
    savemat("rx.mat", {"rx": signal[:99]}, do_compression=compressed)
    content = bytearray(Path("rx.mat").read_bytes())
    content[place] ^= 0x70
    Path("rx.mat").write_bytes(content)
    for reader in (read, read_sequence):
        with pytest.raises(ValueError, match="not a MATLAB file"):
            reader("rx.mat")


def test_version_7_3_says_what_it_needs(signal, read, monkeypatch):
    save_v73("rx.mat", {"rx": signal})
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ValueError, match="pip install h5py"):
        read("rx.mat")


def test_npy_of_other_byte_orders_records_and_pipes(signal, read, piped):
    for array in (signal.astype(">c16"), signal.view([("i", "f4"), ("q", "f4")])):
        np.save("rx.npy", array)
        np.testing.assert_array_equal(read(piped(Path("rx.npy").read_bytes())), signal)
    with pytest.raises(ValueError, match="truncated: it ended after 70000 of 70001"):
        read(piped(Path("rx.npy").read_bytes()[:-8]))
    np.save("rx.npy", np.array([None, 1]))
    with pytest.raises(ValueError, match="not numbers"):
        read("rx.npy")
