# SPDX-License-Identifier: GPL-3.0-or-later
"""Textbook receivers that learn their channel. They share no code with ours, and are told no more."""

from __future__ import annotations

import numpy as np

from ...kernels.messages import Array
from ..baselines import nearest
from ..ofdm import decide

MAX_OFFSET = 0.01
"""The carrier offsets that are searched, in cycles a symbol: the default of our receivers."""

LOOP_STEP = 8
LOOP_GAINS = 0.3, 0.03
"""Of phase and drift, at an update every LOOP_STEP symbols: a second-order loop with a damping of 0.87."""


def receive_ofdm(grid: Array, pilots: Array, data_mask: Array, points: Array) -> Array:
    """Return the decisions on the data cells of one frame."""
    return decide(grid[data_mask], interpolated_response(grid, pilots)[data_mask], points)


def interpolated_response(grid: Array, pilots: Array) -> Array:
    """Estimate the channel of a frame [T, N] from pilots in any pattern.

    Least squares on the pilots, less each symbol's common phase, is averaged over adjacent symbols and
    interpolated linearly: in time, and then, about the mean delay, in frequency.
    """
    known = pilots != 0
    seen = np.where(known, grid, 0) / np.where(known, pilots, 1)
    turns = np.exp(1j * _common_phase(seen, known))[:, None]
    sums, counts = (np.pad(x, ((1, 1), (0, 0))) for x in (seen / turns, known.astype(int)))
    seen = (sums[:-2] + sums[1:-1] + sums[2:]) / np.maximum(counts[:-2] + counts[1:-1] + counts[2:], 1)
    time, columns = np.arange(len(grid)), np.flatnonzero(known.any(axis=0))
    rows = np.transpose([np.interp(time, time[known[:, k]], seen[known[:, k], k]) for k in columns])
    return turns * _across_carriers(rows, columns, grid.shape[1])


def _across_carriers(rows: Array, columns: Array, fft_len: int) -> Array:
    """Interpolate [T, columns] to [T, N], with the phase slope of the mean delay taken out meanwhile."""
    carriers, steps = np.arange(fft_len), np.diff(columns)
    usual = np.bincount(steps).argmax()
    slope = np.angle(np.sum((rows[:, 1:] * rows[:, :-1].conj())[:, steps == usual])) / usual
    ramp = np.exp(1j * slope * carriers)
    return ramp * np.array([np.interp(carriers, columns, row) for row in rows / ramp[columns]])


def _common_phase(seen: Array, known: Array) -> Array:
    """Measure each symbol's phase against the earlier pilots, and join the symbols without any by lines."""
    symbols = np.flatnonzero(known.any(axis=1))
    latest, phases = seen[symbols[0]].copy(), [0.0]
    for symbol in symbols[1:]:
        columns = np.flatnonzero(latest)
        shared = known[symbol, columns].any()
        reference = latest if shared else _across_carriers(latest[None, columns], columns, len(latest))[0]
        phases.append(float(np.angle(np.vdot(reference, seen[symbol]))))
        latest = np.where(known[symbol], seen[symbol] * np.exp(-1j * phases[-1]), latest)
    phase, time = np.unwrap(phases), np.arange(len(seen))
    # A preamble alone is too short to extrapolate a drift from.
    drift = phase[-1] / np.ptp(symbols) if np.ptp(symbols) > 1 else 0.0
    return drift * time + np.interp(time, symbols, phase - drift * symbols)


def receive_burst(
    received: Array, points: Array, training: Array, n_taps: int, payload_len: int, sps: int
) -> Array:
    """Return the decisions on a payload. `received` begins at the first tap of the first training symbol.

    Least-squares taps and a carrier offset from the training, a linear MMSE equalizer over all sampling
    phases, and a decision-directed phase loop.
    """
    span, length = n_taps // sps, len(training) + payload_len
    phases = received[: sps * (length + span - 1)].reshape(-1, sps)
    offset, taps, noise_var = fit_training(phases, training, span)
    phases = phases * np.exp(-2j * np.pi * offset * np.arange(len(phases)))[:, None]
    size = 1 << (length + 4 * span).bit_length()
    response = np.fft.fft(taps, size, axis=0)
    gain = np.sum(np.abs(response) ** 2, axis=1)
    matched = np.sum(np.fft.fft(phases, size, axis=0) * response.conj(), axis=1)
    symbols = np.fft.ifft(matched / (gain + noise_var))[:length] / np.mean(gain / (gain + noise_var))
    return _phase_loop(symbols, training, points)[len(training) :]


def fit_training(phases: Array, training: Array, span: int) -> tuple[float, Array, float]:
    """Return the offset, taps [span, sps] and noise variance that fit samples [symbols, sps] best.

    Only the samples that depend on nothing but the training are used.
    """
    time = np.arange(span - 1, len(training))
    matrix = training[time[:, None] - np.arange(span)]
    offsets = np.linspace(-MAX_OFFSET, MAX_OFFSET, 201)
    turned = np.exp(-2j * np.pi * np.outer(offsets, time))[..., None] * phases[time]
    taps = np.linalg.pinv(matrix) @ turned
    residuals = np.sum(np.abs(turned - matrix @ taps) ** 2, axis=(1, 2))
    best = np.argmin(residuals)
    return offsets[best], taps[best], residuals[best] / (phases.shape[1] * (len(time) - span))


def _phase_loop(symbols: Array, training: Array, points: Array) -> Array:
    """Decide the symbols behind a second-order loop, which the training pulls in."""
    indices, phase, drift = np.empty(len(symbols), int), 0.0, 0.0
    for first in range(0, len(symbols), LOOP_STEP):
        part = slice(first, first + LOOP_STEP)
        turned = symbols[part] * np.exp(-1j * phase)
        indices[part] = nearest(turned, points)
        decided, known = points[indices[part]], training[part]
        decided[: len(known)] = known
        error = float(np.angle(np.vdot(decided, turned)))
        drift += LOOP_GAINS[1] * error
        phase += LOOP_GAINS[0] * error + drift
    return indices
