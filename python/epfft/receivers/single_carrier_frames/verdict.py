# SPDX-License-Identifier: GPL-3.0-or-later
"""The test of fit on a window, and what it shows of the channel."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...estimation.doppler import MAX_ORDER, doppler_basis
from ...kernels.messages import Array, energy
from ...kernels.tracking import CHUNK
from ...model.antennas import by_frame, for_each, over_antennas, shared, shares_of
from ..single_carrier.correlation import interleaved
from .carrier import BRIDGED, longest_run
from .channel import CLEAN, heed, snr_shares
from .layout import Layout
from .link import Link
from .settings import FrameSettings
from .solution import Solution

_MOST_EXCESS, _MOST_SLIP = 4.0, 0.02
"""A poor fit is a residual 6 dB above the noise, or a slip of the carrier that is as likely as this."""
_RISE, _ASTRAY = 1.25, 0.05
"""Noise that is higher by this factor than the pilots allow counts as such a chance of a slip: LLRs stay
below 4."""
_MAJORITY = 0.5
"""Of the SNR. Wrong decisions raise the noise on every antenna, so a rise on less of it has another cause."""
_STILL = 0.05
"""The share of the noise by which paths that stand still, or a phase on a straight line, may seem to move."""
_FIRST_PATH = 0.25
"""A frame starts with the first path that has this share of the strongest's power."""


class Verdict(NamedTuple):
    """On windows, or on the frames that they make up, [B] each.

    Args:
        signal, noise: [B, A]: a symbol's mean energy and the noise's density, on the scale of the samples.
        unexplained: The mean log of what the fit has left, which tells the better of two attempts.
        frequency: In radians a symbol.
        still: Whether the paths stand still.
        steady: Whether the pilots leave no room to bend the channel toward a neighbour that has another.
        resolved: Whether the polynomials sufficed: the last holds little.
        straight: Whether the phase keeps to a straight line.
        fault: The worst among the periods that no antenna has.
    """

    signal: Array
    noise: Array
    unexplained: Array
    frequency: Array
    fits: Array
    still: Array
    steady: Array
    resolved: Array
    straight: Array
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
        taps: [A, L S]: the mean ones in the order of time, on the scale of the samples.
        noise_var: [A]: the noise's density on that scale. Infinite for an antenna without samples.
        delay: Of the first strong path, in samples from the frame's position.
    """

    taps: Array
    noise_var: Array
    delay: Array
    link: Link


def judge(
    settings: FrameSettings, layout: Layout, solution: Solution, frequency: Array, slips: Array
) -> tuple[Verdict, Array]:
    """Also return the factor [B, chunks] on each frame's LLRs. `frequency` was taken out of the window.

    The frames' `slips` are raised in place where the noise exceeds the most that fits.
    """
    (window, channel, beliefs, _, most_noise, _), antennas = solution, settings.antennas
    own, level, shares = layout.periods(layout.own), window.level, snr_shares(settings, window, channel)

    def mean(rows: Array) -> Array:
        """Return that over the antennas, which count as they add to the SNR."""
        return over_antennas((rows.T * shares).T, antennas)

    chunks, noise = np.s_[:, own.start // CHUNK : -(-own.stop // CHUNK)], channel.colour * channel.noise_var
    degrees = energy(channel.paths.taps(settings.shapes)).sum(axis=(2, 3))
    signal, floor = degrees.sum(axis=1), settings.floor * degrees.sum(axis=1) + 1e-30
    excess = 1 / mean(1 / np.maximum(channel.excess * np.minimum(noise / (CLEAN * floor), 1)[:, None], 1))
    risen = mean(~(channel.noise_var * (noise >= CLEAN * floor) < _RISE * most_noise)) > _MAJORITY
    np.maximum(slips, _ASTRAY * risen[:, None], out=slips)
    fits = (excess[chunks].max(axis=1) < _MOST_EXCESS) & (slips[chunks].max(axis=1) < _MOST_SLIP)

    phase, slight = channel.phase[::antennas], _STILL * np.maximum(noise, CLEAN * floor)
    line = doppler_basis(phase.shape[1], 2)
    straight = phase @ line @ line.T / len(line)
    frequency = frequency + (straight[:, -1] - straight[:, 0]) / max((len(line) - 1) * CHUNK, 1)
    still = mean((signal - degrees[:, 0]) / slight) < 1
    wanders = mean(signal / slight) * ((phase - straight) ** 2).mean(axis=1) > 1
    steady = (excess.max(axis=1) < _MOST_EXCESS) & (
        (still & ~wanders) | (longest_run(layout.unheld) <= BRIDGED)
    )
    resolved = mean(degrees[:, MAX_ORDER - 1 :].sum(axis=1) / slight) < 1
    unexplained = np.log(np.maximum(noise[:, None] * channel.excess[chunks], floor[:, None])).mean(axis=1)
    heard = window.usable.any(axis=1)
    unexplained = over_antennas(
        (unexplained + 2 * np.log(level)) * shares_of(heard * 1.0, antennas), antennas
    )
    figures = (
        by_frame(signal * level**2, antennas),
        by_frame(noise * level**2, antennas),
        unexplained,
        frequency,
    )
    fault = over_antennas(window.faults[:, own], antennas, np.min).max(axis=1)
    trust = mean(np.minimum(beliefs.noise / noise, 1))[:, None] / excess
    return Verdict(*figures, fits, still, steady, resolved, ~wanders, fault), trust


def response_of(settings: FrameSettings, solution: Solution, verdict: Verdict, damaged: Array) -> Response:
    """Return what a solution of the real antennas shows."""
    (window, channel, *_), antennas = solution, settings.antennas
    taps, level = channel.paths.taps(settings.shapes), window.level
    common = (for_each(part, antennas) for part in (verdict.frequency, ~verdict.straight, damaged))
    link = channel.paths.gains[:, 0], channel.paths.error[:, 0, 0], channel.noise_var, channel.colour, *common
    profile = interleaved(energy(taps).sum(axis=1)) * heed(settings, window, channel)[:, None]
    heard = window.usable.any(axis=1)
    lost = ~heard & shared(heard, antennas, np.any)
    return Response(
        by_frame(interleaved(taps[:, 0]) * (level / settings.amplitude)[:, None], antennas),
        by_frame(np.where(lost, np.inf, channel.colour * channel.noise_var * level**2), antennas),
        _first_path(over_antennas(profile, antennas), settings.reach * taps.shape[2]),
        Link(*(by_frame(part, antennas) for part in link)),
    )


def _first_path(power: Array, middle: int) -> Array:
    """Return the place of the first strong peak in each row, between the samples and from the middle."""
    padded = np.zeros((len(power), power.shape[1] + 2))
    padded[:, 1:-1] = np.sqrt(power)
    peaks = (power >= _FIRST_PATH * power.max(axis=1, keepdims=True)) & (padded[:, 1:-1] >= padded[:, 2:])
    first = np.where(power.any(axis=1), peaks.argmax(axis=1), middle)
    before, here, after = (padded[np.arange(len(power)), first + step] for step in range(3))
    return first - middle + (after - before) / 2 / (2 * here - before - after + 1e-9)
