# SPDX-License-Identifier: GPL-3.0-or-later
"""What the single-carrier benchmarks share: flowgraphs around an equalizer, and the stock ones."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pmt
from _harness import Timing, run_flowgraph
from gnuradio import blocks, digital, gr
from gnuradio.epfft.kernels.messages import Array
from gnuradio.epfft.sim.baselines import nearest
from gnuradio.epfft.sim.single_carrier import Frames

TAG = "corr_start"


def source_of(samples: Array, marks: Iterable[int], repeat: bool = False) -> Any:
    """Return a source with a training tag on each mark."""
    tags = [gr.tag_utils.python_to_tag((int(mark), pmt.intern(TAG), pmt.PMT_T)) for mark in marks]
    return blocks.vector_source_c(samples.astype(np.complex64), repeat, 1, tags)


def run(chain: Sequence[Any], samples: Array, marks: Iterable[int] = ()) -> tuple[Array, list[int], Timing]:
    """Run samples through blocks. Return their output, its training tags, and the time taken."""
    top, sink = gr.top_block(), blocks.vector_sink_c(1, len(samples))
    top.connect(source_of(samples, marks), *chain, sink)
    timing = run_flowgraph(top)
    return np.array(sink.data()), sorted(tag.offset for tag in sink.tags() if str(tag.key) == TAG), timing


class Case(NamedTuple):
    """Received frames. The first `skipped` let an adaptive equalizer converge, and are not scored."""

    points: Array
    training: Array
    sent: Frames
    samples: Array
    skipped: int = 0
    sps: int = 1

    @property
    def scored(self) -> Array:
        """The points of the scored payloads."""
        return self.sent.indices[self.skipped :]

    def errors(self, soft: Array) -> int:
        """Count the errors of an output that has an item for each symbol sent."""
        places = self.sent.starts[self.skipped :, None] + len(self.training) + np.arange(self.scored.shape[1])
        return count_errors(np.pad(soft, (0, len(self.sent.symbols)))[places], self.scored, self.points)


class Stock(NamedTuple):
    """A stock LMS equalizer: linear if it has no feedback taps. Its decisions lag by `delay` samples."""

    forward: int
    feedback: int
    step: float
    delay: int

    def __str__(self) -> str:
        return f"{self.forward}+{self.feedback} taps, step {self.step:.2g}"

    def block(self, points: Array, training: Array, sps: int = 1) -> Any:
        """Make the block. Its training tags must come `delay` samples after ours."""
        constellation = digital.constellation_calcdist(
            points.tolist(), [], 4, 1, digital.constellation.NO_NORMALIZATION
        )
        rest = (
            sps,
            digital.adaptive_algorithm_lms(constellation, self.step).base(),
            True,
            training.tolist(),
            TAG,
        )
        if self.feedback:
            return digital.decision_feedback_equalizer(self.forward, self.feedback, *rest)
        return digital.linear_equalizer(self.forward, *rest)


def count_errors(soft: Array, indices: Array, points: Array) -> int:
    """Count the symbols that are nearest to a wrong point."""
    return int(np.sum(nearest(soft, points) != indices))


def stock_errors(stock: Stock, case: Case) -> int:
    """Count a stock equalizer's errors in the scored frames. It is given exact training marks."""
    marks = case.sent.starts * case.sps + stock.delay
    soft, _, _ = run([stock.block(case.points, case.training, case.sps)], case.samples, marks)
    return case.errors(np.nan_to_num(soft[stock.delay // case.sps :]))


def tune(start: Stock, case: Case, peak: int, everything: bool = True) -> tuple[Stock, int]:
    """Search one setting after another for the fewest errors on the very samples that are scored.

    Args:
        peak: The delay of the channel's strongest path, in samples.
        everything: False changes only the step.
    """
    score = functools.cache(lambda stock: stock_errors(stock, case))

    def placed(stock: Stock, forward: int, share: float) -> Stock:
        return stock._replace(forward=forward, delay=(peak + int(share * forward)) // case.sps * case.sps)

    best = start
    if everything:
        shapes = itertools.product((8, 16, 32, 64), (0.4, 0.8))
        best = min((placed(best, forward * case.sps, share) for forward, share in shapes), key=score)
        if best.feedback:
            best = min((best._replace(feedback=count) for count in (4, 16, 32, 64)), key=score)
    while (other := min((best._replace(step=best.step * by) for by in (1, 0.5, 2)), key=score)) != best:
        best = other
    return best, score(best)
