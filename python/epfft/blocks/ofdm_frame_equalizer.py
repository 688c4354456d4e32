# SPDX-License-Identifier: GPL-3.0-or-later
"""The equalizer that takes the place of digital.ofdm_frame_equalizer_vcvc."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pmt

from ..core.ep import Tuning
from ..kernels.messages import Array
from ..model.checks import whole
from ..model.constellation import Constellation
from ..receivers.ofdm.equalizer import equalize_frames
from ..receivers.ofdm.estimator import CHUNK, MAX_CELLS, MAX_FFT_LEN, Estimator
from ..receivers.ofdm.layout import Layout
from ._base import setting
from ._frames import Frame, FrameBlock, Processed, Tag

CARRIER_OFFSET = pmt.intern("ofdm_sync_carr_offset")
_CHANNEL = pmt.intern("ofdm_sync_chan_taps")


class ofdm_frame_equalizer(FrameBlock):
    """Equalizes OFDM frames, with the pilots, the data and the sync words' estimate all helping.

    Input: vectors of `fft_len` subcarriers with DC at fft_len // 2, tagged by digital.ofdm_chanest_vcvc or by
    an equalizer before this one. Output: the equalized subcarriers, soft; then, with `output_llrs`, vectors
    of fft_len * bits floats. The port `channel` has each frame's SNR and frequency response.

    `noise_var` changes by setter, by a message to `config`, or from the frame with a stream tag of that name.

    Args:
        fft_len: The subcarriers in a symbol.
        cp_len: The samples of cyclic prefix.
        constellation: The data's: a GNU Radio constellation object or a sequence of points.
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
    """

    _changeable = ("noise_var",)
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
        noise_var: float = 0.0,
        delays: Sequence[int] = (),
        solver: str = "auto",
        iterations: int | None = None,
        damping: float | None = None,
        tolerance: float | None = None,
        threads: int = 1,
    ) -> None:
        size, symbols = whole("fft_len", fft_len, 2, MAX_FFT_LEN), Constellation.of(constellation)
        longest = MAX_CELLS // size - 1
        fixed_length = whole("fixed_frame_len", fixed_frame_len, 0, longest)
        if not fixed_length and not len_tag_key:
            raise ValueError("give len_tag_key or fixed_frame_len")
        self._layout = Layout(
            size,
            occupied_carriers if len(occupied_carriers) else [range(size)],
            pilot_carriers,
            pilot_symbols,
        )
        self._cp_len, self._skipped = (
            whole("cp_len", cp_len, 0, size),
            whole("symbols_skipped", symbols_skipped, 0, MAX_CELLS),
        )
        self._propagates = bool(propagate_channel_state)
        self._estimator = partial(
            Estimator,
            size,
            symbols,
            delays=delays if np.size(delays) else None,
            solver=solver,
            tuning=Tuning(iterations, damping, tolerance),
        )
        self._set_up(noise_var=noise_var)

        cells, llrs = (np.complex64, (size,)), (np.float32, (size * symbols.bits,))
        self._open(
            "ofdm_frame_equalizer",
            ([cells], [cells, *([llrs] if output_llrs else [])]),
            len_tag_key,
            fixed_length,
            longest,
        )
        self._attach(max(1, CHUNK // size), threads)
        self._gr.message_port_register_out(pmt.intern("channel"))

    def _configure(self, **settings: Any) -> Estimator:
        return self._estimator(**settings)

    def set_noise_var(self, noise_var: float) -> None:
        """Change the noise variance."""
        self.noise_var = noise_var

    def _carrier_offset(self, frame: Frame) -> int:
        values = [tag.value for tag in frame.tags if tag.item == 0 and pmt.eq(tag.key, CARRIER_OFFSET)]
        if values and pmt.is_integer(values[-1]) and abs(pmt.to_long(values[-1])) < self._layout.fft_len:
            return pmt.to_long(values[-1])
        if values:
            self._warn(
                "offset", f"ignored an {CARRIER_OFFSET} tag that is no whole number of carriers below fft_len"
            )
        return 0

    def _first_channel(self, frame: Frame) -> Array:
        value, size = frame.take(_CHANNEL), self._layout.fft_len
        if (
            value is not None
            and (pmt.is_c32vector(value) or pmt.is_c64vector(value))
            and pmt.length(value) == size
        ):
            return np.asarray(pmt.to_python(value), complex)
        if value is not None:
            self._warn("channel", f"ignored an {_CHANNEL} tag that is no complex vector of length {size}")
        return np.zeros(size, complex)

    def _process(self, config: Estimator, frames: list[Frame], streams: list[Array]) -> Processed:
        offsets = np.array([self._carrier_offset(frame) for frame in frames])
        first = np.array([self._first_channel(frame) for frame in frames])
        result = equalize_frames(
            config, self._layout, self._skipped, self._cp_len, streams[0], offsets, first
        )
        for row, frame in enumerate(frames):
            if self._key is not None:
                frame.take(self._key)
                frame.tags.append(Tag(0, self._key, pmt.from_long(frame.length)))
            if self._propagates:
                frame.tags.append(Tag(0, _CHANNEL, pmt.to_pmt(result.last_channel[row].astype(np.complex64))))
            about = {
                "snr_db": float(result.snr_db[row]),
                "noise_var": float(result.estimate.noise_var[row]),
                "frame_len": frame.length,
                "carr_offset": int(offsets[row]),
            }
            frame.message = pmt.cons(
                pmt.to_pmt(about), pmt.to_pmt(result.first_channel[row].astype(np.complex64))
            )
        estimate = result.estimate
        outputs = [getattr(estimate, name)[:, 1:] for name in ("symbols", "llr")[: len(self._kinds)]]
        return Processed(outputs, estimate._faults[:, 1:], estimate.converged)
