# SPDX-License-Identifier: GPL-3.0-or-later
"""Known and missing values, wide spreads, odd lengths, and the structured forms of `exact`."""

import numpy as np
import pytest
from core.algebra import isotropic, posterior, random_problem, trace
from gnuradio import epfft
from gnuradio.epfft.sim.channels import CHANNELS, complex_noise
from gnuradio.epfft.sim.gaussians import HARD_CASES, hard_problem, precise_posterior

pytestmark = pytest.mark.usefixtures("backend")


def assert_close(found, truth, variances):
    for side, mean, var in ((found.time, *truth[:2]), (found.freq, *truth[2:])):
        assert np.all(np.abs(side.mean - mean) <= 0.05 * np.sqrt(var))
        if variances:
            np.testing.assert_allclose(side.var, var, rtol=variances)


@pytest.mark.parametrize("case", HARD_CASES)
@pytest.mark.parametrize(("zero", "endless"), [(0, np.inf), (1e-12, 1e3), (1e-9, 1e13)])
def test_extreme_variances(case, zero, endless):
    problem = hard_problem(np.random.default_rng(1), case, 128, zero, endless)
    truth = precise_posterior(problem)
    for solver, variances in (("gabp", None), ("auto", 0.01), ("exact", 0.01)):
        found = epfft.infer(epfft.Gaussian(*problem[:2]), epfft.Gaussian(*problem[2:]), solver)
        assert found.converged
        assert_close(found, truth, variances)


@pytest.mark.parametrize("solver", ["gabp", "auto"])
@pytest.mark.parametrize("scale", [1e-6, 3e4])
def test_exact_samples_of_a_band_limited_signal_restore_the_rest(solver, scale):
    rng = np.random.default_rng(2)
    inside, missing = np.abs(np.fft.fftfreq(256)) < 0.2, rng.random(256) < 0.25
    signal = scale * np.fft.ifft(complex_noise(rng, 256, 256 * inside))
    time = epfft.Gaussian(np.where(missing, np.nan, signal), np.where(missing, np.inf, 0))
    found = epfft.infer(time, epfft.Gaussian(0, np.where(inside, np.inf, 0)), solver)
    np.testing.assert_allclose(found.time.mean, signal, atol=1e-6 * scale)
    assert found.time.var.max() < 1e-8 * scale**2


@pytest.mark.parametrize("solver", ["gabp", "auto"])
def test_a_real_signal_has_variance_on_one_axis(solver):
    rng = np.random.default_rng(3)
    _, _, freq_mean, freq_cov = random_problem(rng, 64, circular=True)
    truth = posterior(np.zeros(64), np.tile(np.diag([1, 1e-10]), (64, 1, 1)), freq_mean, freq_cov)
    found = epfft.infer(
        epfft.Gaussian(0, cov=np.diag([1, 0])), epfft.Gaussian(freq_mean, cov=freq_cov), solver
    )
    np.testing.assert_allclose(found.time.mean, truth[0], atol=1e-5)
    if solver == "auto":
        np.testing.assert_allclose(found.time.cov, truth[1], atol=1e-5)


@pytest.mark.parametrize("padding", [0, 2, 16])
@pytest.mark.parametrize("circular", [True, False])
def test_short_channels_are_solved_exactly(padding, circular):
    rng, n = np.random.default_rng(4), 150
    time_mean, time_cov, freq_mean, _ = random_problem(rng, n, circular)
    time_cov[n - padding :] = isotropic(1e-13)
    freq_cov = isotropic(
        n * 0.01 / np.abs(np.fft.fft(CHANNELS["proakis-c"] * np.exp(0.3j * np.arange(5)), n)) ** 2
    )
    truth = posterior(time_mean, time_cov, freq_mean, freq_cov)
    found = epfft.infer(
        epfft.Gaussian(time_mean, cov=time_cov), epfft.Gaussian(freq_mean, cov=freq_cov), "exact"
    )
    for side, mean, cov in ((found.time, *truth[:2]), (found.freq, *truth[2:])):
        np.testing.assert_allclose(side.mean, mean, atol=1e-6)
        np.testing.assert_allclose(side.cov, cov, atol=1e-6 * cov.max())


def test_structure_lifts_the_limit_on_dense_solves():
    rng, n = np.random.default_rng(5), 8192
    window = epfft.Gaussian(0, np.arange(n) < 8)
    taps = complex_noise(rng, 8)
    found = epfft.infer(
        window, epfft.Gaussian(np.fft.fft(taps, n), np.where(np.arange(n) % 4, np.inf, 1)), "exact"
    )
    np.testing.assert_allclose(found.time.mean[:8], taps * 2048 / 2049)
    np.testing.assert_allclose(found.time.var[:8], 1 / 2049)

    gain = np.abs(np.fft.fft([1, 0.5], n)) ** 2
    found = epfft.infer(epfft.Gaussian(0, 1), epfft.Gaussian(0, n / gain), "exact")
    np.testing.assert_allclose(found.time.var, np.mean(1 / (1 + gain)))

    with pytest.raises(ValueError, match="dense solve for 65536 unknowns"):
        epfft.infer(epfft.Gaussian(0, 1), epfft.Gaussian(0, rng.uniform(1, 2, 65536)), "exact")


@pytest.mark.parametrize("n", [1, 3, 600])
def test_auto_takes_any_length(n):
    problem = random_problem(np.random.default_rng(n), n, circular=True)
    truth = posterior(*problem)
    found = epfft.infer(
        epfft.Gaussian(problem[0], cov=problem[1]), epfft.Gaussian(problem[2], cov=problem[3])
    )
    assert_close(found, (truth[0], trace(truth[1]), truth[2], trace(truth[3])), 0.25)


@pytest.mark.parametrize("solver", ["gabp", "flooding", "layered"])
def test_butterfly_solvers_ask_for_a_power_of_two(solver):
    with pytest.raises(ValueError, match="power of two, not 600"):
        epfft.infer(epfft.Gaussian(np.zeros(600), 1), epfft.Gaussian(0, 1), solver)
