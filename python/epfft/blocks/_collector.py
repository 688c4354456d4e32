# SPDX-License-Identifier: GPL-3.0-or-later
"""A block around a receiver that collects samples, and gives results of any length when it has enough."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pmt
from gnuradio import blocks, gr

from ..kernels.messages import Array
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
        taken, given: The types of the input and of the outputs.
        batch: The samples that one call should be able to see.
    """

    def __init__(self, name: str, taken: type, given: Sequence[type], batch: int) -> None:
        self._reset()
        gr.basic_block.__init__(self, name, [taken], list(given))
        self._attach(batch)
        self._gr.set_tag_propagation_policy(gr.TPP_DONT)
        self._gr.message_port_register_out(CHANNEL_PORT)
        self.sizes = [np.dtype(kind).itemsize for kind in (taken, *given)]
        # Python cannot ask whether its own input has ended, but it can ask a block in front of it.
        self.front = blocks.copy(self.sizes[0])

    def _reset(self) -> None:
        """Begin a new stream. A subclass also makes a new receiver."""
        self._base = self._taken = 0
        self._front_done = self._ended = False
        self._waiting: list[Array] = []
        self._starved = True

    def _feed(self, samples: Array, position: int, last: bool) -> None:
        """Give the receiver the input from item `position` on, which is its sample `position` - `_base`."""
        raise NotImplementedError

    def _pull(self, firsts: list[int]) -> list[Array] | None:
        """Return the next result for each output, and tag it as beginning at these items. Or return None."""
        raise NotImplementedError

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        """Ask for input only if nothing can be done without it."""
        return [int(self._starved and (self._ended or not self.front.detail().done()))]

    def general_work(self, input_items: list[Array], output_items: list[Array]) -> int:
        """Hand out what is ready, and take in what has come."""
        position, samples = self._gr.nitems_read(0), input_items[0]
        if self._ended and len(samples):
            self._reset()  # The flowgraph has run to its end, and been started anew.
        # GNU Radio counts from 0 again after a lock or a stop.
        self._base = position - self._taken
        if self._starved:
            # Only if the front was done before this call began are these sure to be the last samples.
            self._ended, self._front_done = self._front_done, self.front.detail().done()
            self._taken += len(samples)
            self._feed(samples, position, self._ended)
            self.consume(0, len(samples))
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
    """A collector behind the block that tells it when the stream has ended."""

    def __init__(self, name: str, worker: Collector) -> None:
        taken, *given = worker.sizes
        gr.hier_block2.__init__(
            self, name, gr.io_signature(1, 1, taken), gr.io_signature.makev(len(given), len(given), given)
        )
        self._worker = worker
        self.connect(self, worker.front, worker)
        for port in range(len(given)):
            self.connect((worker, port), (self, port))
        pass_messages_out(self, worker, CHANNEL_PORT)
