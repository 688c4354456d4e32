# SPDX-License-Identifier: GPL-3.0-or-later
"""The beam search against its twin, and against a sum over all paths."""

import itertools

import numpy as np
import pytest
from gnuradio.epfft.kernels.beam import beam_posteriors
from kernels.twins import Draw, assert_twins_agree, needs_kernels
from scipy.special import softmax


def arguments(draw, n, count, order, filter_rows=2):
    filters = np.tril(draw.normal(filter_rows, order + 1, order + 1)) / order**0.5
    filters[:, :, 0] = draw.positive(filter_rows, order + 1)
    return draw.normal(2, n, count, real=True), draw.normal(2, n), draw.cast(filters), draw.normal(count)


@needs_kernels
@pytest.mark.parametrize("real", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("n", "count", "order", "width"),
    [(1, 2, 1, 1), (30, 2, 9, 32), (25, 3, 2, 5), (20, 16, 1, 7), (20, 19, 4, 21)],
)
def test_the_twins_agree(real, n, count, order, width):
    draw = Draw(real)
    given = arguments(draw, n, count, order, 1 + count % 2)

    def chances(*args):
        return softmax(beam_posteriors(*args), axis=2)

    assert_twins_agree(chances, *given, width, 1e-7, 0.05, tolerance=draw.tolerance)


@pytest.mark.usefixtures("backend")
def test_a_beam_that_holds_every_state_sums_over_all_paths():
    n, count, order = 6, 3, 2
    scores, centres, filters, points = given = arguments(Draw(np.float64), n, count, order)
    paths = np.array(list(itertools.product(range(count), repeat=n)))
    errors = points[paths] - centres[:, None]
    total = sum(
        scores[:, i, paths[:, i]]
        - np.abs(
            sum(filters[:, min(i, order), d, None] * errors[..., i - d] for d in range(min(i, order) + 1))
        )
        ** 2
        for i in range(n)
    )
    truth = np.einsum("bp,pix->bix", softmax(total, axis=1), paths[..., None] == np.arange(count))
    found = softmax(beam_posteriors(*given, count**order, 1e-200, 0.05), axis=2)
    np.testing.assert_allclose(found[..., :count], truth, atol=1e-9)


@pytest.mark.usefixtures("backend")
def test_states_of_equal_weight_fill_the_beam_and_the_others_are_lost():
    nothing = np.zeros((1, 2, 4)), np.zeros((1, 2), complex), np.zeros((1, 2, 2), complex)
    found = beam_posteriors(*nothing, np.arange(4) + 0j, 3, 1e-7, 1e-9)
    # One of the four first symbols is dropped, and scores 1 where each of the others has four branches.
    np.testing.assert_allclose(softmax(found[0, 1]), np.array([3, 3, 3, 3, 1]) / 13, atol=1e-6)
