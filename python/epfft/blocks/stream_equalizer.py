# SPDX-License-Identifier: GPL-3.0-or-later
"""The equalizer for an endless stream on an unknown, slowly changing channel."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ..kernels.messages import Array
from ..receivers.single_carrier.settings import Settings
from ..receivers.single_carrier.stream import StreamReceiver, checked_taps, length_of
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
        return checked_taps(self._fixed, settings["taps"])

    def _new_receiver(self, config: Array) -> StreamReceiver:
        return StreamReceiver(self._fixed, config)

    def _apply(self, config: Array) -> None:
        self._receiver.restart(config)


class stream_equalizer(Equalizer):
    """Receives a stream without guard intervals, tracking the channel from its own decisions.

    Input: samples, with a tag where the response to each training sequence's first symbol begins.
    Output: a posterior mean for each symbol period, training included and 0 until the channel is known;
    then, if switched on, LLRs. Item k belongs to sample k * sps, and so do its tags.
    The message port `channel` gives a PDU of taps, SNR and carrier offset for each window.

    New `taps`, by setter, by a message to `config` or by a stream tag of that name, restart the tracking.

    Args:
        constellation: A GNU Radio constellation object or a sequence of points.
        training_sequence: On the scale of the constellation. It may be empty if there are `taps`.
        n_taps: The length of the channel in samples, precursors included. 0 stands for the length of `taps`.
        training_start_tag: The key of the tag that marks training.
        taps: A channel to start from: received = taps convolved with symbols.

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
        sps: int = 1,
        n_precursors: int = 0,
        output_llrs: bool = False,
        max_offset: float = 0.01,
        window: int = 0,
        solver: str = "auto",
    ) -> None:
        length = length_of(n_taps, taps)
        settings = Settings(
            constellation, training_sequence, length, sps, n_precursors, max_offset, window, solver
        )
        worker = _StreamWorker(
            settings, training_start_tag=training_start_tag, output_llrs=output_llrs, taps=taps
        )
        super().__init__("stream_equalizer", worker)

    def set_taps(self, taps: Sequence[complex] | Array) -> None:
        """Go on from these taps, at the next sample that arrives."""
        self.taps = taps
