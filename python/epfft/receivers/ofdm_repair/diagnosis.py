# SPDX-License-Identifier: GPL-3.0-or-later
"""The test of fit in time: does what an estimate leaves of some symbols look like Gaussian noise?

Damage that is spread over all cells passes for noise among them. But impulses stand out of the samples, and
clipped samples pile up. A sender's distortion and an image follow the symbols that were decided.
"""

from __future__ import annotations

import enum
import math

import numpy as np
from scipy.special import ndtri

from ...estimation.damage import SAME_LEVEL
from ...estimation.goodness import chance_level
from ...kernels.messages import Array, Message, energy
from ...kernels.repair import sent_moments
from ...kernels.spectral import opposite
from .cells import Contents, blank_moments, to_samples
from .regression import inner

FALSE_ALARM = 1e-6
"""For each test of a frame. A false one costs time, and then finds nothing."""
_KURTOSIS_TAIL = 1.3
"""That of n Gaussian samples has a deviation of 2 / √n, but a long tail: the odds of an excess fall by e for
about each step of this over √n."""
_UNEXPLAINED = 4.0
"""Over the mean error. Noise has that at one sample in 50."""
_STRETCH, _MOST_SWELL = 64, 16.0
"""So many samples show the errors' local level to a sixth. A rise by more than the second is a burst."""
_LEAKAGE = 1 / 4
"""The share of the carriers that a tone may raise. The next one shows the noise."""
_PILE = 3
"""So many rails at the level of the largest are clipped."""
_TYPICAL_LIMIT = 1.3
"""In RMS of a rail. The distortion at any limit that matters is much like that at this one."""
_MOST_UNDECLARED = 0.2
"""With more of the power in unused cells, too little is known of the samples that the sender made."""
_TINY = np.float32(1e-30)


class Suspect(enum.IntEnum):
    """What may be wrong. Each can feign the later ones."""

    CLIPPING = 0
    SENDER_CLIPPING = 1
    IMPULSES = 2
    TONE = 3
    IMAGE = 4
    SENDER_IMAGE = 5


def worst_symbols(misfit: Array, count: int) -> tuple[Array, Array]:
    """Return the index of the symbols to test, given each one's `misfit` [F, T]: `count`, or at least one."""
    count = min(max(count, 1), misfit.shape[1])
    return np.arange(len(misfit))[:, None], np.argpartition(-misfit, count - 1, axis=1)[:, :count]


def diagnose(
    cells: Array,
    contents: Contents,
    gain: Array,
    noise_var: Array,
    power: Array,
    mixer: Array | None = None,
    false_alarm: float = FALSE_ALARM,
) -> Array:
    """Mark for each frame of cells [F, S, N] the `Suspect`s that it shows signs of: [F, suspects].

    Args:
        gain: Their channel, with 0 on unused carriers.
        noise_var, power: [F]: of a used cell.
        mixer: As in `GridRepair`.
    """
    sent, used = _soft_symbols(cells, contents, gain, noise_var, power), gain != 0
    left = (cells - gain * sent) * used
    received, errors, made, pulls = to_samples(np.stack([cells, left, sent, left * gain.conj()]))
    count, expected = np.count_nonzero(used, axis=(1, 2)), received - errors
    if mixer is not None:
        received, expected = received * mixer.conj(), expected * mixer.conj() ** 2
    (seen, overlap), (sender_seen, sender_overlap) = _image(expected, errors), _image(made, pulls)
    at_receiver = overlap / (_total(expected) + _TINY) >= sender_overlap / (
        _total(gain * opposite(sent)) + _TINY
    )
    mirrored = np.maximum(seen, sender_seen) > -math.log(false_alarm)
    signs = np.empty((len(cells), len(Suspect)), bool)
    signs[:, Suspect.CLIPPING] = _piles_up(received)
    signs[:, Suspect.SENDER_CLIPPING] = limited = _limiter_score(made, pulls) > -ndtri(false_alarm)
    if limited.any():
        signs[:, Suspect.SENDER_CLIPPING] &= _total(cells * ~used) < _MOST_UNDECLARED * _total(cells)
    signs[:, Suspect.IMPULSES] = peaked = _is_impulsive(errors, count, false_alarm)
    if peaked.any():
        signs[peaked, Suspect.IMPULSES] = _is_impulsive(
            _steadied(_levelled(errors[peaked])), count[peaked], false_alarm
        )
    # Wrong decisions hide most of a strong impulse. But the data may have a peak of their own.
    if (peaked := _is_impulsive(received, count, false_alarm)).any():
        signs[peaked, Suspect.IMPULSES] |= _is_unexplained(received[peaked], errors[peaked])
    signs[:, Suspect.TONE] = _has_line(left, used, false_alarm)
    signs[:, Suspect.IMAGE] = mirrored & at_receiver
    signs[:, Suspect.SENDER_IMAGE] = mirrored & ~at_receiver
    return signs


