# SPDX-License-Identifier: GPL-3.0-or-later
"""Whole flowgraphs around `isi_equalizer` and around its stock peer, and liquid-dsp on the same signal."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pmt
from _harness import Timing, run_flowgraph, timed
from _liquid import LiquidLms
from gnuradio import blocks, digital, epfft, gr
from gnuradio.epfft.kernels.messages import Array
from gnuradio.epfft.sim.baselines import nearest
from gnuradio.epfft.sim.channels import CHANNELS, CONSTELLATIONS, isi_blocks

_TRAINING = 4000
_LMS_TAPS, _LMS_STEP, _LMS_DELAY = 31, 0.002, 20
_LIQUID_TRAINING_STEP = _LMS_STEP * _LMS_TAPS
"""The stock equalizer's step, as liquid-dsp normalizes it."""
_LIQUID_STEP = 0.01
"""After training. Of the powers of ten, it makes the fewest errors over the cases; all cost the same."""


class Rate(NamedTuple):
    """Symbols per CPU second and per second of the clock."""

    cpu: float
    clock: float


class Case:
    """A transmission that the flowgraphs play in a loop. The default is the paper's."""

    def __init__(
        self,
        constellation: str = "bpsk",
        snr_db: float = 6,
        fft_len: int = 1024,
        channel: str = "paper",
        guard: int = 24,
    ) -> None:
        self.points, self.taps = CONSTELLATIONS[constellation], CHANNELS[channel]
        self.fft_len, self.n_symbols = fft_len, fft_len - guard
        count = max(4, (1 << 18) // fft_len)
        self.sent = isi_blocks(
            np.random.default_rng(0), count, snr_db, self.taps, self.points, fft_len, self.n_symbols
        )
        self._samples = self.sent.received.ravel().tolist()
        symbols = np.pad(self.points[self.sent.indices], [(0, 0), (0, guard)]).ravel()
        self._training = np.pad(symbols, (_LMS_DELAY, 0))[:_TRAINING]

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
        algorithm = digital.adaptive_algorithm_lms(constellation, _LMS_STEP)
        return digital.linear_equalizer(_LMS_TAPS, 1, algorithm, True, self._training.tolist(), "train")

    def liquid(self) -> tuple[Rate, float]:
        """Return the rate and symbol error rate of liquid-dsp's LMS, as long and as trained as the stock.

        Only its block call is timed, so it pays for neither a flowgraph nor Python.
        """
        equalizer, samples = LiquidLms(_LMS_TAPS), self.sent.received.ravel().astype(np.complex64)
        equalizer.train(samples[:_TRAINING], self._training, _LIQUID_TRAINING_STEP)
        output, rest = np.zeros_like(samples), np.s_[_TRAINING:]
        timing = timed(lambda: np.copyto(output[rest], equalizer.equalize(samples[rest], _LIQUID_STEP)))
        return self._rate(len(samples[rest]), timing), self._errors(output, self.sent.indices)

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
                return self._rate(samples, timing)
            samples *= int(np.clip(seconds / timing.cpu, 2, 16))

    def once(self, block: Any, count: int | None = None) -> tuple[Rate, float]:
        """Return the rate and symbol error rate over the first `count` blocks, training aside."""
        sent = self.sent.indices[:count]
        top, sink = self.flowgraph(block, len(sent) * self.fft_len, keep=True)
        rate = self._rate(len(sent) * self.fft_len, run_flowgraph(top))
        return rate, self._errors(np.array(sink.data()), sent)

    def _rate(self, samples: int, timing: Timing) -> Rate:
        return Rate(*(samples * self.n_symbols / self.fft_len / spent for spent in timing))

    def _errors(self, output: Array, sent: Array) -> float:
        first = 0
        if len(output) > sent.size:  # A linear equalizer's: it has the guards, a delay and training.
            output, first = np.roll(output, -_LMS_DELAY), 2 * _TRAINING // self.fft_len
        decided = nearest(output.reshape(len(sent), -1)[:, : self.n_symbols], self.points)
        return float(np.mean((decided != sent)[first:]))
