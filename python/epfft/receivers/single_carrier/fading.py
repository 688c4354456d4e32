# SPDX-License-Identifier: GPL-3.0-or-later
"""A second attempt at a window in a fade, where the taps move too much for a forecast or for their mean.

It hears the symbols before the window again, and ends with the next training if that is near. It knows
nothing of pauses, foreign symbols or phase noise, so it counts only if it leaves no more than noise.
"""

from __future__ import annotations

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ...detection.moving import GAUSSIAN, Unknowns
from ...estimation.goodness import decibels, local_excess
from ...estimation.screening import QUIET_RUN, screen_periods
from ...kernels.chunks import chunk_summary
from ...kernels.messages import energy
from ...kernels.tracking import CHUNK
from ...sync.carrier import llr_ceiling
from .antennas import real_estimate
from .changes import is_followed
from .channel import Channel, power_of
from .mixing import mixed
from .request import Request
from .segment import Estimate, Segment, Symbols
from .settings import Settings
from .smoothing import Smoothed, Stretch, smooth
from .state import History, State, rows_of
from .verdict import MOST_SLIP, known_bits

REACH, STEP = 512, 192
"""The most symbols of an attempt that ends with training or with its burst, and those of any other."""
FADING_FOR = 4096
"""For so many symbols after a success, a link is known to fade: about the time between fades."""
_RECALLED = 320
"""Symbols before the window that are heard again. By measurement, twice as many gain nothing."""
_MOST_SPAN, _MOST_PATHS, _MAIN = 48, 10, 0.9
"""In symbols: the channel's length, and the taps that hold this share of its power. The work grows with
their powers, and more paths do not fade all at once."""
_UNSURE = 2e-4
"""A mean posterior variance, in squared least distances, at which a window may well hold an error."""
_MOVING = 0.02
"""The taps move much if their change in a step has this share of their power: 1e-4 cycles a symbol."""
_LEAST_MOTION = 0.005
"""With a smaller share of their power in their motion, a forecast and the carrier loops serve better."""
_MOST_EXCESS, _MOST_RISE = 2.0, 1.5
"""An attempt fails if it leaves so many times its noise in some place, or the forecast's noise overall."""
_SURE = 1e-3
"""An earlier symbol with less variance is not detected again."""
_SLIP_RUN, _SLIPS, _LIKELIEST_SLIP = 2 * CHUNK, 2.0, 0.2
"""Unsure decisions hardly hold the phase. The chance of a slip is taken as so many times their highest mean
variance over such a run, in squared least distances. Slips were seen from a variance of 0.006 on."""
_ABRUPT = 0.12
"""Power that falls to this share within 32 symbols has paused. It is too fast for a fade, and for chance."""
_SURER = 0.6
"""It must also leave at most this share of the first attempt's posterior variance. At a low SNR, paths that
are free to move can explain wrong symbols nearly as well as the right ones."""
_HISTORY = 8
"""Periods a tap that the next window learns from."""


def recalled(before: Symbols, segment: Segment) -> Symbols:
    """Return the symbols that a later attempt will hear again."""
    latest = rows_of(segment.symbols, np.s_[-_RECALLED:])
    return rows_of(Symbols.joined([before, latest]), np.s_[-_RECALLED:])


def may_be_fading(settings: Settings, segment: Segment) -> bool:
    """Tell whether a window is unsure, for no cause but its fit."""
    unsure = segment.doubt > _UNSURE * settings.spacing * settings.amplitude**2
    plain = segment.faults.keys() <= {"poor_fit"} and settings.span <= _MOST_SPAN and segment.damage is None
    return plain and bool(unsure or segment.faults)


def shows_motion(segment: Segment, *states: State) -> bool:
    """Tell whether the taps move much before or after a window, or it fitted too poorly to show that."""
    swings = (power_of(state.channel.slope)[0] * STEP**2 / state.channel.power[0] for state in states)
    return "poor_fit" in segment.faults or max(swings) > _MOVING


