# SPDX-License-Identifier: GPL-3.0-or-later
"""Frames as GNU Radio's OFDM chain hands them over: with a whole carrier offset and a first estimate."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...estimation.goodness import decibels
from ...estimation.statistics import LinkStatistics
from ...kernels.messages import Array
from .antennas import estimate_jointly
from .estimator import Estimator
from .frames import Grids
from .joint import JointEstimates
from .layout import Layout
from .result import Estimates


@dataclass
class EqualizedFrames:
    """The result for B frames. Channels are [B, A, N], and 0 on carriers that are not in use.

    Args:
        estimates: Of the frames with one more symbol in front, which stands for the first estimate.
        data_mask: Of those, [1 + T, N].
        used: The carriers in use, [B, 1, N].
        turns: [B]: what the offset correction had turned the last symbol back by.
        energy: Of the constellations.
    """

    estimates: Estimates
    data_mask: Array
    used: Array
    turns: Array
    energy: float

    @cached_property
    def _response(self) -> Array:
        return self.estimates.channel().reshape(len(self.used), -1, *self.data_mask.shape)

    def first_channel(self) -> Array:
        """Return the channel at each frame's first symbol."""
        return self._response[:, :, 1] * self.used

    def last_channel(self) -> Array:
        """Return that at its last, turned so that the next frame's offset correction continues from it."""
        return self._response[:, :, -1] * self.used * self.turns[:, None, None]

    def snr_db(self) -> Array:
        """Return Es/N0 of the data carriers, [B]."""
        if isinstance(self.estimates, JointEstimates):
            return decibels(self.estimates.snr())
        parts, weights = (
            self._response[:, 0].view(np.float32),
            (self.data_mask != 0).repeat(2, axis=1).astype(np.float32),
        )
        power = np.einsum("btn,btn,tn->b", parts, parts, weights) / max(np.count_nonzero(self.data_mask), 1)
        return decibels(power * self.energy / self.estimates.noise_var())


class FrameFormat(NamedTuple):
    """The frames of an allocator, whose first `skipped` symbols came before them.

    `mask` is None or [P, N]: the constellation of each data cell, which recurs like the allocator's lists.
    """

    layout: Layout
    skipped: int
    cp_len: int
    mask: Array | None = None

    def grids(self, length: int) -> tuple[Array, Array]:
        """Return the pilots and the data mask of a frame, behind an empty symbol: [1 + length, N]."""
        pilots, data_mask = self.layout.grids(self.skipped - 1, length + 1)
        pilots[0], data_mask[0] = 0, False
        if self.mask is not None:
            data_mask = (
                data_mask * self.mask[np.arange(self.skipped - 1, self.skipped + length) % len(self.mask)]
            )
        return pilots, data_mask

    def needs_channel(self, length: int) -> bool:
        """Tell whether a frame's own pilots lie too far apart for echoes as long as the prefix."""
        pilots, data_mask = self.grids(length)
        known, used = (
            np.flatnonzero(pilots.any(axis=0)),
            np.flatnonzero(pilots.any(axis=0) | data_mask.any(axis=0)),
        )
        if not len(known):
            return True
        farthest = np.abs(used - known[np.searchsorted((known[1:] + known[:-1]) / 2, used)]).max()
        return bool(farthest * max(self.cp_len, 1) >= self.layout.fft_len)


def equalize_frames(
    estimator: Estimator,
    form: FrameFormat,
    grid: Array,
    offsets: Array,
    channels: Array,
    learned: LinkStatistics | None,
) -> EqualizedFrames:
    """Undo the carrier offsets [B] of frames [B, A, T, N], and estimate their channels.

    `channels` [B, A, N] is taken as a received symbol of unit pilots just before the frame, where it is not
    0. With neither that nor pilots, it is a flat channel.
    """
    _, _, length, size = grid.shape
    pilots, data_mask = form.grids(length)
    used = data_mask.any(axis=0) | pilots.any(axis=0)
    if not pilots.any():
        channels = np.where(channels.any(axis=(1, 2), keepdims=True), channels, used)

    aligned = np.concatenate([channels[:, :, None], grid], axis=2)
    rate = -2j * np.pi * form.cp_len / size
    for offset in np.unique(offsets[offsets != 0]):
        turns = np.exp(rate * offset * np.arange(1, length + 1)[:, None]).astype(grid.dtype)
        aligned[offsets == offset, :, 1:] = np.roll(grid[offsets == offset], -offset, axis=3) * turns
    seen = channels.any(axis=1)
    pilots = np.tile(pilots, (1 if np.all(seen == seen[0]) else len(grid), 1, 1))
    pilots[:, 0] = seen[: len(pilots)]
    estimates = estimate_jointly(estimator, Grids(aligned, pilots, data_mask[None]), learned, estimated=1)
    turns = np.exp(-rate * length * offsets)
    return EqualizedFrames(
        estimates, data_mask, (used | seen)[:, None], turns, estimator.constellations.energy
    )
