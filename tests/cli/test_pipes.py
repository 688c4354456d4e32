# SPDX-License-Identifier: GPL-3.0-or-later
"""epfft equalize between other programs, through real pipes and with no GNU Radio to import."""

import subprocess
import sys

import numpy as np
import pytest
from gnuradio.epfft.cli import main
from single_carrier.helpers import transmission

pytestmark = pytest.mark.many_scenes
WITHOUT_GNURADIO = (
    "import sys; sys.modules.update(dict.fromkeys(['gnuradio.gr', 'gnuradio.digital', 'pmt'])); "
    "from gnuradio.epfft.cli import main; sys.exit(main())"
)
BURSTS = ["--format", "cf32", "--training", "training.npy", "--payload-len", "400"]


@pytest.fixture(autouse=True)
def tx(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tx = transmission(count=24)
    np.save("training.npy", tx.training)
    tx.samples.tofile("rx.cf32")
    return tx


def started(*options, stdin=subprocess.PIPE):
    words = [sys.executable, "-c", WITHOUT_GNURADIO, "equalize", *options]
    return subprocess.Popen(words, stdin=stdin, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def test_pipes_give_what_files_do(tx, tmp_path):
    assert main(["equalize", "rx.cf32", "-o", "out.f32", "--llr", *BURSTS]) == 0
    with started("-", "-o", "-", "--llr", "--csv", "list.csv", *BURSTS) as process:
        out, err = process.communicate(tx.samples.tobytes(), timeout=300)
    assert process.returncode == 0 and b"standard output: 9600 symbols in 24 burst(s)" in err
    assert out == (tmp_path / "out.f32").read_bytes()
    assert (tmp_path / "list.csv").read_text() == (tmp_path / "out.frames.csv").read_text()


def test_a_closed_pipe_ends_the_run_quietly(tmp_path):
    before = sorted(tmp_path.iterdir())
    with started("rx.cf32", "-o", "-", "-q", *BURSTS) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 141 and sorted(tmp_path.iterdir()) == before


def test_a_file_on_standard_input_is_not_overwritten():
    with open("rx.cf32", "rb") as file, started("-", "-o", "rx.cf32", *BURSTS, stdin=file) as process:
        assert b"is an input" in process.communicate(timeout=300)[1]