def through_fade(
    request: Request, state: State, before: Symbols, first: Segment | None = None
) -> tuple[Segment, State] | None:
    """Return one window's symbols and the state after them, if they fit and beat any `first` attempt's."""
    settings, past = request.settings, len(before.mean)
    powers = np.sort(energy(state.channel.taps[0]).sum(axis=0))
    if powers[-_MOST_PATHS:].sum() < _MAIN * powers.sum():
        return None
    if not (stretch := _stretch(request, state, before)):
        return None
    fit = smooth(settings, stretch, state.channel)
    floor = state.channel.floor * state.channel.power
    noise_var = np.maximum(fit.noise_var, floor)
    sizes, left, _ = chunk_summary(energy(fit.residual).mean(axis=1), stretch.usable, CHUNK)
    excess = local_excess(left, sizes, noise_var, CHUNK, settings.span)
    fits = excess.max() < _MOST_EXCESS and noise_var[0] < _MOST_RISE * max(
        state.channel.noise_var[0], floor[0]
    )
    if not (fits and fit.motion > _LEAST_MOTION):
        return None
    segment = _output(request, state, fit, past)
    shared = np.s_[: min(len(segment), len(first or segment))]
    if first and segment.symbols.var[shared].sum() >= _SURER * first.symbols.var[shared].sum():
        return None
    segment.symbols.llr[:] /= np.repeat(excess[0], CHUNK)[past:][: request.count, None] ** 2
    slip = _limit_for_slips(request, state, segment)
    return segment, _forecast(request, state, fit, past, slip)


def _stretch(request: Request, state: State, before: Symbols) -> Stretch | None:
    """Return the window and what came before, unless that has bad samples, a pause or little training."""
    settings, count, carrier, memory = request.settings, request.count, state.carrier, request.settings.memory
    past, known = len(before.mean), request.known[: count + memory if request.last else None]
    if past and not before.llr[-QUIET_RUN:].any():  # It has failed already.
        return None
    time = np.arange(-past, len(known))
    raw = mixed(state.mixing, request.samples(len(time), -past))
    samples, faults = screen_periods(
        raw, np.exp(-carrier.gain.real), request.present + past, request.settings.antennas
    )
    samples *= np.exp(-1j * (carrier.gain.imag + carrier.frequency * time)).astype(np.complex64)
    power = uniform_filter1d(energy(samples[0, :, : past + count]).mean(axis=0), 2 * CHUNK)
    if faults[0, : past + count].any() or (power < _ABRUPT * maximum_filter1d(power, 4 * CHUNK + 1)).any():
        return None

    earliest = np.full(memory, past > 0 or state.skipped[0] > 0)
    means = np.concatenate([0 * earliest, before.mean / settings.amplitude, np.nan_to_num(known)])
    var = np.concatenate([earliest, before.var / settings.amplitude**2, np.isnan(known)])
    kinds = np.where(np.arange(len(var)) < memory, GAUSSIAN, 1)
    if request.last:
        after = np.s_[memory + past + count :]
        kinds[after], var[after] = (
            GAUSSIAN,
            is_followed(request.samples(CHUNK + memory, count - CHUNK), state),
        )
    places = np.flatnonzero(var > _SURE)
    if not len(places) or energy(means).sum() < 2 * settings.span:
        return None
    unknowns = Unknowns(
        places, np.ones((1, len(places)), np.complex64), kinds[places], [settings.constellation]
    )
    priors = means[None].astype(np.complex64), var[None].astype(np.float32)
    return Stretch(samples, (faults == 0).astype(np.float32), *priors, unknowns)


