# SPDX-License-Identifier: GPL-3.0-or-later
"""Learns how the noise differs and correlates between antennas, and whitens an interferer out of a window."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft

from ...estimation.covariance import Whitener, learn_whitener, most_order, tapered_looks
from ...kernels.messages import Array, energy
from ...model.antennas import by_frame
from .correlation import interleaved, lag_spectrum
from .settings import Settings

_ENOUGH = 4096
"""Periods that leave the longest filter an error of under 0.3 dB."""
LOADING = 1e-3, 1e-2
"""White noise that is assumed on each antenna, over its own, at one and at two samples a symbol. It bounds
what the filter makes of flaws in the taps. A matched filter leaves nothing else in its stop band."""
_LEAST_SHARE = 1e-3
"""Of the mean noise, which the mixing has made equal. With less, an antenna is a faint copy of another."""


def reach_of(settings: Settings) -> int:
    """Return the highest order of the filter."""
    return most_order(settings.span * settings.branches, settings.antennas)


def noise_whitener(
    settings: Settings, residual: Array, count: Array, taps: Array, doubt: tuple[Array, Array] | None = None
) -> Whitener:
    """Return `Channel.whitener` for a residual [B, A S, m] that is worth `count` [B] periods.

    Args:
        doubt: The noise [B] that soft symbols have taken up, over what they leave, and their errors'
            correlation [B, L].
    """
    antennas, reach, kept = settings.antennas, reach_of(settings), min(residual.shape[2], _ENOUGH)
    looks = tapered_looks(by_frame(interleaved(residual[..., -kept:], antennas), antennas))
    power, taps = (
        energy(looks).mean(axis=(2, 3), dtype=float),
        by_frame(interleaved(taps, antennas), antennas),
    )
    if doubt is not None:
        errors = np.tile(np.maximum(1 + lag_spectrum(doubt[1][:, 1:], kept), 0), settings.branches)
        hidden = fft.fft(taps.astype(np.complex64), looks.shape[3]) * np.sqrt(errors)[:, None]
        scale = doubt[0] * power.mean(axis=1) / (energy(hidden).mean(axis=(1, 2)) + 1e-30)
        hidden *= np.sqrt(scale)[:, None, None]
        looks = np.concatenate([looks, hidden[:, :, None]], axis=2)
    count = np.maximum(count * kept / residual.shape[2], 1)
    # Few periods cannot show that an antenna has far less noise than the others.
    floor = (
        LOADING[settings.branches - 1] * power
        + (power > 0) * (power.mean(axis=1) * (_LEAST_SHARE + count**-2))[:, None]
    )
    floor += settings.least_noise * energy(taps).sum(axis=2) * (power > 0)
    found = learn_whitener(looks, count, reach, floor)
    usual = found.power.mean(axis=1)
    padded = np.pad(found.taps, ((0, 0), (0, reach + 1 - found.taps.shape[1]), (0, 0), (0, 0)))
    whitener = Whitener(
        padded * np.sqrt(usual)[:, None, None, None],
        found.power / (usual[:, None] + 1e-300),
        found.correlated,
    )
    whitener.taps[usual == 0, 0], whitener.power[usual == 0] = np.eye(antennas), 1
    return whitener


def white(settings: Settings, power: Array) -> Whitener:
    """Return that of independent noise in these proportions [B, A], 0 where an antenna is not heard."""
    taps = np.zeros((len(power), reach_of(settings) + 1, settings.antennas, settings.antennas), complex)
    power = power / power.mean(axis=1, keepdims=True)
    taps[:, 0] = np.eye(settings.antennas) * ((power > 0) / np.sqrt(power + 1e-300))[:, None]
    return Whitener(taps, power, np.zeros(len(power), bool))


class NullFilters(NamedTuple):
    """The filters of the windows `rows` on n frequencies, [F, A, A, n], and their `orders` [F]."""

    rows: Array
    response: Array
    orders: Array

    @classmethod
    def of(cls, whitener: Whitener, rows: Array, n: int) -> NullFilters:
        """Return those of some windows."""
        taps = whitener.taps[rows].transpose(0, 2, 3, 1).astype(np.complex64)
        return cls(rows, fft.fft(taps, n), whitener.orders[rows])

    def whitened(self, spectra: Array) -> Array:
        """Apply them to spectra [F, A, n]."""
        return np.einsum("fabn,fbn->fan", self.response, spectra)

    def spectrum(self, samples: Array, before: Array) -> Array:
        """Return the spectra of samples [F, A, m] behind them. An output that would need one more is 0."""
        circle = np.zeros((*samples.shape[:2], n := self.response.shape[3]), np.complex64)
        kept = min(before.shape[2], max(n - samples.shape[2] - 1, 0))
        circle[..., : samples.shape[2]], circle[..., n - kept :] = (
            samples,
            before[..., before.shape[2] - kept :],
        )
        gaps, time = np.tile(~circle.any(axis=1), 2), np.arange(2 * n)
        since = (time - np.maximum.accumulate(np.where(gaps, time, -n), axis=1))[:, n:]
        return fft.fft(fft.ifft(self.whitened(fft.fft(circle))) * (since > self.orders[:, None])[:, None])
