# SPDX-License-Identifier: GPL-3.0-or-later
"""What the burst and the stream equalizer share: ports, tags, messages, and the end of the stream."""

from __future__ import annotations

from collections import deque
from typing import Any

import numpy as np
import pmt
from gnuradio import blocks, gr

from ..kernels.messages import Array
from ..receivers.single_carrier.framing import Receiver
from ..receivers.single_carrier.segment import Segment, symbol_of
from ._base import BAD_INPUT, CONFIG_PORT, Block
from ._blas import one_blas_thread
from ._lifetime import KeptAlive

CHANNEL_PORT = pmt.intern("channel")
PATIENCE = 1 << 20
"""Samples after which the lack of any training tag, or of any blind start, is reported."""

_BATCH = 1 << 17


def tag_key(name: str, value: Any) -> Any:
    """Return a tag's key as a PMT, or raise an error that names the parameter."""
    if not isinstance(value, str) or not value:
        raise ValueError(f"{name} must be the name of a tag, not {value!r}")
    return pmt.intern(value)


def _place(sample: int, segment: Segment) -> int:
    return symbol_of(sample, segment.origin, segment.period)


class Worker(Block, gr.basic_block):
    """Runs a receiver: it takes input only when the receiver has nothing more to give.

    Args:
        settings: For the subclass's `_configure`.
    """

    _length_key: Any = None
    """The key of the length tag, if the output is framed."""

    def __init__(self, name: str, training_start_tag: str, output_llrs: bool, **settings: Any) -> None:
        self._set_up(**settings)
        self._training_key = tag_key("training_start_tag", training_start_tag)
        self._reset()
        fixed = self._receiver.settings
        self._ports = ["mean", *["llr"] * bool(output_llrs), *["equalized"] * fixed.output_symbols]
        self._rates = [fixed.constellation.bits if port == "llr" else 1 for port in self._ports]
        taken = np.dtype(np.float32 if fixed.front.real else np.complex64)
        given = [np.float32 if port == "llr" else np.complex64 for port in self._ports]
        gr.basic_block.__init__(self, name, [taken.type], given)
        self._attach(_BATCH)
        self._gr.set_relative_rate(1, fixed.branches)  # It only sizes the input buffer, whatever sps is.
        self._gr.set_tag_propagation_policy(gr.TPP_DONT)
        self._gr.message_port_register_out(CHANNEL_PORT)
        # Python cannot ask whether its own input has ended, but it can ask a block in front of it.
        self.front = blocks.copy(taken.itemsize)
        self._told = False

    def _new_receiver(self, config: Any) -> Receiver:
        raise NotImplementedError

    def _apply(self, config: Any) -> None:
        """Pass changed settings to the receiver."""
        raise NotImplementedError

    def _reset(self) -> None:
        self._applied = self._config
        self._receiver = self._new_receiver(self._applied)
        self._base = 0
        self._front_done = False
        self._tags: deque[tuple[int, Any]] = deque()
        self._waiting: list[Array] = []
        self._starved = True

    def stop(self) -> bool:
        """Cease to run."""
        if self._receiver.buffer.end:
            self._miss_training()
        return super().stop()

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        """Ask for input only if nothing can be done without it."""
        ending = not self._receiver.buffer.ended and self.front.detail().done()
        return [int(self._starved and not ending)]

    def general_work(self, input_items: list[Array], output_items: list[Array]) -> int:
        """Hand out what is ready, and take in what has come."""
        position, buffer = self._gr.nitems_read(0), self._receiver.buffer
        if buffer.ended and len(input_items[0]):
            self._reset()  # The flowgraph has run to its end, and been started anew.
        # GNU Radio counts from 0 again after a lock or a stop.
        self._base = position - self._receiver.buffer.end
        if self._starved:
            self._feed(input_items[0], position)
        done = [0] * len(output_items)
        while True:
            for port, values in enumerate(self._waiting):
                count = min(len(values), len(output_items[port]) - done[port])
                output_items[port][done[port] : done[port] + count] = values[:count]
                self._waiting[port] = values[count:]
                done[port] += count
            if any(map(len, self._waiting)) or not self._next(done):
                break
        for port, count in enumerate(done):
            self.produce(port, count)
        return int(gr.WORK_CALLED_PRODUCE)

    def _feed(self, samples: Array, position: int) -> None:
        # Only if the front was done before this call began are these sure to be the last samples.
        last, self._front_done = self._front_done, self.front.detail().done()
        for items in self._stretches(len(samples)):
            if (config := self._config) is not self._applied:
                self._applied = config
                self._apply(config)
            tags = self._gr.get_tags_in_range(0, position + items.start, position + items.stop)
            placed = sorted(((tag.offset - self._base, tag) for tag in tags), key=lambda pair: pair[0])
            self._tags.extend(placed)
            self._receiver.push(
                samples[items], [at for at, tag in placed if pmt.eq(tag.key, self._training_key)]
            )
        self.consume(0, len(samples))
        if last:
            self._receiver.finish()

    def _next(self, done: list[int]) -> bool:
        """Queue the next segment, which will follow `done` items of this call, and write its tags."""
        with one_blas_thread:
            segment = self._receiver.pull()
        self._starved = segment is None
        if segment is not None:
            self._waiting = [getattr(segment.symbols, port).ravel() for port in self._ports]
            for port, rate in enumerate(self._rates):
                self._tag(segment, port, self._gr.nitems_written(port) + done[port], rate)
            self._publish(segment)
            for cause in segment.faults:
                self._warn_of_fault(cause)
            while (
                self._length_key is None and self._tags and _place(self._tags[0][0], segment) < len(segment)
            ):
                self._tags.popleft()
        elif self._receiver.buffer.end > PATIENCE:
            self._miss_training()
        oldest = self._receiver.oldest()
        while self._tags and self._tags[0][0] < oldest:
            self._tags.popleft()
        return segment is not None

    def _tag(self, segment: Segment, port: int, first: int, rate: int) -> None:
        """Write a segment's tags on a port that has `rate` items a symbol, from item `first` on."""
        add, source = self._gr.add_item_tag, self._gr.alias_pmt()
        framed = self._length_key is not None
        if framed and not segment.start:
            add(port, first, self._length_key, pmt.from_long(segment.total * rate), source)
        for at, cause in segment.located_faults():
            add(
                port,
                first + (0 if framed else at - segment.start) * rate,
                BAD_INPUT,
                pmt.intern(cause),
                source,
            )
        for at, tag in self._tags:
            if (place := _place(at, segment)) >= len(segment):
                break
            ours = place >= 0 or at >= round(segment.origin - segment.lead)
            if not framed or (ours and not pmt.eq(tag.key, self._length_key)):
                add(port, first + max(place, 0) * rate, tag.key, tag.value, tag.srcid)

    def _publish(self, segment: Segment) -> None:
        """Send the segment's channel as a PDU: for a burst, only the first."""
        if segment.estimate is None or (self._length_key is not None and segment.start):
            return
        taps, *figures = segment.estimate
        offset = pmt.from_long(self._base + round(segment.origin - segment.lead))
        meta = pmt.dict_add(pmt.make_dict(), pmt.intern("offset"), offset)
        for name, value in zip(segment.estimate._fields[1:], figures, strict=True):
            meta = pmt.dict_add(meta, pmt.intern(name), pmt.from_double(value))
        self._gr.message_port_pub(CHANNEL_PORT, pmt.cons(meta, pmt.init_c32vector(len(taps), taps.tolist())))

    def _miss_training(self) -> None:
        if not self._told and not self._receiver.marked:
            self._told, count = True, self._receiver.buffer.end
            untagged = (
                f"no '{self._training_key}' tag has come in {count} samples; check "
                "training_start_tag, and the threshold of the correlator that should place it"
            )
            unfound = f"no signal was found in {count} samples; check sps, center and the constellation"
            self._warn("training", untagged if len(self._receiver.settings.training) else unfound)


