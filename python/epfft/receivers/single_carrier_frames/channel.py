# SPDX-License-Identifier: GPL-3.0-or-later
"""The belief in the channel and the noise of a batch of windows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...detection.moving import MovingChannel
from ...estimation.paths import Paths, over_time, respond_moving, time_basis
from ...kernels.filters import correlate_valid
from ...kernels.messages import Array, energy
from ...kernels.tracking import undo_gains
from ...model.antennas import shares_of
from .settings import FrameSettings
from .window import Window

_TRIMMED = 0.02
"""The detector leaves out outer taps with this share of the noise, and soft symbols cancel their echoes."""
_COLOUR_LAGS, _COLOUR_RANGE = 3, (0.5, 2.5)
"""A matched filter at two samples a symbol doubles the noise where the signal is, which so many lags show."""
CLEAN = 30
"""Within so many times the floor no symbol errs, so nothing there is a poor fit."""
LEAST_NOISE = 1e-9
"""Over the samples' power: what single precision can show."""


class Channel(NamedTuple):
    """What is believed of each window.

    Args:
        phase: [B, chunks]: what all paths share. The `samples` have it taken out.
        residual: What the paths and the `symbols` [B, n] leave of those.
        noise_var: [B], of one sample.
        colour: [B]: the noise's spectral density where the signal is, over its mean.
        excess: [B, chunks]: the residual's power over the usual, where that is no chance, and else 1.
    """

    paths: Paths
    phase: Array
    samples: Array
    symbols: Array
    residual: Array
    noise_var: Array
    colour: Array
    excess: Array

    def turned(self, window: Window, phase: Array) -> Channel:
        """Return the belief with another common phase."""
        samples = undo_gains(window.samples, 1j * phase)
        return self._replace(phase=phase, samples=samples, residual=self.residual + (samples - self.samples))

    def explained(self, settings: FrameSettings, paths: Paths, symbols: Array) -> Channel:
        """Return the belief with other paths and symbols."""
        residual = self.samples - respond_moving(paths.taps(settings.shapes), symbols)
        return self._replace(paths=paths, symbols=symbols, residual=residual)


def symbol_energy(taps: Array, periods: int) -> Array:
    """Return the energy that a symbol arrives with at each time, [B, m]."""
    flat = taps.reshape(*taps.shape[:2], -1).view(np.float32)
    return over_time(flat @ flat.swapaxes(1, 2), periods)


def heed(settings: FrameSettings, window: Window, channel: Channel) -> Array:
    """Return the weight of each row in its frame: its precision, over that of them all."""
    noise = np.maximum(channel.colour * channel.noise_var, settings.floor)
    return shares_of(window.usable.mean(axis=1, dtype=float) / noise, settings.antennas)


def snr_shares(settings: FrameSettings, window: Window, channel: Channel) -> Array:
    """Return each row's share of its frame's SNR."""
    if settings.antennas == 1:
        return np.ones(len(channel.noise_var))
    signal = energy(channel.paths.taps(settings.shapes)).sum(axis=(1, 2, 3))
    return shares_of(signal * heed(settings, window, channel), settings.antennas)


def for_detection(settings: FrameSettings, channel: Channel, weights: Array) -> MovingChannel:
    """Return the taps that matter, and a precision that allows for their error and the `weights` [B, m]."""
    taps, periods = channel.paths.taps(settings.shapes), weights.shape[1]
    power, (order, branches) = energy(taps).sum(axis=(1, 2)), taps.shape[1:3]
    noise = np.maximum(channel.colour * channel.noise_var, settings.floor * power.sum(axis=1))[:, None]
    error = channel.paths.error[:, :order, :order] * (channel.colour / branches)[:, None, None]
    least = np.minimum(
        _TRIMMED * noise + np.trace(error, axis1=1, axis2=2)[:, None] / 2,
        _TRIMMED * power.sum(axis=1, keepdims=True),
    )
    kept = (power.cumsum(axis=1) > least) & (power[:, ::-1].cumsum(axis=1)[:, ::-1] > least)
    precision = weights / (noise.astype(np.float32) + weights * over_time(error, periods))
    return MovingChannel(
        taps * kept[:, None, None], time_basis(periods)[:order], precision, settings.antennas
    )


def noise_colour(taps: Array, residual: Array) -> Array:
    """Return `Channel.colour` from a residual that is 0 where it should not count."""
    batch, order, branches, _ = taps.shape
    if branches == 1:
        return np.ones(batch)
    signal = _lags(taps.swapaxes(2, 3).reshape(batch * order, -1)).reshape(batch, order, -1).sum(axis=1)
    noise = _lags(residual.swapaxes(1, 2).reshape(batch, -1))
    products = (signal * noise.conj()).real.astype(float)
    return np.clip(1 + 2 * products[:, 1:].sum(axis=1) / (products[:, 0] + 1e-60), *_COLOUR_RANGE)


def _lags(values: Array) -> Array:
    ones = np.ones((1, values.shape[1] - _COLOUR_LAGS), np.float32)
    return correlate_valid(values[:, None, _COLOUR_LAGS:], ones, values)[:, 0, 0]
