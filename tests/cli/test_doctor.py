# SPDX-License-Identifier: GPL-3.0-or-later
"""`epfft doctor` and `epfft install-grc`, for a user with an empty home folder."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from gnuradio import epfft, gr
from gnuradio.epfft.cli import companion, main


@pytest.fixture
def command(tmp_path):
    def run(*arguments, **variables):
        env = {name: value for name, value in os.environ.items() if not name.startswith(("GRC_", "XDG_"))}
        env |= {"HOME": str(tmp_path), "GR_CONF_GRC_GLOBAL_BLOCKS_PATH": str(tmp_path / "none"), **variables}
        words = [sys.executable, "-m", "gnuradio.epfft.cli", *arguments]
        return subprocess.run(words, env=env, capture_output=True, text=True, timeout=120, check=False)

    return run


def test_doctor_follows_the_blocks_from_missing_to_found_to_stale(command, tmp_path):
    report = command("doctor")
    assert report.returncode == 1 and "epfft install-grc" in report.stdout

    assert command("install-grc").returncode == 0
    report = command("doctor")
    assert report.returncode == 0, report.stdout
    for fact in (sys.executable, gr.version(), epfft.backend(), "SIMD", "gnuradio-companion"):
        assert fact in report.stdout

    next(tmp_path.rglob(companion.BLOCK_FILES)).write_text("id: older")
    assert "another version" in command("doctor").stdout


def test_doctor_says_where_the_examples_and_the_manual_are(command):
    examples, readme = re.findall(r"examples: +(.*); the manual begins at (.*)", command("doctor").stdout)[0]
    assert any(Path(examples).glob("*.grc")) and Path(readme).is_file()


def test_doctor_reports_when_numpy_itself_is_broken(command, tmp_path):
    (tmp_path / "numpy.py").write_text("raise ImportError('built for another Python')")
    report = command("doctor", PYTHONPATH=str(tmp_path))
    assert report.returncode == 1 and not report.stderr
    assert "built for another Python" in report.stdout and "pip uninstall numpy" in report.stdout


def test_install_grc_touches_only_our_files(tmp_path):
    for name in ("mine.block.yml", "epfft_retired.block.yml"):
        (tmp_path / name).touch()
    assert main(["install-grc", "--folder", str(tmp_path)]) == 0
    ours = {file.name for file in companion.shipped_blocks()}
    assert {file.name for file in tmp_path.iterdir()} == {"mine.block.yml", *ours}
    assert main(["install-grc", "--folder", str(tmp_path), "--remove"]) == 0
    assert [file.name for file in tmp_path.iterdir()] == ["mine.block.yml"]
