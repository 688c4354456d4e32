# SPDX-License-Identifier: GPL-3.0-or-later
"""Detects some symbols of a window. With all others cancelled, they are a zero-padded block."""

from __future__ import annotations

import numpy as np
from scipy import fft

from ...detection.auto import Detected, detect
from ...kernels.messages import Array, Message, energy
from ...kernels.spectral import opposite, weighted_spectrum
from .channel import Channel, Spectrum
from .correlation import with_coupling
from .request import Request

_REAL_TAP = 8.0
"""Over its error variance. Noise makes a tap so strong once in 3000."""


def detect_symbols(
    request: Request, channel: Channel, residual: Array, symbols: Array, wanted: Array, final: Array
) -> Detected:
    """Find the symbols marked in `wanted` [B, n], which are the window's last. The result is longer than n.

    Args:
        residual: [B, S, n + memory]: what the present `symbols` [B, n] leave unexplained, through the taps of
            each moment. The block has only the mean taps, so the others' difference stays cancelled.
    """
    settings, prior_llr, (batch, count) = request.settings, request.prior_llr, wanted.shape
    least, power = count + settings.padding, 1 << (count + settings.padding - 1).bit_length()
    # A power of two lets `auto` fall back on the butterflies.
    n = power if settings.solver == "gabp" or power < 1.25 * least else fft.next_fast_len(least, True)
    spectrum = Spectrum(_trimmed(channel), channel.colour, channel.working_noise * n, n)
    present, absent = np.zeros((batch, n), np.complex64), np.ones((batch, n), bool)
    np.copyto(present[:, :count], symbols, where=wanted)
    absent[:, :count] = ~wanted
    shift = spectrum.matched(residual) + weighted_spectrum(
        present, spectrum.information + np.complex64(0), False
    )
    precision = with_coupling(spectrum.information, channel.coupling / (n * (1 + settings.is_real)))
    if prior_llr is not None:
        prior_llr = np.tile(np.pad(prior_llr[-count:], ((0, n - count), (0, 0))), (batch, 1, 1))
    return detect(
        Message(shift, precision), settings.constellation, absent, prior_llr, settings.solver, final
    )


def error_correlation(channel: Channel, is_real: bool, var: Array) -> Array:
    """Return the correlation [B, L] of the symbols' errors, given their mean variance [B].

    The errors gather where the channel is weak, and there they cost little. Their spectrum is
    1 / (site + information), for the site precision that gives their variance. Newton's method finds it.
    """
    information = channel.shape * (channel.power / channel.working_noise)[:, None]
    information, n = information + is_real * opposite(information), information.shape[1]
    site, var = np.full((len(var), 1), 0.1), var[:, None] + 1e-12
    for _ in range(4):
        spectrum = 1 / (site + information)
        total, square = (part.sum(axis=1, keepdims=True) for part in (spectrum, spectrum**2))
        site += np.maximum((1 / var - n / total) * total**2 / (n * square), 0)
    return fft.ihfft(spectrum)[:, : channel.taps.shape[2]] * (n / total)


def _trimmed(channel: Channel) -> Array:
    """Return the taps without outer ones that may well be zero. A short channel admits better detectors."""
    power, error_var = energy(channel.taps).max(axis=1), channel.error_var.max(axis=1, keepdims=True)
    real = power > _REAL_TAP * error_var
    kept = np.logical_or.accumulate(real, axis=1) & np.logical_or.accumulate(real[:, ::-1], axis=1)[:, ::-1]
    needed = (power * ~kept).sum(axis=1, keepdims=True) > power.shape[1] * error_var
    return channel.taps * (kept | needed | ~real.any(axis=1, keepdims=True))[:, None]
