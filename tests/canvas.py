# SPDX-License-Identifier: GPL-3.0-or-later
"""The room that Companion gives each block, worked out with no screen and no GTK.

The sizes are those of its default font at 96 dots an inch, and err on the large side.
"""

import functools
import itertools
import math
import numbers

import yaml
from gnuradio import gr
from gnuradio.grc.core.platform import Platform
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

GRID, PADDING, LINE, PORT_PITCH = 8, 7, 16, 32
LINE_LETTERS = 27
"""Companion shortens a value so that it fits into so many letters, with its label."""


@functools.cache
def platform(*folders):
    """Return Companion's library of the stock blocks and those in the folders."""
    result = Platform(version=gr.version(), prefs=gr.prefs())
    result.build_library(list(dict.fromkeys([*result.config.block_paths, *map(str, folders)])))
    return result


def load(path, *folders):
    """Return a flowgraph as Companion has it after opening the file."""
    graph = platform(*folders).make_flow_graph()
    assert not graph.import_data(yaml.safe_load(path.read_text())), "a connection was lost"
    graph.validate()
    return graph


@functools.cache
def text_width(text, weight="normal", points=7.5):
    font = FontProperties(family="DejaVu Sans", weight=weight, size=points * 96 / 72)
    return 1.04 * text_to_path.get_text_width_height_descent(text, font, False)[0]


def line_width(param):
    value, evaluated = param.get_value(), param.get_evaluated()
    if value in param.options:
        text = param.options[value]
    elif isinstance(evaluated, numbers.Real):
        text = f"{evaluated:.6g}"
    else:
        text = str(evaluated)[:LINE_LETTERS]
        text = "0" * min(len(text), max(LINE_LETTERS - len(param.name), 3))
    return text_width(f"{param.name}: ", "bold") + text_width(text)


def outline(block):
    """Return the left, top, right and bottom of a block with its ports and comment, from its own corner."""
    shown = [param for param in block.params.values() if param.hide == "none"]
    sides = block.active_sinks, block.active_sources
    width = max([text_width(block.label, "bold", 8), *map(line_width, shown)]) + 2 * PADDING
    height = max(LINE * (1 + len(shown)) + 2 * PADDING, PORT_PITCH * max(map(len, sides)))
    width, height = (GRID * math.ceil(size / GRID) for size in (width, height))
    left, right = (max((text_width(p.name, points=8) + 6 for p in ports), default=0) for ports in sides)
    comment = block.comment.splitlines()
    right = max([width + right, *(text_width(line, points=8) for line in comment)])
    return -left, 0, right, height + (LINE * len(comment) + PADDING) * bool(comment)


def overlaps(graph):
    """Return the pairs of blocks that cover each other."""
    boxes = {}
    for block in graph.blocks:
        assert block.states["rotation"] == 0
        boxes[block.name] = [
            a + b for a, b in zip(outline(block), 2 * block.states["coordinate"], strict=True)
        ]
    return [
        (one, other)
        for (one, a), (other, b) in itertools.combinations(boxes.items(), 2)
        if a[0] < b[2] and b[0] < a[2] and a[1] < b[3] and b[1] < a[3]
    ]
