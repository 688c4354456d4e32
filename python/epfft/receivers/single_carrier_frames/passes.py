# SPDX-License-Identifier: GPL-3.0-or-later
"""Passes of detection and learning over a batch of windows. A window drops out when the two agree."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...detection.moving import Unknowns, detect_moving
from ...estimation.goodness import MOST_HIDDEN, local_excess
from ...estimation.paths import Observed, respond_moving, update_paths
from ...estimation.phase import smooth_phase
from ...kernels.chunks import chunk_agreement, chunk_summary, scale_chunks
from ...kernels.messages import Array, energy
from ...kernels.tracking import CHUNK
from ...model.antennas import for_each, shared, shares_of
from ..single_carrier.state import rows_of, with_rows
from .channel import LEAST_NOISE, Channel, for_detection, noise_colour, symbol_energy
from .layout import KNOWN, Layout
from .settings import FrameSettings
from .window import Window

MAX_PASSES = 6
"""The bound on a window's work."""
_STABLE = 0.05
"""Symbols whose change in a pass is less than this share of the noise would teach nothing new."""
_SETTLED, _NOISE_SETTLED = 0.03, 1.25
"""Nor does it matter if the fit moves by less than this share of the noise, or the noise by this factor."""
_SURE = 1e-6
"""With less posterior variance, in squared least distances, only a change as large as the noise matters."""


class Beliefs(NamedTuple):
    """The unknown symbols' cavities and posterior moments, [B, U], and the noise [B] that they assume."""

    shift: Array
    precision: Array
    mean: Array
    var: Array
    noise: Array


def settle(
    settings: FrameSettings,
    layout: Layout,
    window: Window,
    channel: Channel,
    learn_paths: bool,
    caution: Array | None = None,
) -> tuple[Channel, Beliefs]:
    """Return the last belief in the channel, and in the symbols that are not KNOWN.

    Args:
        caution: [B]: the least noise over the energy of a symbol, for beliefs that only serve a repair.
    """
    places = np.flatnonzero(layout.kinds != KNOWN)
    unknowns = Unknowns(places, window.scales[:, places], layout.kinds[places], settings.constellations)
    going, data = np.ones(len(window.samples), bool), unknowns.kinds > 0
    for pass_ in range(MAX_PASSES):
        old, some = rows_of(channel, going), rows_of(window, going)
        scales = rows_of(unknowns.scales, going)
        assumed = old
        if caution is not None:
            least = caution[going] * energy(old.paths.taps(settings.shapes)).sum(axis=(1, 2, 3)) / old.colour
            assumed = old._replace(noise_var=np.maximum(old.noise_var, least))
        found = _detect(settings, some, assumed, unknowns._replace(scales=scales))
        beliefs: Beliefs = with_rows(beliefs, going, found) if pass_ else found  # noqa: F821
        means = found.mean * scales
        change = (energy(means - old.symbols[:, places]) * found.precision)[:, data].mean(axis=1)
        learning = (change > _STABLE) | (pass_ == 0)
        going[going] = learning
        if not going.any():
            break
        old, some, found = (rows_of(part, learning) for part in (old, some, found))
        symbols, passed = old.symbols.copy(), np.zeros(old.symbols.shape, np.float32)
        symbols[:, places], passed[:, places] = (
            rows_of(means, learning),
            np.minimum(found.var * found.precision, 1),
        )
        new, moved = _learn(settings, some, old.explained(settings, old.paths, symbols), passed, learn_paths)
        channel, rise = (
            with_rows(channel, going, new),
            new.colour * new.noise_var / (old.colour * old.noise_var),
        )
        sure = (found.var[:, data].mean(axis=1) < _SURE * settings.spacings.min()) & (
            new.excess.max(axis=1) == 1
        )
        matters = (
            (moved > _SETTLED)
            | (np.abs(np.log(rise)) > np.log(_NOISE_SETTLED))
            | (new.excess != old.excess).any(axis=1)
        )
        going[going] = shared(np.where(sure, moved > 1, matters), settings.antennas, np.any)
        if not going.any():
            break
    return channel, beliefs


