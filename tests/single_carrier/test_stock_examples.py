# SPDX-License-Identifier: GPL-3.0-or-later
"""GNU Radio's own equalizer examples, as installed, with `stream_equalizer` in the place of a stock one."""

import importlib
import os
import random
import subprocess
import sys
from pathlib import Path

import flowgraphs
import numpy as np
import pytest
import yaml
from gnuradio import gr

EXAMPLES = Path(gr.prefix()) / "share/gnuradio/examples/digital/equalizers"
GRC = Path(__file__).resolve().parents[2] / "grc"
SOURCE, SAMPLES = "digital_corr_est_cc_0", 40_000


def swapped(graph, options):
    """Keep the example up to its correlator, without a window and with an end. Ours and two sinks follow."""
    graph["options"]["parameters"] |= {"id": "swapped", "generate_options": "no_gui", "run_options": "run"}
    blocks = {block["name"]: block for block in graph["blocks"]}
    links, kept = [], {SOURCE}
    for _ in graph["connections"]:
        links = [link for link in graph["connections"] if link[2] in kept]
        kept |= {link[0] for link in links}
    for name, block in list(blocks.items()):
        if block["id"] == "variable_qtgui_range":
            block.update(id="variable", parameters={"value": block["parameters"]["value"]})
        elif block["id"] == "blocks_throttle":
            block.update(id="blocks_head", parameters={"type": "complex", "num_items": str(SAMPLES)})
        elif name not in kept and not block["id"].startswith(("variable", "import", "epy_module")):
            stock = blocks.pop(name)
            if name == "digital_linear_equalizer_0":
                same = {
                    key: stock["parameters"][key]
                    for key in ("sps", "training_sequence", "training_start_tag")
                }
    ours = same | options | {"constellation": "cons", "output_symbols": "True"}
    states, sink = blocks[SOURCE]["states"], {"id": "blocks_vector_sink_x", "parameters": {"type": "complex"}}
    added = [{"name": "ours", "id": "epfft_stream_equalizer", "parameters": ours}]
    added += [sink | {"name": name} for name in ("mean", "symbols")]
    graph["blocks"] = [*blocks.values(), *(block | {"states": states} for block in added)]
    graph["connections"] = [
        *links,
        [SOURCE, "0", "ours", "0"],
        ["ours", "0", "mean", "0"],
        ["ours", "1", "symbols", "0"],
    ]
    return graph


@pytest.mark.many_scenes
@pytest.mark.parametrize(
    ("name", "options", "most_evm"),
    [
        ("le_vs_dfe", {"n_taps": "48", "n_precursors": "24"}, 0.1),
        ("linear_equalizer_compare", {"n_taps": "16", "n_precursors": "8", "rolloff": "eb"}, 0.03),
    ],
)
def test_it_takes_the_stock_equalizers_place(name, options, most_evm, tmp_path, monkeypatch):
    if not (EXAMPLES / f"{name}.grc").is_file():
        pytest.skip(f"GNU Radio's examples are not in {EXAMPLES}")
    graph = swapped(yaml.safe_load((EXAMPLES / f"{name}.grc").read_text()), options)
    (tmp_path / "swapped.grc").write_text(yaml.safe_dump(graph))
    command = [
        sys.executable,
        "-c",
        "from gnuradio.grc.compiler import main; main()",
        "-o",
        tmp_path,
        "swapped.grc",
    ]
    environment = os.environ | {"GRC_BLOCKS_PATH": str(GRC), "HOME": str(tmp_path)}
    made = subprocess.run(
        command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=60, check=False
    )
    assert (tmp_path / "swapped.py").is_file(), made.stdout + made.stderr
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "swapped", raising=False)
    random.seed(0)
    top = importlib.import_module("swapped").swapped()
    flowgraphs.run(top)

    sent = np.array(top.cons.points())[
        np.unpackbits(np.uint8(top.preamble + top.data)).reshape(-1, 2) @ [2, 1]
    ]
    first = flowgraphs.tags_of(top.mean, "corr_est")[0][0]
    mean, symbols = (np.array(sink.data())[first:-50] for sink in (top.mean, top.symbols))
    expected = np.resize(sent, len(mean))
    assert len(mean) > 0.2 * SAMPLES and np.abs(mean - expected).max() < 0.1
    assert np.std(symbols - expected) < most_evm * np.std(sent)
    assert not flowgraphs.tags_of(top.mean, "bad_input")
