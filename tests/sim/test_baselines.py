# SPDX-License-Identifier: GPL-3.0-or-later
"""The yardsticks themselves, against enumeration, dense algebra and closed forms."""

import itertools

import numpy as np
import pytest
from gnuradio.epfft.sim import baselines, channels
from gnuradio.epfft.sim.channels import CONSTELLATIONS
from scipy import linalg, special


@pytest.mark.parametrize(("name", "n_taps", "n_symbols"), [("bpsk", 4, 7), ("qpsk", 3, 5), ("8psk", 1, 3)])
def test_bcjr_equals_enumeration(name, n_taps, n_symbols):
    rng = np.random.default_rng(0)
    points, taps = CONSTELLATIONS[name], channels.random_taps(rng, n_taps)
    _, received, noise_var = channels.isi_blocks(rng, 3, 4.0, taps, points, 10, n_symbols)
    words = np.array(list(itertools.product(range(len(points)), repeat=n_symbols)))
    clean = np.array([np.convolve(points[word], taps) for word in words])
    distance = np.sum(np.abs(received[:, None, : clean.shape[1]] - clean) ** 2, axis=-1)
    truth = np.einsum(
        "bw,wsp->bsp", special.softmax(-distance / noise_var, axis=1), np.eye(len(points))[words]
    )
    np.testing.assert_allclose(
        baselines.bcjr(received, taps, noise_var, points, n_symbols), truth, atol=1e-10
    )


def test_bcjr_is_right_at_high_snr():
    taps, points = channels.CHANNELS["proakis-c"], CONSTELLATIONS["bpsk"]
    sent, received, noise_var = channels.isi_blocks(np.random.default_rng(0), 2, 80.0, taps, points, 64, 60)
    assert np.array_equal(baselines.bcjr(received, taps, noise_var, points, 60).argmax(-1), sent)


@pytest.mark.parametrize("name", ["bpsk", "16qam"])
def test_linear_equalizers_equal_dense_algebra(name):
    rng = np.random.default_rng(1)
    points, taps, n = 3 * CONSTELLATIONS[name], channels.random_taps(rng, 4), 16
    _, (received,), noise_var = channels.isi_blocks(rng, 1, 5.0, taps, points, n, n)
    matrix = linalg.circulant(np.pad(taps, (0, n - 4)))
    np.testing.assert_allclose(matrix @ baselines.zero_forcing(received, taps, n), received)

    observed, ratio = received, noise_var / 9
    if name == "bpsk":
        matrix, observed = np.vstack([matrix.real, matrix.imag]), np.hstack([received.real, received.imag])
        ratio /= 2
    weights = np.linalg.solve(matrix.conj().T @ matrix + ratio * np.eye(n), matrix.conj().T)
    truth = weights @ observed / np.diag(weights @ matrix)
    np.testing.assert_allclose(baselines.lmmse(received, taps, noise_var, points, n), truth)


def test_snr_gives_the_textbook_error_rate():
    points = CONSTELLATIONS["bpsk"]
    sent, received, _ = channels.isi_blocks(np.random.default_rng(2), 100, 2.0, np.ones(1))
    rate = np.mean(baselines.nearest(received[:, :1000], points) != sent)
    assert rate == pytest.approx(special.erfc(10**0.1) / 2, rel=0.06)


@pytest.mark.parametrize("name", CONSTELLATIONS)
def test_constellations_have_unit_energy_and_gray_labels(name):
    points = CONSTELLATIONS[name]
    distance = np.abs(points[:, None] - points) + 9 * np.eye(len(points))
    first, second = np.nonzero(distance < 1.01 * distance.min())
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1)
    assert {int(label).bit_count() for label in first ^ second} == {1}


def test_sensing_baselines_have_their_closed_form_errors():
    taps, received, llr, noise_var = channels.sensing_blocks(np.random.default_rng(3), 100, 0.0)
    power, wrong = np.mean(np.abs(taps) ** 2), special.ndtr(-np.sqrt(3.25 / 2))
    mse = np.mean(np.abs(baselines.sensing_zero_forcing(received, llr) - taps) ** 2)
    assert mse == pytest.approx(power * (1 + 4 * wrong), rel=0.03)

    # At 0 dB, a known sign would halve the error; a doubtful one is worth its mean soft decision.
    mse = np.mean(np.abs(baselines.sensing_lmmse(received, llr, noise_var, power) - taps) ** 2)
    assert mse == pytest.approx(power * (1 - np.mean(np.tanh(llr / 2) ** 2) / 2), rel=0.02)
