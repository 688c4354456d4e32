# SPDX-License-Identifier: GPL-3.0-or-later
"""Refines the common gain, the taps and the noise with soft symbols, leaving out what they do not explain."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from ...estimation.goodness import MOST_HIDDEN, local_excess
from ...estimation.phase import smooth_phase
from ...kernels.chunks import chunk_agreement, chunk_summary, scale_chunks
from ...kernels.filters import convolve_valid
from ...kernels.messages import Array, Moments
from ...kernels.tracking import CHUNK, undo_gains
from .channel import LEAST_NOISE, Channel, power_of
from .correlation import noise_colour, passed_power, source_coupling
from .detection import error_correlation
from .locking import FOREIGN, POINT, Window, common_weights
from .rejection import noise_whitener
from .request import Request
from .settings import Settings
from .state import History, rows_of, with_rows
from .taps import Observed, time_basis, update_taps

_SETTLED = 1e-3
"""A change of the fit matters if it times the symbols' doubt exceeds this, both over the noise. By
measurement, further passes then mend under 1 % of the errors."""
_SURE, _LEAST_DOUBT = 1e-5, 1 / 30
"""Above the first posterior variance, in squared least distances, a change of 0.13 dB always matters."""
_NOISE_SETTLED = 1.33
"""So does a change of the noise by this factor."""
_NULL_SETTLED = 1.1
"""And of what the whitening of an interferer gains. It grows over several passes."""
_HIDING = 0.3
"""Below this linear efficiency, errors were measured in symbols without any doubt, which new taps mended."""
_LEAST_EFFICIENCY = 0.6
"""Newton's step stays under twice that of expectation maximization, from where it could diverge."""
_MOST_CHANGE = 2.0
"""Taps whose power would change by more nepers stay as they are. Taps of zero could never grow back."""
_SUPPORT_A_TAP, _SUPPORT_SHARE = 2, 1 / 8
"""With fewer periods a tap, the taps' error would be over half the noise. A short window needs only this
share of its periods, or it could never learn."""


class Fit(NamedTuple):
    """What is believed of a window of m periods, and of its history.

    Args:
        channel: With the mean of the window's taps.
        gains: [B, Q, A S, L]: the taps, on `time_basis`.
        common: [B, chunks]: the log gain that all taps share, beyond the forecast.
        signal: History and window together, with that gain taken out.
        data: [B, m]: marks the unknown points.
        residual: [B, A S, m]: what is left of the window's samples.
        trust: [B, chunks]: 1 over the squared excess of that, of which wrong decisions hide as much again.
    """

    channel: Channel
    gains: Array
    common: Array
    signal: History
    data: Array
    residual: Array
    trust: Array


