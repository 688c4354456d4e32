# SPDX-License-Identifier: GPL-3.0-or-later
"""What Companion makes of each block's YAML agrees with the block's class."""

import itertools
import re
from collections import Counter
from pathlib import Path

import flowgraphs
import pmt
import pytest
import yaml
from gnuradio import blocks, epfft, gr
from gnuradio.grc.core.platform import Platform
from gnuradio.grc.core.schema_checker import BLOCK_SCHEME, Validator

GRC = Path(__file__).resolve().parents[1] / "grc"
NAMES = sorted(epfft._BLOCKS)


def description(name):
    return yaml.safe_load((GRC / f"epfft_{name}.block.yml").read_text())


@pytest.fixture(scope="module")
def platform():
    platform = Platform(version=gr.version(), prefs=gr.prefs())
    names = (
        "options.block.yml",
        "variable.block.yml",
        "parameter.block.yml",
        "stream.domain.yml",
        "message.domain.yml",
    )
    stock = [
        file for folder in platform.config.block_paths for name in names for file in Path(folder).glob(name)
    ]
    platform.build_library([*map(str, stock), str(GRC)])
    return platform


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    """ofdm_rx writes its debug files to the working directory."""
    monkeypatch.chdir(tmp_path)


def place(platform, name, variables=(), **values):
    """Return a validated canvas with our block on it, and that block. `variables` are (kind, id, value)."""
    graph = platform.make_flow_graph()
    graph.options_block.params["id"].set_value("canvas")
    for kind, *settings in variables:
        variable = graph.new_block(kind)
        for key, value in zip(("id", "value"), settings, strict=True):
            variable.params[key].set_value(value)
    shown = graph.new_block(f"epfft_{name}")
    change(shown, id="block", **values)
    return graph, shown


def change(shown, **values):
    for key, value in values.items():
        shown.params[key].set_value(value)
    shown.parent.rewrite()
    shown.parent.validate()


def errors(shown):
    return [(where, text) for where, text in shown.iter_error_messages() if "not connected" not in text]


def construct(shown):
    names = {}
    exec(shown.templates.render("imports"), names)
    return eval(shown.templates.render("make"), names)


def drop_in(platform, name, **values):
    """Return the block on the canvas, and the object that its generated code makes."""
    _graph, shown = place(platform, name, **values)
    assert not errors(shown)
    return shown, construct(shown)


def streams(ports):
    return [port for port in ports if port.domain == "stream" and not port.hidden]


def run(shown):
    """Run the block to the end of a short input, with the ports connected that Companion insists on."""
    top, block = gr.top_block(), construct(shown)
    for port in streams(shown.sinks):
        head = blocks.head(port.item_size, 1)
        top.connect(blocks.null_source(port.item_size), head, (block, int(port.key)))
    for port in streams(shown.sources):
        if not port.optional:
            top.connect((block, int(port.key)), blocks.null_sink(port.item_size))
    flowgraphs.run(top)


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
    switches = {p["id"]: "True" for p in parameters if p["dtype"] == "bool"}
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
            sizes = {"complex": 8, "float": 4, "int": 4, "short": 2, "byte": 1}
            expected = {str(i): signature.sizeof_stream_item(i) for i in range(signature.max_streams())}
            assert {port.key: sizes[port.dtype] * port.vlen for port in streams(ports)} == expected, values


@pytest.mark.parametrize("name", NAMES)
def test_message_ports_exist(name, platform):
    shown, block = drop_in(platform, name)
    basic = block.to_basic_block()
    for port in (*shown.active_sinks, *shown.active_sources):
        assert port.domain != "message" or basic.has_msg_port(pmt.intern(port.key)), port.key


@pytest.mark.parametrize("name", NAMES)
def test_callbacks_take_the_values_that_companion_gives(name, platform, capfd):
    shown, block = drop_in(platform, name)
    for callback in shown.templates.render("callbacks"):
        eval(f"block.{callback}", {"block": block})
    assert "kept the old" not in "".join(capfd.readouterr())


@pytest.mark.parametrize("name", NAMES)
def test_switches_are_drop_downs_that_keep_a_variable(name, platform):
    """An enum would do for a drop-down, but Companion silently replaces a value outside its options."""
    switches = [p for p in description(name)["parameters"] if p["dtype"] == "bool" or p["id"] == "symbol_map"]
    assert switches
    for switch in switches:
        assert {"True", "False"} <= set(switch["options"])
        assert switch["default"] in switch["options"]
    values = {switch["id"]: "not off" for switch in switches}
    _graph, shown = place(platform, name, [("variable", "off", "False")], **values)
    assert not errors(shown)
    assert {key: shown.params[key].get_value() for key in values} == values
    assert all(port in shown.active_sources for port in shown.sources)


OUTPUTS = {
    "burst_equalizer": {"output_llrs": "llr", "output_symbols": "symbols"},
    "dvbt_demod_reference_signals": {"output_llrs": "llr"},
    "isi_equalizer": {"output_variances": "var", "output_decisions": "decisions", "output_llrs": "llr"},
    "ofdm_channel_estimator": {
        "output_response": "response",
        "output_variances": "tap_var",
        "output_response_variances": "response_var",
        "output_symbols": "symbols",
        "output_llrs": "llr",
    },
    "ofdm_frame_equalizer": {"output_llrs": "llr"},
    "stream_equalizer": {"output_llrs": "llr", "output_symbols": "symbols"},
}


