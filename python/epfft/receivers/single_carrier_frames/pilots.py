# SPDX-License-Identifier: GPL-3.0-or-later
"""The first belief in a window's channel, from its known symbols. The echoes of all others count as noise."""

from __future__ import annotations

import numpy as np

from ...estimation.paths import Observed, Paths, respond_moving, update_paths
from ...estimation.phase import phasors
from ...kernels.chunks import chunk_agreement
from ...kernels.messages import Array, energy
from ...kernels.tracking import CHUNK, undo_gains
from ...model.antennas import shared
from ...sync.frequency import likeliest_offsets
from ..single_carrier.state import rows_of, with_rows
from .channel import LEAST_NOISE, Channel, noise_colour
from .layout import KNOWN, Layout
from .settings import FrameSettings
from .window import Window, chunk_centres

_ROUNDS = 6
"""Enough for the degrees to grow to the highest, two at a time."""
_FALLING, _CLEAN = 0.7, 60
"""Another round is due while the noise falls by this factor, unless it is within so many times the floor."""
_FIRST_NOISE = 0.2
"""Of the power. Paths are then tried from the level of a correlator's sidelobes on."""
_FINE = 4
"""Periods that are summed for the frequency within an anchor."""
_NOISE_STEPS = 3
"""The noise converges quadratically, so this takes it from the signal's power to 30 dB below."""
_DEVIATIONS = 2.5
"""On top of the one that it is raised by, the noise is higher by so many once in a thousand windows."""
_COHERENT = 0.85
"""Pilots tell a frequency if they add up to this share of their sizes at it. If not, they fade."""
_ENOUGH_ANCHOR = 0.5
"""Of the anchor's periods that the best antenna has. With fewer, too few may be left to measure noise on."""
_DENSITY = 4
"""Frequencies tried for each one that the window resolves."""


def from_pilots(settings: FrameSettings, layout: Layout, window: Window) -> tuple[Channel, Array]:
    """Return the belief, and the most noise [B] that the pilots leave plausible for the data."""
    anchor, periods = layout.periods(layout.anchor), window.usable.shape[1]
    part = window.part(start := anchor.start, stop := anchor.stop)
    first, most = _rounds(settings, part, _unexplained(settings, part), anchored=True)
    # An antenna that has missed the anchor which another has heard sets no bound, and all its power is noise.
    heard = part.usable.mean(axis=1)
    missed = heard < shared(heard, settings.antennas, np.max) * _ENOUGH_ANCHOR
    if missed.any():
        most[missed], first.noise_var[missed] = (
            np.inf,
            _unexplained(settings, window).noise_var[missed] / _FIRST_NOISE,
        )

    # The anchor's phase is a straight line through 0 at its middle.
    time = chunk_centres(periods) - (start + stop) / 2
    phase = (first.phase[:, -1:] - first.phase[:, :1]) / max(CHUNK * (first.phase.shape[1] - 1), 1) * time
    channel = first._replace(
        phase=phase, samples=undo_gains(window.samples, 1j * phase), excess=np.ones(phase.shape)
    )
    channel = channel.explained(settings, first.paths, window.means)
    if np.count_nonzero(layout.means[layout.kinds == KNOWN]) <= np.count_nonzero(
        layout.means[layout.anchor]
    ) * (not layout.recalled):
        return channel, most
    channel, bound = _rounds(
        settings, window, _tuned(settings, window, channel, time, stop - start), anchored=False
    )
    return channel, np.where(np.isinf(most), most, np.minimum(most, bound))


