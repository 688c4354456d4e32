# SPDX-License-Identifier: GPL-3.0-or-later
"""The DVB-T equalizer that takes the place of dtv.dvbt_demod_reference_signals."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pmt
from gnuradio import blocks, dtv, gr

from ..estimation.screening import Fault
from ..kernels.messages import Array
from ..model.checks import switch, whole
from ..model.constellation import Constellation
from ..receivers.dvbt import standard, tps
from ..receivers.dvbt.framing import segment_length
from ..receivers.dvbt.receiver import Received, Receiver
from ._base import BAD_INPUT, NOT_CONVERGED, Block
from ._blas import one_blas_thread
from ._damage import DAMAGE, damage_pmt
from ._frames import CHANNEL_PORT, channel_pdu
from ._lifetime import KeptAlive, pass_messages_out

_SYNC_START, _SUPERFRAME_START, _SYMBOL_INDEX = map(
    pmt.intern, ("sync_start", "superframe_start", "symbol_index")
)
_SUPERFRAME_VALUE = pmt.from_long(0xAA)
"""As gr-dtv's block gives it."""
_INDICES = [pmt.from_long(index) for index in range(standard.FRAME)]
_GATHERING = 0.008
"""Seconds to wait while a segment is incomplete. A radio would wake the block for each symbol, and that costs
as much as the work."""
_CODE_RATES = ("C1_2", "C2_3", "C3_4", "C5_6", "C7_8")


def _code(name: str, value: Any, choices: Sequence[str]) -> int:
    """Return the place of one of gr-dtv's constants, or of its number, among those named."""
    for code, choice in enumerate(getattr(dtv, choice) for choice in choices):
        if isinstance(value, type(choice) | int | np.integer) and int(value) == int(choice):
            return code
    raise ValueError(f"{name} must be one of dtv.{', dtv.'.join(choices)}, not {value!r}")


class _Worker(Block, gr.basic_block):
    """Takes input only when all results have gone out."""

    def __init__(
        self, mode: standard.Mode, kinds: list[Any], new_receiver: Callable[..., Receiver], fec_llrs: bool
    ) -> None:
        self._set_up()
        self._fec_llrs = switch("fec_llrs", fec_llrs)
        self._mode, self._ports, self._new_receiver = mode, len(kinds), new_receiver
        self._reset()
        gr.basic_block.__init__(
            self, "dvbt_demod_reference_signals", [(np.complex64, (mode.fft_len,))], kinds
        )
        self._attach(segment_length(mode))
        self._gr.set_tag_propagation_policy(gr.TPP_DONT)
        self._gr.message_port_register_out(CHANNEL_PORT)
        # Python cannot ask whether its own input has ended, but it can ask a block in front of it.
        self.front = blocks.copy(gr.sizeof_gr_complex * mode.fft_len)

    def _configure(self, **settings: Any) -> None:
        return None

    def _reset(self) -> None:
        self._receiver = self._new_receiver(self._warn)
        self._ready: deque[Received] = deque()
        self._tags: deque[tuple[int, Any]] = deque()
        self._sent, self._front_done, self._ended = 0, False, False

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        """Ask for input only if nothing can be done without it."""
        return [int(not self._ready and (self._ended or not self.front.detail().done()))]

    def general_work(self, input_items: list[Array], output_items: list[Array]) -> int:
        """Take all the input on offer, unless results still wait, and send what there is room for."""
        if not self._ready:
            self._take(input_items[0])
        done, room = 0, min(map(len, output_items))
        while self._ready and done < room:
            received = self._ready[0]
            part = slice(self._sent, min(len(received.faults), self._sent + room - done))
            for stream, values, name in zip(output_items, received.outputs, ("symbols", "llr"), strict=False):
                stream[done : done + part.stop - part.start] = self._formatted(name, values[part])
            self._tag(received, part, done - part.start)
            done, self._sent = done + part.stop - part.start, part.stop % len(received.faults)
            if not self._sent:
                self._publish(self._ready.popleft())
        return done

    def _take(self, symbols: Array) -> None:
        if self._ended and len(symbols):
            self._reset()  # The flowgraph has run to its end, and been started anew.
        # Only if the front was done before this call began are these sure to be the last symbols.
        self._ended, self._front_done = self._front_done, self.front.detail().done()
        read, first, oldest = self._gr.nitems_read(0), self._receiver.end, self._receiver.oldest
        while self._tags and self._tags[0][0] < oldest:
            self._tags.popleft()
        tags = sorted(self._gr.get_tags_in_range(0, read, read + len(symbols)), key=lambda tag: tag.offset)
        self._tags.extend((first + tag.offset - read, tag) for tag in tags)
        restarts = [tag.offset - read for tag in tags if pmt.eq(tag.key, _SYNC_START)]
        with one_blas_thread:
            self._ready.extend(self._receiver.take(symbols, restarts, self._ended))
        self.consume(0, len(symbols))
        if not self._ready and self._receiver.oldest == oldest and not self._front_done:
            time.sleep(_GATHERING)

    def _tag(self, received: Received, part: slice, first: int) -> None:
        """Tag some symbols of a segment that begins at item `first` of this call's output."""
        source = self._gr.alias_pmt()
        tags = [(0, _SUPERFRAME_START, _SUPERFRAME_VALUE, source)] * (received.opens and not part.start)
        if received.damage.any() and not part.start:
            tags.append((0, DAMAGE, damage_pmt(received.damage), source))
        for at in range(part.start, part.stop):
            tags.append((at, _SYMBOL_INDEX, _INDICES[(received.number + at) % standard.FRAME], source))
        for at in received.report.misfits.tolist():
            if part.start <= at < part.stop:
                tags.append((at, NOT_CONVERGED, pmt.PMT_T, source))
                self._warn("fit", "the channel of some symbols does not fit; they are tagged not_converged")
        for at in (part.start + np.flatnonzero(received.faults[part])).tolist():
            cause = Fault(received.faults[at]).name.lower()
            tags.append((at, BAD_INPUT, pmt.intern(cause), source))
            self._warn_of_fault(cause)
        while self._tags and self._tags[0][0] < received.start + part.stop:
            item, tag = self._tags.popleft()
            if item >= received.start:
                tags.append((item - received.start, tag.key, tag.value, tag.srcid))
        for port in range(self._ports):
            add, start = self._gr.add_item_tag, self._gr.nitems_written(port) + first
            for at, *content in tags:
                add(port, start + at, *content)

    def _publish(self, received: Received) -> None:
        if not pmt.is_null(self._gr.message_subscribers(CHANNEL_PORT)):
            response, snr_db, noise_var, offset, _ = received.report
            self._gr.message_port_pub(
                CHANNEL_PORT,
                channel_pdu(response, snr_db, noise_var, len(received.faults), offset, received.damage),
            )


