# SPDX-License-Identifier: GPL-3.0-or-later
"""What holds for every solver on both backends."""

import numpy as np
import pytest
from core.algebra import posterior, random_problem, trace
from gnuradio import epfft
from gnuradio.epfft.core.solvers import SOLVERS
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

pytestmark = [pytest.mark.parametrize("solver", SOLVERS), pytest.mark.usefixtures("backend")]
quick = settings(max_examples=4, suppress_health_check=[HealthCheck.function_scoped_fixture])
seeds = st.integers(0, 2**32 - 1)


def run(problem, solver):
    time_mean, time_cov, freq_mean, freq_cov = problem
    return epfft.infer(
        epfft.Gaussian(time_mean, cov=time_cov), epfft.Gaussian(freq_mean, cov=freq_cov), solver
    )


def sparse_problem(rng, batch, n=64):
    """Return a function that infers sparse samples from a noisy spectrum, turned and scaled by a gain."""
    x = rng.standard_normal((batch, n, 2)) @ [1, 1j] * np.where(rng.random((batch, n)) < 0.1, 1, 0.1)
    noise_var = n * rng.uniform(0.03, 0.06, (batch, n))
    seen = np.fft.fft(x) + np.sqrt(noise_var / 2) * (rng.standard_normal((batch, n, 2)) @ [1, 1j])

    def infer(solver, gain=1.0, rows=slice(None)):
        prior = epfft.Mixture([0.1, 0.9], 0, abs(gain) ** 2 * np.array([2, 0.02]))
        return epfft.infer(prior, epfft.Gaussian(gain * seen[rows], abs(gain) ** 2 * noise_var[rows]), solver)

    return infer


@quick
@given(seed=seeds, n=st.sampled_from([16, 32, 64]), circular=st.booleans())
def test_gaussians_agree_with_dense_algebra(solver, seed, n, circular):
    problem = random_problem(np.random.default_rng(seed), n, circular)
    truth, found = posterior(*problem), run(problem, solver)
    assert found.converged
    for side, mean, cov in ((found.time, *truth[:2]), (found.freq, *truth[2:])):
        assert np.max(np.abs(side.mean - mean) / np.sqrt(trace(cov))) < 1e-3
        if solver in ("exact", "auto"):
            np.testing.assert_allclose(side.cov, cov, atol=1e-9 * cov.max())
        np.testing.assert_allclose(side.var, trace(cov), rtol=0.15)
        np.testing.assert_allclose(side.var, trace(side.cov))


@quick
@given(seed=seeds, scale=st.sampled_from([1e-6, 1.0, 3e4]), phase=st.floats(0, 6.3))
def test_scale_and_phase_carry_through(solver, seed, scale, phase):
    infer, gain = sparse_problem(np.random.default_rng(seed), 1), scale * np.exp(1j * phase)
    plain, turned = infer(solver), infer(solver, gain)
    np.testing.assert_allclose(turned.time.mean / gain, plain.time.mean, atol=1e-3)
    np.testing.assert_allclose(turned.freq.var / scale**2, plain.freq.var, rtol=1e-3)


@quick
@given(seed=seeds)
def test_covariances_are_positive_and_batch_mates_do_not_matter(solver, seed):
    infer = sparse_problem(np.random.default_rng(seed), 3)
    together, alone = infer(solver), infer(solver, rows=1)
    for side in (together.time, together.freq):
        assert np.linalg.eigvalsh(side.cov).min() > 0
    np.testing.assert_allclose(together.time.mean[1], alone.time.mean, atol=1e-6)
    np.testing.assert_allclose(together.freq.cov[1], alone.freq.cov, atol=1e-6)


def test_the_memory_layout_of_the_arguments_does_not_matter(solver):
    draw = np.random.default_rng(0)
    seen, var = draw.standard_normal((16, 40)).T, draw.uniform(30, 40, (16, 40)).T
    prior = epfft.Mixture([0.5, 0.5], 0, [1, 0.5])
    plain = epfft.infer(prior, epfft.Gaussian(seen.copy(), var.copy()), solver)
    np.testing.assert_array_equal(
        epfft.infer(prior, epfft.Gaussian(seen, var), solver).time.mean, plain.time.mean
    )
