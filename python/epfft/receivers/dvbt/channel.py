# SPDX-License-Identifier: GPL-3.0-or-later
"""The channel of each segment, from the OFDM estimator, with bounded work.

It is given the pilots alone. With one in twelve cells, the data would save a hundredth of the errors, for
several times the work.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.medians import median_where
from ...estimation.goodness import decibels
from ...estimation.statistics import MEMORY, LinkStatistics, combined
from ...kernels.messages import Array, energy
from ...model.constellation import Constellation
from ..ofdm.estimator import Estimator
from ..ofdm.frames import Grids
from ..ofdm.result import Estimates
from ..ofdm.tracked import SAME_NOISE
from .framing import Segment
from .interpolation import DITHER, PilotGrid, Response
from .standard import Mode
from .timing import as_frames

_SLACK = 0.02
"""Of the noise: a tenth of a decibel. Among thousands of pilots, far less would fail the test of fit."""
_PRICE, _PRICE_IN_VAIN, _MOST_CREDIT = 4, 16, 32
"""Each segment earns a credit. Learning anew takes about as long as two segments, and must be paid for: more
dearly where it did not help. A misfit that leaves the noise as usual waits until that could be paid."""
_MOST_TRIES = 2
"""To learn anew in one segment. One frame's profile lacks the paths that were faded in it."""
_HELPS = 0.97
"""The share of its noise that learning anew must leave a frame at most, to have helped."""
_MISFIT = 2.0
"""The TPS cells' error over the noise. Its median scatters by 12 % in the shortest frame."""
_SYMBOL_MISFIT, HARMLESS = 8.0, 1e-3
"""The same in one symbol, where the spread of carriers into their neighbours alone varies threefold. An error
of that share of the power spoils no 64-QAM."""
_LEAST_NOISE = DITHER / 10
"""So well is the dither's share of the noise known."""


class Report(NamedTuple):
    """What a user is told of a segment, in the unit of the input.

    Args:
        response: [N], at the first symbol and without the carrier `offset`.
        misfits: The symbols that their channel does not explain.
    """

    response: Array
    snr_db: float
    noise_var: float
    offset: int
    misfits: Array


class Channel(NamedTuple):
    """The channel of a segment of F frames.

    Args:
        response: In the unit of the input.
        noise_var: [F], over the segment's level, with the error of the response.
        fits: [F]: whether the TPS cells are left no more noise than the pilots, and those the usual.
        settled: [F]: whether it also passed the estimator's finer test.
        odd: [S]: the symbols whose TPS cells fit far worse than those of their frame.
        symbol_errors: [S]: the mean squared error of those cells.
    """

    response: Response
    noise_var: Array
    fits: Array
    settled: Array
    odd: Array
    symbol_errors: Array

    def report(self, mode: Mode, segment: Segment) -> Report:
        """Sum it up."""
        response = np.zeros(mode.fft_len, np.complex64)
        response[mode.first : mode.first + mode.carriers] = self.response.during(0, 1).on(slice(None))[0]
        on_pilots = self.response.on(mode.continual)[: len(segment.symbols)] / segment.level[:, None]
        noise_var = float(self.noise_var.mean())
        snr_db = float(decibels(energy(on_pilots).mean() / noise_var))
        misfits = np.flatnonzero(self.odd | ~self.fits.repeat(segment.length)[: len(self.odd)])
        return Report(
            response, snr_db, noise_var * float(segment.level[0]) ** 2, int(segment.offset[0]), misfits
        )


class ChannelTracker:
    """Carries what is known of the link through the segments of one lock."""

    def __init__(self, mode: Mode, constellation: Constellation) -> None:
        self._grid = PilotGrid(mode)
        self._new_estimator = partial(
            Estimator, self._grid.size, constellation, real=np.float32, slack=_SLACK, steady=True
        )
        self._learned: LinkStatistics | None = None
        self._credit, self._first_delay, self._level = _MOST_CREDIT, 0, 1.0

    def __call__(self, segment: Segment, relearn: bool = True) -> Channel:
        """Estimate a segment under the link as it was. If it does not fit, `relearn` from its worst frame."""
        grids = self._grid.grids(segment)
        self._estimator = self._new_estimator(delays=self._grid.delays(segment))
        self._learned = self._learned and self._learned.scaled(self._level / float(segment.level[0]))
        self._level = float(segment.level[-1])
        self._credit = min(self._credit + 1, _MOST_CREDIT)
        if self._learned is None:
            self._learn(segment, grids, 0)
        estimates, channel = self._estimate(segment, grids)
        for _ in range(_MOST_TRIES * relearn):
            if channel.settled.all() or self._credit < (_PRICE_IN_VAIN if channel.fits.all() else _PRICE):
                break
            worst = int(np.lexsort((channel.noise_var, ~channel.settled, ~channel.fits))[-1])
            before = channel.noise_var[worst]
            self._learn(segment, grids, worst)
            estimates, channel = self._estimate(segment, grids)
            helped = channel.noise_var[worst] < _HELPS * before
            self._credit -= _PRICE if helped else _PRICE_IN_VAIN
            if not helped:
                break
        self._learned = combined(self._learned, estimates.statistics(channel.fits), MEMORY)
        return channel

    def _learn(self, segment: Segment, grids: Grids, frame: int) -> None:
        """Add what one frame shows by itself, and find where the delays begin."""
        estimates = self._estimator(grids._replace(received=grids.received[frame : frame + 1]))
        self._learned = combined(self._learned, estimates.statistics(np.ones(1, bool)), MEMORY)
        paths, noise_var = estimates.paths(), float(estimates.noise_var()[0])
        self._first_delay = self._grid.likeliest_start(segment.frame(frame), paths, noise_var)

    def _estimate(self, segment: Segment, grids: Grids) -> tuple[Estimates, Channel]:
        estimates = self._estimator(grids, self._learned, relearn=False)
        response = self._grid.response(segment, estimates.paths(), self._first_delay)
        noise_var, settled = estimates.noise_var(), estimates.converged()
        errors = np.nan_to_num(self._grid.signalling_errors(segment, response))
        tested = _typical(as_frames(errors, segment.length).reshape(len(noise_var), -1))
        holds = ~(tested > _MISFIT * noise_var)
        limit = np.maximum(_SYMBOL_MISFIT * noise_var, HARMLESS).repeat(segment.length)[: len(errors)]
        usual = self._learned is not None and noise_var < SAME_NOISE * self._learned.noise_var
        noise_var = np.where(holds, np.fmax(noise_var - DITHER, _LEAST_NOISE), tested)
        fits, odd = holds & (settled | usual), _typical(errors) > limit
        return estimates, Channel(response, noise_var, fits, holds & settled, odd, errors.mean(axis=1))


def _typical(errors: Array) -> Array:
    """Return the variance behind each row's squared errors, by the median of those that are not 0."""
    return median_where(errors, errors > 0) / np.log(2)
