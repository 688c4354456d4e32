# SPDX-License-Identifier: GPL-3.0-or-later
"""What has been released stays: names, arguments, flags, blocks, saved flowgraphs and a sweep's files.

The files beside this one are frozen. A failure here is mended in the package.
"""

import csv
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import Executor
from pathlib import Path

import pytest
import yaml
from gnuradio.epfft.sim.experiments.isi import Isi
from gnuradio.epfft.sim.sweep import describe, journal_path, sweep
from release import interface

HERE = Path(__file__).resolve().parent
FLOWGRAPHS = sorted(HERE.glob("flowgraphs/*.grc"))


def released(part):
    sections = (HERE / "interface.txt").read_text().split("\n\n")
    (facts,) = [section.splitlines()[1:] for section in sections if section.startswith(f"[{part}]\n")]
    assert facts
    return facts


@pytest.mark.parametrize("part", interface.PARTS)
def test_nothing_released_is_lost(part):
    present = set(interface.PARTS[part]())
    assert [fact for fact in released(part) if fact not in present] == []


@pytest.mark.parametrize(
    ("changed", "allowed"),
    [
        (lambda a, b=1, new=0, *, c=2: 0, True),
        (lambda a, b=1, *, new=0, c=2: 0, True),
        (lambda a, new=0, b=1, *, c=2: 0, False),
        (lambda a, b=1, *, new, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, /, b=1, *, c=2: 0, False),
        (lambda a, b=1, *, c=3: 0, False),
        (lambda renamed, b=1, *, c=2: 0, False),
        (lambda a, b=1: 0, False),
    ],
)
def test_only_arguments_that_break_no_call_may_be_added(changed, allowed):
    before = set(interface.arguments("f", lambda a, b=1, *, c=2: 0))
    assert (before <= set(interface.arguments("f", changed))) == allowed


def test_one_saved_flowgraph_sets_every_parameter_of_every_block():
    blocks = yaml.safe_load((HERE / "flowgraphs" / "every_block.grc").read_text())["blocks"]
    saved = {f"{b['id']}.{key}" for b in blocks if b["id"].startswith("epfft_") for key in b["parameters"]}
    assert saved == {fact.split(":")[0] for fact in released("companion") if ", default " in fact}


CONSTRUCT = """
import importlib, sys, flowgraphs
from PyQt5 import Qt
application = Qt.QApplication([])
tops = [getattr(importlib.import_module(name), name)() for name in sys.argv[1:]]
print("constructed", len(tops))
flowgraphs.leave_qt()
"""


def test_saved_flowgraphs_compile_and_construct(tmp_path):
    env = os.environ | {"GRC_BLOCKS_PATH": str(interface.GRC), "QT_QPA_PLATFORM": "offscreen"}
    env |= {"HOME": str(tmp_path), "XDG_RUNTIME_DIR": str(tmp_path)}
    shutil.copy(HERE.parent / "flowgraphs.py", tmp_path)

    def python(*arguments):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        done = subprocess.run(
            [sys.executable, *arguments], cwd=tmp_path, env=env, timeout=400, check=False, **pipes
        )
        assert done.returncode == 0 and "Error" not in done.stdout, done.stdout
        return done.stdout

    python(shutil.which("grcc"), "-o", tmp_path, *FLOWGRAPHS)
    names = [yaml.safe_load(path.read_text())["options"]["parameters"]["id"] for path in FLOWGRAPHS]
    assert f"constructed {len(FLOWGRAPHS)}" in python("-c", CONSTRUCT, *names)


def test_a_sweep_of_format_1_resumes_to_the_same_table(tmp_path):
    experiment = Isi((2.0, 6.0), ("lmmse", "uniform"), blocks=5, fft_len=64)
    saved = json.loads((HERE / "sweep" / "isi.json").read_text())
    assert saved["format"] == 1
    assert saved["settings"].items() <= describe(experiment)["settings"].items()
    journal = shutil.copy(HERE / "sweep" / "isi.journal", journal_path(experiment, tmp_path / "isi.csv"))
    rows = sweep(experiment, Executor(), Path(journal), progress=False)  # This executor can run no job.
    with (HERE / "sweep" / "isi.csv").open() as file:
        for row, line in zip(rows, csv.DictReader(file), strict=True):
            assert {key: str(row[key]) for key in line} == line
