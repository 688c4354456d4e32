# SPDX-License-Identifier: GPL-3.0-or-later
"""The kernels on chunks and on masked symbols against their twins, at awkward sizes."""

import numpy as np
import pytest
from gnuradio.epfft.kernels.backend import use_backend
from gnuradio.epfft.kernels.chunks import chunk_agreement, chunk_summary, moving_excess, scale_chunks
from gnuradio.epfft.kernels.gaps import adopt_moments, clear_gaps, fill_gaps
from gnuradio.epfft.kernels.messages import Moments
from kernels.twins import Draw, assert_twins_agree, needs_kernels

pytestmark = needs_kernels
BOTH = pytest.mark.parametrize("real", [np.float32, np.float64])


@BOTH
@pytest.mark.parametrize(("n", "size"), [(1, 1), (1, 5), (7, 1), (33, 9), (2051, 32)])
def test_chunks_agree(real, n, size):
    draw = Draw(real)
    values, factors = draw.normal(4, n, real=True), Draw(float).positive(4, n // size + 2)
    assert_twins_agree(scale_chunks, values, factors, size, tolerance=draw.tolerance)
    for weights in (draw.positive(4, n), draw.positive(1, n)):
        assert_twins_agree(chunk_summary, values, weights, size, tolerance=draw.tolerance)
        arguments = draw.normal(4, 2, n), draw.normal(4, 2, n), weights, size
        assert_twins_agree(chunk_agreement, *arguments, tolerance=draw.tolerance)


@BOTH
@pytest.mark.parametrize("n", [1, 2, 9, 100])
@pytest.mark.parametrize(("widths", "spread"), [((1, 8), 3), ((2, 16), 4), ((5,), 1)])
def test_excesses_agree(real, n, widths, spread):
    draw = Draw(real)
    powers = draw.positive(3, n)
    powers[1:] *= draw.rng.choice([1, 30], (2, n), p=[0.9, 0.1])
    arguments = powers, draw.positive(3), widths, 1 + draw.positive(len(widths)), spread
    assert_twins_agree(moving_excess, *arguments, tolerance=draw.tolerance)


@BOTH
@pytest.mark.parametrize("n", [1, 7, 150])
@pytest.mark.parametrize("form", ["real", "circular"])
def test_gaps_agree(real, n, form):
    draw, rows = Draw(real), np.array([3, 0, 1])
    masks = np.cumsum(draw.rng.random((4, n)) < 0.05, axis=1) % 2 == 1
    masks[0], masks[1] = True, False
    cavity, site = (draw.gaussians((4, n), form, pooled=True) for _ in range(2))
    out, found = (draw.gaussians((4, n), form, kind=Moments) for _ in range(2))
    for mask in (masks, masks[3:]):
        assert_twins_agree(fill_gaps, cavity, site, out, mask, rows, tolerance=draw.tolerance)
        assert_twins_agree(clear_gaps, site.shift, mask, rows, tolerance=0)
        if form == "circular":
            assert_twins_agree(adopt_moments, found, out, mask, tolerance=draw.tolerance)


ONES, WAVES, MASK, ROW = np.ones((1, 4)), np.ones((1, 1, 4), complex), np.ones((1, 4), bool), np.zeros(1, int)


@pytest.mark.parametrize(
    ("kernel", "arguments"),
    [
        (chunk_agreement, (WAVES, WAVES[..., :3], ONES, 2)),
        (chunk_agreement, (WAVES, WAVES, ONES, 0)),
        (chunk_summary, (ONES, ONES[:, :3], 2)),
        (scale_chunks, (ONES, ONES[:, :1], 3)),
        (moving_excess, (ONES, np.ones(1), (0,), np.ones(1), 1)),
        (moving_excess, (ONES, np.ones(1), (1, 2), np.ones(1), 1)),
        (clear_gaps, (ONES, MASK[:, :3], ROW)),
        (clear_gaps, (ONES, ONES, ROW)),
        (clear_gaps, (ONES, MASK, ROW + 1)),
        (fill_gaps, (*[Moments(ONES, ONES)] * 3, MASK, ROW)),
        (adopt_moments, (Moments(WAVES[0], ONES[:, :1]), Moments(WAVES[0], ONES), MASK)),
    ],
)
def test_bad_arguments_are_refused(kernel, arguments):
    with use_backend("native"), pytest.raises((TypeError, ValueError, IndexError)):
        kernel(*arguments)
