# SPDX-License-Identifier: GPL-3.0-or-later
"""Detects some symbols of a window. With all others cancelled, they are a zero-padded block."""

from __future__ import annotations

import numpy as np

from ...core.ep import CLIP_SHARE
from ...detection.auto import Detected, detect
from ...detection.result import Equalized
from ...detection.weighted import detect_weighted
from ...kernels.messages import Array, Message, energy
from ...kernels.spectral import fast_length, opposite, weighted_samples, weighted_spectrum
from ...model.constellation import usable_llrs
from .channel import Channel, respond
from .correlation import with_coupling
from .request import Request

_NEWTON_STEPS = 4
"""The precision is nearly linear in the site's, so three steps settle it. The last gives the spectrum."""
_WASTE = 1.25
"""A transform may be longer by this factor to be a power of two, on which `auto` has the butterflies."""
_REAL_TAP = 8.0
"""Over its error variance. Noise makes a tap so strong once in 3000."""


def detect_symbols(
    request: Request,
    channel: Channel,
    residual: Array,
    symbols: Array,
    wanted: Array,
    final: Array,
    before: Array | None,
) -> Detected:
    """Find the symbols marked in `wanted` [B, n], which are the window's last. The result is longer than n.

    Args:
        residual: [B, A S, n + memory]: what the present `symbols` [B, n] leave unexplained, through the taps
            of each moment. The block has only the mean taps, so the others' difference stays cancelled.
        before: As for `Spectrum.matched`.
    """
    settings, prior_llr, (batch, count) = request.settings, request.prior_llr, wanted.shape
    least, power = count + settings.padding, 1 << (count + settings.padding - 1).bit_length()
    n = power if settings.solver == "gabp" or power < _WASTE * least else fast_length(least)
    kept = _needed_taps(channel)
    spectrum = channel.spectrum(channel.taps * kept[:, None], channel.working_noise * n, n)
    present, absent = np.zeros((batch, count), np.complex64), np.ones((batch, n), bool)
    np.copyto(present, symbols, where=wanted)
    absent[:, :count] = ~wanted
    shift = spectrum.matched(residual, before)
    shift += weighted_spectrum(present, spectrum.information, False)
    precision = with_coupling(spectrum.information, channel.coupling / (n * (1 + settings.is_real)))
    if prior_llr is not None:
        prior_llr = np.tile(np.pad(prior_llr[-count:], ((0, n - count), (0, 0))), (batch, 1, 1))
    likelihood, reach = Message(shift, precision), kept.sum(axis=1) - 1
    return detect(likelihood, settings.constellation, absent, prior_llr, settings.solver, final, reach)


def detect_among_impulses(
    request: Request,
    channel: Channel,
    residual: Array,
    weights: Array,
    symbols: Array,
    wanted: Array,
    final: bool,
) -> Detected:
    """Do the same at one sample a symbol, for periods with these `weights` [B, A, n + memory]."""
    settings, prior_llr, (batch, count) = request.settings, request.prior_llr, wanted.shape
    points, memory, after = settings.constellation, settings.memory, ((0, 0), (0, settings.memory))
    present = np.pad(symbols * wanted, ((0, 0), (memory, memory)))
    samples, absent = residual + respond(channel.taps, present), ~np.pad(wanted, after)
    if prior_llr is not None:
        prior_llr = usable_llrs(np.pad(prior_llr[None, -count:], (*after, (0, 0))))
    noise_vars = channel.working_noise[:, None] * (channel.noise_vars / channel.noise_var[:, None])
    part = detect_weighted(
        samples, weights / noise_vars[..., None], channel.taps, points.canonical, absent, prior_llr, final
    )
    result, nothing = (
        Equalized([part], absent.shape, samples.dtype, points, prior_llr),
        np.zeros(batch, bool),
    )
    return Detected(result, np.ones(batch), nothing, nothing, nothing)


def error_correlation(channel: Channel, is_real: bool, var: Array) -> Array:
    """Return the correlation [B, L] of the symbols' errors, given their mean variance [B].

    The errors gather where the channel is weak, and there they cost little. Their spectrum is
    1 / (site + information), for the site precision that gives their variance. Newton's method finds it.
    """
    information = channel.shape * (channel.power / channel.working_noise)[:, None]
    if is_real:
        information = information + opposite(information)
    site, wanted = np.full((len(var), 1), CLIP_SHARE), 1 / (var[:, None] + 1e-12)
    for _ in range(_NEWTON_STEPS):
        spectrum = 1 / (site + information)
        precision = information.shape[1] / spectrum.sum(axis=1, keepdims=True)
        spectrum *= precision
        slope = (spectrum * spectrum).sum(axis=1, keepdims=True) / information.shape[1]
        site += np.maximum(wanted - precision, 0) / slope
    return weighted_samples(np.ones(spectrum.shape, complex), spectrum)[:, : channel.taps.shape[2]]


def _needed_taps(channel: Channel) -> Array:
    """Mark all taps [B, L] but outer ones that may well be zero. Short channels admit better detectors."""
    power, error_var = energy(channel.taps).max(axis=1), channel.error_var.max(axis=1, keepdims=True)
    real = power > _REAL_TAP * error_var
    kept = np.logical_or.accumulate(real, axis=1) & np.logical_or.accumulate(real[:, ::-1], axis=1)[:, ::-1]
    needed = (power * ~kept).sum(axis=1, keepdims=True) > power.shape[1] * error_var
    return kept | needed | ~real.any(axis=1, keepdims=True)
