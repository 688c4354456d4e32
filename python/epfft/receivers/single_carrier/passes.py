# SPDX-License-Identifier: GPL-3.0-or-later
"""Passes of detection and learning over a batch of windows. A window drops out when the two agree."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.ndimage import maximum_filter1d

from ...detection.auto import Detected
from ...kernels.chunks import chunk_summary
from ...kernels.gaps import adopt_moments
from ...kernels.messages import Array, Moments, energy
from ...kernels.tracking import CHUNK
from .detection import detect_among_impulses, detect_symbols
from .learning import Fit, first_fit, learn, residual_before
from .locking import POINT, Window
from .request import Request
from .segment import Symbols
from .state import rows_of, with_rows

MAX_PASSES = 6
"""The bound on a window's work. A pass of the trellis or a slower EP counts twice. One that was put off
comes on top."""
_USUAL_PASSES = 2
"""Most sound windows need no more."""
_STABLE = 0.05
"""Symbols whose change in a pass is less than this share of the noise would teach nothing new."""
_SOUND, _ERROR_EVENT = 0.5, 5
"""Below this linear efficiency, EP's errors come in events of about so many chunks, in which it doubts only a
few symbols. Both are measured: on 3000 bursts of the survey, no event is then far surer than its LLRs say."""
_MANY_PATHS, _SOUND_IF_MANY = 5.0, 0.37
"""With so many paths of equal power in effect, the notches are narrow, and events begin at a lower one."""


def settle(
    request: Request, window: Window, is_damaged: Callable[[Array, Fit], Array] | None = None
) -> tuple[Fit, Symbols, Array]:
    """Return the fit, the window's symbols [B, n] as detected, and a factor [B, chunks] for their LLRs.

    `is_damaged(marked, fit)` tests each window once: at the end, or as soon as it turns out costly.
    """
    fit, (batch, n), m = first_fit(request, window), window.labels.shape, window.samples.shape[2]
    first, out = int(request.unknown.argmax()), Symbols.erased(request.settings, batch, n)
    out.mean[:], out.var[:] = window.symbols[:, :n], 0
    trust, spent, final = np.ones(fit.trust.shape), np.zeros(batch, int), np.zeros(batch, bool)
    going = (window.labels[:, : request.count] == POINT).any(axis=1)
    tested = np.zeros(batch, bool)
    while going.any():
        if is_damaged and (costly := going & ~tested & (final | (spent >= _USUAL_PASSES))).any():
            tested |= costly
            going[costly] = ~is_damaged(costly, rows_of(fit, costly))
            continue
        rows, old = np.flatnonzero(going), rows_of(fit, going)
        found, (symbols, var, _), change = detected(
            request.of_rows(going), window.is_real[rows], rows_of(window.weights, going), old, final[rows]
        )
        channel, present = old.channel, symbols[:, first - m :][:, : n - first]
        snr = channel.power / (working := channel.working_noise)

        going[rows] = again = (spent[rows] == 0) | (change * snr > _STABLE)
        spent[rows] += 1 + found.searched + found.iterated
        if again.any():
            some = (rows_of(part, again) for part in (old, Moments(symbols, var), found.efficiency))
            new, moved = learn(request, rows_of(window, going), *some)
            fit, going[going] = with_rows(fit, going, new), moved & ((spent < MAX_PASSES) & ~final)[going]
        final[rows] = found.deferred & ~going[rows]
        going |= final
        if (done := ~going[rows]).any():
            parts = present, var[:, first:], found.result.indices, found.result.llr
            for whole, part in zip(out[:4], parts, strict=True):
                whole[rows[done], first:] = rows_of(part[:, : n - first], done)
            doubt = maximum_filter1d(chunk_summary(var, var, CHUNK)[2], _ERROR_EVENT)
            paths = energy(channel.taps).sum(axis=1)
            many = paths.sum(axis=1) ** 2 > _MANY_PATHS * (paths**2).sum(axis=1)
            sound = np.where(many, _SOUND_IF_MANY, _SOUND)
            exposure = np.maximum(sound / found.efficiency - 1, 0) * snr * channel.shape.mean(axis=1)
            assumed = np.minimum(working / fit.channel.working_noise[rows], 1)
            trust[rows[done]] = (assumed[:, None] / (1 + (exposure * ~found.searched)[:, None] * doubt))[done]
    if is_damaged and not tested.all():
        is_damaged(~tested, rows_of(fit, ~tested))
    return fit, out, trust * fit.trust


def detected(
    request: Request, is_real: Array, weights: Array | None, fit: Fit, final: Array, rough: bool = False
) -> tuple[Detected, Moments, Array]:
    """Detect the data. Also return the signal's symbols with the window's variances, and their change [B].

    Args:
        is_real, weights: Those of the windows.
        rough: Whether the pass only serves a repair.
    """
    first, n, m = int(request.unknown.argmax()), len(request.known), fit.data.shape[1]
    symbols, var, wanted = (
        fit.signal.symbols.copy(),
        np.zeros(fit.data.shape, np.float32),
        fit.data[:, first:n],
    )
    present, residual = symbols[:, first - m :][:, : n - first], fit.residual[..., first:]
    # All of the noise of real samples lies along a real signal.
    noise_var = fit.channel.noise_var * (1 + is_real)
    channel = fit.channel._replace(noise_var=noise_var)
    if weights is not None and request.settings.erases:
        given = residual, weights[..., first:], present, wanted
        found = detect_among_impulses(request, channel, *given, not rough)
    else:
        found = detect_symbols(
            request, channel, residual, present, wanted, final, residual_before(fit, first)
        )
    moments = Moments(found.result.mean[:, : n - first], found.result.var[:, : n - first])
    return found, Moments(symbols, var), adopt_moments(moments, Moments(present, var[:, first:n]), wanted)
