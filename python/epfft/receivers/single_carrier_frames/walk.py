# SPDX-License-Identifier: GPL-3.0-or-later
"""Receives a batch of frames, a window at a time from the pattern outward, and tests the fit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...detection.moving import GAUSSIAN
from ...estimation.doppler import doppler_basis
from ...estimation.phase import phasors
from ...estimation.screening import Fault, screen_periods
from ...kernels.messages import Array, Message, energy
from ...kernels.tracking import CHUNK, undo_gains
from ..single_carrier.buffer import SampleBuffer
from .carrier import BRIDGED, follow_carrier, longest_run
from .channel import Channel, Window
from .layout import KNOWN, Layout
from .passes import Beliefs, settle
from .pilots import from_pilots
from .settings import FrameSettings

_MOST_EXCESS, _MOST_SLIP = 4.0, 0.02
"""A poor fit is a residual 6 dB above the noise, or a slip of the carrier that is as likely as this."""
_RISE = 1.25
"""Or it is noise that is higher among the data than the pilots allow, by this factor."""
_STILL = 1e-3
"""The share of its power by which a channel that stands still may seem to move."""
_CLEAN = 30
"""Within so many times the floor no symbol errs, so nothing there is a poor fit."""
_FIRST_PATH = 0.25
"""A frame starts with the first path that has this share of the strongest's power."""
_EDGE = 4
"""The outermost periods of a window, which hear only what lies outside the frames."""
_STRIDE = 7
"""Every so many samples give a window's level to 1 dB."""
_LEAST_PRECISION = 1e-2
"""Keeps the equalized symbols finite where nothing was heard."""


class Symbols(NamedTuple):
    """Of frames, [B, n] each, and `llr` [B, n, bits]. `receive_frames` describes them."""

    mean: Array
    var: Array
    indices: Array
    symbols: Array
    llr: Array


class Received(NamedTuple):
    """Frames, with [B] of each figure.

    Args:
        signal, noise: The mean energy of a symbol, and the noise's density, on the scale of the samples.
        unexplained: The geometric mean of what the fit has left, which tells the better of two attempts.
        frequency: In radians a symbol.
        taps: [B, L S]: the mean ones of the window around the pattern, in the order of time.
        delay: Of the first strong path there, in samples from the position.
        steady: Whether the pilots leave no room to bend the channel toward a neighbour that has another.
        fault: The worst among the samples, or POOR_FIT.
    """

    symbols: Symbols
    signal: Array
    noise: Array
    unexplained: Array
    frequency: Array
    taps: Array
    delay: Array
    fits: Array
    steady: Array
    fault: Array


def blank(settings: FrameSettings, batch: int) -> Symbols:
    """Return frames that hold only their pilots."""
    mean = np.tile(settings.frame.pilots.astype(np.complex64), (batch, 1))
    var, llr = np.zeros(mean.shape, np.float32), np.zeros((*mean.shape, settings.bits), np.float32)
    return Symbols(mean, var, np.zeros(mean.shape, np.int32), mean.copy(), llr)


