# SPDX-License-Identifier: GPL-3.0-or-later
"""The test of fit: is what a model leaves unexplained more than noise would leave?

Noise is complex Gaussian, so a mean of n squared errors over their variance is Gamma(n) / n.
"""

from __future__ import annotations

import functools

import numpy as np
import numpy.typing as npt
from scipy.special import betainc, fdtri, ndtri

from ..kernels.chunks import moving_excess
from ..kernels.messages import Array

MOST_HIDDEN = 0.7
"""The share of the noise that soft symbols are taken to hide at most. The correction for it is made for
Gaussian symbols, so it stays within 3 times the plain estimate."""
SLIGHT = 0.02
"""Steady damage with this share of what is left unexplained costs under 0.1 dB, and is let be."""
_FALSE_EXCESS = 1e-6
"""How often noise alone passes for a burst of errors, in a chunk."""
_LEAST_SNR = 1e-10
"""What is reported of a frame without a channel: far below any that can be measured."""
_FADE = 8
"""A fade is looked for over so many times the length of a burst of errors: 3 times as sensitive a test."""


def decibels(snr: Array | float) -> Array:
    """Return a signal-to-noise ratio in dB, finite also without a signal."""
    return 10 * np.log10(np.fmax(snr, _LEAST_SNR))


def chance_level(count: npt.ArrayLike, false_alarm: float) -> Array:
    """Return the mean of `count` squared errors, in noise variances, that noise exceeds so seldom.

    This is the Wilson-Hilferty approximation of the Gamma quantile. It errs upward, by a tenth for one error.
    """
    step = 1 / (9 * np.maximum(count, 1))
    return (1 - step - ndtri(false_alarm) * np.sqrt(step)) ** 3


def ratio_level(count: npt.ArrayLike, reference: npt.ArrayLike, false_alarm: float) -> Array:
    """Return the same against a noise variance measured on `reference` errors: the F quantile."""
    pairs = np.maximum(count, 1) + 1j * np.maximum(reference, 1)
    # The quantile is slow to find, and a batch has few different counts.
    different, places = np.unique(pairs, return_inverse=True)
    return fdtri(2 * different.real, 2 * different.imag, 1 - false_alarm)[places].reshape(np.shape(pairs))


def local_excess(left: Array, sizes: Array, noise_var: Array, chunk: int, reach: int) -> Array:
    """Return the unexplained power around each chunk over the usual, or 1 where noise may reach it.

    Wrong decisions and impulses raise it for about `reach` samples, and a fade for much longer.

    Args:
        left: [B, chunks]: the sums of `sizes` squared errors, of at most `chunk` in each.
    """
    narrow, powers = -(-reach // chunk), (left + (chunk - sizes) * noise_var[:, None]) / chunk
    return moving_excess(powers, noise_var, *_excess_tests(narrow, left.shape[1], chunk), narrow + 2)


@functools.lru_cache(maxsize=64)
def _excess_tests(narrow: int, chunks: int, chunk: int) -> tuple[tuple[int, ...], Array]:
    widths = narrow, _FADE * narrow
    return widths, chance_level(np.minimum(widths, chunks) * chunk, _FALSE_EXCESS)


def chance_of_fit(unexplained: npt.ArrayLike, count: npt.ArrayLike, freedom: npt.ArrayLike) -> Array:
    """Return how likely a fit with `freedom` parameters leaves so little of `count` samples of noise."""
    spare = np.maximum(np.subtract(count, freedom), 0.5)
    return betainc(spare, np.maximum(freedom, 0.5), np.clip(unexplained, 0, 1))
