# SPDX-License-Identifier: GPL-3.0-or-later
"""Small runs of each experiment come out as the paper says."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from gnuradio.epfft.sim.experiments import crossings
from gnuradio.epfft.sim.experiments.gabp import Gabp, dense_posterior
from gnuradio.epfft.sim.experiments.isi import Isi
from gnuradio.epfft.sim.experiments.sensing import Sensing
from gnuradio.epfft.sim.plots import figure_of
from gnuradio.epfft.sim.sweep import sweep


def run(experiment, folder):
    with ThreadPoolExecutor(1) as pool:
        rows = sweep(experiment, pool, folder / "journal", progress=False)
    assert len(figure_of(experiment.name, rows).axes[0].lines) >= len(experiment.methods)
    return rows


def test_the_dense_truth_equals_conditioning_on_a_dft_matrix():
    rng, n = np.random.default_rng(0), 8
    means, variances = rng.normal(size=(2, n, 2)), rng.uniform(0.1, 3, (2, n, 2))
    dft = np.fft.fft(np.eye(n))
    matrix = np.kron(dft.real, np.eye(2)) + np.kron(dft.imag, [[0, -1], [1, 0]])
    prior, noise = (np.diag(var.ravel()) for var in variances)
    gain = prior @ matrix.T @ np.linalg.inv(matrix @ prior @ matrix.T + noise)
    truth = means[0].ravel() + gain @ (means[1].ravel() - matrix @ means[0].ravel())

    mean, var = dense_posterior(means[0] @ [1, 1j], variances[0], means[1] @ [1, 1j], variances[1])
    np.testing.assert_allclose(mean.view(float), truth)
    np.testing.assert_allclose(var.ravel(), np.diag(prior - gain @ matrix @ prior))


def test_gabp_has_exact_means_and_variances_that_improve_with_length(tmp_path):
    rows = run(Gabp((3, 7), blocks=10), tmp_path)
    for small, large in zip(rows[:2], rows[2:], strict=True):
        assert small["mean_error"] < 1e-4 and large["mean_error"] < 1e-4
        assert large["var_error"] < small["var_error"] < 0.2
        assert 3 < small["iterations"] < large["iterations"] < 10


def test_isi_detectors_rank_as_in_the_paper(backend, tmp_path):
    # The published flooding takes seconds a block on the NumPy twins.
    methods = [method for method in Isi.methods if method != "ep-fft" or backend == "native"]
    rows = run(Isi((4.0,), tuple(methods), blocks=25, fft_len=128), tmp_path)
    ser = {row["method"]: row["ser"] for row in rows}
    assert ser["zf"] > ser["lmmse"] > 1.3 * ser["map"]
    for method in methods[3:-1]:
        assert ser[method] == pytest.approx(ser["map"], rel=0.25)


def test_sensing_estimators_rank_as_in_the_paper(tmp_path):
    mse = {row["method"]: row["mse"] for row in run(Sensing((0.0,), blocks=5, fft_len=128), tmp_path)}
    assert mse["zf"] > mse["lmmse-no-prior"] > mse["lmmse-paper"] > mse["lmmse"] > mse["ep-fft"] > mse["auto"]
    assert mse["ep-fft"] == pytest.approx(mse["ep-dft"], rel=0.05)


def test_a_crossing_is_interpolated_on_the_logarithm():
    rows = [
        {"snr_db": snr, "method": "a", "ser": ser} for snr, ser in [(0, 0.1), (2, 1e-2), (4, 1e-4), (6, 0)]
    ]
    assert crossings(rows, "ser", 1e-3) == ["a: SER 0.001 at 3.00 dB"]
    assert crossings(rows, "ser", 1e-5) == []
