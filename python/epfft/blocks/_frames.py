# SPDX-License-Identifier: GPL-3.0-or-later
"""Gathering a stream of vectors into frames of any length, and sending the results on with their tags."""

from __future__ import annotations

import bisect
from collections import deque
from dataclasses import dataclass, field
from functools import cache
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pmt
from gnuradio import gr

from ..estimation.screening import Fault
from ..estimation.statistics import LinkMemory, LinkStatistics
from ..kernels.messages import Array
from ..model.antennas import antenna_count
from ..receivers.ofdm.estimator import CHUNK
from ..receivers.ofdm.result import Estimates
from ._base import BAD_INPUT, NOT_CONVERGED, Block
from ._blas import one_blas_thread
from ._damage import DAMAGE, damage_pmt

CHANNEL_PORT = pmt.intern("channel")
_FIGURES = [pmt.intern(name) for name in ("snr_db", "noise_var", "frame_len", "carr_offset")]
_UPDATE_PERIOD = 4 * CHUNK
"""The cells between two changes of the link's statistics. Each change cuts a batch in two."""


Tag = tuple[int, str, Any]
"""An item, counted from the first that the block ever took; the key as text; and GNU Radio's tag."""


def new_tag(key: Any, value: Any) -> Any:
    """Return a tag. It gets its offset as it is sent, so that one serves any number of frames."""
    tag = gr.tag_t()
    tag.key, tag.value = key, value
    return tag


def complex_vector(values: Array) -> Any:
    """Return a c32vector, row after row. From a list, this is ten times as fast as `pmt.to_pmt`."""
    return pmt.init_c32vector(values.size, values.ravel().tolist())


def noise_pmt(noise_var: Array | float) -> Any:
    """Return the noise variance of one antenna as a number, and those of several as an f32vector."""
    values = [noise_var] if isinstance(noise_var, float) else np.ravel(noise_var).tolist()
    return pmt.init_f32vector(len(values), values) if len(values) > 1 else pmt.from_double(values[0])


def channel_pdu(
    response: Array,
    snr_db: float,
    noise_var: Array | float,
    length: int,
    offset: int,
    damage: Array | None = None,
    **more: Any,
) -> Any:
    """Return the message for the port `channel`, of a frame of `length` symbols and this carrier offset.

    `damage` is the table of what was found, and `more` holds further entries, as PMTs.
    """
    if damage is not None and damage.any():
        more["damage"] = damage_pmt(damage)
    about = pmt.make_dict()
    values = (
        pmt.from_double(snr_db),
        noise_pmt(noise_var),
        *map(pmt.from_long, (length, offset)),
        *more.values(),
    )
    for name, value in zip([*_FIGURES, *map(pmt.intern, more)], values, strict=True):
        about = pmt.dict_add(about, name, value)
    return pmt.cons(about, complex_vector(response))


@dataclass(slots=True)
class Frame:
    """Items `start` to `start + length` of the input. Its `tags` go to every output."""

    start: int
    length: int
    tags: list[Tag] = field(default_factory=list)
    leading: dict[str, Any] = field(default_factory=dict)
    """The tags on its first item, by name."""
    others: dict[tuple[int, str], Any] = field(default_factory=dict)
    """Those that `_of_antennas` names on the further antennas, by input and name."""
    place: int = 0
    """Its first item among the results that wait."""
    channel: Any = None
    """The function that gives its first estimate, and then that which gives one for the frame after it."""
    message: Any = None
    """Published on the port `channel`, if set."""

    def mark(self, tag: Any, index: int = 0) -> None:
        """Put a `new_tag` on one of its items."""
        self.tags.append((self.start + index, "", tag))


class Processed(NamedTuple):
    """An array [B, T, ...] for each output, and the estimates whose last T symbols they stand for."""

    outputs: list[Array]
    estimates: Estimates


def _items(starts: list[int], length: int) -> Array | slice:
    """Return the items of equally long frames, as a slice if they follow each other."""
    if starts[-1] - starts[0] == (len(starts) - 1) * length:
        return slice(starts[0], starts[-1] + length)
    return np.add.outer(starts, np.arange(length)).ravel()


