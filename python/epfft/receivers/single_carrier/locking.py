# SPDX-License-Identifier: GPL-3.0-or-later
"""The first look at a window: a linear equalizer, the carrier on its output, and what each symbol is.

Decisions made at a wrong phase hide much of its error, and a detector forces points on anything. A linear
estimate just turns with the phase, and shows a pause or a foreign signal for what it is.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ...estimation.screening import HUGE_POWER, QUIET_RUN, Fault, screen_periods
from ...kernels.filters import convolve_valid
from ...kernels.messages import Array, Message, Moments, energy
from ...kernels.spectral import fast_length, weighted_samples
from ...kernels.tracking import CHUNK, OUTLIER, label_runs, undo_gains
from ...model.constellation import usable_llrs
from ...sync.carrier import Track, track
from .antennas import real_powers
from .channel import Channel, power_of, respond
from .mixing import mixed
from .request import Request
from .state import State

POINT, SILENT, FOREIGN = range(3)
"""A symbol is as declared, or 0, or anything else. A foreign one is taken as Gaussian."""
TOUCHED, HIDDEN = 0.05, 0.5
"""With these shares of its energy in bad samples, a symbol tells nothing of the carrier, and is erased."""
CONVINCING = 8.0
"""The log evidence that a level or a training sequence needs. Noise reaches it about once in 3000 times."""
_SWITCH = 12.0
"""The log odds against a change of label. A false run needs two, which leaves room for a rough model."""
_BENEFIT = 0.25
"""Added to a point's log likelihood, so that an error variance that is 3 dB too low leaves it a point."""
_LOUDER = 6.0
"""In mean power. It begins at its first sample of that power, which a Gaussian signal has once in 400."""
_LEAST_CAUGHT = 1e-4
"""The least gain of the linear estimate that is undone. Below it, single precision holds only rounding."""
_SURE_PRIOR = 1e-2
"""A symbol whose prior leaves it less variance than this counts as known for the carrier."""


class Window(NamedTuple):
    """A window of n = count + overlap symbols, and of m = n + memory periods.

    Args:
        samples: [B, A S, m], with the forecast carrier taken out. Bad ones are 0, and have `faults` [B, m].
        is_real: [B]: whether they came without an imaginary part.
        lost: [B, n]: the share of each symbol's energy that fell in bad samples.
        symbols: [B, m]: the known ones, 0 for the silent, and linear estimates of the others.
        labels: [B, n].
        weights: [B, A, m]: the precision of each period among impulses, or None if there are none.
    """

    state: State
    samples: Array
    is_real: Array
    faults: Array
    lost: Array
    symbols: Array
    labels: Array
    track: Track
    weights: Array | None


def lock(request: Request, state: State) -> Window:
    """Take the windows from the buffer."""
    settings, channel, carrier, n = request.settings, state.channel, state.carrier, len(request.known)
    raw, m = request.samples(request.count + settings.margin), n + settings.memory
    is_real = np.zeros(len(raw), bool)
    if settings.is_real:
        is_real = ~(raw.imag if state.mixing is None else np.nan_to_num(raw.imag)).any(axis=(1, 2))
    samples, faults = screen_periods(
        raw := mixed(state.mixing, raw),
        np.exp(-carrier.gain.real),
        request.present,
        request.settings.antennas,
    )
    samples, faults = _without_louder(samples, faults, request.count)
    samples = undo_gains(samples, forecast_phases(state, raw.shape[2]))
    lost = np.zeros((len(raw), n), np.float32)
    if faults.any():
        shares = energy(channel.taps[..., ::-1]).mean(axis=1, keepdims=True) / channel.power[:, None, None]
        lost = respond(shares, faults[:, :m] != 0)[:, 0].real

    means, prior_var, known = _priors(request, raw.shape[2])
    deviation, errors = _equalize(request, state, samples, faults, means, prior_var)
    mean_error = errors.sum(axis=1) / errors.shape[1]
    caught = np.maximum(1 - mean_error / prior_var, _LEAST_CAUGHT)
    unbiased = Moments(means[:, :n] + deviation[:, :n] * (1 / caught[:, None] + 0j), mean_error / caught)
    followed = track(carrier, settings.constellation, unbiased, known, lost < TOUCHED, request.count)
    level = undo_gains(unbiased.mean[:, None], followed.gains)[:, 0]
    # Near a null the errors stay alike for so many symbols, and a run of them says less.
    alike = np.einsum("bk,bk->b", errors, errors) / errors.shape[1] / mean_error**2
    labels = _labels(request, level, followed, alike, state)
    if faults.any():
        labels[(lost > HIDDEN) & request.unknown & (labels == POINT)] = FOREIGN

    level -= means[:, :n]
    np.multiply(level, caught[:, None] + 0j, out=deviation[:, :n])
    symbols, given = means[:, :m] + deviation[:, :m], request.given
    symbols[:, given] = np.where(labels[:, given] == POINT, request.known[given], symbols[:, given])
    np.copyto(symbols[:, :n], 0, where=labels == SILENT)
    return Window(
        state,
        samples[..., :m],
        is_real,
        faults[:, :m],
        lost,
        symbols,
        labels,
        followed,
        _weights(request, state, m),
    )


