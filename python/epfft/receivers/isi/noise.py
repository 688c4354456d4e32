# SPDX-License-Identifier: GPL-3.0-or-later
"""Learns from the blocks' own decisions what was not stated, or does not hold.

That is the noise and the missing samples. With several antennas it is also which of them have the signal,
and the covariance of their noise. Whitening then gives as many virtual antennas with independent noise.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft

from ...detection.result import Equalized
from ...detection.weighted import response_means
from ...estimation.covariance import learn_whitener, most_order, tapered_looks
from ...estimation.goodness import chance_level
from ...kernels.messages import Array, energy, pick, store
from ..repair.known_channel import through
from .detection import Observation, all_symbols, chunks, detect, likelihood_of
from .link import FIRST_NOISE, Link

_REFITS = 3
_FALSE_ALARM, _SAME_NOISE = 1e-4, 1.25
"""Antennas agree up to chance, and up to noise that is 1 dB above the stated. That costs no errors."""
_ROUNDS, _WORTHWHILE = 12, 0.02
"""The most detections, and the change of the log SNR for which another is due: 0.1 dB."""
_BY_CHANCE = 12.0
"""In error variances: the gain that noise alone seems to have once in 10⁵ blocks."""
_HALF_GAIN = 0.25
"""A squared gain from which the stated taps fit better than none, however weak the antenna is."""
_LEAST_NOISE = 0.1
"""In harmless powers. It keeps the filter of noiseless samples finite, and changes no decision."""
_LOUDER = 1.3
"""By the chance of its symbols, a short block may have so many times the power that is stated."""
_FAINTEST = 1e-6
"""Of the power that is stated. An antenna with less is not scaled up further, or its taps would overflow."""
_COPY = 0.01
"""Antennas that differ by less than this share of their noise have the same noise."""


def refit(link: Link, heard: Observation, missing: Array, first_noise: Array) -> Observation:
    """Fill in the missing samples of one antenna in place, and noise variances of 0."""
    (samples, taps, given), noise_var = heard, first_noise
    for _ in range(_REFITS):
        result = all_symbols(link, heard, detect(link, Observation(samples, taps, noise_var), None))
        expected = through(taps, result.mean)
        samples[missing] = expected[missing]
        residual = np.sum(np.abs(samples - expected) ** 2, axis=2) / np.maximum(np.sum(~missing, axis=2), 1)
        doubt = result.var.mean(axis=1, keepdims=True) * energy(taps).sum(axis=2)
        noise_var = np.where(given > 0, given, residual + np.minimum(doubt, residual))
    return Observation(samples, taps, noise_var)


def disagree(link: Link, heard: Observation) -> Array:
    """Mark the blocks whose antennas differ by more than their noise, or not at all. It takes no symbols."""
    found = np.zeros(len(heard.samples), bool)
    for rows in chunks(len(found), heard.samples[:1].size):
        samples, taps, noise_var = heard.of_rows(rows)
        floor = link.harmless * pick(link.signal_power(), rows)
        least, noise_var = (
            np.where((noise_var > floor).all(axis=1), _COPY, -1),
            np.maximum(noise_var, floor),
        )
        shift, precision, _ = likelihood_of(Observation(samples, taps, noise_var))
        whitened = samples * (noise_var[..., None] ** -0.5).astype(precision.dtype)
        left = energy(whitened).sum(axis=(1, 2), dtype=float)
        left -= (energy(shift) / (precision + np.finfo(precision.dtype).tiny)).sum(axis=1, dtype=float)
        count = (np.isfinite(noise_var).sum(axis=1) - 1) * link.length
        most = _SAME_NOISE * chance_level(count, _FALSE_ALARM)
        found[rows] = (count > 0) & ((left > most * count) | (left < least * count))
    return found


class Relearned(NamedTuple):
    """Virtual antennas, the real ones [B, A] that have the `signal`, and a factor [B, N] on the LLRs."""

    virtual: Observation
    signal: Array
    trust: Array


def relearn(link: Link, heard: Observation, missing: Array, prior_llr: Array | None) -> Relearned:
    """Learn the noise of several antennas. It is no less than is stated."""
    (samples, taps, stated), (count, _, n) = heard, heard.samples.shape
    # In the unit of each antenna's own power, which single precision holds.
    power = energy(samples.astype(complex)).mean(axis=2) + _FAINTEST * _signal_power(link, taps)
    scale = np.isfinite(stated) / np.sqrt(power + 1e-200)
    scale *= samples.any(axis=2)
    samples, taps = (samples * scale[..., None]).astype(samples.dtype), taps * scale[..., None]
    real, rough = (
        Observation(samples, taps, np.where(scale > 0, stated, 0) * scale**2),
        replace(link, solver="uniform"),
    )

    def soft(rows: Array, given: Observation) -> tuple[Array, Array]:
        found = all_symbols(link, given, detect(rough, given, pick(prior_llr, rows), lambda _: False))
        return found.mean, _error_spectrum(given, found)

    rows, before = np.arange(count), np.zeros(count)
    means, errors = _best_alone(link, real, partial(soft, rows))
    # An interferer on every antenna leaves none that is of use alone.
    if len(loud := np.flatnonzero((_is_louder(link, real) | (scale == 0)).all(axis=1))):
        means[loud], errors[loud] = _wiener(link, real.of_rows(loud))
    padded = np.pad(taps, ((0, 0), (0, 0), (0, reach_of(link))))
    out = Relearned(Observation(samples.copy(), padded, np.ones(scale.shape)), scale > 0, np.ones((count, n)))
    for left in reversed(range(_ROUNDS)):
        some = real.of_rows(rows)
        out.signal[rows] = _has_symbols(some, means)
        some = some._replace(taps=some.taps * out.signal[rows, :, None])
        some, out.trust[rows] = _whitened(link, some, missing[rows], means, errors)
        store(out.virtual, rows, some)
        snr = np.log1p(float(n) * likelihood_of(some).precision * link.constellation.energy).mean(axis=1)
        going, before[rows] = np.abs(snr - before[rows]) > _WORTHWHILE, snr
        if not (left and len(rows := rows[going])):
            break
        means, errors = soft(rows, some.of_rows(going))
    return out


def _best_alone(
    link: Link, real: Observation, soft: Callable[[Observation], tuple[Array, Array]]
) -> tuple[Array, Array]:
    """Return the soft symbols of the antenna that explains the most of its own samples."""
    signal = _signal_power(link, real.taps)
    noise_var = np.maximum(real.noise_var, FIRST_NOISE * signal) + 1e-30
    noise_var = np.where(_is_louder(link, real), 1 - signal, noise_var)
    found, left = [], np.empty(signal.shape)
    for antenna in range(signal.shape[1]):
        own = Observation(*(part[:, antenna : antenna + 1] for part in (*real[:2], noise_var)))
        found.append(soft(own._replace(noise_var=np.where(own.taps.any(axis=2), own.noise_var, 1))))
        residual, doubt = own.samples - through(own.taps, found[-1][0]), fft.fft(own.taps, link.length)
        left[:, antenna] = (energy(residual) + energy(doubt) * found[-1][1]).mean(axis=(1, 2))
    best = np.where(signal > 0, left, np.inf).argmin(axis=1), np.arange(len(left))
    means, errors = (np.array(part)[best] for part in zip(*found, strict=True))
    return means, errors


def _is_louder(link: Link, real: Observation) -> Array:
    return _LOUDER * (_signal_power(link, real.taps) + real.noise_var) < 1


def _wiener(link: Link, real: Observation) -> tuple[Array, Array]:
    """Return linear estimates of the symbols from the samples' own covariance, and their errors' spectrum."""
    count, power = np.full(len(real.samples), link.length), link.constellation.energy
    whitener = learn_whitener(tapered_looks(real.samples), count, reach_of(link), link.harmless)
    response = whitener.circular(np.pad(real.taps, ((0, 0), (0, 0), (0, reach_of(link)))))
    shift, precision, _ = likelihood_of(
        Observation(whitener.circular(real.samples), response, np.ones((1, 1)))
    )
    caught = precision * (power * link.length)
    means = fft.ifft(shift * (power * link.length) / np.maximum(caught, 1))
    return means, (power * np.maximum(1 - caught, FIRST_NOISE))[:, None]


def reach_of(link: Link) -> int:
    """Return by how much whitening may lengthen the taps."""
    _, antennas, span = link.taps.shape
    return min(most_order(span, antennas), link.length - span)


def _signal_power(link: Link, taps: Array) -> Array:
    return link.constellation.energy * energy(taps).sum(axis=2) * link.n_symbols / link.length


def _error_spectrum(heard: Observation, found: Equalized) -> Array:
    """Return that of the symbols which were found, [B, 1, N]. Errors gather where the channel is weak."""
    var = found.var.mean(axis=1, keepdims=True)
    errors = 1 / (1 + var * heard.samples.shape[2] * likelihood_of(heard).precision)
    return (errors * var / errors.mean(axis=1, keepdims=True))[:, None]


def _has_symbols(heard: Observation, means: Array) -> Array:
    """Mark the antennas [B, A], but for those whose samples clearly have nothing of the symbols."""
    expected = through(heard.taps, means)
    total = energy(expected).sum(axis=2, dtype=float) + 1e-30
    gains = energy((heard.samples * expected.conj()).sum(axis=2) / total)
    marked = gains > np.minimum(_BY_CHANCE / total, _HALF_GAIN)
    return marked | ~marked.any(axis=1, keepdims=True)


def _whitened(
    link: Link, real: Observation, missing: Array, means: Array, errors: Array
) -> tuple[Observation, Array]:
    """Learn the covariance from soft symbols, and return the virtual antennas and the trust."""
    (samples, taps, stated), n, reach = real, link.length, reach_of(link)
    residual = (samples - (expected := through(taps, means))) * ~missing
    doubt = (fft.fft(taps, n) * np.sqrt(errors)).astype(samples.dtype)
    # Symbols that are in more doubt than they leave unexplained were found under too much noise.
    ratio = energy(residual).mean(axis=2) / (energy(doubt).mean(axis=2) + 1e-30)
    doubt *= np.sqrt(np.where(taps.any(axis=2), ratio, 1).min(axis=1).clip(max=1))[:, None, None]
    looks = np.concatenate([tapered_looks(residual), doubt[:, :, None]], axis=2)
    power = energy(looks).sum(axis=2).mean(axis=2)
    floor = np.maximum(stated - power, _signal_power(link, taps) * link.harmless * _LEAST_NOISE)
    whitener = learn_whitener(looks, np.sum(~missing.any(axis=1), axis=1), reach, floor)
    white = whitener.circular(residual)
    # The interferer is not circular, so the filter cannot cancel it where it wraps around.
    wrapped = np.arange(n) < whitener.orders[:, None]
    white *= ~wrapped[:, None]
    longer = whitener.circular(np.pad(taps, ((0, 0), (0, 0), (0, reach))))
    lost = response_means(
        np.pad(wrapped, ((0, 0), (0, longer.shape[2] - 1)), "wrap"), energy(longer).sum(axis=1)
    )
    # Those samples only repeat the decisions, so their share of a symbol's amplitude counts as noise.
    trust = 1 / (
        1 + lost**2 * energy(longer).sum(axis=(1, 2))[:, None] * link.constellation.least_distance**2
    )
    return Observation(white + whitener.circular(expected), longer, np.ones(stated.shape)), trust
