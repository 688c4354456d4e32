# SPDX-License-Identifier: GPL-3.0-or-later
"""Receives a batch of frames, a window at a time from the pattern outward."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels.messages import Array, Moments
from ...kernels.tracking import CHUNK
from ...model.damage import pooled
from ..single_carrier.state import rows_of, with_rows
from .buffer import FrameBuffer
from .decisions import Symbols, decide
from .layout import Layout
from .link import Link
from .rejection import without_interferer
from .repairing import Task, solve_or_repair
from .settings import FrameSettings
from .timing import retimed
from .verdict import Response, Verdict, judge, response_of
from .window import Tuning

_RETIMINGS, _TIMED = 4, 0.15
"""A window is taken up to so many times, until its paths move by less than this share of a symbol."""


class Received(NamedTuple):
    """A batch of frames, and the table of their `damage`."""

    symbols: Symbols
    verdict: Verdict
    response: Response
    damage: Array


def walk(
    settings: FrameSettings,
    buffer: FrameBuffer,
    windows: list[Layout],
    tuning: Tuning,
    link: Link | None = None,
) -> Received:
    """Receive frames with the channel of the `link`, or else with one that is learned."""
    out, verdicts, responses, tables = Symbols.blank(settings, len(tuning.position)), [], [], []
    # What a window hands on across each of its edges: the tuning, and the chance that the phase has slipped.
    handed: dict[int, tuple[Tuning, Array]] = {}
    for layout in windows:
        own, periods, start, slip = (
            layout.in_frame(layout.own),
            layout.periods(layout.own),
            tuning,
            np.zeros(len(tuning.position)),
        )
        if layout.recalled:
            start, slip = handed[own.start if layout.anchor.start < layout.own.start else own.stop]
        for _ in range(_RETIMINGS):
            task = Task(settings, buffer, layout, link, start, Moments(*out[:2]))
            real, table, lowered = solve_or_repair(task)
            later, drift = retimed(settings, layout, real.window, real.channel, start)
            if not (drifting := drift > _TIMED).any():
                break
            # The others are received again as they were.
            taken, start = start, with_rows(start, drifting, rows_of(later, drifting))
        else:
            start = taken
        solution, rejected, first = real, np.zeros(len(slip), bool), np.s_[:: settings.antennas]
        if settings.antennas > 1 and link is None:  # An interferer does not fit a link.
            solution, rejected = without_interferer(settings, layout, real)
        # Only pilots show that a slip is over.
        slips = np.maximum(solution.slips[first], slip[:, None] * (not settings.pilots[own].any()))
        verdict, trust = judge(settings, layout, solution, start.frequency, slips)
        if (layout.kinds > 0).any():
            decide(settings, layout, rows_of(solution.beliefs, first), trust * lowered[:, None], slips, out)
        response = response_of(settings, real, verdict, table.any(axis=(1, 2)))
        verdicts.append(verdict._replace(still=verdict.still & ~rejected))
        tables.append(table)
        responses.append(response._replace(delay=response.delay + start.position))
        for edge, period in ((own.start, periods.start), (own.stop, periods.stop - 1)):
            handed[edge] = later._replace(frequency=verdict.frequency), slips[:, period // CHUNK]
    response = responses[0]._replace(noise_var=np.mean([each.noise_var for each in responses], axis=0))
    return Received(out, Verdict.joined(verdicts), response, pooled(np.stack(tables, axis=1)))
