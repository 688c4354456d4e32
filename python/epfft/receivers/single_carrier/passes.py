# SPDX-License-Identifier: GPL-3.0-or-later
"""Passes of detection and learning over a batch of windows. A window drops out when the two agree."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import maximum_filter1d

from ...kernels.chunks import chunk_summary
from ...kernels.gaps import adopt_moments
from ...kernels.messages import Array, Moments
from ...kernels.tracking import CHUNK
from .detection import detect_symbols
from .learning import Fit, first_fit, learn
from .locking import POINT, Window
from .request import Request
from .segment import Symbols
from .state import rows_of, with_rows

MAX_PASSES = 6
"""The bound on a window's work. A pass of the trellis or a slower EP counts twice. One that was put off
comes on top."""
_STABLE = 0.05
"""Symbols whose change in a pass is less than this share of the noise would teach nothing new."""
_SOUND, _ERROR_EVENT = 0.5, 5
"""Below this linear efficiency, EP's errors come in events of about so many chunks, in which it doubts only a
few symbols. Both are measured: on 3000 bursts of the survey, no event is then far surer than its LLRs say."""


def settle(request: Request, window: Window) -> tuple[Fit, Symbols, Array]:
    """Return the fit, the window's symbols [B, n] as detected, and a factor [B, chunks] for their LLRs."""
    fit, (batch, n), m = first_fit(request, window), window.labels.shape, window.samples.shape[2]
    first, out = int(request.unknown.argmax()), Symbols.erased(request.settings, batch, n)
    out.mean[:], out.var[:] = window.symbols[:, :n], 0
    trust, spent, final = np.ones(fit.trust.shape), np.zeros(batch, int), np.zeros(batch, bool)
    going = (window.labels[:, : request.count] == POINT).any(axis=1)
    while going.any():
        rows, old = np.flatnonzero(going), rows_of(fit, going)
        symbols, wanted, channel = old.signal.symbols.copy(), old.data[:, first:n], old.channel
        present, var = symbols[:, first - m :][:, : n - first], np.zeros((len(rows), m), np.float32)
        # All of the noise of real samples lies along a real signal.
        doubled = channel._replace(noise_var=channel.noise_var * (1 + window.is_real[rows]))
        found = detect_symbols(request, doubled, old.residual[..., first:], present, wanted, final[rows])
        moments = Moments(found.result.mean[:, : n - first], found.result.var[:, : n - first])
        change = adopt_moments(moments, Moments(present, var[:, first:n]), wanted)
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
            exposure = np.maximum(_SOUND / found.efficiency - 1, 0) * snr * channel.shape.mean(axis=1)
            assumed = np.minimum(working / fit.channel.working_noise[rows], 1)
            trust[rows[done]] = (assumed[:, None] / (1 + (exposure * ~found.searched)[:, None] * doubt))[done]
    return fit, out, trust * fit.trust
