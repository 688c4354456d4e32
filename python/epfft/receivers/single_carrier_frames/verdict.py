# SPDX-License-Identifier: GPL-3.0-or-later
"""The test of fit on a window, and what it shows of the channel."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...estimation.doppler import MAX_ORDER, doppler_basis
from ...kernels.messages import Array, energy
from ...kernels.tracking import CHUNK
from .carrier import BRIDGED, longest_run
from .channel import Channel
from .layout import Layout
from .link import Link
from .settings import FrameSettings
from .window import Window

_MOST_EXCESS, _MOST_SLIP = 4.0, 0.02
"""A poor fit is a residual 6 dB above the noise, or a slip of the carrier that is as likely as this."""
_RISE, _ASTRAY = 1.25, 0.05
"""Noise that is higher by this factor than the pilots allow counts as such a chance of a slip: LLRs stay
below 4."""
_CLEAN = 30
"""Within so many times the floor no symbol errs, so nothing there is a poor fit."""
_STILL = 0.05
"""The share of the noise by which paths that stand still, or a phase on a straight line, may seem to move."""
_FIRST_PATH = 0.25
"""A frame starts with the first path that has this share of the strongest's power."""


class Verdict(NamedTuple):
    """On windows, or on the frames that they make up, [B] each.

    Args:
        signal, noise: The mean energy of a symbol, and the noise's density, on the scale of the samples.
        unexplained: The mean log of what the fit has left, which tells the better of two attempts.
        frequency: In radians a symbol.
        still: Whether the paths stand still.
        steady: Whether the pilots leave no room to bend the channel toward a neighbour that has another.
        resolved: Whether the polynomials sufficed: the last holds little.
        fault: The worst among the samples.
    """

    signal: Array
    noise: Array
    unexplained: Array
    frequency: Array
    fits: Array
    still: Array
    steady: Array
    resolved: Array
    fault: Array

    @classmethod
    def joined(cls, parts: list[Verdict]) -> Verdict:
        """Return the verdict on all of these windows, which are about equally long."""
        figures = [np.array(values) for values in zip(*parts, strict=True)]
        means, passed = (
            (part.mean(axis=0) for part in figures[:4]),
            (part.all(axis=0) for part in figures[4:-1]),
        )
        return cls._make([*means, *passed, figures[-1].max(axis=0)])


class Response(NamedTuple):
    """The channel around the pattern, for each of a batch.

    Args:
        taps: [L S]: the mean ones in the order of time, on the scale of the samples.
        delay: Of the first strong path, in samples from the frame's position.
    """

    taps: Array
    delay: Array
    link: Link


def judge(
    settings: FrameSettings,
    layout: Layout,
    window: Window,
    channel: Channel,
    frequency: Array,
    most_noise: Array,
    slips: Array,
    damaged: Array,
) -> tuple[Verdict, Response, Array]:
    """Also return the excess [B, chunks] that lowers LLRs. `frequency` was taken out of the window.

    `slips` are raised in place where the noise exceeds `most_noise`.
    """
    own, level = layout.periods(layout.own), window.level
    chunks, taps = np.s_[:, own.start // CHUNK : -(-own.stop // CHUNK)], channel.paths.taps(settings.shapes)
    power, noise = energy(taps), channel.colour * channel.noise_var
    degrees = power.sum(axis=(2, 3))
    signal, floor = degrees.sum(axis=1), settings.floor * degrees.sum(axis=1) + 1e-30
    excess = np.maximum(channel.excess * np.minimum(noise / (_CLEAN * floor), 1)[:, None], 1)
    risen = ~(channel.noise_var * (noise >= _CLEAN * floor) < _RISE * most_noise)
    np.maximum(slips, _ASTRAY * risen[:, None], out=slips)
    fits = (excess[chunks].max(axis=1) < _MOST_EXCESS) & (slips[chunks].max(axis=1) < _MOST_SLIP)

    line, slight = doppler_basis(channel.phase.shape[1], 2), _STILL * np.maximum(noise, _CLEAN * floor)
    straight = channel.phase @ line @ line.T / len(line)
    frequency = frequency + (straight[:, -1] - straight[:, 0]) / max((len(line) - 1) * CHUNK, 1)
    still, wanders = (
        signal - degrees[:, 0] < slight,
        signal * ((channel.phase - straight) ** 2).mean(axis=1) > slight,
    )
    steady = (excess.max(axis=1) < _MOST_EXCESS) & (
        (still & ~wanders) | (longest_run(layout.unheld) <= BRIDGED)
    )
    unexplained = np.log(np.maximum(noise[:, None] * channel.excess[chunks], floor[:, None])).mean(axis=1)
    figures = signal * level**2, noise * level**2, unexplained + 2 * np.log(level), frequency
    verdict = Verdict(
        *figures,
        fits,
        still,
        steady,
        degrees[:, MAX_ORDER - 1 :].sum(axis=1) < slight,
        window.faults[:, own].max(axis=1),
    )

    link = Link(
        channel.paths.gains[:, 0],
        channel.paths.error[:, 0, 0],
        channel.noise_var,
        channel.colour,
        frequency,
        wanders,
        damaged,
    )
    mean, profile = (part.swapaxes(1, 2).reshape(len(part), -1) for part in (taps[:, 0], power.sum(axis=1)))
    delay = _first_path(profile, settings.reach * taps.shape[2])
    return verdict, Response(mean * (level / settings.amplitude)[:, None], delay, link), excess


def _first_path(power: Array, middle: int) -> Array:
    """Return the place of the first strong peak in each row, between the samples and from the middle."""
    padded = np.zeros((len(power), power.shape[1] + 2))
    padded[:, 1:-1] = np.sqrt(power)
    peaks = (power >= _FIRST_PATH * power.max(axis=1, keepdims=True)) & (padded[:, 1:-1] >= padded[:, 2:])
    first = np.where(power.any(axis=1), peaks.argmax(axis=1), middle)
    before, here, after = (padded[np.arange(len(power)), first + step] for step in range(3))
    return first - middle + (after - before) / 2 / (2 * here - before - after + 1e-9)
