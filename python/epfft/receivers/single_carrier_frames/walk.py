# SPDX-License-Identifier: GPL-3.0-or-later
"""Receives a batch of frames, a window at a time from the pattern outward."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels.messages import Array, Moments
from ...kernels.tracking import CHUNK
from ..single_carrier.buffer import SampleBuffer
from .carrier import follow_carrier
from .decisions import Symbols, decide
from .layout import KNOWN, Layout
from .link import Link, from_link, has_changed
from .passes import settle
from .pilots import from_pilots
from .settings import FrameSettings
from .verdict import Response, Verdict, judge
from .window import take_window


class Received(NamedTuple):
    """A batch of frames."""

    symbols: Symbols
    verdict: Verdict
    response: Response


class _Start(NamedTuple):
    """For each frame: its position on the strongest path, its frequency, and the chance of a phase slip."""

    position: Array
    frequency: Array
    slip: Array


def walk(
    settings: FrameSettings,
    buffer: SampleBuffer,
    windows: list[Layout],
    positions: Array,
    frequency: Array,
    link: Link | None = None,
) -> Received:
    """Receive the frames at these positions, with the channel of the `link` or one that is learned."""
    out, verdicts, responses = Symbols.blank(settings, len(positions)), [], []
    handed: dict[int, _Start] = {}  # By the edge of the window that hands it on.
    for layout in windows:
        own, periods = layout.in_frame(layout.own), layout.periods(layout.own)
        start = _Start(positions, frequency, np.zeros(len(positions)))
        if layout.recalled:
            start = handed[own.start if layout.anchor.start < layout.own.start else own.stop]
        window = take_window(settings, buffer, layout, start.position, start.frequency, Moments(*out[:2]))
        if link is None:
            first, most_noise = from_pilots(settings, layout, window)
        else:
            first, most_noise = from_link(settings, layout, window, link), np.full(len(positions), np.inf)
        channel, slips, beliefs = first, np.zeros(first.phase.shape), None
        if link is None or link.wanders:
            channel, slips = follow_carrier(settings, layout, window, first)
        if (layout.kinds > 0).any() and (layout.kinds != KNOWN).any():
            channel, beliefs = settle(settings, layout, window, channel, learn_paths=link is None)
        # Only pilots show that a slip is over.
        slips = np.maximum(slips, start.slip[:, None] * (not settings.pilots[own].any()))

        verdict, response, excess = judge(
            settings, layout, window, channel, start.frequency, most_noise, slips
        )
        if link is not None:
            verdict.fits[has_changed(settings, window, first, channel)] = False
        if beliefs is not None:
            trust = np.minimum(beliefs.noise / (channel.colour * channel.noise_var), 1)[:, None] / excess
            decide(settings, layout, beliefs, trust, slips, out)
        verdicts.append(verdict)
        responses.append(response)
        # A clock that is off moves the paths.
        profile = channel.paths.profile
        position = start.position + (profile.argmax(axis=1) - profile.shape[1] // 2) * profile.any(axis=1)
        for edge, period in ((own.start, periods.start), (own.stop, periods.stop - 1)):
            handed[edge] = _Start(position, verdict.frequency, slips[:, period // CHUNK])
    return Received(out, Verdict.joined(verdicts), responses[0])
