# SPDX-License-Identifier: GPL-3.0-or-later
"""`epfft simulate` as a user runs it: files, seeds, workers, interruption and bad arguments."""

import csv
import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from flowgraphs import wait_until
from gnuradio.epfft.cli import main
from gnuradio.epfft.sim.experiments.isi import Isi
from gnuradio.epfft.sim.sweep import journal_path, sweep

SMALL = ["simulate", "isi", "--fft-len", "64", "--channel", "proakis-b", "--snr", "0", "4", "--blocks", "12"]
SMALL += ["--methods", "lmmse", "gabp", "auto", "map"]


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    output = tmp_path_factory.mktemp("reference") / "isi.csv"
    assert main([*SMALL, "--workers", "1", "-o", str(output)]) == 0
    return output


def test_a_run_leaves_table_figure_and_settings(reference):
    assert sorted(file.name for file in reference.parent.iterdir()) == ["isi.csv", "isi.json", "isi.png"]
    assert reference.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    record = json.loads(reference.with_suffix(".json").read_text())
    assert (record["format"], record["settings"]["taps"]) == (1, [0.407, 0.815, 0.407])
    rows = table(reference)
    assert list(rows[0]) == ["snr_db", "method", "ser", "errors", "symbols", "unconverged"]
    assert [row["symbols"] for row in rows] == [str(12 * 62)] * 8


def test_any_number_of_workers_gives_the_same_numbers(reference, tmp_path, capsys):
    assert main([*SMALL, "--workers", "2", "-o", str(tmp_path)]) == 0
    assert table(tmp_path / "isi.csv") == table(reference)
    assert "100%" in capsys.readouterr().err


def test_a_dask_cluster_gives_the_same_numbers(reference, tmp_path):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **loopback) as cluster:
        assert main([*SMALL, "--dask", cluster.scheduler_address, "-o", str(tmp_path)]) == 0
        assert cluster.scheduler.n_tasks == 6
    assert table(tmp_path / "isi.csv") == table(reference)


def test_ctrl_c_keeps_finished_jobs_and_writes_no_table(tmp_path):
    # A shell starts its background jobs deaf to Ctrl-C.
    code = "import runpy, signal as s; s.signal(s.SIGINT, s.default_int_handler)\n"
    code += "runpy.run_module('gnuradio.epfft.cli', run_name='__main__')"
    arguments = ["simulate", "isi", "--methods", "map", "--blocks", "500", "--workers", "1", "-o", tmp_path]
    command = [sys.executable, "-c", code, *arguments]
    child = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True)
    try:
        wait_until(lambda: any(file.stat().st_size for file in tmp_path.glob("isi.*.journal")))
    finally:
        os.killpg(child.pid, signal.SIGINT)
        _, errors = child.communicate(timeout=60)
    assert child.returncode == 130
    assert "resumes" in errors and "Traceback" not in errors
    assert [file.suffix for file in tmp_path.iterdir()] == [".journal"]


class Counting(ThreadPoolExecutor):
    submitted = 0

    def submit(self, *args):
        self.submitted += 1
        return super().submit(*args)


def test_a_sweep_resumes_from_a_torn_journal(tmp_path):
    experiment = Isi((0.0, 3.0), ("lmmse",), blocks=15, fft_len=64)
    journal = tmp_path / "journal"
    with Counting(1) as pool:
        whole = sweep(experiment, pool, journal)
        lines = journal.read_text().splitlines(keepends=True)
        journal.write_text("".join(lines[:4]) + lines[4][:20])
        assert sweep(experiment, pool, journal) == whole
        assert sweep(experiment, pool, journal) == whole
        assert pool.submitted == 6 + 2


def test_another_seed_gives_other_draws_and_another_journal(tmp_path):
    experiments = [Isi((0.0, 2.0), ("zf",), blocks=5, seed=seed) for seed in (0, 1)]
    with ThreadPoolExecutor(1) as pool:
        first, second = (sweep(each, pool, journal_path(each, tmp_path / "a.csv")) for each in experiments)
    assert first != second


def test_channel_and_constellation_are_the_users(tmp_path, capsys):
    np.save(tmp_path / "taps.npy", [1, 0.3j, 0.1])
    arguments = ["--channel", str(tmp_path / "taps.npy"), "--constellation", "1,1j,-1,-1j", "--snr", "30"]
    arguments += ["--fft-len", "48", "--n-symbols", "48", "--blocks", "1", "--workers", "1"]
    assert main(["simulate", "isi", *arguments, "-o", str(tmp_path)]) == 0
    rows = table(tmp_path / "isi.csv")
    assert {row["errors"] for row in rows} == {"0"}
    assert {"map", "gabp"}.isdisjoint(row["method"] for row in rows)
    assert "Leaving out map" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("isi --channel nowhere", "proakis-b"),
        ("isi --channel 0,0", "not all zero"),
        ("isi --n-symbols 999", "do not fit"),
        ("isi --methods best", "choose from"),
        ("isi --methods map --constellation 16qam", "trellis"),
        ("isi --snr nan", "within"),
        ("isi --snr 3 3", "must rise"),
        ("isi --workers 0", "at least 1"),
        ("sensing --blocks 0", "at least 1"),
        ("sensing --seed -1", "seed"),
        ("sensing --fft-len 100 --methods gabp", "power of two"),
        ("gabp --log2-n 20", "from 2 to 13"),
    ],
)
def test_bad_arguments_are_named(arguments, cause, tmp_path, capsys):
    assert main(["simulate", *arguments.split(), "-o", str(tmp_path)]) == 1
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_the_table_never_replaces_the_channels_file(tmp_path, capsys):
    taps = tmp_path / "isi.csv"
    taps.write_text("1\n0.5\n")
    assert main(["simulate", "isi", "--channel", str(taps), "-o", str(tmp_path)]) == 1
    assert "is an input" in capsys.readouterr().err
    assert taps.read_text() == "1\n0.5\n"


def test_a_channel_may_be_a_list_too_long_for_a_file_name(tmp_path):
    taps = ",".join(["0.123456789"] * 30)
    arguments = [
        "--methods",
        "lmmse",
        "--blocks",
        "1",
        "--snr",
        "3",
        "--n-symbols",
        "200",
        "-o",
        str(tmp_path),
    ]
    assert main(["simulate", "isi", "--channel", taps, *arguments]) == 0
