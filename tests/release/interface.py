# SPDX-License-Identifier: GPL-3.0-or-later
"""State the public interface as facts, one a line. A later release may add facts, and must lose none.

At a release: .venv/bin/python tests/release/interface.py > tests/release/interface.txt
"""

import argparse
import importlib
import inspect
from pathlib import Path

import numpy as np
import pmt
from gnuradio import epfft, gr
from gnuradio.epfft.cli import COMMANDS
from gnuradio.grc.core.platform import Platform

GRC = Path(__file__).resolve().parents[2] / "grc"


def arguments(name, function):
    """An argument put before a released one changes a position, and a new required one the first fact."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    required = [p.name for p in parameters if p.default is p.empty and "VAR" not in p.kind.name]
    yield f"{name} requires ({', '.join(required)})"
    for position, parameter in enumerate(parameters):
        place = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else f"argument {position}"
        only = ", by position only" * (parameter.kind is parameter.POSITIONAL_ONLY)
        yield f"{name} {place}: {parameter.replace(annotation=parameter.empty)}{only}"


def names():
    """The exported functions and classes, with the setters and properties of the blocks."""
    for name in sorted(epfft.__all__):
        value = getattr(epfft, name)
        if not inspect.isclass(value):
            yield from arguments(name, value)
        elif issubclass(value, Warning):
            yield from (f"{name} is a {base.__name__}" for base in value.__mro__[1:-3])
        else:
            yield from arguments(name, value.__init__)
            ours = [base for base in value.__mro__ if base.__module__.startswith(epfft.__name__)]
            for key in sorted({key for base in ours for key in vars(base) if key[0] != "_"}):
                member = getattr(value, key)
                if isinstance(member, property) and member.fset:
                    yield f"{name}.{key} is a property that can be set"
                elif key.startswith("set_") or key == "moments":
                    yield from arguments(f"{name}.{key}", member)


def attributes(name, result):
    for key in dir(result):
        if key[0] != "_" and not callable(value := getattr(result, key)):
            if key in ("time", "freq"):
                yield from attributes(f"{name}.{key}", value)
            elif isinstance(value, np.ndarray | np.generic | float):
                kind = {"b": "bool", "i": "int", "u": "int", "f": "real", "c": "complex"}
                yield f"{name}.{key}: {kind[np.asarray(value).dtype.kind]} {list(np.shape(value))}"
            else:
                yield f"{name}.{key}: {type(value).__name__}"


def results():
    """What each array function returns on a small input, whose axes all differ in length."""
    rng = np.random.default_rng(0)
    points, taps = np.array([-1 - 1j, -1 + 1j, 1 - 1j, 1 + 1j]), [1, 0.4j, 0.1]
    noise = 0.05 * rng.standard_normal((3, 5, 256)).view(complex)
    symbols = rng.choice(points, (3, 5, 128))
    samples = np.convolve(symbols[0, 0, :126], taps) + noise[0, 0]
    pilots = np.where(np.arange(128) % 4, 0, symbols[0])
    grid = np.where(pilots == 0, symbols, pilots) + noise
    time, freq = epfft.Gaussian(noise[:, 0], var=1), epfft.Gaussian(np.zeros(128), var=1)
    for name, result in {
        "equalize": epfft.equalize([samples] * 3, taps, 0.005, points, 126),
        "equalize_burst": epfft.equalize_burst(samples, points, symbols[0, 0, :32], 4, 90),
        "equalize_stream": epfft.equalize_stream(samples, points, symbols[0, 0, :32], 4),
        "estimate_channel": epfft.estimate_channel(grid, pilots, pilots == 0, points),
        "infer": epfft.infer(time, freq),
    }.items():
        yield from attributes(f"{name}()", result)


def flags(name, parser):
    required = [(action.option_strings or ["a word"])[-1] for action in parser._actions if action.required]
    yield f"{name} requires ({', '.join(required)})"
    for action in parser._actions:
        if isinstance(action.choices, dict):
            for word, inner in action.choices.items():
                yield from flags(f"{name} {word}", inner)
        elif action.dest != "help":
            count = 1 if action.nargs is None else action.nargs
            for flag in action.option_strings or [action.dest]:
                yield f"{name} {flag} takes {count}, default {action.default}"
                yield from (f"{name} {flag} may be {choice}" for choice in action.choices or ())


def commands():
    """The flags of each subcommand."""
    for name in COMMANDS:
        parser = argparse.ArgumentParser()
        importlib.import_module(f"gnuradio.epfft.cli.{name.replace('-', '_')}").configure(parser)
        yield from flags(f"epfft {name}", parser)


def ports(platform, key, switches):
    """The ports that Companion shows with these switches on, and those of the block that it makes."""
    graph = platform.make_flow_graph()
    graph.options_block.params["id"].set_value("canvas")
    shown, scope = graph.new_block(key), {}
    for parameter, value in {"id": "block", **dict.fromkeys(switches, "True")}.items():
        shown.params[parameter].set_value(value)
    graph.rewrite()
    exec(shown.templates.render("imports"), scope)
    block = eval(shown.templates.render("make"), scope)
    basic = block.to_basic_block()
    sides = ("in", shown.sinks, basic.input_signature()), ("out", shown.sources, basic.output_signature())
    for side, listed, signature in sides:
        streams = [f"{p.key}: {p.vlen} {p.dtype}" for p in listed if p.domain == "stream" and not p.hidden]
        sizes = [signature.sizeof_stream_item(i) for i in range(signature.max_streams())]
        yield f"{key}({', '.join(switches)}) {side} {', '.join(streams)}; bytes {sizes}"
        for port in listed:
            if port.domain == "message" and basic.has_msg_port(pmt.intern(port.key)):
                yield f"{key} message {side} {port.key}" + ", optional" * bool(port.optional)


def companion():
    """Each block's id, parameters and ports."""
    platform = Platform(version=gr.version(), prefs=gr.prefs())
    needed = ("options.block.yml", "stream.domain.yml", "message.domain.yml")
    stock = [file for folder in platform.config.block_paths for x in needed for file in Path(folder).glob(x)]
    platform.build_library([*map(str, stock), str(GRC)])
    for key in sorted(key for key in platform.blocks if key.startswith("epfft_")):
        switches = []
        for p in platform.blocks[key].parameters_data:
            if p["id"] not in ("id", "alias", "affinity", "minoutbuf", "maxoutbuf", "comment"):
                yield f"{key}.{p['id']}: {p['dtype']}, default {p.get('default')!r}"
                yield from (f"{key}.{p['id']} may be {option}" for option in p.get("options", ()))
                if p["id"].startswith("output_") or p["id"] == "prior_llr":
                    switches.append(p["id"])
        # The first so many, so that the ports' order is held, and a switch added last changes nothing.
        for count in range(len(switches) + 1):
            yield from ports(platform, key, switches[:count])
        for switch in switches[1:]:
            yield from ports(platform, key, [switch])


PARTS = {part.__name__: part for part in (names, results, commands, companion)}

if __name__ == "__main__":
    print(f"# The public interface of gr-epfft {epfft.__version__}, as interface.py states it.")
    for title, part in PARTS.items():
        print(f"\n[{title}]", *dict.fromkeys(part()), sep="\n")
