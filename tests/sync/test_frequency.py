# SPDX-License-Identifier: GPL-3.0-or-later
"""The search for a carrier offset, against closed forms and the Cramér-Rao bound."""

import numpy as np
import pytest
from gnuradio.epfft.sync.frequency import likeliest_offsets


def tone_likelihood(received, times, offsets, noise_var):
    """Return the log likelihood of a tone of unknown gain at each offset, in cycles a sample."""
    return np.abs(received @ np.exp(-2j * np.pi * np.outer(times, offsets))) ** 2 / (len(times) * noise_var)


def test_parabolic_peaks_are_found_exactly_and_in_order():
    rng, offsets = np.random.default_rng(0), np.linspace(-3, 3, 61)
    places = rng.permuted(rng.uniform(-0.3, 0.3, (50, 3)) + np.array([-2, 0, 2]), axis=1)
    heights = rng.uniform(0, 0.1, (50, 3)) + np.array([10.4, 10.2, 10])
    likelihood = np.max(heights[..., None] - 300 * (offsets - places[..., None]) ** 2, axis=1)
    found, score = likeliest_offsets(offsets, likelihood, 1e9, 5)
    np.testing.assert_allclose(found[:, :3], places, atol=1e-9)
    np.testing.assert_allclose(score[:, :3], heights)
    assert np.all(score[:, 3:] == -np.inf)


@pytest.mark.parametrize(("length", "noise_var"), [(16, 0.1), (64, 1.0), (200, 0.1)])
def test_a_tone_is_found_at_the_cramer_rao_bound(length, noise_var):
    rng, times = np.random.default_rng(length), np.arange(length)
    truth, offsets = rng.uniform(-0.1, 0.1, (1000, 1)), np.arange(-0.25, 0.25, 1 / (6 * length))
    received = np.exp(2j * np.pi * (truth * times + rng.random((1000, 1))))
    received += (noise_var / 2) ** 0.5 * (rng.standard_normal((1000, length, 2)) @ [1, 1j])
    found, _ = likeliest_offsets(offsets, tone_likelihood(received, times, offsets, noise_var), 0.1)
    bound = 6 * noise_var / (length * (length**2 - 1) * (2 * np.pi) ** 2)
    assert np.mean((found - truth) ** 2) < 1.2 * bound


@pytest.mark.parametrize("centred", [False, True])
def test_of_equal_aliases_the_one_nearest_to_the_centre_wins(centred):
    rng, times, offsets = np.random.default_rng(1), 8 * np.arange(6), np.linspace(-0.5, 0.5, 397)
    centre = rng.uniform(-0.3, 0.3, (200, 1)) if centred else 0.0
    truth = centre + rng.uniform(-0.04, 0.04, (200, 1))
    likelihood = tone_likelihood(np.exp(2j * np.pi * truth * times), times, offsets, 0.01)
    np.testing.assert_allclose(likeliest_offsets(offsets, likelihood, 0.02, 1, centre)[0], truth, atol=1e-4)


@pytest.mark.parametrize(("lead", "winner"), [(-0.01, 0), (0.01, 3)])
def test_a_far_peak_wins_once_it_outweighs_the_cauchy_prior(lead, winner):
    offsets = np.linspace(-4, 4, 81)
    likelihood = np.maximum(-20 * offsets**2, np.log(1 + (3 / 0.5) ** 2) + lead - 20 * (offsets - 3) ** 2)
    assert likeliest_offsets(offsets, likelihood[None], 0.5)[0].item() == pytest.approx(winner, abs=1e-9)


def test_slopes_end_at_the_edge_of_the_range_and_a_plateau_at_the_centre():
    offsets = np.linspace(-1, 1, 9)
    found, _ = likeliest_offsets(offsets, np.outer([-50, 0, 50], offsets), 1.0)
    np.testing.assert_allclose(found[:, 0], [-1, 0, 1])


def test_a_single_candidate_is_returned_as_it_is():
    found, score = likeliest_offsets(np.array([0.25]), np.array([[3.0]]), 0.25)
    assert (found.item(), score.item()) == pytest.approx((0.25, 3 - np.log(2)))
