# SPDX-License-Identifier: GPL-3.0-or-later
"""The usual HF equalizer: fractionally spaced decision feedback, adapted by recursive least squares (RLS)."""

from __future__ import annotations

import numpy as np
from gnuradio.epfft.kernels.messages import Array
from gnuradio.epfft.model.frame import Frame
from gnuradio.epfft.sim.frames import HF_ROLLOFF, Transmission
from gnuradio.epfft.sync.front_end import FrontEnd

FORWARD, EARLY, FEEDBACK = 18, 3, 6
"""Taps half a symbol apart, of which so many come before the first path, and taps on earlier decisions."""


def rls_error_rates(frame: Frame, sent: Transmission, sps: float, forgetting: Array) -> Array:
    """Return the symbol error rate for each forgetting factor. The true frame starts are given.

    Each frame begins afresh on its preamble, so that a lost one does not spoil the next.
    """
    front, n = FrontEnd(sps, HF_ROLLOFF), len(frame)
    instants = sent.starts[:, None] + (np.arange(2 * n + FORWARD) - EARLY) * sps / 2
    heard = front.at(sent.samples, 0, instants.ravel()).reshape(instants.shape)
    shape, size, keep = (len(forgetting), len(heard)), FORWARD + FEEDBACK, forgetting[:, None, None]
    inverse, taps = (
        np.tile(100 * np.eye(size, dtype=complex), (*shape, 1, 1)),
        np.zeros((*shape, size), complex),
    )
    seen, errors, (points,) = np.zeros((*shape, size), complex), np.zeros(len(forgetting)), frame.points
    for i in range(n):
        seen[..., :FORWARD] = heard[:, 2 * i : 2 * i + FORWARD]
        estimate, symbol = (taps.conj() * seen).sum(axis=2), np.full(shape, frame.pilots[i])
        if frame.data_mask[i]:
            nearest = np.abs(estimate[..., None] - points * frame.rotation[i]).argmin(axis=2)
            symbol, errors = (
                points[nearest] * frame.rotation[i],
                errors + (nearest != sent.indices[:, i]).mean(axis=1),
            )
        pulled = (inverse @ seen[..., None])[..., 0]
        gain = pulled / (keep + (seen.conj() * pulled).real.sum(axis=2, keepdims=True))
        taps += gain * (symbol - estimate).conj()[..., None]
        inverse = (inverse - gain[..., None] * pulled.conj()[..., None, :]) / keep[..., None]
        inverse = (inverse + inverse.conj().swapaxes(2, 3)) / 2
        seen[..., FORWARD:] = np.concatenate([symbol[..., None], seen[..., FORWARD:-1]], axis=2)
    return errors / np.count_nonzero(frame.data_mask)
