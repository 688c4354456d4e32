# SPDX-License-Identifier: GPL-3.0-or-later
"""The odds that a cell is empty, against the chain that drew the cells."""

import numpy as np
import pytest
from gnuradio.epfft.estimation.occupancy import empty_log_odds


def chain(rng, share, correlation, shape):
    """Return which cells are empty, and their evidence as seen through Gaussian noise."""
    empty = rng.random(shape) < share
    for time in range(1, shape[1]):
        empty[:, time] = np.where(rng.random(shape[::2]) < correlation, empty[:, time - 1], empty[:, time])
    return empty, 2 * rng.normal(np.where(empty, 1.0, -1.0))


@pytest.mark.parametrize("share", [0.2, 0.5, 0.8])
@pytest.mark.parametrize("correlation", [0, 0.8, 0.95])
@pytest.mark.parametrize("real", [np.float32, np.float64])
def test_the_odds_are_calibrated(share, correlation, real):
    empty, evidence = chain(np.random.default_rng(0), share, correlation, (2, 20, 1000))
    odds = evidence + empty_log_odds(evidence.astype(real), np.ones((1, 20, 1000), bool))
    errors, alone = (
        np.mean((odds > 0) != empty),
        np.mean((evidence + np.log(share / (1 - share)) > 0) != empty),
    )
    assert errors == pytest.approx(np.mean(1 / (1 + np.exp(np.abs(odds)))), rel=0.2)
    assert errors < alone * (0.75 if correlation else 1.02)


def test_cells_that_are_not_counted_say_nothing():
    rng = np.random.default_rng(1)
    evidence, counted = chain(rng, 0.5, 0.95, (2, 10, 200))[1], rng.random((1, 10, 200)) < 0.7
    odds = empty_log_odds(evidence, counted)
    np.testing.assert_array_equal(odds, empty_log_odds(np.where(counted, evidence, 1e4), counted))


@pytest.mark.parametrize("size", [-1e30, 1e30])
def test_certain_cells_leave_finite_odds(size):
    odds = empty_log_odds(np.full((1, 50, 3000), size, np.float32), np.ones((1, 50, 3000), bool))
    assert np.all(np.isfinite(odds) & (odds * size > 0))
