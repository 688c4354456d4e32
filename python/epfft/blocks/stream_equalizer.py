# SPDX-License-Identifier: GPL-3.0-or-later
"""The equalizer for an endless stream on an unknown, slowly changing channel."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ..kernels.messages import Array
from ..model.labels import labelled
from ..receivers.single_carrier.settings import Settings, stream_length
from ..receivers.single_carrier.stream import StreamReceiver, checked_taps
from ._base import setting
from ._single_carrier import Equalizer, Worker, forwarded


class _StreamWorker(Worker):
    _changeable = ("taps",)
    _receiver: StreamReceiver
    taps = setting("taps")

    def __init__(self, settings: Settings, **rest: Any) -> None:
        self._fixed = settings
        super().__init__("stream_equalizer", **rest)

    def _configure(self, **settings: Any) -> Array:
        return checked_taps(self._fixed, settings["taps"]).ravel()

    def _new_receiver(self, config: Array) -> StreamReceiver:
        return StreamReceiver(self._fixed, config)

    def _apply(self, config: Array) -> None:
        self._receiver.restart(config)


class stream_equalizer(Equalizer):
    """Receives a stream without guard intervals, tracking the channel from its own decisions.

    Input: samples, with a tag where the response to each training sequence's first symbol begins.
    Output: a posterior mean for each symbol period, training included and 0 until the channel is known;
    then, if switched on, LLRs and the equalized symbols. Item k belongs to sample k * sps, and so do its
    tags. With a `max_clock_offset` there is an item for each symbol sent, and tags move with their symbols.
    The message port `channel` gives a PDU of taps, SNR and carrier offset for each window.

    New `taps`, by setter, by a message to `config` or by a stream tag of that name, restart the tracking.

    Args:
        constellation: A GNU Radio constellation object or a sequence of points.
        training_sequence: On the scale of the constellation. With neither it nor `taps` the stream
            starts blind, up to a turn that leaves the constellation as it is.
        n_taps: The length of the channel in samples, precursors included. 0 stands for the length of `taps`,
            or for 12 symbols in a blind stream.
        training_start_tag: The key of the tag that marks training.
        taps: A channel to start from: received = taps convolved with symbols. With several antennas
            it has a row for each, or holds them one after another.

    The other arguments are those of `burst_equalizer`.
    """

    taps = forwarded("taps")

    def __init__(
        self,
        constellation: Any,
        training_sequence: Sequence[complex] | Array = (),
        n_taps: int = 0,
        training_start_tag: str = "corr_start",
        taps: Sequence[complex] | Array = (),
        sps: float = 1,
        n_precursors: int = 0,
        output_llrs: bool = False,
        max_offset: float = 0.01,
        window: int = 0,
        solver: str = "auto",
        rolloff: float | None = None,
        center: float = 0.0,
        max_clock_offset: float = 0,
        real_input: bool = False,
        output_symbols: bool = False,
        repair: bool = True,
        n_antennas: int = 1,
        symbol_map: bool | None = None,
        fec_llrs: bool = False,
    ) -> None:
        length = stream_length(n_taps, taps, training_sequence, sps, n_antennas)
        link = sps, n_precursors, max_offset, window, solver, rolloff, center, max_clock_offset
        points = labelled(constellation, symbol_map)
        settings = Settings(
            points, training_sequence, length, *link, real_input, output_symbols, repair, n_antennas
        )
        worker = _StreamWorker(
            settings,
            training_start_tag=training_start_tag,
            output_llrs=output_llrs,
            fec_llrs=fec_llrs,
            taps=taps,
        )
        super().__init__("stream_equalizer", worker)

    def set_taps(self, taps: Sequence[complex] | Array) -> None:
        """Go on from these taps, at the next sample that arrives."""
        self.taps = taps
