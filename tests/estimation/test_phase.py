# SPDX-License-Identifier: GPL-3.0-or-later
"""The phase smoother, against Cramér-Rao bounds and a smoother that is told the truth."""

import numpy as np
import pytest
from gnuradio.epfft.estimation.phase import STEADY, phasors, smooth_phase

ROWS = 400


def observe(rng, length, precision, drift=0.0, walk=0.0):
    """Return angles [ROWS, length], their measurements and the precisions of those."""
    steps = drift * rng.choice([-1, 1], (ROWS, 1)) + walk**0.5 * rng.standard_normal((ROWS, length))
    angles = rng.uniform(-3, 3, (ROWS, 1)) + steps.cumsum(axis=1)
    precision = np.tile(precision * rng.uniform(0.5, 1.5, length), (ROWS, 1))
    return angles, angles + rng.standard_normal(angles.shape) / precision**0.5, precision


def line_bound(precision):
    """Return the Cramér-Rao bound on each point of a straight line."""
    line = np.vander(np.arange(len(precision)), 2)
    return np.diag(line @ np.linalg.solve(line.T * precision @ line, line.T))


@pytest.mark.parametrize(("length", "level"), [(5, 1e4), (20, 100), (80, 10)])
def test_a_steady_drift_is_found_at_the_cramer_rao_bound(backend, length, level):
    angles, measured, precision = observe(np.random.default_rng(length), length, level, drift=0.2)
    found, var = smooth_phase(measured, precision, STEADY)
    bound = line_bound(precision[0])
    assert np.mean((found - angles) ** 2) < 1.2 * bound.mean()
    np.testing.assert_allclose(var.mean(axis=0), bound, rtol=0.02)


@pytest.mark.parametrize(("length", "level"), [(10, 1e3), (60, 30)])
def test_a_constant_phase_costs_less_than_fitting_a_line(backend, length, level):
    angles, measured, precision = observe(np.random.default_rng(length), length, level)
    assert np.mean((smooth_phase(measured, precision)[0] - angles) ** 2) < line_bound(precision[0]).mean()


@pytest.mark.parametrize("strength", [0.03, 0.3, 1, 30, 1e3])
def test_a_walk_is_followed_nearly_as_well_as_if_its_strength_were_known(backend, strength):
    length, level = 60, 1e3
    angles, measured, precision = observe(np.random.default_rng(1), length, level, 0.05, strength / level)
    steps = np.diff(np.eye(length), axis=0)
    steps -= steps.mean(axis=0)  # The drift is unknown.
    bound = np.linalg.inv(steps.T @ steps * level / strength + np.diag(precision[0])).diagonal().mean()
    found, var = smooth_phase(measured, precision)
    error = np.mean((found - angles) ** 2)
    assert error < 1.4 * bound
    assert 2 / 3 < error / var.mean() < 2


def test_missing_measurements_are_bridged_whatever_they_hold(backend):
    angles, measured, precision = observe(np.random.default_rng(2), 30, 1e3, drift=0.1)
    missing = np.r_[0:3, 10:18, 27:30]
    measured[:, missing], precision[:, missing] = 50, 0
    found, _ = smooth_phase(measured, precision, STEADY)
    assert np.mean((found - angles)[:, missing] ** 2) < 1.2 * line_bound(precision[0])[missing].mean()


def test_without_measurements_the_phase_is_finite_and_unknown(backend):
    found, var = smooth_phase(np.ones((1, 6), np.float32), np.zeros((1, 6), np.float32))
    assert np.isfinite(found).all()
    assert np.all(var > np.pi**2)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex64, 2e-6), (np.complex128, 1e-14)])
def test_phasors_are_the_complex_exponential(dtype, tolerance):
    angles = np.random.default_rng(3).uniform(-20, 20, (7, 5)).T
    found = phasors(angles, dtype)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, np.exp(1j * angles), rtol=0, atol=tolerance)
