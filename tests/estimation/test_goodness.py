# SPDX-License-Identifier: GPL-3.0-or-later
"""The tests of fit raise false alarms as often as they are asked to."""

import numpy as np
import pytest
from gnuradio.epfft.estimation.goodness import chance_level, chance_of_fit, ratio_level
from scipy import stats


def noise(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5


@pytest.mark.parametrize("false_alarm", [1e-3, 1e-4, 1e-6])
def test_the_chance_level_is_at_or_a_little_above_the_gamma_quantile(false_alarm):
    count = np.array([1, 2, 3.5, 10, 100, 1e4])
    excess = chance_level(count, false_alarm) / stats.gamma.isf(false_alarm, count, scale=1 / count) - 1
    assert np.all(excess > -1e-6)
    assert np.all(excess < 0.12 / count)


@pytest.mark.parametrize("count", [1, 4, 30])
def test_noise_passes_the_chance_level_at_the_stated_rate(count):
    errors = np.abs(noise(np.random.default_rng(count), 40000, count)) ** 2
    assert np.mean(errors.mean(axis=1) > chance_level(count, 0.02)) == pytest.approx(0.02, rel=0.15)


@pytest.mark.parametrize(("count", "reference"), [(50, 50), (100, 1000), (1000, 100), (5000, 5000)])
@pytest.mark.parametrize("false_alarm", [1e-2, 1e-4])
def test_noise_passes_the_ratio_level_as_often_as_asked(count, reference, false_alarm):
    rng = np.random.default_rng(count)
    levels = ratio_level([count, 1, count], [reference, 4, reference], false_alarm)
    # Given the reference, the chance is that of a Gamma tail.
    measured = rng.gamma(reference, 1 / reference, 400_000)
    assert stats.gamma.sf(count * levels[0] * measured, count).mean() == pytest.approx(false_alarm, rel=0.3)
    assert levels[0] == levels[2] != levels[1]


@pytest.mark.parametrize(("count", "freedom"), [(3, 1), (12, 9), (60, 7)])
def test_the_chance_of_a_least_squares_fit_to_noise_is_uniform(count, freedom):
    rng = np.random.default_rng(count)
    model, samples = noise(rng, count, freedom), noise(rng, count, 4000)
    unexplained = np.linalg.lstsq(model, samples, rcond=None)[1] / np.sum(np.abs(samples) ** 2, axis=0)
    assert stats.kstest(chance_of_fit(unexplained, count, freedom), "uniform").pvalue > 1e-3


def test_empty_counts_and_rounded_shares_give_usable_answers():
    assert 1 < chance_level(0, 1e-3) < np.inf
    assert 1 < ratio_level(0, 0, 1e-3) < np.inf
    np.testing.assert_array_equal(chance_of_fit([-1e-9, 1 + 1e-9], 10, 2), [0, 1])
    assert np.all(chance_of_fit(0.1, [4, 0], [9, 0]) > 0.01)