def _detect(settings: FrameSettings, window: Window, channel: Channel, unknowns: Unknowns) -> Beliefs:
    # All of the noise of real samples lies along a real signal.
    weights = scale_chunks(window.usable, 1 / channel.excess / (1 + window.is_real[:, None]), CHUNK)
    moving = for_detection(settings, channel, weights)
    wanted = np.zeros_like(channel.symbols)
    wanted[:, unknowns.places] = channel.symbols[:, unknowns.places]
    unknowns = unknowns._replace(scales=unknowns.scales[:: settings.antennas])
    cavity, moments = detect_moving(moving, channel.residual + respond_moving(moving.gains, wanted), unknowns)
    each = (for_each(part, settings.antennas) for part in (*cavity[:2], *moments[:2]))
    return Beliefs._make([*each, channel.colour * channel.noise_var])


def _learn(
    settings: FrameSettings, window: Window, old: Channel, passed: Array, learn_paths: bool
) -> tuple[Channel, Array]:
    """Refine phase, paths and noise with the symbols. Also return how far the fit moved, over the noise.

    Args:
        passed: [B, n]: the share of a sample's noise that each symbol's posterior has taken up.
    """
    (_, branches, periods), usable = window.samples.shape, window.usable
    passed, noise = passed[:, settings.reach :][:, :periods], old.colour * old.noise_var
    antennas, own = settings.antennas, passed
    if antennas > 1:  # Each gives up its share of what the symbols take.
        arriving = symbol_energy(old.paths.taps(settings.shapes), periods) * usable / noise[:, None]
        own = passed * shares_of(arriving, antennas).astype(np.float32)
    sizes, hidden, _ = chunk_summary(own, usable, CHUNK)
    hidden *= (old.colour / branches)[:, None]

    left, _, turn, power = chunk_agreement(old.samples, old.samples - old.residual, usable, CHUNK)
    trust = local_excess(left / branches, sizes, old.noise_var, CHUNK, settings.spread + 1) ** -1
    steps, precision = (turn / (power + 1e-30)).clip(-1, 1), 2 * power * trust / noise[:, None]
    if antennas > 1:
        steps, precision = (
            shared(steps * shares_of(precision, antennas), antennas),
            shared(precision, antennas),
        )
    channel = old.turned(window, smooth_phase(old.phase + steps, precision)[0])

    if learn_paths:
        weights = scale_chunks(usable, trust / noise[:, None], CHUNK)
        arriving = shared(symbol_energy(old.paths.taps(settings.shapes), periods) * weights, antennas)
        doubt = weights * passed / np.maximum(arriving, passed + np.float32(1e-9))
        seen = Observed(channel.samples, channel.residual, old.symbols, weights, doubt)
        channel = channel.explained(settings, update_paths(old.paths, settings.shapes, seen), old.symbols)

    moved, _, _, left = chunk_agreement(old.residual, channel.residual, usable, CHUNK) / branches
    excess = local_excess(left, sizes, old.noise_var, CHUNK, settings.spread + 1)
    trust = excess**-2
    count = (trust * sizes).sum(axis=1) + 1e-9
    taken = np.minimum(
        ((trust * hidden).sum(axis=1) + channel.paths.freedom * old.colour / branches) / count, MOST_HIDDEN
    )
    noise_var = (trust * left).sum(axis=1) / count / (1 - taken) + LEAST_NOISE
    colour = old.colour
    if learn_paths:
        counted = channel.residual * scale_chunks(usable, 1 / excess, CHUNK)[:, None]
        colour = noise_colour(channel.paths.taps(settings.shapes), counted)
    moved = moved.sum(axis=1) / periods / np.maximum(noise_var, settings.floor)
    return channel._replace(noise_var=noise_var, colour=colour, excess=excess), moved
