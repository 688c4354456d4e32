# SPDX-License-Identifier: GPL-3.0-or-later
"""The filter kernels against their twins, at awkward sizes."""

import numpy as np
import pytest
from gnuradio.epfft.kernels.backend import use_backend
from gnuradio.epfft.kernels.filters import chunk_agreement, convolve_valid, correlate_valid
from kernels.twins import Draw, assert_twins_agree, needs_kernels

pytestmark = needs_kernels


@pytest.mark.parametrize("real", [np.float32, np.float64])
@pytest.mark.parametrize(("n", "span"), [(1, 1), (1, 5), (7, 1), (33, 9), (2051, 32)])
def test_twins_agree(real, n, span):
    draw = Draw(real)
    symbols = draw.normal(n + span - 1)
    assert_twins_agree(convolve_valid, draw.normal(span, 2).T, symbols, tolerance=draw.tolerance)
    assert_twins_agree(correlate_valid, draw.normal(2, n), symbols, tolerance=draw.tolerance)
    assert_twins_agree(chunk_agreement, draw.normal(n), draw.normal(n), span, tolerance=draw.tolerance)


@pytest.mark.parametrize(
    ("kernel", "arguments"),
    [
        (convolve_valid, (np.ones((1, 5), complex), np.ones(4, complex))),
        (convolve_valid, (np.ones((1, 2), complex), np.ones(4, np.complex64))),
        (correlate_valid, (np.ones((1, 2), complex), np.ones((4, 2), complex))),
        (chunk_agreement, (np.ones(4, complex), np.ones(3, complex), 2)),
        (chunk_agreement, (np.ones(4, complex), np.ones(4, complex), 0)),
    ],
)
def test_bad_arguments_are_refused(kernel, arguments):
    with use_backend("native"), pytest.raises((TypeError, ValueError)):
        kernel(*arguments)
