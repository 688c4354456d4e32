# SPDX-License-Identifier: GPL-3.0-or-later
"""Whole flowgraphs around `isi_equalizer` and around its stock peer."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pmt
from _harness import run_flowgraph
from gnuradio import blocks, digital, epfft, gr
from gnuradio.epfft.sim.baselines import nearest
from gnuradio.epfft.sim.channels import CHANNELS, CONSTELLATIONS, isi_blocks

_TRAINING = 4000
_LMS_TAPS, _LMS_STEP, _LMS_DELAY = 31, 0.002, 20


class Rate(NamedTuple):
    """Symbols per CPU second and per second of the clock."""

    cpu: float
    clock: float


class Case:
    """A transmission that the flowgraphs play in a loop. The default is the paper's."""

    def __init__(
        self, constellation: str = "bpsk", snr_db: float = 6, fft_len: int = 1024, channel: str = "paper"
    ) -> None:
        self.points, self.taps = CONSTELLATIONS[constellation], CHANNELS[channel]
        self.fft_len, self.n_symbols = fft_len, fft_len - 24
        count = max(4, (1 << 18) // fft_len)
        self.sent = isi_blocks(
            np.random.default_rng(0), count, snr_db, self.taps, self.points, fft_len, self.n_symbols
        )
        self._samples = self.sent.received.ravel().tolist()

    def ours(self, solver: str = "auto", **options: Any) -> Any:
        """Return our block for this case."""
        return epfft.isi_equalizer(
            self.fft_len, self.n_symbols, self.taps, self.sent.noise_var, self.points, solver, **options
        )

    def stock(self) -> Any:
        """Return the stock LMS equalizer. It trains at the start and then follows its own decisions."""
        constellation = digital.constellation_calcdist(
            self.points.tolist(), [], 1, 1, digital.constellation.NO_NORMALIZATION
        )
        symbols = np.pad(self.points[self.sent.indices], [(0, 0), (0, 24)]).ravel()
        training = np.pad(symbols, (_LMS_DELAY, 0))[:_TRAINING].tolist()
        algorithm = digital.adaptive_algorithm_lms(constellation, _LMS_STEP)
        return digital.linear_equalizer(_LMS_TAPS, 1, algorithm, True, training, "train")

    def flowgraph(self, block: Any, samples: int | None, keep: bool = False) -> tuple[Any, Any]:
        """Return a flowgraph that passes this many samples (None: no end) through the block, and its sink."""
        size_in, size_out = (
            s.sizeof_stream_item(0) for s in (block.input_signature(), block.output_signature())
        )
        vlen = size_in // gr.sizeof_gr_complex
        start = gr.python_to_tag(
            {"offset": 0, "key": pmt.intern("train"), "value": pmt.PMT_T, "srcid": pmt.PMT_F}
        )
        source = blocks.vector_source_c(self._samples, True, vlen, [start] if vlen == 1 else [])
        head = [] if samples is None else [blocks.head(size_in, max(1, samples // vlen))]
        sink = blocks.vector_sink_c(size_out // gr.sizeof_gr_complex) if keep else blocks.null_sink(size_out)
        top = gr.top_block()
        top.connect(source, *head, block, sink)
        return top, sink

    def rate(self, make: Callable[[], Any], seconds: float) -> Rate:
        """Time a flowgraph of about this many seconds."""
        samples = max(self.fft_len, 1 << 14)
        while True:
            timing = run_flowgraph(self.flowgraph(make(), samples)[0])
            if timing.cpu > seconds / 2:
                return Rate(*(samples * self.n_symbols / self.fft_len / spent for spent in timing))
            samples *= int(np.clip(seconds / timing.cpu, 2, 16))

    def once(self, block: Any, count: int | None = None) -> tuple[Rate, float]:
        """Return the rate and symbol error rate over the first `count` blocks, training aside."""
        sent = self.sent.indices[:count]
        top, sink = self.flowgraph(block, len(sent) * self.fft_len, keep=True)
        rate = Rate(*(sent.size / spent for spent in run_flowgraph(top)))
        output, first = np.array(sink.data()), 0
        if len(output) > sent.size:
            output, first = np.roll(output, -_LMS_DELAY), 2 * _TRAINING // self.fft_len
        decided = nearest(output.reshape(len(sent), -1)[:, : self.n_symbols], self.points)
        return rate, float(np.mean((decided != sent)[first:]))
