# SPDX-License-Identifier: GPL-3.0-or-later
"""What Companion makes of each block's YAML agrees with the block's class."""

import re
from pathlib import Path

import pmt
import pytest
import yaml
from gnuradio import epfft, gr
from gnuradio.grc.core.platform import Platform
from gnuradio.grc.core.schema_checker import BLOCK_SCHEME, Validator

GRC = Path(__file__).resolve().parents[1] / "grc"
NAMES = sorted(epfft._BLOCKS)


def description(name):
    return yaml.safe_load((GRC / f"epfft_{name}.block.yml").read_text())


@pytest.fixture(scope="module")
def platform():
    platform = Platform(version=gr.version(), prefs=gr.prefs())
    names = ("options.block.yml", "stream.domain.yml", "message.domain.yml")
    stock = [
        file for folder in platform.config.block_paths for name in names for file in Path(folder).glob(name)
    ]
    platform.build_library([*map(str, stock), str(GRC)])
    return platform


def drop_in(platform, name, **values):
    """Return the block on the canvas, and the object that its generated code makes."""
    graph = platform.make_flow_graph()
    graph.options_block.params["id"].set_value("canvas")
    shown = graph.new_block(f"epfft_{name}")
    for key, value in {"id": "block", **values}.items():
        shown.params[key].set_value(value)
    graph.rewrite()
    graph.validate()
    errors = [message for _, message in shown.iter_error_messages() if "not connected" not in message]
    assert not errors
    names = {}
    exec(shown.templates.render("imports"), names)
    return shown, eval(shown.templates.render("make"), names)


def test_every_block_has_one_description():
    assert sorted(file.name for file in GRC.iterdir()) == [f"epfft_{name}.block.yml" for name in NAMES]


@pytest.mark.parametrize("name", NAMES)
def test_the_description_is_valid_and_documented(name):
    data, validator = description(name), Validator(BLOCK_SCHEME)
    assert validator.run(data), validator.messages
    assert (data["id"], data["category"]) == (f"epfft_{name}", "[EP-FFT]")
    assert data["asserts"] and "Ports" in data["documentation"]


@pytest.mark.parametrize("name", NAMES)
def test_every_parameter_is_used(name):
    data = description(name)
    used = str([data["templates"]["make"], data["inputs"], data["outputs"]])
    assert [
        p["id"] for p in data["parameters"] if not re.search(rf"(\${{|% if)[^}}:]*\b{p['id']}\b", used)
    ] == []


@pytest.mark.parametrize("name", NAMES)
def test_ports_agree_for_every_choice(name, platform):
    """Companion keeps the numbers of hidden ports, while the classes close the gaps."""
    parameters = description(name)["parameters"]
    switches = {p["id"]: "True" for p in parameters if p["dtype"] == "bool" and p["id"] != "debug_log"}
    choices = [{p["id"]: str(option)} for p in parameters for option in p.get("options", [])]
    choices += [{}, switches, *({key: "True"} for key in switches)]
    if any(p["id"] == "n_antennas" for p in parameters):
        several = {"n_antennas": "3"} | ({"taps": "(1, 1j, 0.5)"} if name == "isi_equalizer" else {})
        choices += [values | several for values in choices[-len(switches) - 2 :]]
    for values in choices:
        shown, block = drop_in(platform, name, **values)
        basic = block.to_basic_block()
        for ports, signature in [
            (shown.sinks, basic.input_signature()),
            (shown.sources, basic.output_signature()),
        ]:
            streams = [port for port in ports if port.domain == "stream" and not port.hidden]
            sizes = {"complex": 8, "float": 4, "int": 4, "short": 2, "byte": 1}
            expected = {str(i): signature.sizeof_stream_item(i) for i in range(signature.max_streams())}
            assert {port.key: sizes[port.dtype] * port.vlen for port in streams} == expected, values


@pytest.mark.parametrize("name", NAMES)
def test_message_ports_exist(name, platform):
    shown, block = drop_in(platform, name)
    basic = block.to_basic_block()
    for port in (*shown.sinks, *shown.sources):
        assert port.domain != "message" or basic.has_msg_port(pmt.intern(port.key)), port.key


@pytest.mark.parametrize("name", NAMES)
def test_callbacks_take_the_values_that_companion_gives(name, platform, capfd):
    shown, block = drop_in(platform, name)
    for callback in shown.templates.render("callbacks"):
        eval(f"block.{callback}", {"block": block})
    assert "kept the old" not in "".join(capfd.readouterr())
