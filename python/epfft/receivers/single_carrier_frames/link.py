# SPDX-License-Identifier: GPL-3.0-or-later
"""The hypothesis that a frame has the channel of an earlier one, but for its gain and timing.

It saves learning the paths, which is most of a frame's cost.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft

from ...estimation.goodness import chance_level
from ...estimation.paths import Paths, time_basis
from ...kernels.filters import correlate_valid
from ...kernels.messages import Array, energy
from ...kernels.moving import tap_gram
from ...model.antennas import shared
from ..single_carrier.state import rows_of
from .channel import Channel
from .layout import KNOWN, Layout
from .settings import FrameSettings
from .window import Window, chunk_centres

_DELAYS = np.arange(-64, 65) / 32
"""In samples. The steps leave an error of -41 dB at most."""
_FALSE_CHANGE = 1e-3
"""How often a channel that is the same is learned anew."""
_SLIGHT = 0.03
"""A further change by this share of the noise costs 0.13 dB, about as much as learning would."""
_MOST_TURN = 0.15
"""In radians a least distance: a third of the way to the next point. No loop follows a phase that did not
wander."""
_NOISE_CHANGE = 1.6
"""Noise that is higher or lower by this factor is not the link's."""


class Link(NamedTuple):
    """A channel that stood still over a frame, on the scale of unit power, with a row for each antenna.

    Args:
        gains: [A, P]: of the paths.
        error: Their error's variance, summed over the taps.
        frequency: In radians a symbol.
        wanders: Whether the phase has left a straight line.
        damaged: Whether the frame had to be repaired.
    """

    gains: Array
    error: Array
    noise_var: Array
    colour: Array
    frequency: Array
    wanders: Array
    damaged: Array


def from_link(settings: FrameSettings, layout: Layout, window: Window, link: Link) -> Channel:
    """Return the link's channel at the delay and with the gain that fit each anchor best."""
    anchor, shapes = layout.periods(layout.anchor), settings.shapes
    part, (batch, branches, periods) = window.part(anchor.start, anchor.stop), window.samples.shape
    delays, size = _DELAYS if branches > 1 else np.zeros(1), 2 * len(shapes)
    ramps = np.exp(-2j * np.pi * np.outer(delays, fft.fftfreq(size))).astype(np.complex64)
    gains, antennas = (
        fft.ifft(fft.fft(link.gains, size)[:, None] * ramps)[..., : len(shapes)],
        settings.antennas,
    )
    unknown = layout.kinds[anchor.start : anchor.stop + 2 * settings.reach] != KNOWN
    symbols = part.means[::antennas] if layout.recalled else part.means[:1]
    heard, expected = np.empty((batch, len(delays)), np.complex64), np.empty((batch, len(delays)), np.float32)
    for antenna, noise_var in enumerate(link.noise_var):
        taps = (gains[antenna] @ shapes.reshape(len(shapes), -1)).reshape(len(delays), *shapes.shape[1:])
        echoes = np.convolve(unknown, energy(taps[len(taps) // 2]).mean(axis=0), "valid")
        weights, rows = (1 / (1 + echoes / noise_var)).astype(np.float32)[None], np.s_[antenna::antennas]
        heard[rows], expected[rows] = _matched(taps, part.samples[rows], weights, symbols)
    link = rows_of(link, own := np.arange(batch) % antennas)
    scores = energy(heard) / expected / link.noise_var[:, None].astype(np.float32)
    best = np.arange(batch), shared(scores, antennas).argmax(axis=1)
    # An antenna without paths has only its noise, at the level that it had.
    gain = np.where(link.gains.any(axis=1), heard[best] / expected[best], 1)

    paths, power = Paths.none(batch, len(shapes)), energy(gain).astype(float) + 1e-9
    paths.gains[:, 0], paths.error[:, 0, 0] = gain[:, None] * gains[own, best[1]], power * link.error
    paths.profile[:] = energy(paths.gains[:, 0])
    zeros = np.zeros((batch, len(chunk_centres(periods))))
    channel = Channel(
        paths,
        zeros,
        window.samples,
        window.means,
        window.samples,
        power * link.noise_var,
        link.colour,
        zeros + 1,
    )
    return channel.explained(settings, paths, window.means)


def _matched(taps: Array, samples: Array, weights: Array, symbols: Array) -> tuple[Array, Array]:
    """Return the samples' correlation with the symbols through each set of taps, and that for gain 1."""
    ones, flat = np.ones_like(weights), taps.reshape(-1, taps.shape[2])
    heard = correlate_valid(samples * weights, ones, np.ascontiguousarray(symbols)).reshape(len(samples), -1)
    expected = ((flat.conj() @ tap_gram(np.ascontiguousarray(symbols), weights, ones)[:, 0]) * flat).real
    return heard @ taps.reshape(len(taps), -1).conj().T, expected.reshape(len(symbols), len(taps), -1).sum(
        axis=2
    ) + 1e-9


def has_changed(settings: FrameSettings, window: Window, link: Link, first: Channel, last: Channel) -> Array:
    """Tell where noise or frequency is another, or other taps would explain the residual beyond chance."""
    _, branches, periods = window.samples.shape
    heard = correlate_valid(last.residual, time_basis(periods)[:1], last.symbols)
    # Doubtful symbols follow the taps, and leave a residual along them.
    taps = last.paths.taps(settings.shapes)
    along = (heard * taps.conj()).sum(axis=(1, 2, 3)) / (energy(taps).sum(axis=(1, 2, 3)) + 1e-30)
    explained = energy(heard - along[:, None, None, None] * taps).sum(axis=(1, 2, 3)) / (
        energy(last.symbols).sum(axis=1) + 1e-9
    )
    count, noise = heard.shape[3], np.maximum(last.noise_var, settings.floor)
    usual = count * branches * noise + periods * last.paths.error[:, 0, 0]
    turned = (
        np.abs(last.phase).max(axis=1) * (not link.wanders[0]) > _MOST_TURN * settings.spacings.min() ** 0.5
    )
    rise = noise / np.maximum(first.noise_var, settings.floor)
    chance = usual * chance_level(count, _FALSE_CHANGE) + _SLIGHT * periods * branches * noise
    same = (explained < chance) & (np.abs(np.log(rise)) < np.log(_NOISE_CHANGE))
    return turned | ~shared(same, settings.antennas, np.all)
