# SPDX-License-Identifier: GPL-3.0-or-later
"""Companion's validation of our blocks. It runs their constructors, so the two cannot disagree."""

from __future__ import annotations

import ast
import re
import warnings
from typing import Any

from ._callers import calling_object


def check() -> bool:
    """Build the block whose assertion calls this, and mark it with whatever the constructor refuses.

    An assertion is given no handle on its block, and a failed one can show only its own text. So the block
    is taken from the call stack, the reason goes into its list of errors, and the assertion always holds.
    """
    block = calling_object("gnuradio.grc.core.blocks.block")
    if block is not None and _is_settled(block):
        try:
            _construct(block)
        except Exception as error:
            reason = str(error) or type(error).__name__
            _culprit(block, reason).add_error_message(reason)
    return True


def _is_settled(block: Any) -> bool:
    """Tell whether the block will run, with values that are known now and that Companion has let pass.

    The Parameters of a hierarchical block get their values only where it is used.
    """
    graph = block.parent_flowgraph
    if graph.get_option("generate_options").startswith("hb") and graph.get_parameters():
        return False
    return block.state == "enabled" and all(where.is_port for where, _ in block.iter_error_messages())


def _construct(block: Any) -> None:
    """Run the block's generated code, but for `debug_log`, which would empty the files of the last run."""
    code: Any = ast.parse(block.templates.render("make"), mode="eval")
    code.body.keywords = [keyword for keyword in code.body.keywords if keyword.arg != "debug_log"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        eval(compile(code, "<block>", "eval"), dict(block.parent_flowgraph.namespace))


def _culprit(block: Any, reason: str) -> Any:
    """Return the first parameter in the dialog that the reason names, or else the block."""
    named = (block.params[word] for word in re.findall(r"\w+", reason) if word in block.params)
    return next((param for param in named if param.hide != "all"), block)
