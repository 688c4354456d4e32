# SPDX-License-Identifier: GPL-3.0-or-later
"""The polyphase filter in C++, beside its twin."""

import numpy as np
import pytest
from gnuradio.epfft.kernels.backend import use_backend
from gnuradio.epfft.kernels.resampling import polyphase_filter
from kernels.twins import Draw, assert_twins_agree, needs_kernels

pytestmark = needs_kernels


@pytest.mark.parametrize("length", [1, 13, 16, 50])
def test_the_twins_agree(length):
    draw = Draw(np.float32)
    samples, bank = draw.normal(203), draw.normal(7, length, real=True)
    end = 7 * (204 - length)
    places = np.concatenate([np.arange(0, end, 5), [end - 1], draw.rng.integers(end, size=50)])
    assert_twins_agree(polyphase_filter, samples, bank, places, tolerance=draw.tolerance)


@pytest.mark.parametrize("place", [-1, 7 * 8])
def test_a_place_beyond_the_samples_is_refused(place):
    draw = Draw(np.float32)
    with use_backend("native"), pytest.raises(ValueError, match="within the samples"):
        polyphase_filter(draw.normal(20), draw.normal(7, 13, real=True), np.array([place]))