def _soft_symbols(cells: Array, contents: Contents, gain: Array, noise_var: Array, power: Array) -> Array:
    rows = cells.reshape(-1, cells.shape[2])
    precision = np.repeat(1 / noise_var, cells.shape[1])[:, None].astype(np.float32)
    prior, symbols = contents.prior(gain, np.zeros(cells.shape, np.float32), power), blank_moments(rows.shape)
    cavity = Message(rows * precision, precision)
    sent_moments(cavity, prior, blank_moments(rows.shape), symbols, np.arange(len(rows)))
    return symbols.mean.reshape(cells.shape)


def _rails(samples: Array) -> Array:
    return samples.reshape(len(samples), -1).view(np.float32)


def _piles_up(samples: Array) -> Array:
    sizes = np.abs(_rails(samples))
    return np.count_nonzero(sizes >= (1 - SAME_LEVEL) * sizes.max(axis=1, keepdims=True), axis=1) >= _PILE


def _is_impulsive(samples: Array, count: Array, false_alarm: float) -> Array:
    """Test the peak, for a few impulses, and the kurtosis, for many. `count` [F] samples are independent.

    Each symbol is set against its own power, so that one which is loud throughout is no impulse.
    """
    powers, (_, length, size) = energy(samples), samples.shape
    mean = np.einsum("ftn->ft", powers) / size + _TINY
    peak = np.max(powers.max(axis=2) / mean, axis=1)
    kurtosis = np.mean(np.einsum("ftn,ftn->ft", powers, powers) / (mean * mean + _TINY), axis=1) / size
    level = size * (1 - (false_alarm / (length * size)) ** (1 / (size - 1)))
    return (peak > level) | ((kurtosis - 2) * np.sqrt(count) > -_KURTOSIS_TAIL * math.log(false_alarm))


def _has_line(left: Array, used: Array, false_alarm: float) -> Array:
    """Tell whether a few carriers have far more error than the rest, in more than one of the symbols."""
    _, length, size = left.shape
    powers, counts = energy(left), used.sum(axis=1)
    total = np.einsum("ftn->fn", powers) - (length > 1) * powers.max(axis=1)
    mean, ranks = total / np.maximum(counts - 1, 1), (np.count_nonzero(counts, axis=1) * _LEAKAGE).astype(int)
    ordered = np.sort(mean, axis=1)
    return (
        ordered[:, -1]
        > chance_level(max(length - 1, 1), false_alarm / size) * ordered[np.arange(len(mean)), -1 - ranks]
    )


def _levelled(errors: Array) -> Array:
    """Return the errors without a rise towards the ends of the symbols, as a + b time².

    A channel or a phase that moves within a symbol leaves that. The geometric means hardly feel an impulse.
    """
    size = errors.shape[2]
    squares = ((2 * np.arange(size, dtype=np.float32) + 1) / size - 1) ** 2
    order, logs = np.argsort(squares), np.log(energy(errors) + _TINY).mean(axis=1)
    parts = order[: -(-size // 4)], order[size * 3 // 4 :]
    (inner_level, outer), (near, far) = (
        (np.exp(logs[:, x].mean(axis=1)) for x in parts),
        (squares[x].mean() for x in parts),
    )
    rise = np.maximum(outer / inner_level - 1, 0)[:, None] / (far - near + _TINY)
    return errors / np.sqrt(1 + rise * squares)[:, None]


def _steadied(errors: Array) -> Array:
    """Return them without the slow swell that phase noise leaves in long symbols, by the same means."""
    size = errors.shape[2]
    logs, count = np.log(energy(errors) + _TINY), max(size // _STRETCH, 1)
    starts = np.arange(count) * size // count
    sizes = np.diff(starts, append=size)
    swell = np.add.reduceat(logs, starts, axis=2) / sizes - logs.mean(axis=2, keepdims=True)
    return errors * np.exp(-np.clip(swell, 0, math.log(_MOST_SWELL)) / 2).repeat(sizes, axis=2)


def _is_unexplained(samples: Array, errors: Array) -> Array:
    """Tell whether the error at the highest sample of each frame stands out of its symbol's."""
    frames, powers = np.arange(len(samples)), energy(errors)
    symbols, places = np.divmod(energy(samples).reshape(len(samples), -1).argmax(axis=1), samples.shape[2])
    return powers[frames, symbols, places] > _UNEXPLAINED * powers[frames, symbols].mean(axis=1)


def _limiter_score(made: Array, pulls: Array) -> Array:
    """Return the correlation of the errors with a limiter's distortion of the samples, in deviations."""
    parts, errors = _rails(made), _rails(pulls)
    own = inner(parts, parts)[:, None] + _TINY
    limit = _TYPICAL_LIMIT * np.sqrt(own / np.float32(parts.shape[1]))
    cut = np.minimum(np.maximum(parts, -limit), limit)
    cut -= parts * (inner(parts, cut)[:, None] / own)
    return inner(cut, errors) / np.sqrt(inner(cut, cut) * inner(errors, errors) / parts.shape[1] + _TINY)


def _image(source: Array, errors: Array) -> tuple[Array, Array]:
    """Return the evidence in nats that the errors hold the conjugate of `source`, and |Σ source errors|²."""
    products = source * errors
    overlap = energy(np.einsum("ftn->f", products))
    return overlap / (_total(products) + _TINY), overlap


def _total(values: Array) -> Array:
    return inner(_rails(values), _rails(values))
