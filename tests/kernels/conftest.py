# SPDX-License-Identifier: GPL-3.0-or-later
"""Each test here runs on every instruction set that the build and the processor offer."""

import os

import pytest
from gnuradio.epfft.kernels.backend import simd_level, simd_levels, use_simd

# `./dev test` runs the tests once for each backend, and the native run has seen them all.
LEVELS = simd_levels()[: 1 if os.environ.get("EPFFT_BACKEND") == "numpy" else None]


@pytest.fixture(autouse=True, params=LEVELS or ["none"])
def simd(request):
    """The name of the instruction set in use."""
    if not LEVELS:
        yield None
        return
    with use_simd(request.param):
        yield request.param
        assert simd_level() == request.param
