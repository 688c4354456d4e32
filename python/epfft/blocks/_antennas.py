# SPDX-License-Identifier: GPL-3.0-or-later
"""A block's inputs, one for each antenna."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from gnuradio import blocks, gr

from ..kernels.messages import Array
from ._lifetime import pass_messages_in, pass_messages_out


def item_size(kind: Any) -> int:
    """Return the bytes in an item of a port, which is described as for a Python block."""
    return np.dtype(kind).itemsize


def signature(sizes: Sequence[int]) -> Any:
    """Return that of so many ports, all of which must be connected."""
    return gr.io_signature.makev(len(sizes), len(sizes), list(sizes))


def side_by_side(inputs: Sequence[Array]) -> Array:
    """Return as many items as all these inputs have, [A, n]."""
    count = min(map(len, inputs))
    return np.stack([items[:count] for items in inputs]) if len(inputs) > 1 else inputs[0][None]


class Fronts:
    """A copy in front of each antenna's input.

    Python cannot ask whether a block's own input has ended, but it can ask a block in front of it.

    Args:
        all_tags: Whether the tags of every input go through, or only the first's.
    """

    def __init__(self, count: int, size: int, all_tags: bool = False) -> None:
        self._copies, self._told = [blocks.copy(size) for _ in range(count)], False
        for copy in () if all_tags else self._copies[1:]:
            copy.set_tag_propagation_policy(gr.TPP_DONT)

    def __len__(self) -> int:
        return len(self._copies)

    def connect(self, outer: Any, inner: Any) -> None:
        """Lead the first inputs of a hierarchical block to those of a block within it."""
        for port, copy in enumerate(self._copies):
            outer.connect((outer, port), copy, (inner, port))

    def done(self) -> list[bool]:
        """Tell for each input whether all its items have come."""
        return [copy.detail().done() for copy in self._copies]

    def check_lengths(self, inner: Any, log: Any) -> None:
        """Log an error if one input has run out before another. GNU Radio is about to end the block then."""
        if len(self) > 1 and not self._told and any(done := self.done()):
            left = [
                copy.nitems_written(0) - inner.nitems_read(port) for port, copy in enumerate(self._copies)
            ]
            ended = [port for port, count in enumerate(left) if done[port] and not count]
            if ended and max(left) > 0:
                self._told = True
                log.error(
                    f"the inputs differ in length: input {ended[0]} has ended after {inner.nitems_read(0)} "
                    f"items, but input {np.argmax(left)} has more, which are dropped"
                )


def enclosed(
    inner: Any, fronts: Fronts, taken: Sequence[Any], given: Sequence[Any], ports: Sequence[Any]
) -> Any:
    """Return a hierarchical block with the ports of the gateway `inner`, and the fronts before its first.

    `ports` are the names of its message ports: the one in, and any out.
    """
    sizes = [[item_size(kind) for kind in kinds] for kinds in (taken, given)]
    outer = gr.hier_block2(inner.name(), *map(signature, sizes))
    fronts.connect(outer, inner)
    for port in range(len(fronts), len(taken)):
        outer.connect((outer, port), (inner, port))
    for port in range(len(given)):
        outer.connect((inner, port), (outer, port))
    pass_messages_in(outer, inner, ports[0])
    for port in ports[1:]:
        pass_messages_out(outer, inner, port)
    return outer
