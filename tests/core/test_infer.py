# SPDX-License-Identifier: GPL-3.0-or-later
"""Factors, EP and the published method."""

import itertools

import numpy as np
import pytest
from core.algebra import isotropic, posterior, random_problem
from gnuradio import epfft
from gnuradio.epfft.sim import channels

pytestmark = pytest.mark.usefixtures("backend")


@pytest.mark.parametrize("solver", ["gabp", "flooding", "layered"])
def test_beliefs_match_the_authors_code(data, solver):
    stored = data("published_gabp")
    time, freq = (epfft.Gaussian(stored[f"{x}_mean"], cov=stored[f"{x}_cov"]) for x in ("time", "freq"))
    found = epfft.infer(time, freq, solver)
    np.testing.assert_allclose(found.time.mean, stored["belief_time_mean"], atol=1e-4)
    np.testing.assert_allclose(found.time.cov, stored["belief_time_cov"], atol=1e-4)


def padded_qpsk(rng, n=256, n_symbols=240):
    points, taps = channels.CONSTELLATIONS["qpsk"], channels.CHANNELS["paper"]
    sent = channels.isi_blocks(rng, 2, 12, taps, points, n, n_symbols)
    response = np.fft.fft(taps, n)
    time = epfft.Discrete(points * (np.arange(n) < n_symbols)[:, None])
    freq = epfft.Gaussian(np.fft.fft(sent.received) / response, n * sent.noise_var / np.abs(response) ** 2)
    return time, freq, points[sent.indices]


def test_a_run_that_diverges_says_so():
    time, freq, _ = padded_qpsk(np.random.default_rng(0))
    with pytest.warns(epfft.ConvergenceWarning, match="layered"):
        assert not epfft.infer(time, freq, "layered", iterations=1).converged.all()


def test_too_few_iterations_say_so():
    time, freq, _ = padded_qpsk(np.random.default_rng(0))
    with pytest.warns(epfft.ConvergenceWarning):
        found = epfft.infer(time, freq, iterations=1)
    assert not found.converged.any()
    assert found.rounds.tolist() == [2, 2]


@pytest.mark.parametrize("solver", ["auto", "uniform", "gabp", "exact"])
def test_discrete_symbols_are_detected(solver):
    time, freq, sent = padded_qpsk(np.random.default_rng(0))
    found = epfft.infer(time, freq, solver)
    assert found.converged.all()
    assert np.sum(np.abs(found.time.mean[:, :240] - sent) > 0.5) <= 1
    assert not found.time.mean[:, 240:].any()


@pytest.mark.parametrize("solver", ["auto", "uniform", "gabp", "exact"])
@pytest.mark.parametrize("in_time", [True, False])
def test_white_noise_gives_the_closed_form_on_either_side(solver, in_time):
    seen = channels.complex_noise(np.random.default_rng(1), 32)
    bpsk = epfft.Discrete([-1, 1], [0.3, 0.7])
    if in_time:
        found = epfft.infer(bpsk, epfft.Gaussian(np.fft.fft(seen), 32 * 0.8), solver).time
    else:
        found = epfft.infer(epfft.Gaussian(np.fft.ifft(seen), 0.8 / 32), bpsk, solver).freq
    mean = np.tanh(2 * seen.real / 0.8 + np.log(7 / 3) / 2)
    np.testing.assert_allclose(found.mean, mean, atol=1e-3)
    np.testing.assert_allclose(found.cov[:, 0, 0], 1 - mean**2, atol=1e-3)


@pytest.mark.parametrize("solver", ["uniform", "gabp", "exact"])
def test_ep_is_near_the_posterior_by_enumeration(solver):
    rng, n = np.random.default_rng(2), 8
    candidates = np.array(list(itertools.product([-1.0, 1.0], repeat=n)))
    noise_var = n * rng.uniform(1, 3, n)
    seen = np.fft.fft(candidates[77]) + channels.complex_noise(rng, n, noise_var)
    weights = np.exp(-np.sum(np.abs(np.fft.fft(candidates) - seen) ** 2 / noise_var, axis=1))
    found = epfft.infer(epfft.Discrete([-1, 1]), epfft.Gaussian(seen, noise_var), solver)
    np.testing.assert_allclose(found.time.mean, weights @ candidates / weights.sum(), atol=0.06)