def first_fit(request: Request, window: Window) -> Fit:
    """Return the forecast taps, with the loop's gain and the linear estimates."""
    settings, channel, history = request.settings, window.state.channel, window.state.history
    past, n, time = history.weights.shape[1], len(request.known), np.arange(window.samples.shape[2])
    basis = time_basis(past + len(time))
    moving = channel.slope * (basis.shape[1] - 1) / float(basis[1, -1] - basis[1, 0])
    gains = np.stack([channel.taps - moving * float(basis[1, past]), moving, 0 * moving], axis=1)
    # A period counts if its samples are good, and hold no echo of a foreign symbol.
    counts = (window.faults == 0) & (time >= window.state.skipped[:, None])
    counts[:, request.count + settings.memory :] = False
    if (foreign := window.labels == FOREIGN).any():
        echoes = maximum_filter1d(foreign, settings.span, mode="constant", origin=settings.memory // 2)
        counts[:, :n] &= ~echoes
    data = np.zeros_like(counts)
    data[:, :n] = (window.labels == POINT) & request.unknown
    common = window.track.gains[:, np.minimum(time[::CHUNK], n - 1) // CHUNK]
    parts = undo_gains(window.samples, common), window.symbols, counts.astype(np.float32)
    if window.weights is not None:
        parts[2][:] *= common_weights(window.weights, channel)
    signal = History(*(np.concatenate(pair, axis=-1) for pair in zip(history, parts, strict=True)))
    channel = channel.with_taps(channel.taps + channel.slope * (request.count / 2))
    return Fit(channel, gains, common, signal, data, _residual(window, gains, signal), np.ones(common.shape))


class _Doubt(NamedTuple):
    """What follows from the symbols' posterior variances `var` [B, m].

    Args:
        sizes, power: [B, chunks]: the periods that count, and the power of the symbols' errors in them.
        mean, lags: The errors' variance [B] and correlation [B, L].
        shares: [B, m]: a period's information on the channel, over that of one with known symbols.
    """

    var: Array
    sizes: Array
    power: Array
    mean: Array
    lags: Array
    shares: Array


def learn(request: Request, window: Window, old: Fit, found: Moments, efficiency: Array) -> tuple[Fit, Array]:
    """Take new means for the signal's symbols, with the variances [B, m]. Also tell where that mattered.

    `efficiency` [B] is that of the channel which they were found through.
    """
    symbols, var, _ = found
    settings, channel, own = request.settings, old.channel, np.s_[..., -var.shape[1] :]
    counts, doubt, working = old.signal.weights[own], _doubt(settings, old, var), channel.working_noise
    basis = time_basis(old.signal.weights.shape[1])
    expected = convolve_valid(old.gains.astype(np.complex64), basis, symbols)
    left, *agreement = (
        chunk_agreement(old.signal.samples[own], expected[own], counts, CHUNK) / expected.shape[1]
    )
    trust = local_excess(left, doubt.sizes, working, CHUNK, settings.span) ** -2
    common = _common_gain(old, doubt, np.array(agreement), 2 * trust / working[:, None])
    samples = np.concatenate([window.state.history.samples, undo_gains(window.samples, common)], axis=2)
    gains, taps, error_var, spare = _taps(old, doubt, samples - expected, symbols, trust, agreement[2])

    signal = History(samples, symbols, old.signal.weights)
    residual, before = _residual(window, gains, signal), old.signal.samples[own] - expected[own]
    moved, _, _, left = chunk_agreement(before, residual, counts, CHUNK) / expected.shape[1]
    trust = local_excess(left, doubt.sizes, working, CHUNK, settings.span) ** -2
    noise_var = _noise(channel, doubt, left, trust, spare)
    colour, whitener = channel.colour, channel.whitener
    if residual.shape[1] > 1:
        counted = residual * scale_chunks(counts, trust, CHUNK)[:, None]
        colour = noise_colour(counted, settings.antennas) if settings.branches > 1 else colour
    if whitener is not None:
        trusted = (trust * doubt.sizes).sum(axis=1)
        hidden = noise_var * trusted * spare / ((trust * left).sum(axis=1) + 1e-30) - 1
        end, taken = request.count + settings.memory, (hidden.clip(0, 1 / (1 - MOST_HIDDEN)), doubt.lags)
        found_whitener = noise_whitener(settings, counted[..., :end], trusted * spare, taps, taken)
        whitener = with_rows(whitener, enough := trusted * spare >= CHUNK, rows_of(found_whitener, enough))
    kept = symbols[own][:, : request.count], old.data[:, : request.count]
    coupling = source_coupling(*kept, doubt.lags * doubt.mean[:, None])
    new = Channel.of(taps, error_var, noise_var, colour, settings.spacing, whitener)._replace(
        coupling=coupling
    )

    sure = (doubt.mean < _SURE * settings.spacing) & (trust.min(axis=1) == 1) & (efficiency > _HIDING)
    unsure = np.where(sure, _SETTLED, np.maximum(doubt.mean * channel.power / working, _LEAST_DOUBT))
    matters = moved.sum(axis=1) * unsure > _SETTLED * working * doubt.sizes.sum(axis=1)
    matters |= np.abs(np.log(new.working_noise / working)) > np.log(_NOISE_SETTLED)
    if whitener is not None:  # A null changes the SNR, but not the noise.
        matters |= np.abs(np.log(new.shape.mean(axis=1) / channel.shape.mean(axis=1))) > np.log(_NULL_SETTLED)
    matters |= ~sure & (coupling.any(axis=1) != channel.coupling.any(axis=1))
    return Fit(new, gains, common, signal, old.data, residual, trust), matters


def _doubt(settings: Settings, fit: Fit, var: Array) -> _Doubt:
    counts = fit.signal.weights[:, -var.shape[1] :]
    sizes, sums, _ = chunk_summary(var, counts, CHUNK)
    mean = sums.sum(axis=1) / np.maximum((counts * fit.data).sum(axis=1), 1)
    lags = error_correlation(fit.channel, settings.is_real, mean)
    passed = passed_power(fit.channel.taps, lags)
    # Doubtful decisions follow the channel that they were made with, and so hide a share of its error.
    hidden = np.minimum(passed * mean / fit.channel.working_noise, 1 - _LEAST_EFFICIENCY).astype(np.float32)
    return _Doubt(var, sizes, passed[:, None] * sums, mean, lags, 1 - fit.data * hidden[:, None])


def _common_gain(fit: Fit, doubt: _Doubt, agreement: Array, weight: Array) -> Array:
    """Measure level and phase in each chunk by a Newton step, and smooth each."""
    rise, turn, power = agreement
    information = np.array([power, power * doubt.shares[:, ::CHUNK]]) + 1e-30
    steps = (np.array([rise - doubt.power, turn]) / information).clip(-1, 1)
    parts = np.array([fit.common.real, fit.common.imag]) + steps, weight * information
    level, phase = smooth_phase(*(part.reshape(-1, power.shape[1]) for part in parts))[0].reshape(steps.shape)
    return level.clip(-2 * _MOST_CHANGE, 2 * _MOST_CHANGE) + 1j * phase


def _taps(
    fit: Fit, doubt: _Doubt, left: Array, symbols: Array, trust: Array, power: Array
) -> tuple[Array, ...]:
    """Return the new gains, the window's mean taps, their error, and the share of periods left spare."""
    channel, weights, (m, total) = fit.channel, fit.signal.weights.copy(), (doubt.var.shape[1], left.shape[2])
    weights[:, -m:], var = scale_chunks(weights[:, -m:], trust, CHUNK), np.zeros(weights.shape, np.float32)
    slopes, periods, var[:, -m:] = left * weights[:, None], weights.sum(axis=1), doubt.var * weights[:, -m:]
    weights[:, -m:] *= doubt.shares
    seen = Observed(slopes, symbols, weights, var, doubt.lags)
    gains, error_var, freedom = update_taps(fit.gains, seen, channel.noise_vars)
    centres, power = np.minimum(np.arange(total - m, total, CHUNK) + CHUNK // 2, total - 1), power + 1e-30
    middle = (power[:, None] @ time_basis(total)[:, centres].T)[:, 0] / power.sum(axis=1, keepdims=True)
    taps = (middle[..., None, None] * gains).sum(axis=1)
    # Too few periods teach less than is known.
    support = power.sum(axis=1) / channel.power + weights[:, :-m].sum(axis=1)
    kept = support < min(_SUPPORT_A_TAP * taps.shape[2], _SUPPORT_SHARE * total)
    kept |= ~(np.abs(np.log(power_of(taps) / channel.power + 1e-30)) < _MOST_CHANGE)
    gains[kept], taps[kept], error_var[kept] = fit.gains[kept], channel.taps[kept], channel.error_var[kept]
    return gains, taps, error_var, np.maximum(1 - ~kept * freedom / np.maximum(periods, 1), 1e-3)


def _noise(channel: Channel, doubt: _Doubt, left: Array, trust: Array, spare: Array) -> Array:
    """Return the noise variance from what is `left` in each chunk, or the old one if too few count."""
    trusted = (trust * doubt.sizes).sum(axis=1) + 1e-30
    # MacKay's update: what the symbols' doubt hides of the noise goes with the new variance, not the old.
    hidden = (trust * doubt.power).sum(axis=1) / trusted
    share = np.minimum(hidden / channel.working_noise, MOST_HIDDEN)
    plain = (trust * left).sum(axis=1) / spare / trusted + hidden
    noise_var = (plain - share * channel.noise_var) / (1 - share)
    return np.where(trusted * spare < CHUNK, channel.noise_var, noise_var + LEAST_NOISE * channel.power)


def residual_before(fit: Fit, period: int) -> Array | None:
    """Return what is left of the samples before a period of the window, as far back as a whitener reaches."""
    whitener, (samples, symbols, weights) = fit.channel.whitener, fit.signal
    end = weights.shape[1] - fit.data.shape[1] + period
    if whitener is None or not (end and whitener.correlated.any()):
        return None
    first, memory = max(end - whitener.taps.shape[1], 0), fit.gains.shape[3] - 1
    basis = np.ascontiguousarray(time_basis(weights.shape[1])[:, first:end])
    expected = convolve_valid(fit.gains.astype(np.complex64), basis, symbols[:, first : end + memory])
    return (samples[..., first:end] - expected) * (weights[:, None, first:end] > 0)


def _residual(window: Window, gains: Array, signal: History) -> Array:
    past, basis = window.state.history.weights.shape[1], time_basis(signal.weights.shape[1])
    expected = convolve_valid(gains.astype(np.complex64), basis[:, past:], signal.symbols[:, past:])
    residual = signal.samples[..., past:] - expected
    np.copyto(residual, 0, where=window.faults[:, None] != 0)
    return residual