class dvbt_demod_reference_signals(KeptAlive, gr.hier_block2):
    """Equalizes DVB-T. The arguments, ports and tags are those of dtv.dvbt_demod_reference_signals.

    Input: the vectors of a shifted FFT, from any symbol on. Output: the data cells of each symbol, from a
    superframe on; then, with `output_llrs`, vectors of noutput * bits floats. The first symbol is tagged
    `superframe_start` and each one `symbol_index`. The port `channel` has the SNR and the frequency response.

    Args:
        itemsize: gr.sizeof_gr_complex.
        ninput: 2048 or 8192, as `transmission_mode` has it.
        noutput: 1512 or 6048, likewise.
        constellation: dtv.MOD_QPSK, dtv.MOD_16QAM or dtv.MOD_64QAM.
        hierarchy: dtv.NH, dtv.ALPHA1, dtv.ALPHA2 or dtv.ALPHA4.
        code_rate_HP: From dtv.C1_2 to dtv.C7_8. Like the others, it is compared with what is signalled.
        code_rate_LP: Likewise.
        guard_interval: From dtv.GI_1_32 to dtv.GI_1_4.
        transmission_mode: dtv.T2k or dtv.T8k.
        include_cell_id: Whether to compare `cell_id` too.
        cell_id: From 0 to 65535.
        output_llrs: Add the LLR output.
        repair: Look for impulses and a sender's clipping, undo them, and tag what was found as `damage`.
        fec_llrs: Give the LLRs in the range of gr-fec's decoders: a quarter of them, within ±2.65.
    """

    def __init__(
        self,
        itemsize: int,
        ninput: int,
        noutput: int,
        constellation: Any,
        hierarchy: Any,
        code_rate_HP: Any,
        code_rate_LP: Any,
        guard_interval: Any,
        transmission_mode: Any = dtv.T2k,
        include_cell_id: int = 0,
        cell_id: int = 0,
        output_llrs: bool = False,
        repair: bool = True,
        fec_llrs: bool = False,
    ) -> None:
        order = _code("constellation", constellation, ("MOD_QPSK", "MOD_16QAM", "MOD_64QAM"))
        level = _code("hierarchy", hierarchy, ("NH", "ALPHA1", "ALPHA2", "ALPHA4"))
        large = _code("transmission_mode", transmission_mode, ("T2k", "T8k"))
        settings = tps.Parameters(
            tps.CONSTELLATIONS[order],
            tps.HIERARCHIES[level],
            tps.CODE_RATES[_code("code_rate_HP", code_rate_HP, _CODE_RATES)],
            tps.CODE_RATES[_code("code_rate_LP", code_rate_LP, _CODE_RATES)],
            tps.GUARD_INTERVALS[
                _code("guard_interval", guard_interval, ("GI_1_32", "GI_1_16", "GI_1_8", "GI_1_4"))
            ],
            tps.MODES[large],
            whole("cell_id", cell_id, 0, 0xFFFF) if include_cell_id else None,
        )
        mode = standard.mode((2048, 8192)[large])
        sizes = (
            ("itemsize", itemsize, gr.sizeof_gr_complex),
            ("ninput", ninput, mode.fft_len),
            ("noutput", noutput, mode.payload),
        )
        for name, value, needed in sizes:
            if value != needed:
                raise ValueError(
                    f"{name} must be {needed} for complex cells in the {tps.MODES[large]} mode, not {value!r}"
                )
        points = Constellation.of(standard.constellation(2 * order + 2, standard.ALPHAS[level]))
        kinds = [(np.complex64, (mode.payload,)), (np.float32, (mode.payload * points.bits,))][
            : 1 + bool(output_llrs)
        ]
        self._worker = worker = _Worker(
            mode,
            kinds,
            partial(Receiver, mode, points, settings, bool(output_llrs), switch("repair", repair)),
            fec_llrs,
        )

        widths = [np.dtype(kind).itemsize for kind in kinds]
        inputs = gr.io_signature(1, 1, gr.sizeof_gr_complex * mode.fft_len)
        outputs = gr.io_signature.makev(len(widths), len(widths), widths)
        gr.hier_block2.__init__(self, "dvbt_demod_reference_signals", inputs, outputs)
        self.connect(self, worker.front, worker)
        for port in range(len(widths)):
            self.connect((worker, port), (self, port))
        pass_messages_out(self, worker.gateway, CHANNEL_PORT)
