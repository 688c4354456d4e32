# SPDX-License-Identifier: GPL-3.0-or-later
"""The learning of a delay profile, on gains that are each measured by themselves in white noise."""

import numpy as np
import pytest
from gnuradio.epfft.estimation.profile import (
    FAINT,
    DelayGrid,
    Profile,
    delay_powers,
    discover,
    evidence_slopes,
    gain_powers,
    noise_floor,
    refine,
    smooth,
)

SIZE = 128
GRID, EVERYWHERE = DelayGrid(SIZE), np.ones((1, SIZE), bool)


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5


def discovered(spectrum, places=EVERYWHERE, grid=GRID):
    return discover(Profile.empty(len(spectrum), grid), grid, spectrum, np.ones((1, 1)), places)


def learn(measured, rounds=15):
    """Return the profile and the posterior means of gains [B, Q, G] measured in noise of variance 1."""
    profile, one = discovered(np.abs(measured[:, 0]) ** 2), np.ones((len(measured), 1))
    for _ in range(rounds):
        power = np.zeros(measured.shape)
        used = gain_powers(
            delay_powers(profile, GRID, EVERYWHERE), profile.shares[:, : power.shape[1]], one, 999
        )
        power[:, : used.shape[1]] = used
        var = power / (power + 1)
        slopes = evidence_slopes(var * measured, var, power, (1 - var) * measured, np.ones(1))
        profile = refine(profile, GRID, EVERYWHERE, power, *slopes, one)
    return profile, var * measured


