# SPDX-License-Identifier: GPL-3.0-or-later
"""Every example compiles and runs without a warning, and so does the Python in the manual."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import canvas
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


COUNTS = {
    "damaged_packets": (150, {"stock": (0.05, 0.35), "one": (0.35, 0.9), "two": (0.4, 1)}),
    "dvbt_side_by_side": (3000, {"stock": (0, 0.02), "our": (0.15, 1)}),
    "first_flowgraph": (0, {}),
    "hf_modem": (30, {"our": (0.5, 1)}),
    "isi_equalizer": (100000, {"stock": (0.008, 0.016), "our": (0.0002, 0.0015)}),
    "ofdm_frame_equalizer": (150000, {"stock": (0.07, 0.14), "our": (0.02, 0.055)}),
    "ofdm_recording": (900, {"stock": (0.1, 0.5), "our": (0.6, 1)}),
    "ofdm_sensing": (50000, {"stock": (0.09, 0.11), "our": (0.03, 0.06)}),
    "single_carrier": (100000, {"stock": (0.004, 0.009), "stream": (0, 0.002), "burst": (0, 0.002)}),
}
"""For each example, how far run_example.py lets it go, and the least and greatest share on each label.

The bounds on packets leave room for those that a receiver holds until more samples come.
"""


@pytest.mark.parametrize("path", FLOWGRAPHS, ids=lambda path: path.name)
@pytest.mark.usefixtures("compiled")
def test_flowgraph_runs_and_shows_its_counts(path, python, folder):
    """Plots look as clean when the data is misaligned or wrongly labelled; only the counts tell."""
    graph, (least, bounds) = yaml.safe_load(path.read_text()), COUNTS[path.stem]
    script = folder / f"{graph['options']['parameters']['id']}.py"
    sliders = [block["name"] for block in graph["blocks"] if block["id"] == "variable_qtgui_range"]
    output = python(ROOT / "tests" / "run_example.py", script, str(least), *sliders)
    assert not complaints(output)
    shown = re.findall(r"^(\w+)_count: (\d+) of (?:the last )?(\d+)$", output, re.MULTILINE)
    shares = {name: int(count) / int(sent) for name, count, sent in shown}
    assert shares.keys() == bounds.keys()
    assert all(low <= shares[name] <= high for name, (low, high) in bounds.items()), shown


FROM_A_FILE = """
import flowgraphs, numpy as np, ofdm_recording_example as example
from gnuradio import blocks, digital, gr

sender, data = gr.top_block(), np.random.default_rng(0).integers(256, size=96, dtype=np.uint8)
sender.connect(
    flowgraphs.source(data, [flowgraphs.tag(0, "packet_length", 96)]),
    digital.ofdm_tx(bps_payload=2),
    samples := flowgraphs.sink(),
)
flowgraphs.run(sender)
np.array(samples.data(), np.complex64).tofile("mine.cf32")

application = example.Qt.QApplication([])
top, received = example.ofdm_recording_example(recording="mine.cf32"), flowgraphs.sink("uint8")
example.snippets_main_after_init(top)
top.connect(top.ours, received)
with flowgraphs.running(top):
    flowgraphs.wait_until(lambda: len(received.data()) >= 96)
assert received.data()[:96] == data.tolist()
flowgraphs.leave_qt()
"""


@pytest.mark.usefixtures("compiled")
def test_the_recording_example_reads_the_file_that_it_is_given(python):
    python("-c", f"import sys; sys.path.append({str(ROOT / 'tests')!r})" + FROM_A_FILE)


@pytest.mark.parametrize("path", FLOWGRAPHS, ids=lambda path: path.name)
def test_no_block_covers_another_and_ours_follow_the_symbol_map(path):
    graph = canvas.load(path, ROOT / "grc")
    assert canvas.overlaps(graph) == []
    assert all(b.params["symbol_map"].get_evaluated() for b in graph.blocks if "symbol_map" in b.params)


def test_a_block_on_a_port_of_another_is_seen():
    graph = canvas.load(ROOT / "examples" / "first_flowgraph.grc", ROOT / "grc")
    x, y = graph.get_block("equalizer").states["coordinate"]
    graph.get_block("zeros").states["coordinate"] = [x + 200, y]
    assert ("zeros", "equalizer") in canvas.overlaps(graph)


def test_the_copies_of_a_counter_differ_only_in_their_number_of_inputs():
    blocks = [block for path in FLOWGRAPHS for block in yaml.safe_load(path.read_text())["blocks"]]
    codes = [block["parameters"]["_source_code"] for block in blocks if block["name"] == "counts"]
    assert len({re.sub(r"(\* |zeros\(+)\d", "", code) for code in codes}) == 2


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_script_runs(path, python):
    output = python(path)
    assert output and not complaints(output)


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda path: path.name)
def test_python_in_the_manual_runs(page, python):
    assert not complaints(python("-c", "\n".join(PYTHON_BLOCK.findall(page.read_text()))))
