# SPDX-License-Identifier: GPL-3.0-or-later
"""Keeping a Python block alive while a flowgraph holds only its C++ half, and no longer."""

from __future__ import annotations

import contextlib
import weakref
from typing import Any

from gnuradio import gr

from ._callers import calling_object

_ORPHANS: set[Any] = set()
"""Blocks that were connected by some way that names no graph. They stay for the life of the process."""
_UNCLAIMED: set[Any] = set()
"""Users' hierarchical blocks that hold ours, until they are seen being connected themselves."""


class KeptAlive:
    """A mixin for blocks and hierarchical blocks that lets users write `tb.connect(a, epfft.x(...), b)`.

    GNU Radio keeps no reference to the Python object, and crashes once that is collected. So a block being
    connected puts itself in the care of the graph whose `connect` is running, and is freed along with it.
    A user's hierarchical block may be unreferenced too, and is then made to do the same.
    """

    def to_basic_block(self) -> Any:
        """Return the C++ block, as `connect` asks for it."""
        _entrust(self)
        return self._connected().to_basic_block()

    def _connected(self) -> Any:
        """Return what stands for the block in a flowgraph."""
        return self._impl if isinstance(self, gr.hier_block2) else self.gateway  # type: ignore[attr-defined]


def _entrust(block: Any) -> None:
    owner = calling_object(gr.hier_block2.__module__, "wrapped")  # The wrapper of `connect` or `msg_connect`.
    if owner is None:
        _ORPHANS.add(block)
    elif owner is not block:
        if "_epfft_blocks" not in vars(owner) and not isinstance(owner, gr.top_block | KeptAlive):
            _keep_alive(owner)
        vars(owner).setdefault("_epfft_blocks", set()).add(block)
        _UNCLAIMED.discard(block)


def _keep_alive(graph: Any) -> None:
    """Make one hierarchical block behave as if it had the mixin."""
    itself, original = weakref.ref(graph), graph.to_basic_block

    def to_basic_block() -> Any:
        _entrust(itself())
        return original()

    vars(graph)["to_basic_block"] = to_basic_block
    _UNCLAIMED.add(graph)


def pass_messages_in(outer: Any, inner: Any, port: Any) -> None:
    """Give a hierarchical block a message input of the gateway of a Python block within it."""
    outer.message_port_register_hier_in(str(port))
    _link(outer, outer._impl, inner, port)


def pass_messages_out(outer: Any, inner: Any, port: Any) -> None:
    """Give it a message output likewise."""
    outer.message_port_register_hier_out(str(port))
    _link(outer, inner, outer._impl, port)


def _link(outer: Any, source: Any, sink: Any, port: Any) -> None:
    """The edge makes the outer block own itself, so it is cut when that is collected, to free the buffers."""
    edge = source.to_basic_block(), port, sink.to_basic_block(), port
    outer._impl.primitive_msg_connect(*edge)
    if "_epfft_edges" not in vars(outer):
        release: Any = weakref.finalize(outer, _cut, outer._impl, vars(outer).setdefault("_epfft_edges", []))
        release.atexit = False
    vars(outer)["_epfft_edges"].append(edge)


def _cut(outer: Any, edges: list[Any]) -> None:
    for edge in edges:
        # GNU Radio removes an input's edge, and then fails to unsubscribe the port.
        with contextlib.suppress(RuntimeError):
            outer.primitive_msg_disconnect(*edge)
    outer.disconnect_all()