class Equalizer(KeptAlive, gr.hier_block2):
    """A worker behind the block that tells it when the stream has ended."""

    def __init__(self, name: str, worker: Any) -> None:
        taken, given = worker.to_basic_block().input_signature(), worker.to_basic_block().output_signature()
        sizes = [given.sizeof_stream_item(port) for port in range(given.max_streams())]
        inputs = gr.io_signature(1, 1, taken.sizeof_stream_item(0))
        gr.hier_block2.__init__(self, name, inputs, gr.io_signature.makev(len(sizes), len(sizes), sizes))
        self._worker = worker
        self.connect(self, worker.front, worker)
        for port in range(len(sizes)):
            self.connect((worker, port), (self, port))
        self.message_port_register_hier_in(str(CONFIG_PORT))
        self.message_port_register_hier_out(str(CHANNEL_PORT))
        self.msg_connect(self, CONFIG_PORT, worker, CONFIG_PORT)
        self.msg_connect(worker, CHANNEL_PORT, self, CHANNEL_PORT)


def forwarded(name: str) -> Any:
    """Return the property for one of the worker's settings."""
    return property(
        lambda self: getattr(self._worker, name),
        lambda self, value: setattr(self._worker, name, value),
        doc=f"The present `{name}`. A bad new value is logged, and the old one kept.",
    )
