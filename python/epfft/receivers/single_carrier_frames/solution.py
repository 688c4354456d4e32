# SPDX-License-Identifier: GPL-3.0-or-later
"""From a batch of windows to their channel and symbols."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels.messages import Array
from .carrier import follow_carrier
from .channel import Channel
from .layout import KNOWN, Layout
from .link import Link, from_link, has_changed
from .passes import Beliefs, settle
from .pilots import from_pilots
from .settings import FrameSettings
from .timing import is_mistimed
from .window import Window


class Solution(NamedTuple):
    """What a window has given.

    Args:
        beliefs: They mean nothing if no symbol is data.
        slips: [B, chunks]: the chance that the phase has slipped.
        most_noise: [B]: the most that fits.
        first_noise: [B]: that of the pilots, or of the link.
    """

    window: Window
    channel: Channel
    beliefs: Beliefs
    slips: Array
    most_noise: Array
    first_noise: Array


def solve(
    settings: FrameSettings, layout: Layout, window: Window, link: Link | None, caution: Array | None = None
) -> Solution:
    """Receive windows with the channel of the `link`, or else with one that is learned. See `settle`."""
    if link is None:
        first, most_noise = from_pilots(settings, layout, window)
    else:
        first = from_link(settings, layout, window, link)
    channel, slips = first, np.zeros(first.phase.shape)
    if link is None or link.wanders[0]:
        channel, slips = follow_carrier(settings, layout, window, first)
    if (layout.kinds > 0).any():
        channel, beliefs = settle(settings, layout, window, channel, link is None, caution)
    else:
        nothing = np.zeros((len(slips), np.count_nonzero(layout.kinds != KNOWN)))
        beliefs = Beliefs(nothing, nothing, nothing, nothing, first.noise_var)
    if link is None:
        most_noise[is_mistimed(settings, window, channel)] = 0
    else:
        most_noise = np.where(has_changed(settings, window, link, first, channel), 0, np.inf)
    return Solution(window, channel, beliefs, slips, most_noise, first.noise_var)
