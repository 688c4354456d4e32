# SPDX-License-Identifier: GPL-3.0-or-later
"""A signal, and the ways in which the tests of formats read it back."""

import io
import sys
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from gnuradio.epfft.io.recordings import open_recording
from gnuradio.epfft.sim.channels import complex_noise


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def signal():
    """Somewhat more than a piece, in steps that a byte holds."""
    samples = complex_noise(np.random.default_rng(0), 70_001, 2 * 20**2)
    return (samples.round() / 128).astype(np.complex64)


@pytest.fixture
def read():
    def read(name, *arguments, **options):
        return np.concatenate(list(open_recording(Path(name), *arguments, **options).pieces()))

    return read


@pytest.fixture
def piped(monkeypatch):
    """piped(content) puts it on a standard input that cannot seek, and returns that one's name."""

    def piped(content):
        pipe = SimpleNamespace(read=io.BytesIO(content).read)
        monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=pipe, isatty=lambda: False))
        return "-"

    return piped


@pytest.fixture
def peak_memory():
    """Return the sum of a recording's samples, and the most bytes that were held to read them."""

    def peak_memory(name):
        open_recording(Path(name), check=False)  # This imports what it needs.
        tracemalloc.start()
        try:
            total = sum(piece.sum(dtype=complex) for piece in open_recording(Path(name)).pieces())
            return total, tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    return peak_memory
