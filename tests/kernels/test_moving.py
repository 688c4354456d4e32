# SPDX-License-Identifier: GPL-3.0-or-later
"""The kernels for moving taps, against dense algebra on both backends."""

import numpy as np
import pytest
from gnuradio.epfft.kernels.filters import convolve_valid
from gnuradio.epfft.kernels.messages import Message
from gnuradio.epfft.kernels.moving import band_cavities, symbol_equations, tap_gram
from gnuradio.epfft.kernels.window import dense_posterior
from kernels.twins import Draw

pytestmark = pytest.mark.usefixtures("backend")


@pytest.mark.parametrize(
    ("batch", "periods", "span", "width"), [(1, 1, 1, 1), (3, 37, 5, 5), (19, 150, 21, 18)]
)
def test_cavities_are_those_of_the_dense_posterior(batch, periods, span, width):
    draw, count = Draw(np.float32), periods + span - 1
    gains, basis = draw.normal(batch, 3, 2, span), draw.normal(3, periods, real=True)
    gains[::2, ..., width:], gains[1::2, ..., : span - width], gains[0, 1:] = 0, 0, 0
    weights, samples = draw.positive(batch, periods) / 8, draw.normal(batch, 2, periods)
    weights[:, 3::7] = 0
    places = np.flatnonzero((np.arange(count) % 50 < 30) & (np.arange(count) % 11 != 5))
    scales, site = draw.normal(1, len(places)), draw.gaussians((batch, len(places)), "circular")
    out, rows = Message(0 * site.shift, 0 * site.precision), np.arange(batch)[::-1].copy()
    band_cavities(*symbol_equations(gains, basis, weights, samples, places, scales, width), site, out, rows)

    units = (np.eye(count)[places] * scales.T).astype(np.complex64)
    for row in range(batch):
        response = convolve_valid(np.repeat(gains[row, None], len(places), axis=0), basis, units)
        matrix = (response * np.sqrt(weights[row])).reshape(len(places), -1).T.astype(complex)
        cov = np.linalg.inv(matrix.conj().T @ matrix + np.diag(site.precision[row]))
        mean = cov @ (matrix.conj().T @ (samples[row] * np.sqrt(weights[row])).ravel() + site.shift[row])
        total = out.precision[row] + site.precision[row]
        np.testing.assert_allclose(1 / total, cov.diagonal().real, rtol=2e-3)
        np.testing.assert_allclose((out.shift[row] + site.shift[row]) / total, mean, atol=2e-3)


@pytest.mark.parametrize(("periods", "span"), [(1, 1), (5, 9), (131, 6)])
def test_the_taps_gram_matrix_is_exact_at_the_ends(periods, span):
    draw = Draw(np.float32)
    symbols, weights = draw.normal(3, periods + span - 1), draw.positive(3, periods)
    weights[1, :40], weights[2, 70:], basis = 0, 0, draw.normal(2, periods, real=True)
    heard = symbols[:, np.arange(periods)[:, None] + span - 1 - np.arange(span)]
    expected = np.einsum("bi,ri,bil,bim->brlm", weights, basis, heard.conj(), heard)
    np.testing.assert_allclose(tap_gram(symbols, weights, basis), expected, atol=1e-3)


def test_the_dense_posterior_is_that_of_the_whole_matrix():
    draw, (shapes, size) = Draw(float), (2, 7)
    roots, overlap = (
        draw.normal(3, 2, 9, size),
        np.array([np.cov(draw.normal(size, 20, real=True)) for _ in range(3)]),
    )
    gram, weights = roots.conj().swapaxes(2, 3) @ roots, np.array([[[1, 2], [0.5, 0]], [[0.5, 0], [3, 1.0]]])
    shift, power = draw.normal(3, shapes, size), draw.positive(3, shapes, size)
    power[1, :, 2:5], power[2] = 0, 0
    mean, var, spread = dense_posterior(gram, weights, shift, power, overlap)
    for row in range(3):
        matrix = np.einsum("qrp,plm->qlrm", weights, gram[row]).reshape(shapes * size, -1)
        prior = np.diag(power[row].ravel())
        cov = prior @ np.linalg.inv(np.eye(shapes * size) + matrix @ prior)
        np.testing.assert_allclose(mean[row].ravel(), cov @ shift[row].ravel(), atol=1e-10)
        np.testing.assert_allclose(var[row].ravel(), cov.diagonal().real, atol=1e-10)
        whole = np.einsum("qlrm,lm->qr", cov.reshape(shapes, size, shapes, size).real, overlap[row])
        np.testing.assert_allclose(spread[row], whole, atol=1e-10)