def _output(request: Request, state: State, fit: Smoothed, past: int) -> Segment:
    settings, count, points = request.settings, request.count, request.settings.constellation
    out, kept = (
        Symbols.erased(settings, count),
        np.s_[0, settings.memory + past : settings.memory + past + count],
    )
    out.mean[:] = fit.stretch.means[kept] * settings.amplitude
    out.var[:] = fit.stretch.var[kept] * settings.amplitude**2
    places = fit.stretch.unknowns.places - settings.memory - past
    own, given = (places >= 0) & (places < count), request.given[request.given < count]
    out.indices[places[own]], out.llr[places[own]] = (
        points.decide(fit.cavity)[0, own],
        points.llrs(fit.cavity)[0, own],
    )
    out.indices[given], out.llr[given] = known_bits(points, request.known[given])
    if (
        out.equalized is not None
    ):  # A known symbol has no cavity, but the matched filter's output on the rest.
        delays = np.arange(settings.span)[:, None]
        taps, left = fit.taps[:, delays, past + given + delays], fit.residual[0][:, past + given + delays]
        out.equalized[given] = request.known[given] + (taps.conj() * left).sum((0, 1)) / (
            energy(taps).sum((0, 1)) + 1e-30
        )
        out.equalized[places[own]] = (fit.cavity.shift / fit.cavity.precision)[0, own]
        out.equalized[:] *= settings.amplitude
    first, channel = fit.taps[None, ..., past], state.channel._replace(noise_var=np.array([fit.noise_var]))
    taps, noise_var = real_estimate(settings, state.mixing, channel, first, np.exp(state.carrier.gain))
    snr_db = float(
        decibels(
            (energy(settings.by_antenna(first)).sum(axis=(2, 3)) / channel.noise_vars).sum() / fit.colour
        )
    )
    offset = float(state.carrier.frequency[0] / (2 * np.pi))
    return Segment(out, {}, Estimate(taps[0], noise_var.tolist()[0], snr_db, offset))


def _limit_for_slips(request: Request, state: State, segment: Segment) -> float:
    """Limit the LLRs that no training vouches for after a deep fade. Return the chance of a slip."""
    settings, count, llr = request.settings, request.count, segment.symbols.llr
    doubt = uniform_filter1d(segment.symbols.var, _SLIP_RUN) / (settings.spacing * settings.amplitude**2)
    anchored = request.given[request.given < count].max(initial=-1) + 1
    inherited = state.carrier.slip[0] * (anchored == 0)
    slips = np.maximum.accumulate((_SLIPS * doubt[anchored:]).clip(0, _LIKELIEST_SLIP).astype(float))
    slips = np.maximum(slips, inherited)
    ceiling = llr_ceiling(slips)[:, None]
    llr[anchored:] = llr[anchored:].clip(-ceiling, ceiling)
    if (likely := slips > MOST_SLIP).any():
        segment.faults["poor_fit"] = int(anchored + likely.argmax())
    return float(slips.max(initial=0))


def _forecast(request: Request, state: State, fit: Smoothed, past: int, slip: float) -> State:
    settings, count, carrier, end = request.settings, request.count, state.carrier, past + request.count
    # What all taps have done together is the carrier's.
    turn = float(np.angle(np.vdot(fit.taps[..., : end - 1], fit.taps[..., 1:end].astype(complex))))
    taps = fit.taps[None, ..., end - 1].astype(complex)
    slope = taps - fit.taps[..., end - 2] * np.exp(1j * turn)
    norm = float(np.sqrt(power_of(taps)[0] + fit.noise_var))
    error_var = np.full((1, settings.span), fit.error[end - 1] / taps.size / norm**2)
    noise = np.array([fit.noise_var / norm**2]), state.channel.colour
    channel = Channel.of(
        (taps + slope) / norm + 1e-9, error_var, *noise, settings.spacing, state.channel.whitener
    )
    first, (samples, usable, means, _, _) = max(end - _HISTORY * settings.span, 0), fit.stretch
    undone = (np.exp(-1j * turn * np.arange(first - end + 1, 1)) / norm).astype(np.complex64)
    kept = samples[..., first:end] * undone, means[:, first : end + settings.memory], usable[:, first:end]
    gain = carrier.gain + np.log(norm) + 1j * (carrier.frequency * count + turn)
    carrier = carrier._replace(gain=gain, frequency=carrier.frequency + turn, slip=np.array([slip]))
    clock = state.clock.followed(settings.by_antenna(channel.taps), 0.0, count, settings.max_clock_offset)
    later = State.fresh(
        channel._replace(slope=slope / norm), carrier, clock, np.zeros(1, bool), mixing=state.mixing
    )
    return later._replace(history=History(*kept), length=np.array([settings.shortest]))
