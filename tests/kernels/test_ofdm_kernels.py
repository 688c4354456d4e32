# SPDX-License-Identifier: GPL-3.0-or-later
"""The OFDM kernels equal their twins, and dense algebra."""

import numpy as np
import pytest
from gnuradio.epfft.kernels import angles, cells, window
from gnuradio.epfft.kernels.messages import Moments
from kernels.twins import Draw, assert_twins_agree, needs_kernels


@needs_kernels
@pytest.mark.parametrize("n", [1, 7, 50])
@pytest.mark.parametrize(
    ("count", "prior_rows", "vacancy", "noise"), [(2, 3, 0, 1), (5, 1, 0.01, 1), (16, 0, 0.01, 1e-3)]
)
@pytest.mark.parametrize("real", [np.float32, np.float64])
@pytest.mark.parametrize("jammed", [False, True])
def test_cells(n, count, prior_rows, vacancy, noise, real, jammed):
    draw = Draw(real)
    cavity, out, points = (
        draw.gaussians((3, n), "circular"),
        draw.gaussians((3, n), "circular", kind=Moments),
        draw.normal(count),
    )
    log_prior = draw.normal(prior_rows, count, n, real=True) if prior_rows else None
    role = draw.cast(np.sort(draw.rng.integers(0, 3, (3, n))))
    noises = noise * draw.positive(3, 1), log_prior, draw.positive(3, n) if jammed else None
    seen = cells.Cells(draw.normal(3, n), draw.normal(1, n), role, *noises)
    assert_twins_agree(
        cells.cell_moments, cavity, seen, points, vacancy, out, np.array([2, 0]), tolerance=draw.tolerance
    )
    assert_twins_agree(cells.cell_decisions, cavity, seen, points, tolerance=0)
    assert_twins_agree(cells.cell_llrs, cavity, seen, points, tolerance=draw.tolerance)


@pytest.mark.parametrize(("shapes", "size", "share"), [(1, 5, 0), (1, 9, 1), (1, 64, 0.5), (3, 21, 0.7)])
def test_window_posterior_equals_dense_algebra(backend, shapes, size, share):
    draw = Draw(np.float64)
    power, shift = (
        draw.positive(2, shapes, size) * (draw.rng.random((2, shapes, size)) < share),
        draw.normal(2, shapes, size),
    )
    weights = draw.normal(2, shapes, 4, size, real=True)
    by_carrier = np.einsum("bqtk,brtk->bqrk", weights, weights)
    mean, var, lags = window.window_posterior(np.fft.ifft(by_carrier, norm="forward"), shift, power)

    dft = np.fft.fft(np.eye(size))
    for row in range(2):
        gram = np.einsum("kl,qrk,km->qlrm", dft.conj(), by_carrier[row], dft).reshape(shapes * size, -1)
        prior = np.diag(power[row].ravel())
        cov = np.linalg.solve(np.eye(len(gram)) + prior @ gram, prior)
        np.testing.assert_allclose(mean[row].ravel(), cov @ shift[row].ravel(), atol=1e-10)
        np.testing.assert_allclose(var[row].ravel(), cov.diagonal().real, atol=1e-10)
        carriers = np.einsum("kl,qlrm,km->qrk", dft, cov.reshape(shapes, size, shapes, size), dft.conj())
        np.testing.assert_allclose(np.fft.fft(lags[row]), carriers, atol=1e-10)


def test_window_posterior_falls_back_on_the_prior(backend):
    power = np.full((1, 1, 3), 2.0)
    np.testing.assert_allclose(
        window.window_posterior(np.full((1, 1, 1, 3), -9 + 0j), power + 0j, power)[1], power
    )


def test_smooth_angles_equals_a_gaussian_process(backend):
    draw, t = Draw(np.float64), np.arange(9)
    measured, precision = 0.1 * draw.normal(1, 9, real=True), 50 * draw.positive(1, 9) * (t != 4)
    found, var = angles.smooth_angles(measured, precision, np.array([[0.02]]), 1e9)
    cov = np.linalg.inv(np.linalg.inv(1e6 + 0.02 * np.minimum.outer(t, t)) + np.diag(precision[0]))
    np.testing.assert_allclose(found[0], cov @ (precision * measured)[0], atol=1e-6)
    np.testing.assert_allclose(var[0], cov.diagonal(), atol=1e-6)


@needs_kernels
@pytest.mark.parametrize("length", [1, 2, 30])
def test_smooth_angles_chooses_as_its_twin(length):
    draw = Draw(np.float64)
    measured = np.cumsum(draw.normal(3, length, real=True) * [[0], [0.01], [1]] + 0.1, axis=1)
    walks = np.tile([0, 1e-3, 1], (3, 1))
    assert_twins_agree(
        angles.smooth_angles, measured, 100 * draw.positive(3, length), walks, 3.0, tolerance=1e-9
    )
