# SPDX-License-Identifier: GPL-3.0-or-later
"""Refines carrier and channel with the symbols just detected, leaving out what they do not explain."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ...kernels.filters import chunk_agreement
from ...kernels.messages import Array
from .carrier import CHUNK, Carrier
from .detection import Detected
from .link import Link
from .source import coupling_of
from .taps import Channel, colour_of, fit, follow, gather, hermitian_toeplitz

SETTLED = 0.03
"""A window is done when refining moves the expected samples by less than this share of the noise."""


@dataclass(frozen=True)
class State:
    """What is known as a window begins.

    Args:
        past: The `memory` symbols before it.
        trained: Whether it begins with the training that the channel came from, and so replaces that.
        skipped: Its first symbol periods, which hold the echoes of unknown symbols.
    """

    channel: Channel
    carrier: Carrier
    past: Array
    trained: bool = False
    skipped: int = 0


class Lesson(NamedTuple):
    """The new estimates, and whether they are so near the old that detecting again would change nothing.

    `excess` is the factor by which the unexplained power around each symbol exceeds what noise may reach.
    It is None if there is nothing of the kind.
    """

    channel: Channel
    carrier: Carrier
    settled: bool
    excess: Array | None = None


def bearable(link: Link, channel: Channel) -> float:
    """Return the channel's disturbance, or one that would cause no errors if that is larger."""
    return max(channel.disturbance(link.energy), 2e-3 * link.spacing * link.energy * channel.gain)


def learn(
    state: State,
    channel: Channel,
    carrier: Carrier,
    detected: Detected,
    raw: Array,
    turned: Array,
    bad: Array | None,
) -> Lesson:
    """Update the state with symbols that were detected under this channel and carrier.

    Args:
        raw: The samples of the symbol periods to learn from.
        turned: The same, turned back by the carrier.
        bad: Marks the periods whose samples cannot be trusted.
    """
    link, count, start = detected.link, len(raw), state.skipped
    edges = np.arange(start, count, CHUNK)
    sizes, ignored = np.minimum(count - edges, CHUNK), np.zeros(len(edges), bool)
    if bad is not None and len(edges):
        ignored = np.logical_or.reduceat(maximum_filter1d(bad, 2 * link.span + 1)[:count], edges)
    if sizes @ ~ignored < CHUNK:
        return Lesson(channel, carrier, True)
    symbols = np.concatenate([state.past, detected.mean[:count]])[start:]
    expected, noise_var = channel.respond(symbols), channel.disturbance(link.energy)

    def compare(samples: Array) -> tuple[Array | None, Array, Array]:
        left, slopes, power = chunk_agreement(samples.ravel(), expected.ravel(), CHUNK * link.sps) / link.sps
        return _excess(left / sizes, link.span, bearable(link, channel), ignored), slopes, power

    excess, slopes, power = compare(turned[start:count])
    weight = 2 / noise_var * ~ignored / (1 if excess is None else np.maximum(excess, 1) ** 2)
    # Doubtful decisions follow the phase that they were made at, and so tell less of it.
    var = float(detected.var[:count].sum()) / count
    candour = 1 / (1 + 2 * channel.gain * var / noise_var)
    times = edges + (sizes - 1) / 2
    used = carrier.at(times)
    carrier = state.carrier.refined(times, used, weight * slopes, weight * candour * power)
    samples = carrier.undone(raw)[start:]

    if excess is not None and (excess := compare(samples)[0]) is not None:
        ignored = ignored | (excess > 1)
        excess = np.pad(np.repeat(excess, sizes), (start, 0), "edge")
    usable = int(sizes @ ~ignored)
    if usable < max(2 * link.span, 32, count // 8):
        return Lesson(channel, carrier, True, excess)
    residual = samples - expected
    if usable < len(residual):
        residual[np.repeat(ignored, sizes)] = 0
    evidence, doubt = gather(symbols, residual, channel.taps), detected.doubt(var)
    evidence = evidence._replace(gram=evidence.gram + hermitian_toeplitz(usable * doubt), periods=usable)
    if evidence.gram[0, 0].real < 1e-3 * usable * link.energy or evidence.energy <= 0:
        return Lesson(channel, carrier, True, excess)  # Nothing was sent.
    new = fit(evidence, channel) if state.trained else follow(evidence, state.channel)
    if not link.energy * new.gain > 1e-4 * new.noise_var:
        new = replace(channel, noise_var=new.noise_var)  # Taps of zero could never grow back.
    coupling = coupling_of(link, detected.mean[:count], detected.known[:count], doubt)
    new = replace(new, colour=colour_of(residual), coupling=coupling)

    correction = carrier.at(times) - used
    common = correction.sum() / len(times)
    change = new.taps * np.exp(1j * common) - channel.taps
    moved = np.vdot(change, evidence.gram @ change).real / samples.size
    moved += link.energy * new.gain * (correction @ correction / len(times) - common**2)
    noise_var = bearable(link, new)
    sure = excess is None and var < 1e-5 * link.spacing * link.energy
    settled = moved < (1 if sure else SETTLED * candour) * noise_var
    settled &= 0.75 < bearable(link, channel) / noise_var < 1.33
    settled &= sure or (coupling is None) == (channel.coupling is None)
    return Lesson(new, carrier, settled, excess)


def _excess(left: Array, span: int, noise_var: float, ignored: Array) -> Array | None:
    """Find bursts of unexplained power among chunks, as wrong decisions and impulses leave them."""
    width = -(-span // CHUNK)
    local = uniform_filter1d(np.where(ignored, noise_var, left), width)
    chance = 1 + 6.5 / np.sqrt(width * CHUNK)
    if local.max() <= chance * noise_var:
        return None
    # Noise that is higher everywhere is no burst.
    usual = max(noise_var, np.partition(local, len(local) // 3)[len(local) // 3])
    return maximum_filter1d(local, width + 2) / (chance * usual)
