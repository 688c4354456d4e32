# SPDX-License-Identifier: GPL-3.0-or-later
"""From a window's beliefs to the symbols and bits of its frames."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels.messages import Array, Message
from ...kernels.tracking import CHUNK
from ...sync.carrier import llr_ceiling
from .layout import KNOWN, Layout
from .passes import Beliefs
from .settings import FrameSettings

_LEAST_PRECISION = 1e-2
"""Keeps the equalized symbols finite where nothing was heard."""
_NEVER = 1e-13
"""A slip as rare as this would limit LLRs to 30, which no decoder tells from certainty."""


class Symbols(NamedTuple):
    """Of frames, [B, n] each, and `llr` [B, n, bits]. `receive_frames` describes them."""

    mean: Array
    var: Array
    indices: Array
    symbols: Array
    llr: Array

    @classmethod
    def blank(cls, settings: FrameSettings, batch: int) -> Symbols:
        """Return frames that hold only their pilots."""
        mean = np.tile(settings.frame.pilots.astype(np.complex64), (batch, 1))
        var, llr = np.zeros(mean.shape, np.float32), np.zeros((*mean.shape, settings.bits), np.float32)
        return cls(mean, var, np.zeros(mean.shape, np.int32), mean.copy(), llr)


def decide(
    settings: FrameSettings, layout: Layout, beliefs: Beliefs, trust: Array, slips: Array, out: Symbols
) -> None:
    """Write the window's own data. `trust` scales its LLRs, and `slips` limit them: [B, chunks] each."""
    places = np.flatnonzero(layout.kinds != KNOWN)
    own = (places >= layout.own.start) & (places < layout.own.stop)
    for kind, size in enumerate(settings.sizes.tolist(), 1):
        if len(columns := np.flatnonzero(own & (layout.kinds[places] == kind))):
            at, chunks = _sliced(layout.first + places[columns]), (places[columns] - settings.reach) // CHUNK
            shift, precision, mean, var = (part[:, _sliced(columns)] for part in beliefs[:4])
            points, cavity = settings.constellations[kind - 1], Message(shift, precision)
            llr = points.llrs(cavity)
            for row in np.flatnonzero((trust.min(axis=1) < trust.max(axis=1)) | (slips.max(axis=1) > _NEVER)):
                ceiling = llr_ceiling(slips[row, chunks, None]) / trust[row].max()
                llr[row] = (llr[row] * (trust[row, chunks, None] / trust[row].max())).clip(-ceiling, ceiling)
            llr *= trust.max(axis=1).astype(np.float32)[:, None, None]
            out.llr[:, at, : points.bits], out.indices[:, at] = llr, points.decide(cavity)
            out.mean[:, at], out.var[:, at] = mean * size, var * size**2
            out.symbols[:, at] = shift * (size / np.maximum(precision, _LEAST_PRECISION))


def _sliced(places: Array) -> Array | slice:
    """Return rising places as a slice if they have no gaps, which NumPy copies several times as fast."""
    return slice(places[0], places[-1] + 1) if places[-1] - places[0] < len(places) else places
