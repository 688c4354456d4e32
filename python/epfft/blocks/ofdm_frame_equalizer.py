# SPDX-License-Identifier: GPL-3.0-or-later
"""The equalizer that takes the place of digital.ofdm_frame_equalizer_vcvc."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, partial
from itertools import chain
from typing import Any

import numpy as np
import pmt

from ..core.ep import Tuning
from ..kernels.messages import Array
from ..model.antennas import antenna_count
from ..model.checks import switch, whole
from ..model.labels import all_labelled
from ..receivers.ofdm.description import mask_rows
from ..receivers.ofdm.equalizer import EqualizedFrames, FrameFormat, equalize_frames
from ..receivers.ofdm.estimator import Estimator
from ..receivers.ofdm.layout import MAX_CELLS, MAX_FFT_LEN, Layout
from ._base import setting
from ._frames import CHANNEL_PORT, Frame, FrameBlock, Processed, channel_pdu, complex_vector, new_tag

CARRIER_OFFSET = "ofdm_sync_carr_offset"
_CHANNEL = "ofdm_sync_chan_taps"
_KEPT = object()
"""In place of a frame's channel: it is that of the frame before."""


def _complex_reader(value: Any) -> Callable[[], Iterable[complex]] | None:
    """Return what gives the elements of a PMT, if it is a complex vector."""
    if pmt.is_c32vector(value):
        return partial(pmt.c32vector_elements, value)
    return partial(pmt.c64vector_elements, value) if pmt.is_c64vector(value) else None


