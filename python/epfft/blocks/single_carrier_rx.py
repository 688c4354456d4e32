# SPDX-License-Identifier: GPL-3.0-or-later
"""The receiver of single-carrier frames: raw samples in, each frame's data out."""

from __future__ import annotations

from collections import deque
from typing import Any

import numpy as np
import pmt
from gnuradio import blocks

from ..estimation.screening import Fault
from ..kernels.messages import Array
from ..model.checks import switch
from ..model.frame import Frame
from ..receivers.single_carrier_frames.receiver import FrameReceiver
from ..receivers.single_carrier_frames.results import Frames
from ..receivers.single_carrier_frames.settings import FrameSettings
from ..sync.front_end import FrontEnd
from ._base import BAD_INPUT
from ._blas import one_blas_thread
from ._collector import Collecting, Collector, tag_key
from ._damage import DAMAGE, damage_pmt
from ._frames import CHANNEL_PORT, complex_vector, noise_pmt

_BATCH = 1 << 18
_PATIENCE = 1 << 18
"""Symbols after which the lack of any frame is reported."""
_FIGURES = [pmt.intern(name) for name in ("offset", "snr_db", "frequency_offset", "noise_var", "reliable")]


class _Worker(Collector):
    def __init__(
        self, settings: FrameSettings, ports: list[str], length_tag_key: str, fec_llrs: bool
    ) -> None:
        self._set_up()
        self._fec_llrs = switch("fec_llrs", fec_llrs)
        self._fixed, self._ports, self._length_key = (
            settings,
            ports,
            tag_key("length_tag_key", length_tag_key),
        )
        given = [np.float32 if port == "llr" else np.complex64 for port in ports]
        super().__init__(
            "single_carrier_rx",
            np.float32 if settings.front.real else np.complex64,
            given,
            _BATCH,
            settings.antennas,
        )

    def _configure(self, **settings: Any) -> None:
        return None

    def _reset(self) -> None:
        super()._reset()
        self._receiver, self._heard = FrameReceiver(self._fixed), False
        self._tags: deque[tuple[int, Any]] = deque()

    def stop(self) -> bool:
        """Cease to run."""
        self._miss_frames(0 if self._ended else _PATIENCE)
        return super().stop()

    def _feed(self, samples: Array, position: int, last: bool) -> None:
        tags = sorted(
            self._gr.get_tags_in_range(0, position, position + samples.shape[1]), key=lambda tag: tag.offset
        )
        self._tags.extend(
            (tag.offset - self._base, tag) for tag in tags if not pmt.eq(tag.key, self._length_key)
        )
        self._receiver.push(samples)
        if last:
            self._receiver.finish()

    def _pull(self, firsts: list[int]) -> list[Array] | None:
        with one_blas_thread:
            frames = self._receiver.pull()
        outputs = None
        if frames is None:
            self._miss_frames(_PATIENCE)
        else:
            self._heard = True
            outputs = [self._formatted(port, frames.data(self._fixed, port)) for port in self._ports]
            self._tag(frames, firsts, [part.shape[1] for part in outputs])
            self._warn_of_antennas(np.isinf(frames.noise_var))
            if not pmt.is_null(self._gr.message_subscribers(CHANNEL_PORT)):
                self._publish(frames)
        while self._tags and self._tags[0][0] < self._receiver.oldest() * self._fixed.front.step:
            self._tags.popleft()
        return outputs and [part.ravel() for part in outputs]

    def _tag(self, frames: Frames, firsts: list[int], lengths: list[int]) -> None:
        """Put each frame's length, its fault, its damage and the tags among its samples on its first item."""
        add, source, sps = self._gr.add_item_tag, self._gr.alias_pmt(), self._fixed.front.sps
        tags = []
        for row in np.flatnonzero(frames.fault).tolist():
            cause = Fault(frames.fault[row]).name.lower()
            tags.append((row, BAD_INPUT, pmt.intern(cause), source))
            self._warn_of_fault(cause)
        for row in np.flatnonzero(frames.damage.any(axis=(1, 2))).tolist():
            tags.append((row, DAMAGE, damage_pmt(frames.damage[row]), source))
        for row, start in enumerate((frames.starts - sps / 2).tolist() if self._tags else ()):
            while self._tags and self._tags[0][0] < start + len(self._fixed.frame) * sps:
                at, tag = self._tags.popleft()
                tags += [(row, tag.key, tag.value, tag.srcid)] * (at >= start)
        for port, (first, length) in enumerate(zip(firsts, lengths, strict=True)):
            value = pmt.from_long(length)
            for at in range(first, first + length * len(frames.starts), length):
                add(port, at, self._length_key, value, source)
            for row, *content in tags:
                add(port, first + row * length, *content)

    def _publish(self, frames: Frames) -> None:
        for row, start in enumerate(frames.starts.tolist()):
            figures = (pmt.from_double(part[row]) for part in (frames.snr_db, frames.frequency_offset))
            values = (
                pmt.from_long(self._base + round(start)),
                *figures,
                noise_pmt(frames.noise_var[row]),
                pmt.from_bool(bool(frames.reliable[row])),
            )
            about = pmt.make_dict()
            for name, value in zip(_FIGURES, values, strict=True):
                about = pmt.dict_add(about, name, value)
            if frames.damage[row].any():
                about = pmt.dict_add(about, DAMAGE, damage_pmt(frames.damage[row]))
            self._gr.message_port_pub(CHANNEL_PORT, pmt.cons(about, complex_vector(frames.taps[row])))

    def _miss_frames(self, symbols: int) -> None:
        if not self._heard and self._taken > symbols * self._fixed.front.sps:
            self._heard = True
            self._warn(
                "frames",
                f"no frame was found in {self._taken} samples; check the pilots, sps, center and max_offset",
            )


class single_carrier_rx(Collecting):
    """Finds and receives frames in raw samples, with no filter, correlator, AGC or loop in front.

    Outputs, each with a length tag for each frame: the posterior means of its data symbols; their LLRs; and,
    if switched on, the equalized symbols. Only the first must be connected. The port `channel` has a PDU of
    its position, SNR, offset and taps.

    Args:
        output_llrs: Give the LLRs: as many floats as each symbol has bits, positive for 1.
        output_symbols: Give the symbols, equalized but not drawn to the points.
        real_input: Take floats, as from a sound card.
        length_tag_key: The key of the length tags, which count each output's own items.
        n_antennas: The inputs, from 1 to 8. Tags count on the first. The PDU has their taps in turn.
        fec_llrs: Give the LLRs in the range of gr-fec's decoders: a quarter of them, within ±2.65.

    The other arguments are those of `receive_frames`.
    """

    def __init__(
        self,
        frame: Frame,
        sps: float,
        rolloff: float | None = None,
        center: float = 0.0,
        max_offset: float = 0.01,
        max_clock_offset: float = 1e-4,
        delay_spread: float = 8,
        output_llrs: bool = True,
        output_symbols: bool = False,
        real_input: bool = False,
        length_tag_key: str = "packet_len",
        repair: bool = True,
        n_antennas: int = 1,
        fec_llrs: bool = False,
    ) -> None:
        front = FrontEnd(sps, rolloff, center, bool(real_input))
        settings = FrameSettings(frame, front, max_offset, max_clock_offset, delay_spread, repair, n_antennas)
        ports = ["mean", *["llr"] * bool(output_llrs), *["symbols"] * bool(output_symbols)]
        super().__init__("single_carrier_rx", _Worker(settings, ports, length_tag_key, fec_llrs))
        for port, size in enumerate(self._worker.sizes[2:], 1):
            self.connect((self._worker, port), blocks.null_sink(size))
