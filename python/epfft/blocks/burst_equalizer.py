# SPDX-License-Identifier: GPL-3.0-or-later
"""The equalizer for bursts of training and payload on an unknown channel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from ..kernels.messages import Array
from ..model.labels import labelled
from ..receivers.single_carrier.bursts import BurstReceiver, checked_format
from ..receivers.single_carrier.settings import Settings
from ._base import setting
from ._collector import tag_key
from ._single_carrier import Equalizer, Worker, forwarded


class _BurstWorker(Worker):
    _changeable = ("payload_len", "training_sequence")
    _receiver: BurstReceiver
    payload_len = setting("payload_len")
    training_sequence = setting("training_sequence")

    def __init__(self, settings_of: Callable[[Any], Settings], length_tag_key: str, **rest: Any) -> None:
        self._settings_of, self._length_key = settings_of, tag_key("length_tag_key", length_tag_key)
        super().__init__("burst_equalizer", **rest)

    def _configure(self, **settings: Any) -> tuple[Settings, int]:
        return checked_format(self._settings_of(settings["training_sequence"]), settings["payload_len"])

    def _new_receiver(self, config: tuple[Settings, int]) -> BurstReceiver:
        return BurstReceiver(*config, eager=True)

    def _apply(self, config: tuple[Settings, int]) -> None:
        self._receiver.settings, self._receiver.payload_len = config


class burst_equalizer(Equalizer):
    """Receives bursts over an unknown channel, which it learns anew from each one.

    Input: samples, with a tag where the response to each burst's first training symbol begins.
    Output: `payload_len` posterior means for each burst, with a length tag; then, if switched on, their LLRs
    and the equalized symbols.
    The message port `channel` gives a PDU of taps, SNR and carrier offset for each burst.

    `payload_len` and `training_sequence` change by setter, by a message to `config`, or by a stream tag of
    that name on or before a burst's own.

    Args:
        constellation: A GNU Radio constellation object or a sequence of points.
        training_sequence: The symbols before the payload, on the scale of the constellation.
        n_taps: The length of the channel in samples, precursors included.
        payload_len: In symbols.
        training_start_tag: The key of the tag that marks a burst.
        sps: Samples a symbol: any real number from 1.
        n_precursors: How many of the taps come before the tag. A correlator marks the strongest path.
        output_llrs: Add the output of LLRs: floats, most significant bit first, positive for 1.
        length_tag_key: The key of the length tag.
        max_offset: The largest carrier offset to look for, in cycles a symbol.
        window: The most symbols detected at a time; 0 chooses.
        solver: "auto", "uniform" or "gabp".
        rolloff: The root-raised-cosine filter that the samples need. None: the pulse is part of the channel.
        center: The signal's nominal frequency, in cycles a sample.
        max_clock_offset: The largest relative offset of the symbol clock to follow.
        real_input: Take floats, as from a sound card.
        output_symbols: Add the last output: symbols that are equalized but not drawn to the points.
        repair: Undo impulses, clipping, DC, tones and an I/Q image where they show, and tag `damage`.
        n_antennas: The inputs, from 1 to 8. Tags count on the first. The PDU has their taps in turn.
        symbol_map: Whether bits and indices follow a GNU Radio constellation's Symbol Map, as the
            Constellation Modulator's do. None ignores it as False does, but warns.
        fec_llrs: Give the LLRs in the range of gr-fec's decoders: a quarter of them, within ±2.65.
    """

    payload_len = forwarded("payload_len")
    training_sequence = forwarded("training_sequence")

    def __init__(
        self,
        constellation: Any,
        training_sequence: Sequence[complex] | Array,
        n_taps: int,
        payload_len: int,
        training_start_tag: str = "corr_start",
        sps: float = 1,
        n_precursors: int = 0,
        output_llrs: bool = False,
        length_tag_key: str = "packet_len",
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
        fixed: dict[str, Any] = {
            "sps": sps,
            "n_precursors": n_precursors,
            "max_offset": max_offset,
            "window": window,
            "rolloff": rolloff,
            "center": center,
            "max_clock_offset": max_clock_offset,
            "real_input": real_input,
            "output_symbols": output_symbols,
            "repair": repair,
            "n_antennas": n_antennas,
        }
        worker = _BurstWorker(
            partial(Settings, labelled(constellation, symbol_map), n_taps=n_taps, solver=solver, **fixed),
            length_tag_key,
            training_start_tag=training_start_tag,
            output_llrs=output_llrs,
            fec_llrs=fec_llrs,
            payload_len=payload_len,
            training_sequence=training_sequence,
        )
        super().__init__("burst_equalizer", worker)

    def set_payload_len(self, payload_len: int) -> None:
        """Change the payload's length, from the next burst that arrives."""
        self.payload_len = payload_len

    def set_training_sequence(self, training_sequence: Sequence[complex] | Array) -> None:
        """Change the training sequence, from the next burst that arrives."""
        self.training_sequence = training_sequence
