# SPDX-License-Identifier: GPL-3.0-or-later
"""Imports go one way, and the lower layers need no GNU Radio."""

import ast
import importlib.util
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "python" / "epfft"
MAY_IMPORT = {
    "core": {"core"},
    "receivers": {"core", "receivers"},
    "blocks": {"core", "receivers", "blocks"},
    "sim": {"core", "receivers", "blocks", "sim"},
}


def imports_of(layer):
    """Yield each file of a layer with the parts of each dotted name that it imports."""
    for file in (PACKAGE / layer).rglob("*.py"):
        package = ".".join(file.relative_to(PACKAGE.parent).parent.parts)
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                base = ""
                if isinstance(node, ast.ImportFrom):
                    base = importlib.util.resolve_name("." * node.level + (node.module or ""), package) + "."
                yield from ((file.name, (base + alias.name).split(".")) for alias in node.names)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_go_one_way(layer):
    inner = [(file, parts[1]) for file, parts in imports_of(layer) if parts[0] == "epfft"]
    assert inner
    assert [(file, name) for file, name in inner if name not in {*MAY_IMPORT[layer], "__version__"}] == []


@pytest.mark.parametrize("layer", ["core", "receivers"])
def test_the_mathematics_needs_no_gnuradio(layer):
    assert [file for file, parts in imports_of(layer) if parts[0] in ("gnuradio", "pmt")] == []
