# SPDX-License-Identifier: GPL-3.0-or-later
"""A window as the shared repair sees it: its raw samples, and what a fit predicts of them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...detection.weighted import response_means, trust_among_impulses
from ...kernels.filters import convolve_valid
from ...kernels.messages import Array, energy
from ...kernels.tracking import undo_gains
from ...model.antennas import by_frame, for_each
from ..repair.stretches import MOST_SAMPLES, Stretches
from ..repair.symptoms import (
    IMAGE_SAMPLES,
    LEAST_SHARE,
    Prediction,
    Symptoms,
    has_huge_impulses,
    sample_symptoms,
    symptoms,
)
from .antennas import real_powers, real_sizes, snr_shares
from .correlation import interleaved
from .learning import Fit
from .locking import FOREIGN, Window, common_weights, forecast_phases
from .mixing import transformed
from .request import Repaired, Request
from .state import State
from .taps import time_basis

_UNFIT = 0.1
"""A tone makes more than this share of the symbols foreign, if it makes any. A header makes less."""


def is_repairable(request: Request) -> bool:
    """Tell whether repair is asked for, and the windows are not too long for it."""
    settings = request.settings
    return settings.repair and (request.count + settings.margin) * settings.sps < MOST_SAMPLES


def stretches_of(request: Request, state: State | None = None) -> Stretches:
    """Return the raw samples that acquisition and the lock read, of a signal at about the state's level."""
    settings, (origins, offsets, ends) = request.settings, request.places
    front, steps = settings.front, settings.front.step * (1 + offsets)
    heeded, level = np.ones((len(request), settings.antennas), bool), np.array(np.inf)
    if state is not None:
        heeded, level = snr_shares(state.mixing, state.channel) > LEAST_SHARE, np.exp(state.carrier.gain.real)
        level = level[:, None] * real_sizes(state)
    return Stretches(
        front,
        lambda row, first, count: request.buffer.read(first, count, ends[row]),
        origins - settings.span * front.branches * steps,
        steps,
        settings.span + request.count + settings.margin,
        front.step * (1 + 3 * settings.max_clock_offset),
        settings.harmless,
        settings.erases,
        heeded,
        level,
    )


def as_repaired(request: Request, stretches: Stretches, rows: Array) -> Request:
    """Return some of the windows with their samples as they are now repaired."""
    samples = stretches.baseband(rows)
    found = Repaired(
        samples.reshape(len(rows), -1, samples.shape[2]),
        by_frame(stretches.weights(rows), stretches.antennas),
        stretches.rarity[rows],
        stretches.clipping_trust[rows],
        stretches.table()[rows],
    )
    return replace(request.of_rows(rows), repaired=found)


def predicted(window: Window, fit: Fit, periods: int, mirrored: int) -> tuple[Array, Array, Array]:
    """Return the residual and the expected samples of so many periods, and the `mirrored` of the first.

    They are in the order of time, with a row for each real antenna. They have the carrier again, but
    not the forecast's level, nor their `real_sizes`.
    """
    past, memory = window.state.history.weights.shape[1], fit.gains.shape[3] - 1
    turns = np.ones((len(fit.common), 1, periods), np.complex64)
    turns = undo_gains(undo_gains(turns, -fit.common), -forecast_phases(window.state, periods))
    residual = fit.residual[..., :periods] * turns
    residual[..., :memory] *= np.arange(memory)[:periods] >= window.state.skipped[:, None, None]
    basis, symbols = time_basis(fit.signal.weights.shape[1]), fit.signal.symbols[:, past:]
    mirrored = min(mirrored, periods)
    image = convolve_valid(
        fit.gains.astype(np.complex64),
        basis[:, past : past + mirrored],
        symbols[:, : mirrored + memory].conj(),
    )
    parts = (
        residual,
        fit.signal.samples[..., past : past + periods] * turns - residual,
        image * turns[..., :mirrored],
    )
    residual, expected, image = (_real_rows(window.state, part) for part in parts)
    return residual, expected, image


def _real_rows(state: State, branches: Array) -> Array:
    if state.mixing is None:
        return interleaved(branches)
    sizes = real_sizes(state)
    return interleaved(
        transformed(np.linalg.inv(state.mixing.matrix) / sizes[..., None], branches), sizes.shape[1]
    )


def raw_samples(request: Request, window: Window) -> Array:
    """Return the raw samples of the kept symbols, [B A, n], with bad ones as 0."""
    count, sps, mixing = request.count, request.settings.sps, window.state.mixing
    raw = request.buffer.take(request.places.origins.astype(int), int(count * sps), 1)[:, 0]
    if window.faults[:, :count].any():
        bad = window.faults[:, (np.arange(raw.shape[1]) / sps).astype(int)] != 0
        np.copyto(raw, 0, where=for_each(bad, request.settings.antennas))
    if mixing is not None:
        raw[~mixing.heard.ravel()] = 0
    return raw


def window_symptoms(request: Request, window: Window, fit: Fit, raw: Array, clipped: Array) -> Symptoms:
    """Test what a fit leaves of the symbols that are kept."""
    settings, front = request.settings, request.settings.front
    residual, expected, mirrored = predicted(window, fit, request.count, IMAGE_SAMPLES // front.branches)
    screened = clipped | has_huge_impulses(window.faults[:, : request.count])
    rest = (
        (real_powers(window.state.mixing, fit.channel)[0] / real_sizes(window.state) ** 2).ravel() + 1e-30,
        settings.harmless,
        for_each(screened, settings.antennas),
        front.center * front.step,
        _known_noise(request, window),
    )
    return symptoms(
        residual,
        residual != 0,
        Prediction(expected, mirrored, np.zeros(0)),
        *rest,
        raw=raw if front.filters else None,
    ).of_frames(settings.antennas)


def locked_symptoms(request: Request, window: Window) -> Symptoms:
    """Test windows that have no fit yet."""
    damaged, lines = sample_symptoms(
        _real_rows(window.state, window.samples[..., : request.count]), _known_noise(request, window)
    ).of_frames(request.settings.antennas)
    return Symptoms(damaged | has_huge_impulses(window.faults[:, : request.count]), lines)


def _known_noise(request: Request, window: Window) -> Array:
    foreign = np.count_nonzero(window.labels[:, : request.count] == FOREIGN, axis=1)
    noise_var = real_powers(window.state.mixing, window.state.channel)[1] / real_sizes(window.state) ** 2
    return np.where(foreign[:, None] > _UNFIT * request.count, np.inf, noise_var).ravel()


def repair_trust(request: Request, window: Window, fit: Fit) -> Array | None:
    """Return the factors [B, count or 1] that a repair puts on the LLRs, or None if there was none."""
    settings, channel = request.settings, fit.channel
    if request.repaired is None:
        return None
    clipped = request.repaired.clipping_trust[:, None].astype(np.float32)
    if window.weights is None:
        return clipped
    weights = common_weights(window.weights[..., : request.count + settings.memory], channel)
    power = energy(channel.taps).sum(axis=1)
    margin = settings.spacing * channel.shape.mean(axis=1) * channel.power / channel.working_noise
    strongest = power.max(axis=1) / power.sum(axis=1) / settings.sps
    trust = trust_among_impulses(strongest, margin, request.repaired.rarity)[:, None].astype(np.float32)
    trust *= clipped
    return trust if settings.erases else trust / response_means(1 / weights, power)
