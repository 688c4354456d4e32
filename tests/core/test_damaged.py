# SPDX-License-Identifier: GPL-3.0-or-later
"""The public factors of clipped and impulsive samples."""

import numpy as np
import pytest
from gnuradio import epfft
from gnuradio.epfft.sim import damage
from gnuradio.epfft.sim.channels import complex_noise, square_qam
from scipy.stats import multivariate_normal, norm

pytestmark = pytest.mark.filterwarnings("ignore::gnuradio.epfft.core.ep.ConvergenceWarning")
POINTS = square_qam(16)


@pytest.mark.parametrize("received", [0.3 - 0.2j, 1 + 0.4j, -0.5 - 1j, -1 + 1j])
def test_clipped_has_the_moments_of_the_integral(received):
    both = min(abs(received.real), abs(received.imag)) == 1
    mean, cov = np.array([0.6, -0.3]), np.array([[0.5, 0.3 * (not both)], [0.3 * (not both), 0.4]])
    axis = np.linspace(-6, 6, 601)
    rails = [
        norm.cdf(value * (axis - value), 0, 0.2) if abs(value) == 1 else norm.pdf(axis, value, 0.2)
        for value in (received.real, received.imag)
    ]
    places = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    weights = multivariate_normal(mean, cov).pdf(places) * np.outer(*rails).ravel()
    found = epfft.Clipped([received], 0.08, 1).moments(np.array([mean @ [1, 1j]]), cov[None])
    assert found[0][0] == pytest.approx(np.average(places, 0, weights) @ [1, 1j], abs=1e-4)
    np.testing.assert_allclose(found[1][0], np.cov(places.T, aweights=weights, ddof=0), atol=1e-4)


@pytest.mark.many_scenes
@pytest.mark.parametrize("solver", ["auto", "uniform", "gabp"])
@pytest.mark.parametrize("kind", ["impulses", "clipping"])
def test_infer_undoes_the_damage(kind, solver):
    rng, n, noise_var = np.random.default_rng(0), 512, 10**-1.8
    used, sent = np.abs(np.fft.fftfreq(n)) < 0.4, rng.integers(16, size=(6, n))
    points = np.sqrt(n) * POINTS * used[:, None]
    sound = np.fft.ifft(points[np.arange(n), sent]) + complex_noise(rng, sent.shape, noise_var)
    if kind == "impulses":
        received = damage.with_impulses(sound, 0.02, 10, rng)
        factor = epfft.Impulsive(received, noise_var, 0.02, 8)
    else:
        received = damage.clipped(sound, 1.5)
        factor = epfft.Clipped(received.astype(np.complex64), noise_var)

    def errors(cells):
        return np.mean((np.abs(cells[..., None] - points).argmin(axis=2) != sent)[:, used])

    repaired = errors(epfft.infer(factor, epfft.Discrete(points), solver).freq.mean)
    assert repaired < 0.005 < 0.03 < errors(np.fft.fft(received))


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: epfft.Clipped([1, np.nan], 0.1), "received must hold finite"),
        (lambda: epfft.Clipped([1, 2], -1), "noise_var must be real"),
        (lambda: epfft.Clipped([1, 2], 0.1, 0), "limit must be above 0"),
        (lambda: epfft.Clipped([1, 2], [0.1] * 3), "do not broadcast"),
        (lambda: epfft.Impulsive([1, 2], 0.1, 2, 1), "share must be .* from 0 to 1"),
        (lambda: epfft.Impulsive([1, 2], 0.1, 0.1, np.inf), "impulse_var must be real, finite"),
    ],
)
def test_bad_arguments_are_named(make, complaint):
    with pytest.raises(ValueError, match=complaint):
        make()
