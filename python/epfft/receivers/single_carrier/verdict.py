# SPDX-License-Identifier: GPL-3.0-or-later
"""The test of fit: how far each symbol of a window can be trusted, and why not."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import maximum_filter1d

from ...estimation.screening import QUIET_RUN, Fault, long_runs
from ...kernels.chunks import scale_chunks
from ...kernels.messages import Array
from ...kernels.spectral import fast_length, weighted_samples
from ...kernels.tracking import CHUNK
from ...model.constellation import Constellation
from ...sync.carrier import llr_ceiling
from .antennas import real_estimate
from .damage import repair_trust
from .learning import Fit
from .locking import FOREIGN, HIDDEN, POINT, SILENT, TOUCHED, Window
from .request import Request
from .segment import Estimate, Segment, Symbols
from .taps import time_basis

CERTAIN = 30.0
"""The size of a known symbol's LLRs."""
LEAST_TRUST, MOST_SLIP = 1 / 16, 0.02
"""A poor fit is a residual 6 dB above the noise, or a slip of the carrier that is as likely as this."""
_MOST_LLR = 16.0
"""Over the SNR: four times what opposite points of unit energy give."""


def judged(
    request: Request, window: Window, fit: Fit, found: Symbols, trust: Array, clipped: Array
) -> list[Segment]:
    """Return each window's output, with LLRs that are no surer than the fit allows."""
    settings, count, points = request.settings, request.count, request.settings.constellation
    mean, var, indices, llr = (part[:, :count] for part in found[:4])
    # Where EP has diverged, its LLRs have grown faster than the residual.
    most = (CERTAIN + _MOST_LLR * fit.channel.power / fit.channel.working_noise).astype(np.float32)
    llr = llr.clip(-most[:, None, None], most[:, None, None])
    llr = scale_chunks(llr.reshape(len(llr), -1), trust, CHUNK * points.bits).reshape(llr.shape)
    if (factors := repair_trust(request, window, fit)) is not None:
        llr *= factors[..., None]
    mean, var, indices = mean.copy(), var.copy(), indices.copy()
    if len(given := request.given[request.given < count]):
        indices[:, given], llr[:, given] = known_bits(points, request.known[given])
    ceilings = llr_ceiling(window.track.slips)
    for row in np.flatnonzero(ceilings.min(axis=1) < CERTAIN):
        ceiling = np.repeat(np.where(ceilings[row] < CERTAIN, ceilings[row], np.inf), CHUNK)[:count, None]
        llr[row] = np.maximum(np.minimum(llr[row], ceiling), -ceiling)
    for row in np.flatnonzero(window.labels[:, :count].any(axis=1) | window.lost[:, :count].any(axis=1)):
        lost, others = window.lost[row, :count], window.labels[row, :count] != POINT
        # What a symbol had in bad samples counts as noise.
        llr[row] /= 1 + lost[:, None] * fit.channel.power[row] / fit.channel.working_noise[row]
        mean[row, lost > HIDDEN], others = 0, others | (lost > HIDDEN)
        var[row, others], llr[row, others] = 1, 0
        indices[row, others] = points.nearest(mean[row, others]) * (mean[row, others] != 0)
    mean *= np.complex64(settings.amplitude)
    var *= np.float32(settings.amplitude**2)
    rest = _faults(request, window, fit, clipped), _estimates(request, window, fit)
    equalized = _equalized(request, fit, found) if settings.output_symbols else [None] * len(mean)
    rows = zip(mean, var, indices, llr, equalized, *rest, strict=True)
    segments = [Segment(Symbols(*row[:5]), *row[5:]) for row in rows]
    for segment, table in zip(
        segments, () if request.repaired is None else request.repaired.table, strict=False
    ):
        segment.damage = table
    return segments


def known_bits(points: Constellation, known: Array) -> tuple[Array, Array]:
    """Return the indices and the LLRs of known symbols."""
    nearest = points.nearest(known)
    return nearest, np.where(nearest[:, None] >> np.arange(points.bits)[::-1] & 1, CERTAIN, -CERTAIN)


def _equalized(request: Request, fit: Fit, found: Symbols) -> Array:
    """Return each symbol's unbiased linear estimate, with the others cancelled as far as they are known.

    Its own posterior mean drops out, so it scatters as much as noise and wrong neighbours make it.
    """
    settings, channel, count, m = request.settings, fit.channel, request.count, fit.residual.shape[2]
    spectrum = channel.spectrum(channel.taps, channel.working_noise, fast_length(m + settings.padding))
    weights = 1 / (1 + found.var[:, :count].mean(axis=1, keepdims=True) * spectrum.information)
    weights /= (weights * spectrum.information).mean(axis=1, keepdims=True)
    errors = weighted_samples(spectrum.matched(fit.residual), weights)
    return (fit.signal.symbols[:, -m:][:, :count] + errors[:, :count]) * np.complex64(settings.amplitude)


def _faults(request: Request, window: Window, fit: Fit, clipped: Array) -> list[dict[str, int]]:
    """Return for each window the causes of bad input, each with the first symbol that it touches."""
    settings, count, labels, slips = request.settings, request.count, window.labels, window.track.slips
    # Bad samples after the kept symbols are the next window's, if there is one.
    touched = (window.lost > TOUCHED) & (labels != SILENT)
    echoed = request.last & touched[:, max(count - settings.span, 0) : count].any(axis=1)
    causes = window.faults[:, : count + settings.memory].copy()
    causes[~echoed, count:] = 0
    doubted = (fit.trust[:, : slips.shape[1]] < LEAST_TRUST) | (slips > MOST_SLIP)
    faults: list[dict[str, int]] = [{"clipped": 0} if each else {} for each in clipped]
    for row in np.flatnonzero(causes.any(axis=1) | labels[:, :count].any(axis=1) | doubted.any(axis=1)):
        bad = maximum_filter1d(window.faults[row] != 0, 2 * settings.span + 1)[: labels.shape[1]]
        poor = (labels[row] == FOREIGN) | np.repeat(doubted[row], CHUNK)[: len(bad)]
        # The edges of a dropout fit poorly, and say nothing new.
        poor &= ~(maximum_filter1d(bad | (labels[row] == SILENT), 2 * settings.overlap + 1) | clipped[row])
        found = {
            Fault.SILENT: long_runs((labels[row] == SILENT) & ~bad, QUIET_RUN)[:count],
            Fault.POOR_FIT: poor[:count],
        }
        found |= {Fault(cause): causes[row] == cause for cause in np.unique(causes[row]) if cause}
        faults[row] |= {
            c.name.lower(): min(int(at.argmax()), count - 1) for c, at in found.items() if at.any()
        }
    return faults


def _estimates(request: Request, window: Window, fit: Fit) -> list[Estimate | None]:
    basis = time_basis(fit.signal.weights.shape[1])[:, window.state.history.weights.shape[1], None, None]
    gain = np.exp(window.state.carrier.gain + 1.5 * fit.common[:, 0] - 0.5 * fit.common[:, 1])
    channel = fit.channel
    offset = (window.track.later.frequency + window.state.chirp * request.count) / (2 * np.pi)
    taps, noise_var = real_estimate(
        request.settings, window.state.mixing, channel, (basis * fit.gains).sum(axis=1), gain
    )
    snr_db = 10 * np.log10(channel.shape.mean(axis=1) * channel.power / channel.noise_var)
    fitted = (window.labels[:, : request.count] == POINT).any(axis=1)
    rows = zip(taps, noise_var.tolist(), snr_db.tolist(), offset.tolist(), fitted, strict=True)
    return [Estimate(*figures) if some else None for *figures, some in rows]
