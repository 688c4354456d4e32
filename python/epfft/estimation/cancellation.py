# SPDX-License-Identifier: GPL-3.0-or-later
"""Takes strong, steady tones out of the samples that a search looks at. A receiver then repairs its own."""

from __future__ import annotations

import numpy as np

from ..kernels.messages import Array, energy
from .screening import HUGE
from .tones import fit_tones, strongest_line

_STRONG = 0.15
"""A tone with less of the power costs a search under 1 dB."""
_PROBE = 128
"""The samples at each end of a stretch that must both show it. A preamble or a burst does not last."""


def has_steady_tones(samples: Array) -> Array:
    """Tell which rows of complex baseband [B, n] have such tones."""
    found = np.ones(len(samples), bool)
    for end in (np.s_[:_PROBE], np.s_[-_PROBE:]):
        if found.any():
            probe, _ = _scaled(samples[found, end])
            found[found] = strongest_line(probe).power > _STRONG * energy(probe).mean(axis=1)
    return found


def without_tones(samples: Array, heard: int | None = None) -> Array:
    """Return complex samples [n] less the tones of the first `heard` of them. Zeros stay."""
    scaled, scale = _scaled(samples[None, :heard])
    scaled = np.pad(scaled, ((0, 0), (0, len(samples) - scaled.shape[1])))
    return samples - (fit_tones(scaled, scaled != 0).wave * scale)[0] * (samples != 0)


def _scaled(samples: Array) -> tuple[Array, Array]:
    """Return samples over their median size with bad ones as 0, and that size."""
    with np.errstate(all="ignore"):
        sizes, middle = np.abs(samples), samples.shape[1] // 2
        scale = np.partition(sizes, middle, axis=1)[:, middle, None]
        scale[~(np.isfinite(scale) & (scale > 1e-30))] = 1
        return np.where(sizes <= HUGE * scale, samples * (1 / scale), 0), scale


class ToneCanceller:
    """Subtracts from each block of a stream the tones of the one before, so that only the first must wait."""

    def __init__(self, block: int) -> None:
        self._block, self._given = block, 0
        self._held = np.zeros(0, np.complex64)

    def push(self, samples: Array, last: bool = False) -> Array:
        """Take complex samples, and return those that are ready."""
        block, held = self._block, np.concatenate([self._held, samples])
        if not len(held) or (len(held) < block and not last):
            self._held = held
            return held[:0]
        # What is held begins with a whole block: the first, or the one before that which is being given.
        whole = max(len(held) // block, 1)
        out = held.copy()
        for start in block * np.flatnonzero(has_steady_tones(held[: whole * block].reshape(whole, -1))):
            first, both = block if start or self._given else 0, held[start : start + 2 * block]
            cleaned = without_tones(np.pad(both, (0, 2 * block - len(both))), block)
            out[start + first : start + 2 * block] = cleaned[first : len(both)]
        out, self._held = out[self._given :], held[(whole - 1) * block :]
        self._given = len(self._held)
        return out
