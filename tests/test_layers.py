# SPDX-License-Identifier: GPL-3.0-or-later
"""Imports go one way, and the lower layers need no GNU Radio."""

import ast
import importlib.util
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "python" / "epfft"
TIERS = [
    ["kernels"],
    ["core"],
    ["model"],
    ["detection", "estimation", "sync"],
    ["receivers"],
    ["io"],
    ["blocks"],
    ["sim"],
    ["cli"],
]
MAY_IMPORT = {
    layer: {layer, *(name for tier in TIERS[:rank] for name in tier)}
    for rank, layers in enumerate(TIERS)
    for layer in layers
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


@pytest.mark.parametrize("layer", [layer for layer in MAY_IMPORT if layer not in ("blocks", "cli")])
def test_the_mathematics_needs_no_gnuradio(layer):
    assert [file for file, parts in imports_of(layer) if parts[0] in ("gnuradio", "pmt")] == []


def test_every_package_has_its_tier():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(MAY_IMPORT)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_no_private_name_is_imported(layer):
    names = [(file, parts[-1]) for file, parts in imports_of(layer) if parts[0] == "epfft"]
    assert [(file, name) for file, name in names if name.startswith("_") and name != "__version__"] == []
