# SPDX-License-Identifier: GPL-3.0-or-later
"""What all blocks share: settings that change safely while running, warnings, fault tags and buffers."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, ClassVar

import numpy as np
import pmt
from gnuradio import gr

from ..estimation.screening import Fault
from ..kernels.messages import Array
from ..model.checks import whole
from ._antennas import Fronts, enclosed, item_size
from ._buffers import Buffers
from ._guard import Guarded
from ._lifetime import KeptAlive

BAD_INPUT = pmt.intern("bad_input")
NOT_CONVERGED = pmt.intern("not_converged")
CONFIG_PORT = pmt.intern("config")
_MAX_THREADS = 256
_QUIET_SECONDS = 10.0
_FEC_LIMIT = 127 / 48
"""gr-fec's Extended Decoder turns soft bits into bytes at 48 steps a unit. Its LDPC decoder takes floats, but
overflows on much larger ones."""
_FEC_SCALE = 0.25
"""That limit then stands for an LLR of 10.6, beyond which being surer hardly helps a decoder."""


def setting(name: str) -> Any:
    """Return the property for a setting. Companion makes it the callback of an Embedded Python Block."""
    return property(
        lambda self: self._settings[name],
        lambda self, value: self._change("the setter", {name: value}),
        doc=f"The present `{name}`. A bad new value is logged, and the old one kept.",
    )


class Block(KeptAlive, Guarded):
    """A mixin that goes before gr.sync_block or gr.basic_block.

    A block writes `_configure`, calls `_set_up` first in its constructor and `_attach` after GNU Radio's.
    `work` reads `self._config` once for each stretch of items, so that it never sees half a change.
    """

    _changeable: ClassVar[tuple[str, ...]] = ()
    """The settings that messages and stream tags may change."""

    _fec_llrs = False
    _gr: Any
    _config: Any

    def _configure(self, **settings: Any) -> Any:
        """Return what `work` needs, never to be modified. Raise ValueError or TypeError for bad settings."""
        raise NotImplementedError

    def _set_up(self, **settings: Any) -> None:
        """Check and keep the first settings. Bad ones raise, before any buffer is allocated."""
        # GNU Radio's __getattr__ recurses without end while this is missing.
        self.gateway: Any = None
        self._config = self._configure(**settings)
        self._settings = settings
        self._lock = threading.Lock()
        self._warned: dict[str, tuple[float, int]] = {}
        self._pool: ThreadPoolExecutor | None = None
        self.fronts = Fronts(0, 0)
        self._outer: Any = None

    def _attach(self, batch: int = 1, threads: int = 1, decimation: int = 1) -> None:
        """Open the `config` port, and ask for buffers that let a thread give `batch` items or more.

        `decimation` is about how many items it takes for each of those.
        """
        self._gr = self.gateway
        self._threads = whole("threads", threads, 1, _MAX_THREADS)
        # Threads wait for each other at the end of every call, so they get longer ones.
        batch *= 1 if self._threads == 1 else min(4 * self._threads, 64)
        self._buffers = Buffers(self._gr, batch * decimation, batch)
        self._log = gr.logger(self._gr.alias())
        if self._changeable:
            self._gr.message_port_register_in(CONFIG_PORT)
            self.set_msg_handler(CONFIG_PORT, self._on_config)  # type: ignore[attr-defined]

    def _formatted(self, name: str, values: Array) -> Array:
        """Return the result of this name as it goes out."""
        if name == "llr" and self._fec_llrs:
            return np.clip(values * _FEC_SCALE, -_FEC_LIMIT, _FEC_LIMIT)
        return values

    def _enclose(
        self,
        n_antennas: int,
        taken: Sequence[Any],
        given: Sequence[Any],
        *messages: Any,
        all_tags: bool = False,
    ) -> None:
        """With several antennas, let a hierarchical block with `fronts` stand for this one, after `_attach`.

        The first of the inputs `taken` are the antennas. `messages` names the message outputs.
        """
        if n_antennas > 1:
            self.fronts = Fronts(n_antennas, item_size(taken[0]), all_tags)
            self._outer = enclosed(self._gr, self.fronts, taken, given, [CONFIG_PORT, *messages])

    def _connected(self) -> Any:
        return super()._connected() if self._outer is None else self._outer

    def _check_lengths(self) -> None:
        """Log inputs of unequal length. This belongs in `forecast`, which is the last call that is made."""
        self.fronts.check_lengths(self._gr, self._log)

    def _warn_of_antennas(self, left_out: Array) -> None:
        """Warn of the antennas that are marked [..., A], unless all are."""
        lost = left_out.reshape(-1, left_out.shape[-1])
        for antenna in np.flatnonzero(lost[~lost.all(axis=1)].any(axis=0)):
            self._warn(f"antenna {antenna}", f"input {antenna} has bad samples or none, and is left out")

    def start(self) -> bool:
        """Begin to run. A subclass that overrides this should call it."""
        self._buffers.settle()
        if self._threads > 1:
            self._pool = ThreadPoolExecutor(self._threads - 1)
        return True

    def stop(self) -> bool:
        """Cease to run. A subclass that overrides this should call it."""
        self._buffers.ask()
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.shutdown()
        return True

    def _in_parallel(self, job: Callable[[slice], None], items: slice) -> None:
        """Run `job` on consecutive shares of the items, one share for each thread."""
        pool, count = self._pool, items.stop - items.start
        ways = 1 if pool is None else min(self._threads, count)
        shares = [
            slice(items.start + count * i // ways, items.start + count * (i + 1) // ways) for i in range(ways)
        ]
        others = [] if pool is None else [pool.submit(job, share) for share in shares[1:]]
        try:
            job(shares[0])
        finally:
            wait(others)  # They write to buffers that are ours only during this call.
        for other in others:
            other.result()

    def _warn(self, topic: str, text: str) -> None:
        """Log a warning, at most once in ten seconds for each topic."""
        now = time.monotonic()
        last, missed = self._warned.get(topic, (-np.inf, 0))
        if now - last < _QUIET_SECONDS:
            self._warned[topic] = last, missed + 1
        else:
            self._warned[topic] = now, 0
            self._log.warn(text + (f" ({missed} more since the last warning)" if missed else ""))

    def _warn_of_fault(self, cause: str) -> None:
        self._warn(cause, f"bad input ({cause}); the output carries a bad_input tag")

    def _change(self, source: str, values: Mapping[str, Any]) -> bool:
        """Take all the new values, or none of them and log why."""
        with self._lock:
            settings = {**self._settings, **values}
            try:
                self._config = self._configure(**settings)
            except (TypeError, ValueError, OverflowError) as error:
                names = ", ".join(values)
                self._warn(
                    f"{source} {names}", f"kept the old {names}, as {source} gave a bad value: {error}"
                )
                return False
            self._settings = settings
        return True

    def _change_from_pmt(self, source: str, values: Mapping[str, Any]) -> None:
        try:
            plain = {name: pmt.to_python(value) for name, value in values.items()}
        except (TypeError, ValueError, RuntimeError):
            self._warn(source, f"kept the old {', '.join(values)}, as {source} gave neither numbers nor text")
        else:
            self._change(source, plain)

    def _on_config(self, message: Any) -> None:
        self._guarded(lambda: self._change_from_message(message), None)

    def _change_from_message(self, message: Any) -> None:
        """Take a dictionary of settings, or one (name . value) pair."""
        pairs, rest = [], message
        if pmt.is_pair(message) and pmt.is_symbol(pmt.car(message)):
            pairs, rest = [message], pmt.PMT_NIL
        while pmt.is_pair(rest):
            pairs.append(pmt.car(rest))
            rest = pmt.cdr(rest)
        named = {str(pmt.car(p)): pmt.cdr(p) for p in pairs if pmt.is_pair(p) and pmt.is_symbol(pmt.car(p))}
        values = {name: named[name] for name in self._changeable if name in named}
        if values:
            self._change_from_pmt("a message", values)
        else:
            self._warn(
                "message",
                f"ignored a message that is no dictionary or pair with {' or '.join(self._changeable)}",
            )

    def _stretches(self, count: int) -> Iterator[slice]:
        """Cut the next `count` items of input 0 at tags that change settings, and apply each in its turn."""
        first, start = self._gr.nitems_read(0), 0
        changes: dict[int, dict[str, Any]] = {}
        for tag in self._gr.get_tags_in_range(0, first, first + count):
            if pmt.is_symbol(tag.key) and str(tag.key) in self._changeable:
                changes.setdefault(tag.offset - first, {})[str(tag.key)] = tag.value
        for index in sorted(changes):
            if index > start:
                yield slice(start, index)
                start = index
            for name, value in changes[index].items():
                self._change_from_pmt("a tag", {name: value})
        yield slice(start, count)

    def _mark(self, index: int, key: Any, value: Any, ports: int = 1) -> None:
        """Tag item `index` of this call's output, on the first `ports` outputs."""
        for port in range(ports):
            self._gr.add_item_tag(
                port, self._gr.nitems_written(port) + int(index), key, value, self._gr.alias_pmt()
            )

    def _mark_faults(self, faults: Array, ports: int = 1) -> None:
        """Put `bad_input` on each output item whose Fault is set, and warn."""
        for index in np.flatnonzero(faults):
            cause = Fault(faults[index]).name.lower()
            self._mark(index, BAD_INPUT, pmt.intern(cause), ports)
            self._warn_of_fault(cause)