def _unexplained(settings: FrameSettings, window: Window) -> Channel:
    batch, branches, periods = window.samples.shape
    power = energy(window.samples).sum(axis=(1, 2), dtype=float) / (
        branches * window.usable.sum(axis=1) + 1e-9
    )
    paths, zeros = Paths.none(batch, len(settings.shapes)), np.zeros((batch, -(-periods // CHUNK)))
    noise_var, colour = _FIRST_NOISE * power + LEAST_NOISE, np.full(batch, float(branches))
    return Channel(paths, zeros, window.samples, window.means, window.samples, noise_var, colour, zeros + 1)


def _rounds(
    settings: FrameSettings, window: Window, channel: Channel, anchored: bool
) -> tuple[Channel, Array]:
    """Learn until the noise has settled: in the anchor a frequency and still paths, else their motion."""
    going, most = np.ones(len(window.samples), bool), np.full(len(window.samples), np.inf)
    for round_ in range(_ROUNDS):
        old, some = rows_of(channel, going), rows_of(window, going)
        if anchored and round_:
            old = _straightened(settings, some, old)
        new, most[going] = _learned(settings, some, old, not anchored)
        channel = with_rows(channel, going, new)
        changing = (new.noise_var < _FALLING * old.noise_var) | (new.paths.orders > old.paths.orders)
        # The first round begins with a guess, or with what the anchor alone showed.
        changing |= (round_ == 0) & (anchored | (_FALLING * new.noise_var > old.noise_var))
        going[going] = shared(changing & (new.noise_var > _CLEAN * settings.floor), settings.antennas, np.any)
        if not going.any():
            break
    return channel, most


def _straightened(settings: FrameSettings, window: Window, channel: Channel) -> Channel:
    """Take a Newton step on the frequency."""
    weights, periods = _weights(window, channel, _echoes(settings, window, channel)), window.usable.shape[1]
    _, _, turn, power = chunk_agreement(channel.samples, channel.samples - channel.residual, weights, _FINE)
    time = (np.arange(power.shape[1]) + 0.5) * _FINE
    time = time - (power @ time / (power.sum(axis=1) + 1e-30))[:, None]
    pull, curvature = (shared(part.sum(axis=1), settings.antennas) for part in (turn * time, power * time**2))
    step = (pull / (curvature + 1e-30)).clip(-np.pi / periods, np.pi / periods)
    centres = chunk_centres(periods) - periods / 2
    return channel.turned(window, channel.phase + step[:, None] * centres)


def _echoes(settings: FrameSettings, window: Window, channel: Channel) -> Array:
    """Return the power [B, m] that the unknown symbols give a sample."""
    taps = energy(channel.paths.taps(settings.shapes)).sum(axis=1, keepdims=True).mean(axis=2, keepdims=True)
    return respond_moving(taps.astype(np.complex64), window.var.astype(np.complex64))[:, 0].real


def _weights(window: Window, channel: Channel, echoes: Array) -> Array:
    return window.usable / (
        channel.colour.astype(np.float32)[:, None] * (channel.noise_var.astype(np.float32)[:, None] + echoes)
    )


def _learned(
    settings: FrameSettings, window: Window, channel: Channel, moving: bool
) -> tuple[Channel, Array]:
    weights = _weights(window, channel, _echoes(settings, window, channel))
    seen = Observed(channel.samples, channel.residual, window.means, weights, np.zeros_like(weights))
    channel = channel.explained(
        settings, update_paths(channel.paths, settings.shapes, seen, moving), window.means
    )
    # Maximum likelihood, by MacKay's fixed point. The paths have taken up some of the best periods' noise.
    echoes, branches = _echoes(settings, window, channel), channel.samples.shape[1]
    left, noise_var = energy(channel.residual).sum(axis=1) / np.float32(branches), channel.noise_var
    for _ in range(_NOISE_STEPS):
        shares = window.usable / (1 + echoes * (1 / noise_var[:, None]).astype(np.float32))
        squares = shares * shares
        total, count = shares.sum(axis=1) + 1e-9, squares.sum(axis=1) + 1e-9
        spare = np.maximum(
            total - channel.paths.freedom * channel.colour / branches * count / total, total / 4
        )
        noise_var = np.einsum("bi,bi->b", squares, left) / spare
        # Few periods without echoes leave it a deviation too low as often as not.
        noise_var = noise_var * (1 + 1 / np.sqrt(np.maximum(count, 1))) + LEAST_NOISE
    colour = noise_colour(channel.paths.taps(settings.shapes), channel.residual * shares[:, None])
    # A deviation of the noise is 1 / sqrt(count) of it, and the lower tail is the shorter one.
    most = noise_var * np.exp(_DEVIATIONS * np.sqrt(total / (count * spare)).clip(max=1))
    return channel._replace(noise_var=noise_var, colour=colour), most


def _tuned(settings: FrameSettings, window: Window, channel: Channel, time: Array, span: int) -> Channel:
    """Take out the frequency at which all the pilots agree best with the taps of an anchor of this span.

    Args:
        time: From the anchor's middle to that of each chunk.
    """
    weights = _weights(window, channel, _echoes(settings, window, channel))
    _, rise, turn, power = chunk_agreement(
        channel.samples, channel.samples - channel.residual, weights, CHUNK
    )
    agreement, steps = (
        shared(rise + power + 1j * turn, settings.antennas),
        _DENSITY * weights.shape[1] // (2 * span) + 1,
    )
    offsets = np.linspace(-np.pi / span, np.pi / span, 2 * steps + 1)
    coherence = np.abs(agreement @ phasors(-np.outer(time, offsets), complex))
    coherence /= np.abs(agreement).sum(axis=1, keepdims=True) + 1e-30
    found, score = likeliest_offsets(offsets, coherence, np.inf)
    return channel.turned(window, channel.phase + found * (score > _COHERENT) * time)