def walk(
    settings: FrameSettings, buffer: SampleBuffer, windows: list[Layout], positions: Array, frequency: Array
) -> Received:
    """Receive the frames whose first symbols arrive at `positions` on their strongest paths."""
    frame, batch = settings.frame, len(positions)
    out = blank(settings, batch)
    sums, fits, fault = np.zeros((4, batch)), np.ones(batch, bool), np.zeros(batch, np.int8)
    steady = fits.copy()
    # What each window hands on, by the symbol at which the next one begins or ends.
    handed: dict[int, tuple[Array, Array, Array]] = {}
    for layout in windows:
        own = layout.in_frame(layout.own)
        edge = own.start if layout.anchor.start < layout.own.start else own.stop
        at, turning, slip = handed[edge] if layout.recalled else (positions, frequency, np.zeros(batch))
        window, level, faults = _window(settings, buffer, layout, at, turning, out)
        first, most_noise = from_pilots(settings, layout, window)
        channel, slips = follow_carrier(settings, layout, window, first)
        channel, beliefs = (
            settle(settings, layout, window, channel)
            if (layout.kinds[layout.own] > 0).any()
            else (channel, None)
        )

        periods = np.clip(
            np.arange(layout.own.start, layout.own.stop) - settings.reach, 0, faults.shape[1] - 1
        )
        chunks = np.s_[:, periods[0] // CHUNK : periods[-1] // CHUNK + 1]
        slips = np.maximum(slips, slip[:, None] * (not settings.pilots[own].any()))
        taps = channel.paths.taps(settings.shapes)
        signal = energy(taps).sum(axis=(1, 2, 3))
        noise, clean = channel.colour * channel.noise_var, _CLEAN * settings.floor * signal
        excess = np.minimum(
            channel.excess, np.maximum(channel.excess * (noise / (clean + 1e-30))[:, None], 1)
        )
        fits &= (excess[chunks].max(axis=1) < _MOST_EXCESS) & (slips[chunks].max(axis=1) < _MOST_SLIP)
        fits &= (channel.noise_var < _RISE * most_noise) | (noise < clean)
        steady &= (excess.max(axis=1) < _MOST_EXCESS) & (
            _is_still(channel) | (longest_run(layout.kinds > 0) <= BRIDGED)
        )
        fault = np.maximum(fault, faults[:, periods[0] : periods[-1] + 1].max(axis=1))
        if beliefs is not None:
            _decide(
                settings, layout, beliefs, np.minimum(beliefs.noise / noise, 1)[:, None] / excess, slips, out
            )

        turning = turning + (channel.phase[:, -1] - channel.phase[:, 0]) / max(
            (channel.phase.shape[1] - 1) * CHUNK, 1
        )
        unexplained = np.log(
            np.maximum(noise[:, None] * channel.excess[chunks], clean[:, None] / _CLEAN) * level[:, None] ** 2
        ).mean(axis=1)
        sums += np.array([signal * level**2, noise * level**2, unexplained, turning]) * (
            len(periods) / len(frame)
        )
        at = at + _strongest(channel)
        handed[own.start], handed[own.stop] = ((at, turning, slips[chunks][:, end]) for end in (0, -1))
        if not layout.recalled:
            delay = (
                _first_path(energy(taps).sum(axis=1).swapaxes(1, 2).reshape(batch, -1))
                - settings.reach * taps.shape[2]
            )
            response = taps[:, 0].swapaxes(1, 2).reshape(batch, -1) * (level / settings.amplitude)[:, None]
    fault = np.where(fits | (fault > 0), fault, Fault.POOR_FIT)
    return Received(out, sums[0], sums[1], np.exp(sums[2]), sums[3], response, delay, fits, steady, fault)


def _window(
    settings: FrameSettings,
    buffer: SampleBuffer,
    layout: Layout,
    positions: Array,
    frequency: Array,
    found: Symbols,
) -> tuple[Window, Array, Array]:
    """Return the windows with the frequency taken out, the level [B] taken out too, and each period's Fault."""
    branches, periods = settings.front.branches, len(layout.kinds) - 2 * settings.reach
    origins = positions + (layout.first + settings.reach) * branches
    raw = buffer.take(origins, periods, branches)
    level = _level(raw[:, 0, max(layout.own.start - settings.reach, 0) : layout.own.stop : _STRIDE])
    samples, faults = screen_periods(raw, 1 / level, (buffer.end - origins) // branches)
    centres = (np.arange(-(-periods // CHUNK)) + 0.5) * CHUNK
    samples = undo_gains(samples, 1j * frequency[:, None] * centres)
    samples[:, 1:] *= phasors(-frequency / branches)[:, None, None]
    usable = ((faults == 0) & (np.arange(periods) * branches >= -origins[:, None])).astype(np.float32)

    means, scales = (np.tile(part, (len(raw), 1)) for part in (layout.means, layout.scales))
    for half, edge in (
        (np.s_[: layout.own.start], np.s_[:_EDGE]),
        (np.s_[layout.own.stop :], np.s_[-_EDGE:]),
    ):
        outside = np.sqrt(
            energy(samples[..., edge]).mean(axis=(1, 2)) + (usable[:, edge].min(axis=1) == 0) * (origins >= 0)
        )
        np.copyto(scales[:, half], outside[:, None], where=layout.kinds[half] == GAUSSIAN)
    var = (energy(scales) - energy(means)).clip(0) * (layout.kinds != KNOWN)
    if layout.recalled:
        part = layout.in_frame(layout.anchor)
        factor = settings.frame.rotation[part] / settings.amplitude
        means[:, layout.anchor], var[:, layout.anchor] = (
            found.mean[:, part] * factor,
            found.var[:, part] * energy(factor),
        )
    return Window(samples, usable, means, var, scales), level, faults


def _level(samples: Array) -> Array:
    """Return about the RMS of each row: the upper quartile of the sizes that are finite and not 0."""
    sizes = np.abs(samples).astype(float)
    sound = np.isfinite(sizes) & (sizes > 1e-30)
    ordered = np.sort(np.where(sound, sizes, np.inf), axis=1)
    return np.where(sound.any(axis=1), ordered[np.arange(len(sizes)), 3 * sound.sum(axis=1) // 4], 1)


def _is_still(channel: Channel) -> Array:
    power, bends = energy(channel.paths.gains).sum(axis=2), channel.phase
    line = doppler_basis(bends.shape[1], 2)
    bends = bends - bends @ line @ line.T / len(line)
    return power[:, 1:].sum(axis=1) + power[:, 0] * (bends**2).mean(axis=1) < _STILL * power[:, 0]


def _first_path(power: Array) -> Array:
    """Return the place of the first strong peak in each row, between the samples."""
    padded = np.sqrt(np.pad(power, ((0, 0), (1, 1))))
    strong = power >= _FIRST_PATH * power.max(axis=1, keepdims=True)
    first = np.where(
        power.any(axis=1), (strong & (padded[:, 1:-1] >= padded[:, 2:])).argmax(axis=1), power.shape[1] // 2
    )
    before, here, after = (padded[np.arange(len(power)), first + step] for step in range(3))
    return first + (after - before) / 2 / (2 * here - before - after + 1e-9)


def _strongest(channel: Channel) -> Array:
    """Return how many samples the strongest path lies from the middle, which a clock that is off moves."""
    profile = channel.paths.profile
    return (profile.argmax(axis=1) - profile.shape[1] // 2) * profile.any(axis=1)


def _decide(
    settings: FrameSettings, layout: Layout, beliefs: Beliefs, trust: Array, slips: Array, out: Symbols
) -> None:
    """Write the window's own data symbols, with LLRs that are no surer than the fit [B, chunks] allows."""
    places = np.flatnonzero(layout.kinds != KNOWN)
    own = (places >= layout.own.start) & (places < layout.own.stop)
    # After a slip, a bit is as often wrong as right.
    ceilings = np.log(2 / np.clip(slips, 1e-300, 1) - 1).astype(np.float32)
    for kind, (constellation, size) in enumerate(
        zip(settings.constellations, settings.sizes.tolist(), strict=True), 1
    ):
        if len(columns := np.flatnonzero(own & (layout.kinds[places] == kind))):
            shift, precision, mean, var = (part.take(columns, axis=1) for part in beliefs[:4])
            at, chunk = (
                layout.first + places[columns],
                np.clip((places[columns] - settings.reach) // CHUNK, 0, slips.shape[1] - 1),
            )
            cavity, ceiling = Message(shift, precision), ceilings[:, chunk, None]
            llr = constellation.llrs(cavity) * trust.astype(np.float32)[:, chunk, None]
            out.llr[:, at, : constellation.bits] = np.minimum(np.maximum(llr, -ceiling), ceiling)
            out.mean[:, at], out.var[:, at], out.indices[:, at] = (
                mean * size,
                var * size**2,
                constellation.decide(cavity),
            )
            out.symbols[:, at] = shift * (size / np.maximum(precision, _LEAST_PRECISION))
