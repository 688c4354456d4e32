# SPDX-License-Identifier: GPL-3.0-or-later
"""The test of fit: is what a model leaves unexplained more than noise would leave?

Noise is complex Gaussian, so a mean of n squared errors over their variance is Gamma(n) / n.
"""

from __future__ import annotations

import numpy as np
import numpy.typing as npt
from scipy.special import betainc, ndtri

from ..kernels.messages import Array


def chance_level(count: npt.ArrayLike, false_alarm: float) -> Array:
    """Return the mean of `count` squared errors, in noise variances, that noise exceeds with this probability.

    This is the Wilson-Hilferty approximation of the Gamma quantile. It errs upward, by a tenth for one error.
    """
    step = 1 / (9 * np.maximum(count, 1))
    return (1 - step - ndtri(false_alarm) * np.sqrt(step)) ** 3


def ratio_level(count: npt.ArrayLike, reference: npt.ArrayLike, false_alarm: float) -> Array:
    """Return the same against a noise variance that was itself measured on `reference` errors.

    This is the F quantile, with the logarithm of the ratio taken as Gaussian.
    """
    first, second = 1 / np.maximum(count, 1), 1 / np.maximum(reference, 1)
    return np.exp((second - first) / 2 - ndtri(false_alarm) * np.sqrt(first + second + second**2))


def chance_of_fit(unexplained: npt.ArrayLike, count: npt.ArrayLike, freedom: npt.ArrayLike) -> Array:
    """Return how likely a fit with `freedom` parameters leaves so small a share of `count` samples of noise."""
    spare = np.maximum(np.subtract(count, freedom), 0.5)
    return betainc(spare, np.maximum(freedom, 0.5), np.clip(unexplained, 0, 1))