def _weights(request: Request, state: State, periods: int) -> Array | None:
    """Return the weights of the virtual antennas, which have the impulses of the real ones."""
    weights, mixing, channel = request.weights(periods), state.mixing, state.channel
    if weights is None or mixing is None:
        return weights
    passed = energy(mixing.matrix) * real_powers(mixing, channel)[1][:, None] / channel.noise_vars[..., None]
    return 1 / (1 + passed.astype(np.float32) @ (1 / weights - 1))


def common_weights(weights: Array, channel: Channel) -> Array:
    """Return one weight [B, m] for each period, in which the antennas count as they have the signal."""
    if weights.shape[1] == 1:
        return weights[:, 0]
    signal = energy(channel.taps).reshape(*weights.shape[:2], -1).sum(axis=2) + 1e-30
    return (
        1 / ((signal / signal.sum(axis=1, keepdims=True)).astype(np.float32)[:, None] @ (1 / weights))[:, 0]
    )


def forecast_phases(state: State, periods: int) -> Array:
    """Return j times the carrier's forecast phase in each chunk of so many periods."""
    centres = np.arange((CHUNK - 1) / 2, periods + CHUNK, CHUNK)
    frequencies = state.carrier.frequency[:, None] + state.chirp[:, None] * centres / 2
    return 1j * (state.carrier.gain.imag[:, None] + frequencies * centres)


def _without_louder(samples: Array, faults: Array, count: int) -> tuple[Array, Array]:
    """Zero a much louder signal after the kept periods, which would ring back through the filters."""
    power = energy(samples[..., count:]).sum(axis=1) / samples.shape[1]
    power[faults[:, count:] == Fault.HUGE] = HUGE_POWER
    mean = power.sum(axis=1, keepdims=True) / power.shape[1]
    if mean.max() <= _LOUDER:
        return samples, faults
    usual = energy(samples[..., max(count - QUIET_RUN, 0) : count]).mean(axis=(1, 2))
    level = _LOUDER * np.maximum(usual, 1)[:, None]
    louder = np.logical_or.accumulate(power > level, axis=1) & (mean > level)
    louder = np.pad(louder, ((0, 0), (count, 0))) & (faults == 0)
    return np.where(louder[:, None], 0, samples), np.where(louder, np.int8(Fault.POOR_FIT), faults)


