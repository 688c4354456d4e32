# SPDX-License-Identifier: GPL-3.0-or-later
"""The factors of damaged samples: against numerical integration, and C++ against NumPy."""

import numpy as np
import pytest
from gnuradio.epfft.kernels.damage import damaged_moments
from gnuradio.epfft.kernels.messages import Message, Moments
from gnuradio.epfft.kernels.repair import Sent, limiter_excess, sent_moments
from gnuradio.epfft.sim.channels import complex_noise
from kernels.twins import Draw, assert_twins_agree, assert_variances_agree, needs_kernels
from scipy.stats import norm, truncnorm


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
    arguments = *damaged_case(draw, n, pooled), np.array([3, 0, 1, 2])
    assert_twins_agree(damaged_moments, *arguments, tolerance=tolerance, fitted=True)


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


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("real", [np.float32, np.float64])
def test_a_clipped_sample_without_noise_has_the_variance_of_a_truncated_gaussian(real):
    cast, short = Draw(real).cast, np.array([[0, 3, 7.9, 8.1, 12, 30]])
    cavity = Message(cast((1 - short) * (1 + 1j) / 2), cast(np.array([[0.5]])))  # Each rail has variance 1.
    out = Moments(cast(0j * short), cast(0 * short))
    model = cast(np.array([[0.0, 0, 1]])), cast(np.array([[-1.0, 1, -1, 1]]))
    damaged_moments(cavity, cast(np.full(short.shape, 1 + 1j)), *model, out, np.arange(1))
    assert_variances_agree(out.var, 2 * truncnorm.var(short, np.inf), out.var.dtype, fitted=True)


QAM = (np.array([-3, -1, 1, 3])[:, None] + 1j * np.array([-3, -1, 1, 3])).ravel() / 3
PSK = np.exp(2j * np.pi * np.arange(8) / 8)


def sent_case(draw, n, offset=True):
    """Roles 0 and 1 are known cells, 2 is a 16-QAM by its axes, and 3 an 8-PSK."""
    terms = np.r_[QAM[::4].real, PSK, 1j * QAM[:4].imag]
    owners, role = np.repeat([2.0, 3, 2], [4, 8, 4]), draw.cast(draw.rng.integers(0, 4, (3, n)) + 0.0)
    cells = draw.normal(3, n), draw.normal(3, n) if offset else None, draw.cast(draw.positive(3, n) / 20)
    sent = Sent(
        *cells,
        draw.normal(3, n),
        role,
        draw.cast(draw.positive(3, n) / 100),
        draw.cast(terms),
        draw.cast(owners),
        12,
    )
    cavity = Message(draw.cast(4 * draw.normal(3, n)), draw.cast(4 * draw.positive(3, 1)))
    return cavity, sent, *(Moments(draw.normal(3, n), draw.positive(3, n)) for _ in range(2))


@needs_kernels
@pytest.mark.parametrize("real", [np.float32, np.float64])
@pytest.mark.parametrize("n", [1, 7, 83])
def test_twins_of_the_repair(real, n):
    draw = Draw(real)
    assert_twins_agree(sent_moments, *sent_case(draw, n, n > 1), np.array([2, 0]), tolerance=draw.tolerance)
    model = draw.cast(np.array([[1e-6, 1], [0.1, 0.7], [2, 1.5]]))
    assert_twins_agree(limiter_excess, draw.normal(3, n), model, tolerance=max(draw.tolerance, 1e-6))


def test_sent_moments_are_those_of_the_mixture_written_out():
    cavity, sent, out, symbols = sent_case(Draw(np.float64), 30)
    sent_moments(cavity, sent, out, symbols, np.arange(3))
    for (row, i), role in np.ndenumerate(sent.role):
        points = {2: QAM, 3: PSK}.get(role, sent.known[row, i : i + 1])
        var, spread = 1 / cavity.precision[row, 0], sent.spread[row, i]
        seen, centres = cavity.shift[row, i] * var, sent.gain[row, i] * points + sent.offset[row, i]
        weights = np.exp(-(np.abs(seen - centres) ** 2) / (var + spread)) / (var + spread) / len(points)
        assert symbols.mean[row, i] == pytest.approx(np.average(points, weights=weights))
        means = np.append((seen * spread + centres * var) / (var + spread), seen)
        within = np.append(np.full(len(points), var * spread / (var + spread)), var)
        weights = np.append(weights, sent.odds[row, i])
        mean = np.average(means, weights=weights)
        assert out.mean[row, i] == pytest.approx(mean)
        assert out.var[row, i] == pytest.approx(
            np.average(within + np.abs(means - mean) ** 2, weights=weights)
        )


def test_the_limiter_takes_what_drawn_samples_lose():
    rng, var, limit = np.random.default_rng(0), 0.5, 0.8
    mean = np.array([[0, 0.5 - 1j, 2 + 0.7j]])
    drawn = (mean.T + complex_noise(rng, (3, 200_000), var)).view(float)
    lost = (drawn - drawn.clip(-limit, limit)).view(complex)
    means, sums = limiter_excess(mean, np.array([[var, limit]]))
    np.testing.assert_allclose(means[0, 0], lost.mean(axis=1), atol=5e-3)
    np.testing.assert_allclose(means[0, 1], np.sign(lost.view(float)).view(complex).mean(axis=1), atol=5e-3)
    np.testing.assert_allclose(sums[0], [lost.var(axis=1).mean(), np.mean(np.abs(drawn) > limit)], rtol=0.02)
