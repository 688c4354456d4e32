# SPDX-License-Identifier: GPL-3.0-or-later
"""The test of fit: is what a model leaves unexplained more than noise would leave?

Noise is complex Gaussian, so a mean of n squared errors over their variance is Gamma(n) / n.
"""

from __future__ import annotations

import numpy as np
import numpy.typing as npt
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.special import betainc, fdtri, ndtri

from ..kernels.messages import Array

_FALSE_EXCESS = 1e-6
"""How often noise alone passes for a burst of errors, in a chunk."""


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
    left, excess = (left + (chunk - sizes) * noise_var[:, None]) / chunk, np.ones(left.shape)
    narrow, third = -(-reach // chunk), left.shape[1] // 3
    for width in (narrow, 8 * narrow):
        local = uniform_filter1d(left, width)
        level = chance_level(min(width, left.shape[1]) * chunk, _FALSE_EXCESS)
        if (local > level * noise_var[:, None]).any():  # Noise that is higher everywhere is no excess.
            local /= np.maximum(noise_var, np.partition(local, third, axis=1)[:, third])[:, None]
            excess = np.maximum(excess, maximum_filter1d(np.where(local > level, local, 1), narrow + 2))
            left = left / np.where(local > level, local, 1)  # What is found is not spread any wider.
    return excess


def chance_of_fit(unexplained: npt.ArrayLike, count: npt.ArrayLike, freedom: npt.ArrayLike) -> Array:
    """Return how likely a fit with `freedom` parameters leaves so little of `count` samples of noise."""
    spare = np.maximum(np.subtract(count, freedom), 0.5)
    return betainc(spare, np.maximum(freedom, 0.5), np.clip(unexplained, 0, 1))