@pytest.mark.parametrize("name", OUTPUTS)
def test_optional_ports_have_their_names_in_every_combination(name, platform):
    """One block goes through them all, as in its dialog. With four points, LLRs have a size of their own."""
    points = "qpsk" if name.startswith("dvbt") else "(1, 1j, -1, -1j)"
    _graph, shown = place(platform, name, constellation=points)
    for states in itertools.product([True, False], repeat=len(OUTPUTS[name])):
        change(shown, **dict(zip(OUTPUTS[name], states, strict=True)))
        ports, signature = streams(shown.sources), construct(shown).to_basic_block().output_signature()
        assert [port.name for port in ports[1:]] == list(itertools.compress(OUTPUTS[name].values(), states))
        assert [(port.key, port.item_size) for port in ports] == [
            (str(i), signature.sizeof_stream_item(i)) for i in range(signature.max_streams())
        ]
        assert (shown.params["fec_llrs"].hide != "all") == shown.params["output_llrs"].get_evaluated()


def test_a_saved_connection_to_an_optional_port_is_kept(platform):
    """Files hold a port's number among those that are on, here with a variable in the switch."""
    graph, _shown = place(platform, "isi_equalizer", [("variable", "soft", "1")], output_llrs="soft > 0")
    change(graph.new_block("epfft_isi_equalizer"), id="second", prior_llr="soft")
    saved = graph.export_data() | {"connections": [["block", "1", "second", "1"]]}
    opened = platform.make_flow_graph()
    assert not opened.import_data(saved)
    opened.validate()
    (connection,) = opened.connections
    assert [port.name for port in connection] == ["llr", "prior"] and connection.is_valid()
    assert connection.export_data() == ("block", "1", "second", "1")


@pytest.mark.parametrize("name", NAMES)
def test_the_documentation_names_every_port_and_a_count_is_labelled_as_one(name):
    data = description(name)
    ports = data["documentation"].partition("Ports")[2]
    for port in (*data["inputs"], *data["outputs"]):
        assert re.search(rf"\b{port.get('label', port.get('id', 'in'))}[:,]", ports), port
    counts = [p["label"] for p in data["parameters"] if p["dtype"] == "int"]
    assert [label for label in counts if re.fullmatch(r"(\w+ )?(Taps|Symbols)", label)] == []


@pytest.mark.parametrize("name", NAMES)
def test_no_tab_has_more_rows_than_a_dialog_opens_with(name, platform):
    """Companion shows eight, and no scroll bar that would tell of more."""
    _graph, shown = place(platform, name)
    change(shown, **{key: "1" for key in ("output_llrs", "include_cell_id") if key in shown.params})
    rows = Counter(param.category for param in shown.params.values() if param.hide != "all")
    assert max(rows.values()) <= 8, rows


EDGES = {
    "bool": ["", "2"],
    "int": ["-1", "0", "1", "2 ** 24 + 1"],
    "real": ["-1", "0", "1", "float('nan')"],
    "string": [""],
    "raw": ["", "None", "0", "()", "(0, 0)", "[[1, 2], [3]]"],
    "complex_vector": ["", "0", "float('inf')"],
}


@pytest.mark.parametrize("name", NAMES)
def test_what_passes_validation_starts_and_what_does_not_cannot_be_built(name, platform):
    _graph, shown = place(platform, name)
    verdicts = set()
    for parameter in description(name)["parameters"]:
        key, default = parameter["id"], shown.params[parameter["id"]].get_value()
        for value in EDGES.get(parameter["dtype"], []):
            change(shown, **{key: value})
            verdicts.add(refused := bool(errors(shown)))
            if refused:
                with pytest.raises((ValueError, TypeError, SyntaxError)):
                    construct(shown)
                    pytest.fail(f"{key} = {value} is valid")
            else:
                run(shown)
        shown.params[key].set_value(default)
    assert verdicts == {True, False}


@pytest.mark.parametrize(
    ("name", "culprit", "values"),
    [
        ("isi_equalizer", "n_symbols", {"fft_len": "64"}),
        ("isi_equalizer", "damping", {"damping": "2"}),
        ("isi_equalizer", "damping", {"damping": "(0.5, 0.5)"}),
        ("burst_equalizer", "n_taps", {"n_taps": "0"}),
        ("ofdm_rx", "bps_payload", {"bps_payload": "4"}),
        ("dvbt_demod_reference_signals", "cell_id", {"include_cell_id": "1", "cell_id": "70000"}),
    ],
)
def test_a_refusal_gives_its_reason_at_the_parameter(name, culprit, values, platform):
    _graph, shown = place(platform, name, **values)
    ((where, text),) = errors(shown)
    assert where is shown.params[culprit] and f"{culprit} must" in text


def test_validation_leaves_the_debug_files_alone(platform, tmp_path):
    _graph, shown = place(platform, "ofdm_rx", debug_log="True")
    assert not errors(shown) and not list(tmp_path.iterdir())


def test_a_hierarchical_block_may_leave_a_value_to_its_user(platform):
    graph, shown = place(platform, "burst_equalizer", [("parameter", "points", "0")], constellation="points")
    assert errors(shown)
    graph.options_block.params["generate_options"].set_value("hb")
    change(shown)
    assert not errors(shown)
