# SPDX-License-Identifier: GPL-3.0-or-later
"""A block around a receiver that collects samples, and gives results of any length when it has enough."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pmt
from gnuradio import gr

from ..kernels.messages import Array
from ._antennas import Fronts, item_size, side_by_side, signature
from ._base import Block
from ._frames import CHANNEL_PORT
from ._lifetime import KeptAlive, pass_messages_out


def tag_key(name: str, value: Any) -> Any:
    """Return a tag's key as a PMT, or raise an error that names the parameter."""
    if not isinstance(value, str) or not value:
        raise ValueError(f"{name} must be the name of a tag, not {value!r}")
    return pmt.intern(value)


class Collector(Block, gr.basic_block):
    """Takes input only when the receiver has nothing more to give. `_set_up` comes before this constructor.

    Args:
        taken, given: The types of each antenna's input and of the outputs.
        batch, decimation: As for `_attach`.
    """

    def __init__(
        self,
        name: str,
        taken: type,
        given: Sequence[type],
        batch: int,
        n_antennas: int = 1,
        decimation: int = 1,
    ) -> None:
        self.fronts = Fronts(n_antennas, item_size(taken))
        self._reset()
        gr.basic_block.__init__(self, name, [taken] * n_antennas, list(given))
        self._attach(batch, decimation=decimation)
        self._gr.set_tag_propagation_policy(gr.TPP_DONT)
        self._gr.message_port_register_out(CHANNEL_PORT)
        self.sizes = [item_size(kind) for kind in (taken, *given)]

    def _reset(self) -> None:
        """Begin a new stream. A subclass also makes a new receiver."""
        self._base = self._taken = 0
        self._fronts_done, self._ended = [False] * len(self.fronts), False
        self._waiting: list[Array] = []
        self._starved = True

    def _feed(self, samples: Array, position: int, last: bool) -> None:
        """Give the receiver samples [A, n] from item `position` on, which is its `position` - `_base`."""
        raise NotImplementedError

    def _pull(self, firsts: list[int]) -> list[Array] | None:
        """Return the next result for each output, and tag it as beginning at these items. Or return None."""
        raise NotImplementedError

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        """Ask for input only if nothing can be done without it."""
        self._check_lengths()
        return [int(self._starved and (self._ended or not done)) for done in self.fronts.done()]

    def general_work(self, input_items: list[Array], output_items: list[Array]) -> int:
        """Hand out what is ready, and take in what has come."""
        position, count = self._gr.nitems_read(0), min(map(len, input_items))
        if self._ended and count:
            self._reset()  # The flowgraph has run to its end, and been started anew.
        # GNU Radio counts from 0 again after a lock or a stop.
        self._base = position - self._taken
        if self._starved:
            # Only if a front was done before this call began are these sure to be its last samples.
            self._ended = any(
                done and len(items) == count
                for done, items in zip(self._fronts_done, input_items, strict=True)
            )
            self._fronts_done, self._taken = self.fronts.done(), self._taken + count
            self._feed(side_by_side(input_items), position, self._ended)
            self._gr.consume_each(count)
        done = [0] * len(output_items)
        while True:
            for port, values in enumerate(self._waiting):
                count = min(len(values), len(output_items[port]) - done[port])
                output_items[port][done[port] : done[port] + count] = values[:count]
                self._waiting[port] = values[count:]
                done[port] += count
            if any(map(len, self._waiting)):
                break
            self._waiting = (
                self._pull([self._gr.nitems_written(port) + count for port, count in enumerate(done)]) or []
            )
            self._starved = not self._waiting
            if self._starved:
                break
        for port, count in enumerate(done):
            self.produce(port, count)
        return int(gr.WORK_CALLED_PRODUCE)


class Collecting(KeptAlive, gr.hier_block2):
    """A collector behind the blocks that tell it when the stream has ended."""

    def __init__(self, name: str, worker: Collector) -> None:
        taken, *given = worker.sizes
        gr.hier_block2.__init__(self, name, signature([taken] * len(worker.fronts)), signature(given))
        self._worker = worker
        worker.fronts.connect(self, worker)
        for port in range(len(given)):
            self.connect((worker, port), (self, port))
        pass_messages_out(self, worker.gateway, CHANNEL_PORT)
