# SPDX-License-Identifier: GPL-3.0-or-later
"""What the burst and the stream equalizer share: ports, tags and messages."""

from __future__ import annotations

from collections import deque
from typing import Any

import numpy as np
import pmt

from ..kernels.messages import Array
from ..model.checks import switch
from ..receivers.single_carrier.framing import Receiver
from ..receivers.single_carrier.segment import Segment, symbol_of
from ._base import BAD_INPUT, CONFIG_PORT
from ._blas import one_blas_thread
from ._collector import Collecting, Collector, tag_key
from ._damage import DAMAGE, damage_pmt
from ._frames import CHANNEL_PORT, complex_vector, noise_pmt
from ._lifetime import pass_messages_in

PATIENCE = 1 << 20
"""Samples after which the lack of any training tag, or of any blind start, is reported."""

_BATCH = 1 << 17


def _place(sample: int, segment: Segment) -> int:
    return symbol_of(sample, segment.origin, segment.period)


class Worker(Collector):
    """Runs a burst or a stream receiver.

    Args:
        settings: For the subclass's `_configure`.
    """

    _length_key: Any = None
    """The key of the length tag, if the output is framed."""

    def __init__(
        self, name: str, training_start_tag: str, output_llrs: bool, fec_llrs: bool, **settings: Any
    ) -> None:
        self._set_up(**settings)
        self._fec_llrs = switch("fec_llrs", fec_llrs)
        self._training_key = tag_key("training_start_tag", training_start_tag)
        fixed = self._new_receiver(self._config).settings
        self._ports = ["mean", *["llr"] * bool(output_llrs), *["equalized"] * fixed.output_symbols]
        self._rates = [fixed.constellation.bits if port == "llr" else 1 for port in self._ports]
        given = [np.float32 if port == "llr" else np.complex64 for port in self._ports]
        super().__init__(
            name,
            np.float32 if fixed.front.real else np.complex64,
            given,
            _BATCH,
            fixed.antennas,
            fixed.branches,
        )
        self._told = False

    def _new_receiver(self, config: Any) -> Receiver:
        raise NotImplementedError

    def _apply(self, config: Any) -> None:
        """Pass changed settings to the receiver."""
        raise NotImplementedError

    def _reset(self) -> None:
        super()._reset()
        self._applied = self._config
        self._receiver = self._new_receiver(self._applied)
        self._tags: deque[tuple[int, Any]] = deque()

    def stop(self) -> bool:
        """Cease to run."""
        if self._receiver.buffer.end:
            self._miss_training()
        return super().stop()

    def _feed(self, samples: Array, position: int, last: bool) -> None:
        for items in self._stretches(samples.shape[1]):
            if (config := self._config) is not self._applied:
                self._applied = config
                self._apply(config)
            tags = self._gr.get_tags_in_range(0, position + items.start, position + items.stop)
            placed = sorted(((tag.offset - self._base, tag) for tag in tags), key=lambda pair: pair[0])
            self._tags.extend(placed)
            self._receiver.push(
                samples[:, items], [at for at, tag in placed if pmt.eq(tag.key, self._training_key)]
            )
        if last:
            self._receiver.finish()

    def _pull(self, firsts: list[int]) -> list[Array] | None:
        with one_blas_thread:
            segment = self._receiver.pull()
        if segment is not None:
            for port, (first, rate) in enumerate(zip(firsts, self._rates, strict=True)):
                self._tag(segment, port, first, rate)
            self._publish(segment)
            if segment.estimate is not None and len(self.fronts) > 1:
                self._warn_of_antennas(np.isinf(segment.estimate.noise_var))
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
        if segment is None:
            return None
        return [self._formatted(port, getattr(segment.symbols, port)).ravel() for port in self._ports]

    def _tag(self, segment: Segment, port: int, first: int, rate: int) -> None:
        """Write a segment's tags on a port that has `rate` items a symbol, from item `first` on."""
        add, source = self._gr.add_item_tag, self._gr.alias_pmt()
        framed = self._length_key is not None
        if framed and not segment.start:
            add(port, first, self._length_key, pmt.from_long(segment.total * rate), source)
        if segment.damage is not None:
            add(port, first, DAMAGE, damage_pmt(segment.damage), source)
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
        taps, noise_var, *figures = segment.estimate
        offset = pmt.from_long(self._base + round(segment.origin - segment.lead))
        meta = pmt.dict_add(pmt.make_dict(), pmt.intern("offset"), offset)
        values = noise_pmt(noise_var), *map(pmt.from_double, figures)
        for name, value in zip(segment.estimate._fields[1:], values, strict=True):
            meta = pmt.dict_add(meta, pmt.intern(name), value)
        if segment.damage is not None:
            meta = pmt.dict_add(meta, DAMAGE, damage_pmt(segment.damage))
        self._gr.message_port_pub(CHANNEL_PORT, pmt.cons(meta, complex_vector(taps)))

    def _miss_training(self) -> None:
        if not self._told and not self._receiver.marked:
            self._told, count = True, self._receiver.buffer.end
            untagged = (
                f"no '{self._training_key}' tag has come in {count} samples; check "
                "training_start_tag, and the threshold of the correlator that should place it"
            )
            unfound = f"no signal was found in {count} samples; check sps, center and the constellation"
            self._warn("training", untagged if len(self._receiver.settings.training) else unfound)


class Equalizer(Collecting):
    """A worker whose settings may change by message."""

    def __init__(self, name: str, worker: Worker) -> None:
        super().__init__(name, worker)
        pass_messages_in(self, worker.gateway, CONFIG_PORT)


def forwarded(name: str) -> Any:
    """Return the property for one of the worker's settings."""
    return property(
        lambda self: getattr(self._worker, name),
        lambda self, value: setattr(self._worker, name, value),
        doc=f"The present `{name}`. A bad new value is logged, and the old one kept.",
    )
