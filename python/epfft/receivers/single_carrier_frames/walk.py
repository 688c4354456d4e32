# SPDX-License-Identifier: GPL-3.0-or-later
"""Receives a batch of frames, a window at a time from the pattern outward."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels.messages import Array, Moments
from ...kernels.tracking import CHUNK
from ..single_carrier.buffer import SampleBuffer
from ..single_carrier.state import rows_of, with_rows
from .carrier import follow_carrier
from .channel import Channel
from .decisions import Symbols, decide
from .layout import Layout
from .link import Link, from_link, has_changed
from .passes import Beliefs, settle
from .pilots import from_pilots
from .settings import FrameSettings
from .timing import is_mistimed, retimed
from .verdict import Response, Verdict, judge
from .window import Tuning, Window, take_window

_RETIMINGS, _TIMED = 4, 0.15
"""A window is taken up to so many times, until its paths move by less than this share of a symbol."""


class Received(NamedTuple):
    """A batch of frames."""

    symbols: Symbols
    verdict: Verdict
    response: Response


def walk(
    settings: FrameSettings,
    buffer: SampleBuffer,
    windows: list[Layout],
    tuning: Tuning,
    link: Link | None = None,
) -> Received:
    """Receive frames with the channel of the `link`, or else with one that is learned."""
    out, verdicts, responses = Symbols.blank(settings, len(tuning.position)), [], []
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
            window = take_window(settings, buffer, layout, start, Moments(*out[:2]))
            channel, beliefs, slips, most_noise = _solve(settings, layout, window, link)
            later, drift = retimed(settings, layout, channel, start)
            if not (drifting := drift > _TIMED).any():
                break
            # The others are received again as they were.
            taken, start = start, with_rows(start, drifting, rows_of(later, drifting))
        else:
            start = taken
        # Only pilots show that a slip is over.
        slips = np.maximum(slips, slip[:, None] * (not settings.pilots[own].any()))
        verdict, response, excess = judge(
            settings, layout, window, channel, start.frequency, most_noise, slips
        )
        if beliefs is not None:
            trust = np.minimum(beliefs.noise / (channel.colour * channel.noise_var), 1)[:, None] / excess
            decide(settings, layout, beliefs, trust, slips, out)
        verdicts.append(verdict)
        responses.append(response._replace(delay=response.delay + start.position))
        for edge, period in ((own.start, periods.start), (own.stop, periods.stop - 1)):
            handed[edge] = later._replace(frequency=verdict.frequency), slips[:, period // CHUNK]
    return Received(out, Verdict.joined(verdicts), responses[0])


def _solve(
    settings: FrameSettings, layout: Layout, window: Window, link: Link | None
) -> tuple[Channel, Beliefs | None, Array, Array]:
    """Return the channel, the symbols if any are data, the chance of a slip, and the most noise that fits."""
    if link is None:
        first, most_noise = from_pilots(settings, layout, window)
    else:
        first = from_link(settings, layout, window, link)
    channel, slips, beliefs = first, np.zeros(first.phase.shape), None
    if link is None or link.wanders:
        channel, slips = follow_carrier(settings, layout, window, first)
    if (layout.kinds > 0).any():
        channel, beliefs = settle(settings, layout, window, channel, learn_paths=link is None)
    if link is None:
        most_noise[is_mistimed(settings, window, channel)] = 0
    else:
        most_noise = np.where(has_changed(settings, window, link, first, channel), 0, np.inf)
    return channel, beliefs, slips, most_noise