@pytest.mark.parametrize("width", [1, 5, 13])
def test_smoothing_is_a_centred_mean_around_the_circle(width):
    values = np.random.default_rng(width).exponential(size=(2, 13))
    rolled = [np.roll(values, step - width // 2, axis=1) for step in range(width)]
    np.testing.assert_allclose(smooth(values, width), np.mean(rolled, axis=0))


@pytest.mark.parametrize(("level", "occupied"), [(1e-6, 0), (3.0, 0.1), (1e4, 0.5)])
def test_the_noise_floor_is_the_first_quartile_whatever_the_paths_hold(level, occupied):
    spectrum = level * np.abs(gaussian(np.random.default_rng(0), 100, 1000)) ** 2
    spectrum[:, : round(1000 * occupied)] *= 1e6
    bias = np.log(1 - 0.25 / (1 - occupied)) / np.log(0.75)
    assert noise_floor(spectrum).mean() == pytest.approx(level * bias, rel=0.03)


@pytest.mark.parametrize("grid", [DelayGrid(64), DelayGrid(256, 2.5, 2), DelayGrid(8, 1.3)])
def test_the_bumps_keep_their_power_and_the_wide_ones_stay_on_possible_whole_delays(grid):
    rng, profile = np.random.default_rng(1), Profile.empty(200, grid)
    profile.heights[:] = rng.exponential(size=profile.heights.shape)
    total = delay_powers(profile, grid, np.ones((1, grid.size), bool)).sum()
    assert total == pytest.approx(profile.heights.sum(), rel=0.01)

    possible = rng.random((200, grid.size)) < 0.5
    wide = delay_powers(profile, grid, possible) - profile.heights[:, 0]
    np.testing.assert_array_equal(wide > 1e-12, possible & (np.arange(grid.size) % grid.oversampling == 0))


@pytest.mark.parametrize("most", [1, 7, 1000])
def test_the_strongest_gains_that_are_not_faint_are_kept(most):
    rng = np.random.default_rng(most)
    powers = 10 ** rng.uniform(-4, 0, (5, 30)) * (rng.random((5, 30)) < 0.5)
    shares = np.c_[np.ones(5), 10 ** rng.uniform(-2, 0, (5, 2)), np.zeros(5)]
    precision = np.logspace(-1, 4, 5)[:, None]
    expected = shares[..., None] * powers[:, None]
    for row, sharpness in zip(expected, precision[:, 0], strict=True):
        row[row < max(FAINT / sharpness, min(sorted(row.ravel())[-most:]))] = 0
    found = gain_powers(powers, shares, precision, most)
    np.testing.assert_array_equal(found, expected[:, : found.shape[1]])
    assert found[:, -1].any()
    assert not expected[:, found.shape[1] :].any()


def test_a_frame_without_paths_has_one_function_of_time_and_no_power():
    found = gain_powers(np.zeros((2, 9)), np.ones((2, 3)), np.ones((2, 1)), 4)
    np.testing.assert_array_equal(found, np.zeros((2, 1, 9)), strict=True)


@pytest.mark.parametrize("size", [32, 128, 1024])
def test_noise_alone_raises_a_false_path_in_few_frames(size):
    spectrum = np.abs(gaussian(np.random.default_rng(size), 500, size)) ** 2
    heights = discovered(spectrum, np.ones((1, size), bool), DelayGrid(size)).heights
    assert heights.any(axis=(1, 2)).mean() < 1 / 3


def test_a_path_is_discovered_only_where_it_is_looked_for():
    rng, rows = np.random.default_rng(2), np.arange(200)
    measured, delay = gaussian(rng, 200, SIZE), rng.integers(SIZE, size=200)
    measured[rows, delay] += 7
    heights = discovered(np.abs(measured) ** 2, np.arange(SIZE)[None] < 64).heights
    np.testing.assert_array_equal(heights[rows, 0, delay] > 0, delay < 64)


def test_a_tail_too_weak_for_single_paths_is_discovered_as_a_wide_bump():
    measured = gaussian(np.random.default_rng(3), 200, SIZE)
    measured[:, 40:70] *= 3**0.5
    assert discovered(np.abs(measured) ** 2).heights[:, 1:, 40:70].any(axis=(1, 2)).mean() > 0.95


def test_discovery_forgets_nothing():
    rng, profile = np.random.default_rng(4), Profile.empty(3, GRID)
    profile.heights[:] = rng.exponential(size=profile.heights.shape)
    found = discover(profile, GRID, rng.exponential(size=(3, SIZE)), np.ones((1, 1)), EVERYWHERE)
    assert np.all(found.heights >= profile.heights)


def test_pull_less_trust_is_the_slope_of_the_log_evidence():
    rng, power = np.random.default_rng(5), np.array([0.5, 0, 2, 0.1, 0, 1])
    model, received = gaussian(rng, 9, 6), 2 * gaussian(rng, 9)

    def covariance(power):
        return np.eye(9) + model * power @ model.conj().T

    def evidence(power):
        cov = covariance(power)
        return -np.linalg.slogdet(cov)[1] - np.vdot(received, np.linalg.solve(cov, received)).real

    whitened = model.conj().T @ np.linalg.inv(covariance(power))
    gains, trust = power * (whitened @ received), np.diag(whitened @ model).real
    given = (power == 0) * (model.conj().T @ (received - model @ gains)), (power == 0) * trust
    parts = (gains, power - power**2 * trust, power, *given)
    pull, trust = evidence_slopes(*(part.reshape(1, 2, 3) for part in parts))
    slopes = [(evidence(power + step) - evidence(power - step)) / 2e-6 for step in 1e-6 * np.eye(6)]
    np.testing.assert_allclose((pull - trust).ravel(), slopes, atol=1e-5)


@pytest.mark.parametrize(("scene", "loss"), [("sparse", 2.0), ("cluster", 1.5), ("tail", 1.3)])
def test_a_learned_profile_estimates_nearly_as_well_as_the_true_one(scene, loss):
    rng = np.random.default_rng(6)
    delay = (np.arange(SIZE) - rng.integers(SIZE, size=(100, 1))) % SIZE
    power = {
        "sparse": rng.permuted(300.0 * (delay < 5), axis=1),
        "cluster": 100.0 * (delay < 10),
        "tail": 100 * np.exp(-delay / 8),
    }[scene][:, None]
    gains = power**0.5 * gaussian(rng, *power.shape)
    _, found = learn(gains + gaussian(rng, *power.shape))
    assert np.mean(np.abs(found - gains) ** 2) < loss * np.mean(power / (power + 1))


def test_power_that_was_fitted_to_noise_dies_out():
    heights = Profile.empty(1, GRID).heights + 1
    profile, one = Profile.empty(1, GRID)._replace(heights=heights), np.ones((1, 1, SIZE))
    for _ in range(15):
        power = delay_powers(profile, GRID, EVERYWHERE)[:, None]
        profile = refine(
            profile, GRID, EVERYWHERE, power, one / (1 + power) ** 2, one / (1 + power), one[0, :, :1]
        )
    assert delay_powers(profile, GRID, EVERYWHERE).max() < FAINT / 10


@pytest.mark.parametrize("shares", [(1, 0, 0), (1, 0.1, 0), (1, 0.3, 0.02)])
def test_the_functions_of_time_that_a_channel_has_are_found_and_used_well(shares):
    rng = np.random.default_rng(7)
    power = np.outer(shares, 1e3 * (np.arange(SIZE) < 20))
    gains = power**0.5 * gaussian(rng, 60, 3, SIZE)
    profile, found = learn(gains + gaussian(rng, 60, 3, SIZE))
    np.testing.assert_allclose(np.mean(profile.shares[:, :3] > 0, axis=0), np.sign(shares), atol=0.2)
    assert np.mean(np.abs(found - gains) ** 2) < 1.4 * np.mean(power / (power + 1))
