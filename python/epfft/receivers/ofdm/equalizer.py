# SPDX-License-Identifier: GPL-3.0-or-later
"""Frames as GNU Radio's OFDM chain hands them over: with a whole carrier offset and a first estimate."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels.messages import Array
from .estimator import Estimator
from .layout import Layout
from .result import ChannelEstimate


class Equalized(NamedTuple):
    """The result for B frames. Channels are [B, N], and 0 on carriers that are not in use.

    Args:
        estimate: Of the frames with one more symbol in front, which stands for the first estimate.
        first_channel: At the frame's first symbol.
        last_channel: At its last, turned so that the next frame's offset correction continues from it.
        snr_db: Es/N0 of the data carriers, [B].
    """

    estimate: ChannelEstimate
    first_channel: Array
    last_channel: Array
    snr_db: Array


def equalize_frames(
    estimator: Estimator,
    layout: Layout,
    skipped: int,
    cp_len: int,
    grid: Array,
    offsets: Array,
    channels: Array,
) -> Equalized:
    """Undo the carrier offsets [B] of frames [B, T, N], and estimate their channels.

    `channels` [B, N] is taken as a received symbol of unit pilots just before the frame, where it is not 0.
    With neither that nor pilots, it is a flat channel. The layout's first `skipped` symbols came before.
    """
    batch, length, size = grid.shape
    pilots, data_mask = layout.grids(skipped - 1, length + 1)
    pilots[0], data_mask[0] = 0, False
    used = np.any(data_mask | (pilots != 0), axis=0)
    if not pilots.any():
        channels = np.where(channels.any(axis=1, keepdims=True), channels, used)

    sources = (np.arange(size) + offsets[:, None, None]) % size
    turns = np.exp(-2j * np.pi * cp_len / size * offsets[:, None, None] * np.arange(1, length + 1)[:, None])
    aligned = np.concatenate([channels[:, None], np.take_along_axis(grid, sources, axis=2) * turns], axis=1)
    pilots = np.tile(pilots, (batch, 1, 1))
    pilots[:, 0] = channels != 0
    estimate = estimator(aligned, pilots, data_mask[None])

    response = estimate.response[:, 1:] * (used | (channels != 0))[:, None]
    power = np.sum(np.abs(response) ** 2 * data_mask[1:], axis=(1, 2)) / max(data_mask.sum(), 1)
    snr = power * estimator.constellation.energy / estimate.noise_var
    return Equalized(
        estimate, response[:, 0], response[:, -1] / turns[:, -1], 10 * np.log10(np.maximum(snr, 1e-10))
    )
