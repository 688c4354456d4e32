# SPDX-License-Identifier: GPL-3.0-or-later
"""Every example compiles and runs without a warning, and so does the Python in the manual."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).resolve().parents[1]
FLOWGRAPHS = sorted(ROOT.glob("examples/*.grc"))
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")] if PYTHON_BLOCK.search(page.read_text())
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("examples")


@pytest.fixture(scope="module")
def python(folder):
    """python(*arguments) runs the interpreter with no screen, and returns all it printed."""
    env = os.environ | {
        "GRC_BLOCKS_PATH": str(ROOT / "grc"),
        "QT_QPA_PLATFORM": "offscreen",
        "MPLBACKEND": "agg",
    }
    env |= {"HOME": str(folder), "XDG_RUNTIME_DIR": str(folder)}

    def run(*arguments):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        done = subprocess.run(
            [sys.executable, *arguments], cwd=folder, env=env, timeout=400, check=False, **pipes
        )
        assert done.returncode == 0, done.stdout
        return done.stdout

    return run


@pytest.fixture(scope="module")
def compiled(python, folder):
    assert "Error" not in python(shutil.which("grcc"), "-o", folder, *FLOWGRAPHS)


def complaints(output):
    return [
        line for line in output.splitlines() if re.search(r":(warning|error|fatal):|Warning|Traceback", line)
    ]


@pytest.mark.parametrize("path", FLOWGRAPHS, ids=lambda path: path.name)
@pytest.mark.usefixtures("compiled")
def test_flowgraph_runs(path, python, folder):
    graph = yaml.safe_load(path.read_text())
    script = folder / f"{graph['options']['parameters']['id']}.py"
    sliders = [block["name"] for block in graph["blocks"] if block["id"] == "variable_qtgui_range"]
    assert not complaints(python(ROOT / "tests" / "run_example.py", script, *sliders))


COUNT_ERRORS = """
import flowgraphs, isi_equalizer_example as example
application = example.Qt.QApplication([])
top, sinks = example.isi_equalizer_example(), [flowgraphs.sink("float32") for _ in range(2)]
top.connect(top.ep_count, sinks[0])
top.connect(top.lmmse_count, sinks[1])
with flowgraphs.running(top):
    flowgraphs.wait_until(lambda: all(sink.data() for sink in sinks))
print(*(sink.data()[0] for sink in sinks))
flowgraphs.leave_qt()
"""


@pytest.mark.usefixtures("compiled")
def test_the_isi_example_counts_fewer_errors_than_lmmse(python):
    """Its plots look as clean when the padding is in the wrong place; only the counts tell."""
    output = python("-c", f"import sys; sys.path.append({str(ROOT / 'tests')!r})" + COUNT_ERRORS)
    ours, lmmse = map(float, output.split()[-2:])
    assert 5 * ours < lmmse < 2000


COUNT_PACKETS = """
import flowgraphs, NAME as example
application = example.Qt.QApplication([])
top = example.NAME()
with flowgraphs.running(top):
    flowgraphs.wait_until(lambda: top.counts.items[-1] > 100 * top.counts.sizes[-1])
print(*top.counts.report())
flowgraphs.leave_qt()
"""


def packet_counts(python, name):
    """Return the packets of each receiver in an example, and those sent."""
    path = f"import sys; sys.path.append({str(ROOT / 'tests')!r})"
    pairs = re.findall(r"(\d+) of (\d+) packets", python("-c", path + COUNT_PACKETS.replace("NAME", name)))
    return [*(int(count) for count, _ in pairs), int(pairs[0][1])]


@pytest.mark.usefixtures("compiled")
def test_the_damaged_example_counts_more_packets_than_the_stock_receiver(python):
    stock, ours, sent = packet_counts(python, "damaged_packets_example")
    assert sent >= ours > max(2 * stock, 0.7 * sent)


@pytest.mark.usefixtures("compiled")
def test_the_antenna_example_counts_more_packets_on_two(python):
    stock, one, two, sent = packet_counts(python, "two_antennas_example")
    assert stock < one < 0.8 * two > 0.5 * sent


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_script_runs(path, python):
    output = python(path)
    assert output and not complaints(output)


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda path: path.name)
def test_python_in_the_manual_runs(page, python):
    assert not complaints(python("-c", "\n".join(PYTHON_BLOCK.findall(page.read_text()))))
