# SPDX-License-Identifier: GPL-3.0-or-later
"""The factors of damaged samples: against numerical integration, and C++ against NumPy."""

import numpy as np
import pytest
from gnuradio.epfft.kernels.damage import damaged_moments
from gnuradio.epfft.kernels.messages import Message, Moments
from kernels.twins import Draw, assert_twins_agree, needs_kernels
from scipy.stats import norm


def damaged_case(draw, n, pooled):
    received = draw.normal(4, n)
    rails = draw.cast(np.array([[-1, 1, -0.5, 1.2], [-np.inf, np.inf] * 2, [-1, 1] * 2, [-2, np.inf, -1, 1]]))
    received.real, received.imag = (
        received.real.clip(*rails.T[:2, :, None]),
        received.imag.clip(*rails.T[2:, :, None]),
    )
    received[2, n // 2] = np.nan
    noise = draw.cast(np.array([[0.1, 0.02, 5], [0.01, 0.2, 30], [0.3, 0, 1], [0.05, 0.1, 2]]))
    out = Moments(draw.normal(4, n), draw.positive(4, n))
    return draw.gaussians((4, n), "circular", pooled), received, noise, rails, out


@needs_kernels
@pytest.mark.parametrize("real", [np.float32, np.float64])
@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("n", [1, 7, 83])
def test_twins_of_damaged_moments(real, pooled, n):
    draw = Draw(real)
    tolerance = max(draw.tolerance, 1e-6)  # That of the fit to the Gaussian's tail.
    assert_twins_agree(
        damaged_moments, *damaged_case(draw, n, pooled), np.array([3, 0, 1, 2]), tolerance=tolerance
    )


def test_damaged_moments_are_those_of_the_integral():
    cavity, received, noise, rails, out = damaged_case(Draw(np.float64), 9, False)
    damaged_moments(cavity, received, noise, rails, out, np.arange(4))
    axis = np.linspace(-9, 9, 601)
    z = axis[:, None] + 1j * axis

    def rail(value, limits, var):
        deviation = np.sqrt(var / 2)
        if limits[0] < value < limits[1]:
            return norm.pdf(axis, value, deviation)
        return norm.cdf(np.sign(value) * (axis - value) / deviation)

    for (row, i), y in np.ndenumerate(received):
        (quiet, share, loud), precision = noise[row], cavity.precision[row, i]
        density = np.exp(-precision * np.abs(z - cavity.shift[row, i] / precision) ** 2)
        if not np.isnan(y):
            density *= sum(
                weight * np.outer(rail(y.real, rails[row, :2], var), rail(y.imag, rails[row, 2:], var))
                for weight, var in ((1 - share, quiet), (share, quiet + loud))
            )
        mean = np.average(z, weights=density)
        assert out.mean[row, i] == pytest.approx(mean, abs=1e-4)
        assert out.var[row, i] == pytest.approx(np.average(np.abs(z - mean) ** 2, weights=density), rel=1e-3)


@pytest.mark.parametrize("real", [np.float32, np.float64])
def test_a_sample_far_from_its_cavity_keeps_finite_moments(real):
    cast = Draw(real).cast
    cavity = Message(cast(np.array([[-1e6, 1e6, 0j]])), cast(np.array([[1e5]])))
    out = Moments(cast(np.zeros((1, 3), complex)), cast(np.zeros((1, 3))))
    model = cast(np.array([[1e-6, 0, 1]])), cast(np.array([[-1.0, 1, -np.inf, np.inf]]))
    damaged_moments(cavity, cast(np.array([[1, 1, 1e4j]])), *model, out, np.arange(1))
    np.testing.assert_allclose(out.mean, [[0, 10, 1e4j / 1.1]], rtol=1e-3, atol=1e-3)
    assert np.all((out.var > 0) & (out.var <= 1e-5))