class FrameBlock(Block, gr.basic_block):
    """A block with one item out for each item of a frame. Frames may be longer than the buffers.

    A frame begins at a length tag, or with `fixed_length` right after the last one. A tag inside a frame
    cuts it short. Items outside any frame are dropped.
    """

    _absorbed: tuple[str, ...] = ()
    """The tags that are not passed on."""
    _of_antennas: tuple[str, ...] = ()
    """Those that are read on every antenna's input. All others count only on the first."""

    def _open(
        self,
        name: str,
        ports: tuple[list[Any], list[Any]],
        key: str,
        fixed_length: int,
        longest: int,
        threads: int,
        n_antennas: int,
        *messages: Any,
    ) -> None:
        """Make the GNU Radio block. An empty `key` means no tags, and a `fixed_length` of 0 none.

        The first of the input `ports` stands for all antennas. `messages` names the message outputs.
        """
        self._antennas = antenna_count(n_antennas)
        ports = ports[0][:1] * self._antennas + ports[0][1:], ports[1]
        if not isinstance(key, str):
            raise TypeError(f"a tag's key must be text, not {key!r}")
        gr.basic_block.__init__(self, name, *ports)
        self.gateway.set_tag_propagation_policy(gr.TPP_DONT)
        self._kinds, self._key, self._fixed_length, self._longest = ports[1], key, fixed_length, longest
        self._width = ports[0][0][1][0]
        self._ready: list[Array] = [np.zeros(0)]
        self._ready_frames: deque[Frame] = deque()
        self._sent = 0
        self._held: list[list[Array]] = []
        self._first = self._end = 0
        self._tags: deque[Tag] = deque()
        self._other_tags: dict[int, dict[tuple[int, str], Any]] = {}
        self._lengths: dict[int, int] = {}
        self._attach(max(1, CHUNK // self._width // self._antennas), threads)
        for port in messages:
            self._gr.message_port_register_out(port)
        self._enclose(self._antennas, *ports, *messages, all_tags=True)

    def start(self) -> bool:
        """Begin to run, knowing nothing of the link."""
        self._memory, self._previous = LinkMemory(_UPDATE_PERIOD), Frame(0, 0)
        return super().start()

    def _process(self, config: Any, frames: list[Frame], streams: list[Array]) -> Processed:
        """Work on frames of one length, given the antennas [B, A, T, N] and any other input [B, T, ...].

        It may run on any thread.
        """
        raise NotImplementedError

    def _follows(self, frame: Frame) -> bool:
        """Tell whether a frame must wait for the result of the one before, which is then `_previous`."""
        return False

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        """Ask for nothing while results wait, so that the last frame of a stream comes out whole."""
        self._check_lengths()
        return [0 if len(self._ready[0]) else 1] * ninputs

    def general_work(self, input_items: list[Array], output_items: list[Array]) -> int:
        """Take all the input on offer, unless results still wait, and send what there is room for."""
        if not len(self._ready[0]):
            self._take(input_items)
        count = min(len(self._ready[0]), *map(len, output_items))
        if count:
            for stream, ready in zip(output_items, self._ready, strict=True):
                stream[:count] = ready[:count]
            self._ready = [ready[count:] for ready in self._ready]
            self._send_tags(count, len(output_items))
        return count

    def _send_tags(self, count: int, ports: int) -> None:
        add, low, high = self._gr.add_item_tag, self._sent, self._sent + count
        firsts = [(port, self._gr.nitems_written(port) - low) for port in range(ports)]
        while self._ready_frames and (frame := self._ready_frames[0]).place < high:
            for item, _, tag in frame.tags:
                if low <= (place := item - frame.start + frame.place) < high:
                    for port, first in firsts:
                        tag.offset = first + place
                        add(port, tag)
            if frame.place + frame.length > high:
                break
            self._ready_frames.popleft()
        self._sent = high

    def _take(self, input_items: list[Array]) -> None:
        """Work on the frames that the input completes, and hold a copy of the rest."""
        count, read = min(map(len, input_items)), self._gr.nitems_read(0)
        tags = self._gr.get_tags_in_range(0, read, read + count)
        name_of, shift = cache(str), self._end - read
        placed = sorted([(tag.offset + shift, name_of(tag.key), tag) for tag in tags], key=itemgetter(0))
        self._tags.extend(placed)
        for item, name, tag in placed if self._key else ():
            if name == self._key:
                self._note_length(item, tag.value)
        for port in range(1, self._antennas) if self._of_antennas else ():
            for tag in self._gr.get_tags_in_range(port, read, read + count):
                if (name := name_of(tag.key)) in self._of_antennas:
                    self._other_tags.setdefault(tag.offset + shift, {})[port, name] = tag
        self._end += count
        frames, done = self._cut()
        streams = [stream[:count] for stream in input_items]
        if done > self._first:
            if self._held:
                streams = [np.concatenate(parts) for parts in zip(*self._held, streams, strict=True)]
            self._finish(frames, streams)
            self._deliver(done, None)
            streams, self._held, self._first = [stream[done - self._first :] for stream in streams], [], done
            self._lengths = {item: length for item, length in self._lengths.items() if item >= done}
            self._other_tags = {item: tags for item, tags in self._other_tags.items() if item >= done}
        if len(streams[0]):
            self._held.append([stream.copy() for stream in streams])
        self._gr.consume_each(count)

    def _note_length(self, item: int, value: Any) -> None:
        length = self._fixed_length or (
            pmt.to_long(value) if pmt.is_integer(value) else pmt.is_uint64(value) and pmt.to_uint64(value)
        )
        if 1 <= length <= self._longest:
            self._lengths[item] = length
        else:
            self._warn(
                "length",
                f"ignored a length tag of {value}: it must be a whole number from 1 to {self._longest}",
            )

    def _cut(self) -> tuple[list[Frame], int]:
        """Return the whole frames among the items held, and the first item that is not done with."""
        frames, start, starts = [], self._first, list(self._lengths)
        while start < self._end:
            following = bisect.bisect_right(starts, start)
            limit = starts[following] if following < len(starts) else self._end
            length = self._lengths.get(start, self._fixed_length)
            if not length:
                self._warn("untagged", f"dropped symbols that no {self._key} tag announced")
                start = limit
            elif start + length <= limit:
                frames.append(Frame(start, length))
                start += length
            elif limit < self._end:
                self._warn(
                    "truncated", "a frame began inside the last one, which is cut short and tagged bad_input"
                )
                frames.append(Frame(start, limit - start))
                frames[-1].mark(new_tag(BAD_INPUT, pmt.intern("truncated")))
                start = limit
            else:
                break
        return frames, start

    def _deliver(self, stop: int, frame: Frame | None) -> None:
        """Apply the tags before an item that change settings, and hand the frame those that lie in it."""
        while self._tags and self._tags[0][0] < stop:
            item, name, tag = placed = self._tags.popleft()
            if name in self._changeable:
                self._change_from_pmt("a tag", {name: tag.value})
            if frame is not None and item >= frame.start:
                if item == frame.start:
                    frame.leading[name] = tag
                if name not in self._absorbed:
                    frame.tags.append(placed)

    def _finish(self, frames: list[Frame], streams: list[Array]) -> None:
        """Work on the frames in as few batches as their order allows."""
        total = sum(frame.length for frame in frames)
        self._ready, self._sent, place = (
            [np.empty((total, *shape), kind) for kind, shape in self._kinds],
            0,
            0,
        )
        batch: list[tuple[Any, Frame]] = []
        for frame in frames:
            frame.place, place = place, place + frame.length
            self._deliver(frame.start + frame.length, frame)
            frame.others = self._other_tags.get(frame.start, frame.others)
            if self._follows(frame):
                self._run(batch, streams)
                batch = []
            batch.append((self._config, frame))
            if self._memory.admit(frame.length * self._width):
                self._run(batch, streams)
                self._memory.update()
                batch = []
        self._run(batch, streams)
        self._ready_frames.extend(frames)
        for frame in frames:
            if frame.message is not None:
                self._gr.message_port_pub(CHANNEL_PORT, frame.message)

    def _run(self, batch: list[tuple[Any, Frame]], streams: list[Array]) -> None:
        groups: dict[tuple[int, int], tuple[Any, list[Frame]]] = {}
        for config, frame in batch:
            groups.setdefault((id(config), frame.length), (config, []))[1].append(frame)
        shown: dict[int, LinkStatistics | None] = {}
        for config, frames in groups.values():

            def job(share: slice, config: Any = config, frames: list[Frame] = frames) -> None:
                shown[frames[share.start].start] = self._work_on(config, frames[share], streams)

            self._in_parallel(job, slice(0, len(frames)))
        for start in sorted(shown):
            self._memory.add(shown[start])
        self._previous = batch[-1][1] if batch else self._previous

    def _store(self, port: int, items: Array | slice, output: Array) -> None:
        """Put an output [B, T, ...] among the results that wait, as finite numbers in single precision."""
        ready = self._ready[port]
        single = np.ascontiguousarray(output, ready.dtype).reshape(-1, ready.shape[1])
        if not np.isfinite(single.view(np.float32)).all():
            single = np.nan_to_num(single)
        if len(single) == len(ready):
            self._ready[port] = single
        else:
            ready[items] = single

    def _work_on(self, config: Any, frames: list[Frame], streams: list[Array]) -> LinkStatistics | None:
        shape = len(frames), frames[0].length
        items = _items([frame.start - self._first for frame in frames], shape[1])
        targets = _items([frame.place for frame in frames], shape[1])
        given = [stream[items].reshape(*shape, -1) for stream in streams]
        grid = np.stack(given[: self._antennas], axis=1) if self._antennas > 1 else given[0][:, None]
        with one_blas_thread, np.errstate(all="ignore"):
            outputs, estimates = self._process(config, frames, [grid, *given[self._antennas :]])
            for port, output in enumerate(outputs):
                self._store(port, targets, output)
            statistics = estimates.statistics()
        if self._antennas > 1:
            self._warn_of_antennas(np.isinf(estimates.noise_var()))
        faults = estimates.faults()[:, -shape[1] :]
        for row, item in zip(*np.nonzero(faults), strict=True):
            cause = Fault(faults[row, item]).name.lower()
            frames[row].mark(new_tag(BAD_INPUT, pmt.intern(cause)), int(item))
            self._warn_of_fault(cause)
        for row in np.flatnonzero((damage := estimates.damage()).any(axis=(1, 2))):
            frames[row].mark(new_tag(DAMAGE, damage_pmt(damage[row])))
        for row in np.flatnonzero(~estimates.converged()):
            frames[row].mark(new_tag(NOT_CONVERGED, pmt.PMT_T))
            self._warn(
                "solver",
                "the estimate of a frame did not converge or does not fit; it is tagged not_converged",
            )
        return statistics
