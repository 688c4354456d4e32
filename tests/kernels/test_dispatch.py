# SPDX-License-Identifier: GPL-3.0-or-later
"""The instruction set that is asked for is the one that runs."""

import numpy as np
import pytest
from gnuradio.epfft.kernels.backend import simd_level, simd_levels, use_backend, use_simd
from gnuradio.epfft.kernels.gaps import fill_gaps
from gnuradio.epfft.kernels.messages import Message, Moments
from kernels.twins import needs_kernels

pytestmark = needs_kernels
LANES = {"SCALAR": 1, "AVX2": 8, "AVX3": 16} | dict.fromkeys(
    ["EMU128", "SSE2", "SSE4", "NEON", "NEON_WITHOUT_AES"], 4
)
"""Of float32, in each of Highway's targets."""


def survives_beside_a_giant(place):
    """Whether a 1 at this place counts in a kernel's sum that begins with 2²⁵ and later takes that away."""
    n = 4 * max(LANES.values())
    out = Moments(np.zeros((1, n + 1), np.float32), np.zeros((1, n + 1), np.float32))
    out.var[0, [0, place, n // 2]] = 2**25, 1, -(2**25)
    pooled = Message(out.mean.copy(), np.ones((1, 1), np.float32))
    with use_backend("native"):
        fill_gaps(pooled, pooled, out, np.arange(n + 1)[None] == n, np.arange(1))
    return out.var[0, n] > 0


def test_kernels_add_in_vectors_of_that_width(simd):
    # Each lane has a sum of its own, so the 1 is rounded away only where it shares the giant's lane.
    assert next(place for place in range(1, 17) if not survives_beside_a_giant(place)) == LANES[simd]


def test_a_switch_ends_with_its_block(simd):
    for name in simd_levels():
        with use_simd(name):
            assert simd_level() == name
        assert simd_level() == simd


def test_an_instruction_set_that_is_not_offered_is_refused():
    with pytest.raises(ValueError, match="one of"), use_simd("MMX"):
        pass
