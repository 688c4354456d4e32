# SPDX-License-Identifier: GPL-3.0-or-later
"""Running a C++ kernel beside its NumPy twin."""

import copy

import numpy as np
import pytest
from gnuradio.epfft.kernels.backend import native_error, use_backend
from gnuradio.epfft.kernels.messages import Message, Moments

needs_kernels = pytest.mark.skipif(bool(native_error()), reason="the C++ kernels are not built")

VARIANCE_ERROR = {np.dtype(np.float32): 2e-3, np.dtype(np.float64): 1e-9}
"""Relative. A variance may be the exponential of a rounded metric of some thousands."""
FITTED_ERROR = 1e-4
"""The same where the C++ side takes the Gaussian's tail from a fit, whose 3e-8 differences magnify."""
UNDERFLOW = 1e6
"""Within this factor of the least normal number, the terms of a variance may have been flushed to 0."""


def assert_variances_agree(found, expected, real, fitted=False):
    """Compare each variance relative to itself, for a kernel that ran in the precision `real`."""
    error = max(VARIANCE_ERROR[real], FITTED_ERROR * fitted)
    np.testing.assert_allclose(found, expected, rtol=error, atol=UNDERFLOW * float(np.finfo(real).tiny))


def _arrays(value, is_variance=False):
    if isinstance(value, tuple | list):
        var = value.var if isinstance(value, Moments) else None
        return [pair for item in value for pair in _arrays(item, item is var)]
    return [(value, is_variance)] if isinstance(value, np.ndarray) else []


def assert_twins_agree(kernel, *args, tolerance, fitted=False):
    """Compare all that a kernel returns or writes, relative to the size of each array.

    The variances of `Moments` are also compared each by itself.
    """
    outcomes = []
    for name in ("native", "numpy"):
        own = copy.deepcopy(args)
        with use_backend(name):
            outcomes.append(_arrays([kernel(*own), own]))
    for (found, _), (expected, is_variance) in zip(*outcomes, strict=True):
        assert found.dtype == expected.dtype
        size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
        with np.errstate(invalid="ignore"):
            np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * size)
        if is_variance:
            assert_variances_agree(found, expected, found.dtype, fitted)


class Draw:
    """Seeded arrays in one precision. They start off any vector alignment."""

    def __init__(self, real):
        self.rng, self.type = np.random.default_rng(0), np.dtype(real)
        self.tolerance = 2e-4 if self.type == np.float32 else 1e-11

    def cast(self, values):
        dtype = np.result_type(self.type, 1j) if np.iscomplexobj(values) else self.type
        out = np.empty(values.size + 1, dtype)[1:].reshape(values.shape)
        out[...] = values
        return out

    def positive(self, *shape):
        return self.cast(self.rng.uniform(0.5, 2, shape))

    def normal(self, *shape, real=False):
        values = self.rng.standard_normal(shape)
        return self.cast(values if real else values + 1j * self.rng.standard_normal(shape))

    def gaussians(self, shape, form, pooled=False, kind=Message):
        """`form` is "real", "circular" or "skewed"."""
        spread = (*shape[:-1], 1) if pooled else shape
        skew = self.cast(0.4 * np.exp(7j * self.rng.random(spread))) if form == "skewed" else None
        return kind(self.normal(*shape, real=form == "real"), self.positive(*spread), skew)