@pytest.mark.parametrize("solver", ["auto", "gabp", "uniform"])
def test_sensing_reaches_the_clipped_update_s_error(solver):
    sent = channels.sensing_blocks(np.random.default_rng(3), 8, 5)
    prior = epfft.Mixture(channels.SENSING_WEIGHTS, 0, channels.SENSING_VARS)
    plus = 1 / (1 + np.exp(-sent.llr))
    seen = epfft.Mixture(
        np.stack([1 - plus, plus], -1), sent.received[..., None] * [-1, 1], sent.noise_var[..., None]
    )
    found = epfft.infer(prior, seen, solver)
    assert found.converged.all()
    error = np.mean(np.abs(found.time.mean - sent.taps) ** 2)
    assert error < 1.1 * 4.95e-3
    assert found.time.var.mean() == pytest.approx(error, rel=0.1)


def test_a_user_s_factor_needs_only_its_moments():
    time_mean, time_cov, freq_mean, freq_cov = random_problem(np.random.default_rng(4), 16)

    class Tilted(epfft.Factor):
        def moments(self, mean, cov):
            gain = time_cov @ np.linalg.inv(time_cov + cov)
            error = np.stack([(mean - time_mean).real, (mean - time_mean).imag], -1)
            return time_mean + (gain @ error[..., None])[..., 0] @ [1, 1j], gain @ cov

    found = epfft.infer(Tilted(0, 2), epfft.Gaussian([freq_mean] * 2, cov=freq_cov), tolerance=1e-12)
    truth = posterior(time_mean, time_cov, freq_mean, freq_cov)
    np.testing.assert_allclose(found.time.mean[1], truth[0], atol=1e-4)
    np.testing.assert_allclose(found.freq.cov[0], truth[3], atol=1e-3)


def test_a_mixture_of_one_is_a_gaussian():
    time_mean, time_cov, freq_mean, freq_cov = random_problem(np.random.default_rng(5), 16)
    time = epfft.Mixture([1], time_mean[:, None], cov=time_cov[:, None])
    found = epfft.infer(time, epfft.Gaussian(freq_mean, cov=freq_cov), "exact", tolerance=1e-12)
    np.testing.assert_allclose(
        found.time.cov, posterior(time_mean, time_cov, freq_mean, freq_cov)[1], atol=1e-4
    )


@pytest.mark.parametrize("batch", [(), (0,), (2, 3)])
def test_batch_axes_are_kept(batch):
    found = epfft.infer(epfft.Discrete([-1, 1]), epfft.Gaussian(np.ones((*batch, 8)), cov=isotropic(9.0)))
    assert found.time.mean.shape == found.freq.var.shape == (*batch, 8)
    assert found.time.cov.shape == (*batch, 8, 2, 2)
    assert np.shape(found.converged) == batch


UNIT = epfft.Gaussian(np.zeros(8), 1)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: epfft.Gaussian(0), "either var or cov"),
        (lambda: epfft.Gaussian(0, -1), "negative"),
        (lambda: epfft.Gaussian(np.nan, 1), "mean must be finite"),
        (lambda: epfft.Gaussian(0, cov=[[1, 2], [2, 1]]), "positive semidefinite"),
        (lambda: epfft.Gaussian(0, cov=np.eye(3)), "2x2"),
        (lambda: epfft.Gaussian(np.zeros(3), np.ones(4)), "do not broadcast"),
        (lambda: epfft.Mixture([0, 0], [1, 2], 1), "weights"),
        (lambda: epfft.Mixture([1, 1], 0, [1, np.inf]), "must be finite"),
        (lambda: epfft.Discrete([]), "empty"),
        (lambda: epfft.infer(UNIT, epfft.Gaussian(np.zeros(4), 1)), "do not broadcast"),
        (lambda: epfft.infer(epfft.Gaussian(0, 1), epfft.Gaussian(0, 1)), "how long"),
        (lambda: epfft.infer(UNIT, np.zeros(8)), "freq must be a Gaussian"),
        (lambda: epfft.infer(UNIT, UNIT, "fast"), "solver must be one of"),
        (lambda: epfft.infer(UNIT, UNIT, damping=0), "damping"),
        (lambda: epfft.infer(UNIT, UNIT, iterations=-1), "iterations"),
        (lambda: epfft.infer(UNIT, UNIT, update="other"), "update"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()
