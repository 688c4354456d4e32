# SPDX-License-Identifier: GPL-3.0-or-later
"""A window as the shared repair sees it: its raw samples, and what a fit predicts of them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...detection.weighted import response_means, trust_among_impulses
from ...kernels.filters import convolve_valid
from ...kernels.messages import Array, energy
from ...kernels.tracking import undo_gains
from ..repair.stretches import MOST_SAMPLES, Stretches
from ..repair.symptoms import (
    IMAGE_SAMPLES,
    Prediction,
    Symptoms,
    has_huge_impulses,
    sample_symptoms,
    symptoms,
)
from .channel import interleaved
from .learning import Fit
from .locking import FOREIGN, Window, forecast_phases
from .request import Repaired, Request
from .taps import time_basis

_UNFIT = 0.1
"""A tone makes more than this share of the symbols foreign, if it makes any. A header makes less."""


def is_repairable(request: Request) -> bool:
    """Tell whether repair is asked for, and the windows are not too long for it."""
    settings = request.settings
    return settings.repair and (request.count + settings.margin) * settings.sps < MOST_SAMPLES


def stretches_of(request: Request, level: Array | float = np.inf) -> Stretches:
    """Return the raw samples that acquisition and the lock read, of a signal at about this `level` [B]."""
    settings, (origins, offsets, ends) = request.settings, request.places
    front, steps = settings.front, settings.front.step * (1 + offsets)
    return Stretches(
        front,
        lambda row, first, count: request.buffer.read(first, count, ends[row]),
        origins - settings.span * front.branches * steps,
        steps,
        settings.span + request.count + settings.margin,
        front.step * (1 + 3 * settings.max_clock_offset),
        settings.harmless,
        settings.erases,
        level,
    )


def as_repaired(request: Request, stretches: Stretches, rows: Array) -> Request:
    """Return some of the windows with their samples as they are now repaired."""
    repair = stretches.repair
    found = Repaired(
        stretches.baseband(rows),
        stretches.weights(rows),
        repair.rarity[rows],
        repair.clipping_trust[rows],
        repair.table()[rows],
    )
    return replace(request.of_rows(rows), repaired=found)


def predicted(window: Window, fit: Fit, periods: int, mirrored: int) -> tuple[Array, Array, Array]:
    """Return the residual and the expected samples of so many periods, and the `mirrored` of the first.

    They are in the order of time, and have the carrier again, but not the forecast's level.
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
    return interleaved(parts[0]), interleaved(parts[1]), interleaved(parts[2])


def raw_samples(request: Request, window: Window) -> Array:
    """Return the raw samples of the kept symbols, with bad ones as 0."""
    count, sps = request.count, request.settings.sps
    raw = request.buffer.take(request.places.origins.astype(int), int(count * sps), 1)[:, 0]
    if window.faults[:, :count].any():
        np.copyto(raw, 0, where=window.faults[:, (np.arange(raw.shape[1]) / sps).astype(int)] != 0)
    return raw


def window_symptoms(request: Request, window: Window, fit: Fit, raw: Array, clipped: Array) -> Symptoms:
    """Test what a fit leaves of the symbols that are kept."""
    settings, front = request.settings, request.settings.front
    residual, expected, mirrored = predicted(window, fit, request.count, IMAGE_SAMPLES // front.branches)
    screened = clipped | has_huge_impulses(window.faults[:, : request.count])
    rest = (
        fit.channel.power,
        settings.harmless,
        screened,
        front.center * front.step,
        _known_noise(request, window),
    )
    return symptoms(
        residual,
        residual != 0,
        Prediction(expected, mirrored, np.zeros(0)),
        *rest,
        raw=raw if front.filters else None,
    )


def locked_symptoms(request: Request, window: Window) -> Symptoms:
    """Test windows that have no fit yet."""
    damaged, lines = sample_symptoms(
        interleaved(window.samples[..., : request.count]), _known_noise(request, window)
    )
    return Symptoms(damaged | has_huge_impulses(window.faults[:, : request.count]), lines)


def _known_noise(request: Request, window: Window) -> Array:
    foreign = np.count_nonzero(window.labels[:, : request.count] == FOREIGN, axis=1)
    return np.where(foreign > _UNFIT * request.count, np.inf, window.state.channel.noise_var)


def repair_trust(request: Request, fit: Fit) -> Array | None:
    """Return the factors [B, count or 1] that a repair puts on the LLRs, or None if there was none."""
    settings, channel = request.settings, fit.channel
    if request.repaired is None:
        return None
    clipped = request.repaired.clipping_trust[:, None].astype(np.float32)
    if (weights := request.weights(request.count + settings.memory)) is None:
        return clipped
    power = energy(channel.taps).sum(axis=1)
    margin = settings.spacing * channel.shape.mean(axis=1) * channel.power / channel.working_noise
    strongest = power.max(axis=1) / power.sum(axis=1) / settings.sps
    trust = trust_among_impulses(strongest, margin, request.repaired.rarity)[:, None].astype(np.float32)
    trust *= clipped
    return trust if settings.erases else trust / response_means(1 / weights, power)
