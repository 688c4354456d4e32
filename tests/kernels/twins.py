# SPDX-License-Identifier: GPL-3.0-or-later
"""Running a C++ kernel beside its NumPy twin."""

import copy

import numpy as np
import pytest
from gnuradio.epfft.kernels.backend import native_error, use_backend
from gnuradio.epfft.kernels.messages import Message

needs_kernels = pytest.mark.skipif(bool(native_error()), reason="the C++ kernels are not built")


def _arrays(value):
    if isinstance(value, tuple | list):
        return [array for item in value for array in _arrays(item)]
    return [value] if isinstance(value, np.ndarray) else []


def assert_twins_agree(kernel, *args, tolerance):
    """Compare all that a kernel returns or writes, relative to the size of each array."""
    outcomes = []
    for name in ("native", "numpy"):
        own = copy.deepcopy(args)
        with use_backend(name):
            outcomes.append(_arrays([kernel(*own), own]))
    for found, expected in zip(*outcomes, strict=True):
        assert found.dtype == expected.dtype
        size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
        with np.errstate(invalid="ignore"):
            np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * size)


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
