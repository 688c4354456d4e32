# SPDX-License-Identifier: GPL-3.0-or-later
"""The learned whitener against the true covariance of noise and an interferer."""

import numpy as np
import pytest
from gnuradio.epfft.estimation.covariance import learn_whitener, tapered_looks


def normal(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def precision_of(whitener, n):
    """Return the inverse covariance at n frequencies."""
    response = np.fft.fft(whitener.taps, n, axis=1)
    return response.conj().swapaxes(2, 3) @ response


@pytest.mark.parametrize(("antennas", "n_taps"), [(2, 1), (2, 5), (2, 16), (3, 16), (8, 8)])
@pytest.mark.parametrize("noise_var", [0.1, 1e-3])
def test_combining_comes_near_that_with_the_true_covariance(antennas, n_taps, noise_var):
    rng, batch, n = np.random.default_rng(antennas + n_taps), 6, 2000
    other, own = (np.fft.fft(normal(rng, batch, antennas, n_taps), 2 * n) / n_taps**0.5 for _ in range(2))
    noise = np.fft.ifft(other * np.fft.fft(normal(rng, batch, 1, 2 * n)))[..., :n]
    noise += noise_var**0.5 * normal(rng, batch, antennas, n)
    whitener = learn_whitener(tapered_looks(noise.astype(np.complex64)), np.full(batch, n), 24)

    g, h = (part.swapaxes(1, 2)[..., None] for part in (other, own))
    covariance = g @ g.conj().swapaxes(2, 3) + noise_var * np.eye(antennas)
    weights = precision_of(whitener, 2 * n) @ h

    def inner(first, second):
        return np.sum(first.conj() * second, axis=(2, 3)).real.sum(axis=1)

    claimed, left = inner(weights, h), inner(weights, covariance @ weights)
    assert whitener.correlated.all()
    assert np.all(claimed**2 / left > 0.85 * inner(h, np.linalg.solve(covariance, h)))
    assert np.all(np.abs(np.log(left / claimed)) < 0.3)


@pytest.mark.parametrize("antennas", [2, 4, 8])
@pytest.mark.parametrize("n", [8, 100, 1000])
def test_independent_noise_is_only_scaled(antennas, n):
    rng = np.random.default_rng(n)
    noise = normal(rng, 200, antennas, n) * 10.0 ** np.arange(antennas)[:, None]
    whitener = learn_whitener(tapered_looks(noise), np.full(200, n), 16)
    plain = ~whitener.correlated
    assert plain.mean() > 0.95
    assert np.allclose(whitener.taps[plain, 0], np.eye(antennas) / np.sqrt(whitener.power[plain, None]))


def test_a_dead_antenna_gets_no_weight_and_a_copy_counts_once():
    noise = normal(np.random.default_rng(0), 1, 1, 500) * np.array([[1], [0], [1]])
    precision = precision_of(learn_whitener(tapered_looks(noise), np.full(1, 500), 8), 16)[0]
    assert not precision[:, 1].any()
    assert not precision[:, :, 1].any()
    assert np.allclose(precision.sum(axis=(1, 2)), 1, atol=0.2)
