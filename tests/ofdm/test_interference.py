# SPDX-License-Identifier: GPL-3.0-or-later
"""Interference on some cells of a frame must not spread to the others."""

import numpy as np
import pytest
from gnuradio import epfft
from gnuradio.epfft.sim import ofdm
from gnuradio.epfft.sim.channels import complex_noise
from ofdm.scenes import scene
from scipy.special import expit

PLACES = {
    "a symbol": np.s_[7, :],
    "half the preamble": np.s_[1, :],
    "a data carrier": np.s_[:, 44],
    "a pilot carrier": np.s_[:, 39],
    "single cells": ([0, 3, 3, 9], [20, 11, 50, 33]),
}


def disturb(s, place, level_db, steady=False):
    hit = np.zeros(s.mask.shape, bool)
    hit[PLACES[place]] = True
    values = 1j if steady else complex_noise(np.random.default_rng(1), s.grid.shape)
    return s.grid + hit * values * 10 ** (level_db / 20), hit


def assert_the_rest_is_unharmed(s, estimate, hit):
    rest = s.mask & ~hit
    known = ofdm.decide(s.grid, s.response, s.points)
    assert np.sum((estimate.indices != s.indices)[:, rest]) <= 1.2 * np.sum((known != s.indices)[:, rest])
    assert np.mean(np.abs(estimate.response - s.response)[:, rest] ** 2) < 0.15 * s.noise_var
    assert estimate.noise_var.mean() == pytest.approx(s.noise_var, rel=0.2)


@pytest.mark.parametrize("level_db", [0, 25])
@pytest.mark.parametrize("place", PLACES)
def test_noise_stays_where_it_falls(place, level_db):
    s = scene(frames=2)
    grid, hit = disturb(s, place, level_db)
    assert_the_rest_is_unharmed(s, s.estimate(grid), hit)


@pytest.mark.parametrize("place", ["a data carrier", "a pilot carrier"])
def test_a_steady_tone_is_not_taken_for_the_channel(place):
    s = scene(frames=2)
    grid, hit = disturb(s, place, 25, steady=True)
    assert_the_rest_is_unharmed(s, s.estimate(grid), hit)


def test_a_given_prior_and_noise_variance_are_as_safe():
    s = scene(frames=2)
    grid, hit = disturb(s, "a symbol", 20)
    options = {"noise_var": s.noise_var, "delays": range(-3, 14), "prior": epfft.Gaussian(0, 0.06)}
    assert_the_rest_is_unharmed(s, s.estimate(grid, **options), hit)


def test_the_llrs_of_disturbed_cells_foretell_their_errors():
    s = scene(frames=8, points="qpsk")
    grid, hit = disturb(s, "a symbol", 3)
    llr = s.estimate(grid).llr[:, hit & s.mask]
    wrong = (llr > 0) != (s.indices[:, hit & s.mask, None] >> np.array([1, 0])) & 1
    assert expit(-np.abs(llr)).sum() == pytest.approx(wrong.sum(), rel=0.3)


def test_a_disturbed_frame_leaves_its_batch_mates_alone():
    s = scene(frames=3)
    grid = s.grid.copy()
    grid[1] = disturb(s, "a symbol", 20)[0][1]
    together = s.estimate(grid).response
    for row in range(3):
        np.testing.assert_allclose(together[row], s.estimate(grid[row]).response, atol=1e-7)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_an_estimate_that_runs_away_is_not_handed_out():
    s = scene(frames=8, length=10, fft_len=16, active=14, pattern="comb")
    s.grid[:, 0] *= 1e8
    e = epfft.estimate_channel(s.grid.astype(np.complex64), s.pilots, s.mask, s.points / 100, 1e-6)
    for name in ("response", "taps", "symbols", "llr"):
        assert np.abs(getattr(e, name)).max() < 1e30
