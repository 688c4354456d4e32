# SPDX-License-Identifier: GPL-3.0-or-later
"""Gathering a stream of vectors into frames of any length, and sending the results on with their tags."""

from __future__ import annotations

import bisect
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pmt
from gnuradio import gr

from ..estimation.screening import Fault
from ..kernels.messages import Array
from ._base import BAD_INPUT, NOT_CONVERGED, Block
from ._blas import one_blas_thread

_TRUNCATED = pmt.intern("truncated")


class Tag(NamedTuple):
    """A stream tag, at an item counted from a start that its holder knows."""

    item: int
    key: Any
    value: Any
    source: Any = pmt.PMT_F


@dataclass
class Frame:
    """Items `start` to `start + length` of those held. Its `tags` go to every output."""

    start: int
    length: int
    tags: list[Tag] = field(default_factory=list)
    message: Any = None
    """Published on the port `channel`, if set."""

    def take(self, key: Any) -> Any:
        """Remove the tags of a key, and return the value of the last one on the first item, or None."""
        values = [tag.value for tag in self.tags if tag.item == 0 and pmt.eq(tag.key, key)]
        self.tags = [tag for tag in self.tags if not pmt.eq(tag.key, key)]
        return values[-1] if values else None


class Processed(NamedTuple):
    """An array [B, T, ...] for each output, a Fault for each item [B, T], and whether EP converged, [B]."""

    outputs: list[Array]
    faults: Array
    converged: Array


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

    def _open(
        self, name: str, ports: tuple[list[Any], list[Any]], key: str, fixed_length: int, longest: int
    ) -> None:
        """Make the GNU Radio block. An empty `key` means no tags, and a `fixed_length` of 0 none."""
        if not isinstance(key, str):
            raise TypeError(f"a tag's key must be text, not {key!r}")
        gr.basic_block.__init__(self, name, *ports)
        self.gateway.set_tag_propagation_policy(gr.TPP_DONT)
        self._kinds, self._fixed_length, self._longest = ports[1], fixed_length, longest
        self._key = pmt.intern(key) if key else None
        self._ready: list[Array] = [np.zeros(0)]
        self._ready_tags: list[Tag] = []
        self._held: list[list[Array]] = []
        self._count = 0
        self._tags: list[Tag] = []
        self._lengths: dict[int, int] = {}

    def _process(self, config: Any, frames: list[Frame], streams: list[Array]) -> Processed:
        """Work on frames of one length, given each input as [B, T, ...]. It may run on any thread."""
        raise NotImplementedError

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        """Ask for nothing while results wait, so that the last frame of a stream comes out whole."""
        return [0 if len(self._ready[0]) else 1] * ninputs

    def general_work(self, input_items: list[Array], output_items: list[Array]) -> int:
        """Take all the input on offer, unless results still wait, and send what there is room for."""
        if not len(self._ready[0]):
            self._hold(input_items)
            self._finish_frames()
        count = min(len(self._ready[0]), *map(len, output_items))
        if count:
            for stream, ready in zip(output_items, self._ready, strict=True):
                stream[:count] = ready[:count]
            self._ready = [ready[count:] for ready in self._ready]
            for port in range(len(output_items)):
                first = self._gr.nitems_written(port)
                for tag in self._ready_tags:
                    if tag.item < count:
                        self._gr.add_item_tag(port, first + tag.item, *tag[1:])
            self._ready_tags = [
                Tag(tag.item - count, *tag[1:]) for tag in self._ready_tags if tag.item >= count
            ]
        return count

    def _hold(self, input_items: list[Array]) -> None:
        count, first = min(map(len, input_items)), self._gr.nitems_read(0)
        for tag in sorted(self._gr.get_tags_in_range(0, first, first + count), key=lambda tag: tag.offset):
            item = self._count + tag.offset - first
            self._tags.append(Tag(item, tag.key, tag.value, tag.srcid))
            if self._key is not None and pmt.eq(tag.key, self._key):
                self._note_length(item, tag.value)
        self._held.append([stream[:count].copy() for stream in input_items])
        self._count += count
        self._gr.consume_each(count)

    def _note_length(self, item: int, value: Any) -> None:
        length = self._fixed_length or (
            (pmt.is_integer(value) or pmt.is_uint64(value)) and pmt.to_python(value)
        )
        if 1 <= length <= self._longest:
            self._lengths[item] = length
        else:
            self._warn(
                "length",
                f"ignored a length tag of {value}: it must be a whole number from 1 to {self._longest}",
            )

    def _cut(self) -> tuple[list[Frame], int]:
        """Return the whole frames among the items held, and how many of the items are done with."""
        frames, start, starts = [], 0, list(self._lengths)
        while start < self._count:
            following = bisect.bisect_right(starts, start)
            limit = starts[following] if following < len(starts) else self._count
            length = self._lengths.get(start, self._fixed_length)
            if not length:
                self._warn("untagged", f"dropped symbols that no {self._key} tag announced")
                start = limit
            elif start + length <= limit:
                frames.append(Frame(start, length))
                start += length
            elif limit < self._count:
                self._warn(
                    "truncated", "a frame began inside the last one, which is cut short and tagged bad_input"
                )
                frames.append(Frame(start, limit - start, [Tag(0, BAD_INPUT, _TRUNCATED)]))
                start = limit
            else:
                break
        return frames, start

    def _finish_frames(self) -> None:
        frames, done = self._cut()
        if not done:
            return
        streams = [
            parts[0] if len(parts) == 1 else np.concatenate(parts) for parts in zip(*self._held, strict=True)
        ]
        groups: dict[tuple[int, int], tuple[Any, list[Frame]]] = {}
        tags = self._tags[::-1]
        for frame in frames:
            while tags and tags[-1].item < frame.start + frame.length:
                self._deliver(tags.pop(), frame)
            config = self._config
            groups.setdefault((id(config), frame.length), (config, []))[1].append(frame)
        while tags and tags[-1].item < done:
            self._deliver(tags.pop(), None)
        self._held, self._count = (
            [[stream[done:] for stream in streams]] * (done < self._count),
            self._count - done,
        )
        self._tags = [Tag(tag.item - done, *tag[1:]) for tag in reversed(tags)]
        self._lengths = {item - done: length for item, length in self._lengths.items() if item >= done}

        ends = np.cumsum([0] + [frame.length for frame in frames])
        places = {frame.start: int(end) for frame, end in zip(frames, ends, strict=False)}
        self._ready = [np.empty((ends[-1], *shape), dtype) for dtype, shape in self._kinds]
        for config, members in groups.values():
            self._in_parallel(
                partial(self._work_on, config, members, streams, places), slice(0, len(members))
            )
        for frame in frames:
            self._ready_tags += [Tag(places[frame.start] + tag.item, *tag[1:]) for tag in frame.tags]
            if frame.message is not None:
                self._gr.message_port_pub(pmt.intern("channel"), frame.message)

    def _deliver(self, tag: Tag, frame: Frame | None) -> None:
        """Apply a tag that changes a setting, and hand it to the frame if it lies there."""
        if pmt.is_symbol(tag.key) and str(tag.key) in self._changeable:
            self._change_from_pmt("a tag", {str(tag.key): tag.value})
        if frame is not None and tag.item >= frame.start:
            frame.tags.append(Tag(tag.item - frame.start, *tag[1:]))

    def _work_on(
        self, config: Any, frames: list[Frame], streams: list[Array], places: dict[int, int], share: slice
    ) -> None:
        frames = frames[share]
        shape = len(frames), frames[0].length
        items = _items([frame.start for frame in frames], shape[1])
        targets = _items([places[frame.start] for frame in frames], shape[1])
        with one_blas_thread, np.errstate(all="ignore"):
            result = self._process(config, frames, [stream[items].reshape(*shape, -1) for stream in streams])
            for ready, output in zip(self._ready, result.outputs, strict=True):
                single = np.ascontiguousarray(output, ready.dtype).reshape(-1, ready.shape[1])
                finite = np.isfinite(single.view(np.float32)).all()
                ready[targets] = single if finite else np.nan_to_num(single)
        for row, item in zip(*np.nonzero(result.faults), strict=True):
            cause = Fault(result.faults[row, item]).name.lower()
            frames[row].tags.append(Tag(int(item), BAD_INPUT, pmt.intern(cause)))
            self._warn_of_fault(cause)
        for row in np.flatnonzero(~result.converged):
            frames[row].tags.append(Tag(0, NOT_CONVERGED, pmt.PMT_T))
            self._warn("solver", "the estimate of a frame did not converge; it is tagged not_converged")