def _priors(request: Request, length: int) -> tuple[Array, float, Array]:
    """Return the symbols' prior means [1, length], the unknown ones' variance, and the sure ones or NaN."""
    means, known = np.zeros((1, length), np.complex64), request.known[None]
    points = request.settings.constellation
    unknown, prior_var, part = request.unknown[None], 1.0, means[:, : len(request.known)]
    if request.prior_llr is not None and unknown[:, : request.count].any():
        log_prior = points.log_prior(usable_llrs(request.prior_llr[None]))
        part[:], var, _ = points.moments(Message(part, np.zeros((1, 1), np.float32)), log_prior)
        prior_var = max(float(var[:, : request.count][unknown[:, : request.count]].mean()), _SURE_PRIOR)
        known = np.where(unknown & (var < _SURE_PRIOR), part, known)
    np.copyto(part, known, where=~unknown)
    return means, prior_var, known


def _equalize(
    request: Request, state: State, samples: Array, faults: Array, means: Array, prior_var: float
) -> tuple[Array, Array]:
    """Return the LMMSE estimate of the symbols less their prior means, and the spectrum of its errors."""
    channel, length, edge = state.channel, samples.shape[2], request.settings.overlap // 2
    middle = channel.taps + channel.slope * (length / 2)
    # A slope that is half wrong leaves this much at the far end.
    noise_var = channel.working_noise + power_of(channel.slope) * (length / 2) ** 2
    spectrum = channel.spectrum(middle, noise_var, fast_length(length + edge))
    errors, unheard = 1 / (spectrum.information + np.float32(1 / prior_var)), faults != 0
    unheard[:, : channel.taps.shape[2]] |= np.arange(channel.taps.shape[2]) < state.skipped[:, None]

    def estimate(residual: Array) -> Array:
        np.copyto(residual, 0, where=unheard[:, None])
        residual[..., -edge:] *= _taper(edge)
        return weighted_samples(spectrum.matched(residual), errors)[:, :length]

    past = state.history.symbols[:, state.history.weights.shape[1] :]
    symbols = np.empty((len(past), past.shape[1] + length), np.complex64)
    symbols[:, : past.shape[1]], symbols[:, past.shape[1] :] = past, means
    # Mostly only the first periods hold the echoes of a known symbol.
    echoed, residual = np.flatnonzero(means[0] != 0).max(initial=0) + middle.shape[2], samples.copy()
    residual[..., :echoed] -= respond(middle, symbols[:, : past.shape[1] + echoed])
    if channel.slope.any():  # The filter stands still, so its first output cancels the taps' motion.
        symbols[:, past.shape[1] :] += estimate(residual.copy())
        time = np.arange(-length / 2, length / 2, dtype=np.float32)
        residual -= convolve_valid(channel.slope[:, None].astype(np.complex64), time[None], symbols)
    return estimate(residual), errors


@functools.lru_cache(maxsize=8)
def _taper(length: int) -> Array:
    """Return the fall at a window's end, which would ring if it were abrupt."""
    return (np.cos(np.pi / 2 / length * np.arange(length)) ** 2).astype(np.complex64)


def _labels(request: Request, symbols: Array, followed: Track, alike: Array, state: State) -> Array:
    """Return the likeliest runs of labels, from each symbol's log likelihoods over that of a foreign one."""
    settings, var = request.settings, followed.var[:, None].astype(np.float32)
    scores = np.zeros((len(symbols), 3, symbols.shape[1]), np.float32)
    points, silence, weight = scores[:, POINT], scores[:, SILENT], 1 / np.sqrt(alike)[:, None]
    np.add(followed.scores, _BENEFIT * np.minimum(settings.spacing / 8 / var, 1), out=points)
    np.subtract(np.log1p(1 / var), energy(symbols) * (1 / (var * (1 + var))), out=silence)
    if settings.has_zero:  # A point at 0 is no pause.
        np.minimum(silence, followed.scores, out=silence)
    np.maximum(silence, np.float32(np.log(OUTLIER)), out=silence)
    points *= weight
    silence *= weight
    scores[state.doubtful & (state.skipped == 0), POINT, 0] -= _SWITCH  # After a change, any may come first.
    penalties = np.full(symbols.shape[1], _SWITCH, np.float32)
    penalties[request.count] *= not request.closing
    return label_runs(scores, penalties)