class ofdm_frame_equalizer(FrameBlock):
    """Equalizes OFDM frames, with the pilots, the data and the sync words' estimate all helping.

    Input: vectors of `fft_len` subcarriers with DC at fft_len // 2, tagged by digital.ofdm_chanest_vcvc or by
    an equalizer before this one. Output: the equalized subcarriers, soft; then, with `output_llrs`, vectors
    of fft_len * bits floats. The port `channel` has each frame's SNR and frequency response.

    `noise_var` changes by setter, by a message to `config`, or from the frame with a stream tag of that name.

    Args:
        fft_len: The subcarriers in a symbol.
        cp_len: The samples of cyclic prefix.
        constellation: The data's: a GNU Radio constellation object or a sequence of points. Or a list
            of those, for `data_mask`. `bits` is then that of the largest.
        occupied_carriers: The data carriers of each symbol, as for digital.ofdm_carrier_allocator_cvc. If
            empty, all carriers.
        pilot_carriers: The pilot carriers, likewise.
        pilot_symbols: Their values.
        len_tag_key: The key of the tag that begins a frame and gives its length in symbols.
        propagate_channel_state: Tag each frame with the channel at its end, for an equalizer after this one.
        fixed_frame_len: The symbols in every frame, or 0 to read the tag.
        symbols_skipped: The symbols that the allocator filled before a frame's first, such as a header.
        output_llrs: Add the LLR output.
        noise_var: E|noise|² of a subcarrier. 0 has it learned in each frame.
        delays: The whole delays that may hold a tap. If empty, any may.
        solver: As for `estimate_channel`, and so for the next three.
        iterations: The most EP updates.
        damping: The share of the new site in an update.
        tolerance: When EP stops.
        threads: The threads that share the frames. The output does not depend on it.
        data_mask: k for each occupied carrier of the k-th constellation, and 0 for none: [fft_len], or
            [P, fft_len] for P symbols that recur. If empty, all have the one constellation.
        repair: Look for impulses, clipping and an I/Q image, undo them, and tag what was found as `damage`.
        n_antennas: The inputs, from 1 to 8. Each may have its own tag with the channel. `noise_var` may have
            a value for each, and channels go out as one after another.
        symbol_map: Whether bits and indices follow a GNU Radio constellation's Symbol Map, as the
            Constellation Modulator's do. None ignores it as False does, but warns.
        fec_llrs: Give the LLRs in the range of gr-fec's decoders: a quarter of them, within ±2.65.
    """

    _changeable = ("noise_var",)
    _of_antennas = (_CHANNEL,)
    noise_var = setting("noise_var")

    def __init__(
        self,
        fft_len: int = 64,
        cp_len: int = 16,
        constellation: Any = (-1.0, 1.0),
        occupied_carriers: Sequence[Sequence[int]] = (),
        pilot_carriers: Sequence[Sequence[int]] = (),
        pilot_symbols: Sequence[Sequence[complex]] = (),
        len_tag_key: str = "frame_len",
        propagate_channel_state: bool = False,
        fixed_frame_len: int = 0,
        symbols_skipped: int = 0,
        output_llrs: bool = False,
        noise_var: float | Sequence[float] = 0.0,
        delays: Sequence[int] = (),
        solver: str = "auto",
        iterations: int | None = None,
        damping: float | None = None,
        tolerance: float | None = None,
        threads: int = 1,
        data_mask: Sequence[Any] | Array = (),
        repair: bool = True,
        n_antennas: int = 1,
        symbol_map: bool | None = None,
        fec_llrs: bool = False,
    ) -> None:
        size, symbols = whole("fft_len", fft_len, 2, MAX_FFT_LEN), all_labelled(constellation, symbol_map)
        longest = MAX_CELLS // size - 1
        fixed_length = whole("fixed_frame_len", fixed_frame_len, 0, longest)
        if not fixed_length and not len_tag_key:
            raise ValueError("give len_tag_key or fixed_frame_len")
        layout = Layout(
            size,
            occupied_carriers if len(occupied_carriers) else [range(size)],
            pilot_carriers,
            pilot_symbols,
        )
        skipped = whole("symbols_skipped", symbols_skipped, 0, MAX_CELLS)
        self._format = FrameFormat(
            layout, skipped, whole("cp_len", cp_len, 0, size), mask_rows(size, data_mask, symbols)
        )
        self._needs_channel = lru_cache(maxsize=256)(self._format.needs_channel)
        self._absorbed = (_CHANNEL, len_tag_key)
        self._propagates = bool(propagate_channel_state)
        antennas = antenna_count(n_antennas)
        self._estimator = partial(
            Estimator,
            size,
            symbols,
            delays=delays if np.size(delays) else None,
            solver=solver,
            tuning=Tuning(iterations, damping, tolerance),
            batch=(antennas,) * (antennas > 1),
            real=np.float32,
            repair=repair,
        )
        self._set_up(noise_var=noise_var)
        self._fec_llrs = switch("fec_llrs", fec_llrs)

        cells, llrs = (np.complex64, (size,)), (np.float32, (size * symbols.bits,))
        ports = [cells], [cells, *([llrs] if output_llrs else [])]
        self._open(
            "ofdm_frame_equalizer", ports, len_tag_key, fixed_length, longest, threads, antennas, CHANNEL_PORT
        )

    def start(self) -> bool:
        """Begin to run, knowing nothing of the link."""
        self._channel_given = False
        return super().start()

    def _configure(self, **settings: Any) -> Estimator:
        return self._estimator(**settings)

    def set_noise_var(self, noise_var: float | Sequence[float]) -> None:
        """Change the noise variance."""
        self.noise_var = noise_var

    def _carrier_offset(self, frame: Frame) -> int:
        if CARRIER_OFFSET not in frame.leading:
            return 0
        value = frame.leading[CARRIER_OFFSET].value
        if pmt.is_integer(value) and abs(offset := pmt.to_long(value)) < self._width:
            return offset
        self._warn(
            "offset", f"ignored an {CARRIER_OFFSET} tag that is no whole number of carriers below fft_len"
        )
        return 0

    def _tagged_channel(self, frame: Frame) -> Callable[[], Iterable[complex]] | None:
        """Return what reads the channels of a frame's tags, one after another, if there are any.

        The first input's tag may hold them all, as this block propagates them.
        """
        size, readers = self._width, []
        tags = [
            frame.leading.get(_CHANNEL),
            *(frame.others.get((port, _CHANNEL)) for port in range(1, self._antennas)),
        ]
        for port, tag in enumerate(tags):
            read = None if tag is None else _complex_reader(tag.value)
            length = pmt.length(tag.value) if tag and read else 0
            if not port and length == self._antennas * size:
                return read
            if tag is not None and length != size:
                self._warn("channel", f"ignored an {_CHANNEL} tag that is no complex vector of length {size}")
                read = None
            readers.append(read)
        if not any(readers):
            return None
        return lambda: chain.from_iterable(read() if read else [0] * size for read in readers)

    def _follows(self, frame: Frame) -> bool:
        """Read the frame's channel. Like the stock block, keep the last if no tag or pilots tell it."""
        frame.channel = self._tagged_channel(frame)
        self._channel_given |= frame.channel is not None
        follows = frame.channel is None and self._channel_given and self._needs_channel(frame.length)
        frame.channel = _KEPT if follows else frame.channel
        return follows

    def _process(self, config: Estimator, frames: list[Frame], streams: list[Array]) -> Processed:
        offsets = np.array([self._carrier_offset(frame) for frame in frames])
        given = [self._previous.channel if frame.channel is _KEPT else frame.channel for frame in frames]
        taps = chain.from_iterable(
            [0] * (self._antennas * self._width) if read is None else read() for read in given
        )
        first = np.fromiter(taps, complex).astype(np.complex64).reshape(len(frames), self._antennas, -1)
        equalize = partial(
            equalize_frames, config, self._format, streams[0], offsets, learned=self._memory.learned
        )
        result = equalize(first)
        if frames[0].channel is _KEPT and not result.estimates.converged()[0]:
            # It may be another sender's, whose own pilots do better.
            other = equalize(np.concatenate([0 * first[:1], first[1:]]))
            result = other if other.estimates.converged()[0] else result

        def kept() -> Array:
            last = result.last_channel()[-1]
            return (last if result.estimates.converged()[-1] and last.any() else first[-1]).ravel()

        frames[-1].channel = kept
        length = new_tag(pmt.intern(self._key), pmt.from_long(frames[0].length))
        for frame in frames if self._key else ():
            frame.mark(length)
        for frame, last in zip(frames, result.last_channel(), strict=True) if self._propagates else ():
            frame.mark(new_tag(pmt.intern(_CHANNEL), complex_vector(last)))
        if not pmt.is_null(self._gr.message_subscribers(CHANNEL_PORT)):
            self._describe(frames, offsets, result)
        outputs = [
            self._formatted(name, getattr(result.estimates, name)()[:, 1:])
            for name in ("symbols", "llr")[: len(self._kinds)]
        ]
        return Processed(outputs, result.estimates)

    def _describe(self, frames: list[Frame], offsets: Array, result: EqualizedFrames) -> None:
        figures = result.snr_db().tolist(), result.estimates.noise_var().tolist(), offsets.tolist()
        for frame, channel, snr_db, noise_var, offset, damage in zip(
            frames, result.first_channel(), *figures, result.estimates.damage(), strict=True
        ):
            frame.message = channel_pdu(channel, snr_db, noise_var, frame.length, offset, damage)
