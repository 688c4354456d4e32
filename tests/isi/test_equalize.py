# SPDX-License-Identifier: GPL-3.0-or-later
"""`equalize` against BCJR, closed forms and LMMSE."""

import numpy as np
import pytest
from gnuradio import digital, epfft
from gnuradio.epfft.core.solvers import SOLVERS
from gnuradio.epfft.detection import beam, iterative
from gnuradio.epfft.detection.auto import detect
from gnuradio.epfft.kernels.messages import Message
from gnuradio.epfft.model.constellation import Constellation
from gnuradio.epfft.sim import baselines
from gnuradio.epfft.sim.channels import CHANNELS, CONSTELLATIONS, complex_noise, isi_blocks, random_taps
from scipy.special import logsumexp

pytestmark = pytest.mark.usefixtures("backend")
PAPER, BPSK, QPSK, QAM16 = CHANNELS["paper"], *(CONSTELLATIONS[x] for x in ("bpsk", "qpsk", "16qam"))
PRACTICAL = ["auto", "uniform", "gabp", "exact"]


def rng():
    return np.random.default_rng(0)


def labels(indices, bits):
    return (indices[..., None] >> np.arange(bits)[::-1]) & 1


def test_the_paper_s_case_is_near_the_optimum():
    sent = isi_blocks(rng(), 24, 5)
    best = np.sum(baselines.bcjr(sent.received, PAPER, sent.noise_var, BPSK, 1000).argmax(-1) != sent.indices)
    for solver in ("auto", "gabp"):
        found = epfft.equalize(
            sent.received.astype(np.complex64), PAPER, sent.noise_var, BPSK, 1000, solver=solver
        )
        assert np.sum(found.indices != sent.indices) <= 1.1 * best


@pytest.mark.parametrize("solver", ["auto", "gabp"])
@pytest.mark.parametrize(("points", "snr", "rate"), [(QPSK, 10, 1.9e-3), (QAM16, 17, 3.5e-3)])
def test_qam_on_the_paper_s_channel(solver, points, snr, rate):
    sent = isi_blocks(rng(), 80, snr, points=points)
    found = epfft.equalize(
        sent.received.astype(np.complex64), PAPER, sent.noise_var, points, 1000, solver=solver
    )
    assert np.mean(found.indices != sent.indices) < 1.2 * rate


@pytest.mark.parametrize(("channel", "points", "snr"), [("proakis-b", QPSK, 11), ("proakis-c", BPSK, 11)])
def test_auto_is_optimal_on_short_channels_with_nulls(channel, points, snr):
    taps = CHANNELS[channel] * np.exp(0.4j * (points is QPSK) * np.arange(len(CHANNELS[channel])))
    sent = isi_blocks(rng(), 4, snr, taps, points, 256, 240)
    truth = baselines.bcjr(sent.received, taps, sent.noise_var, points, 240)
    found = epfft.equalize(sent.received, taps, sent.noise_var, points, 240)
    np.testing.assert_allclose(found.mean, truth @ points, atol=1e-6)


@pytest.mark.parametrize("n_symbols", [240, 256])
def test_per_sample_variances_pay_on_a_null(n_symbols):
    taps = CHANNELS["proakis-c"]
    sent = isi_blocks(rng(), 24, 24, taps, QPSK, 256, n_symbols)
    errors = {
        solver: np.mean(
            epfft.equalize(sent.received, taps, sent.noise_var, QPSK, n_symbols, None, solver).indices
            != sent.indices
        )
        for solver in PRACTICAL
    }
    assert errors["auto"] < 3e-4 < errors["exact"] < errors["uniform"]
    assert errors["gabp"] < errors["uniform"]


@pytest.mark.parametrize(
    ("solver", "points"), [*((s, QPSK) for s in SOLVERS[1:]), ("uniform", BPSK), ("exact", BPSK)]
)
def test_no_iterations_leave_lmmse(solver, points):
    taps = random_taps(rng(), 4)
    sent = isi_blocks(rng(), 2, 6, taps, points, 64, 64)
    found = epfft.equalize(sent.received, taps, sent.noise_var, points, solver=solver, iterations=0)
    linear = baselines.lmmse(sent.received, taps, sent.noise_var, points, 64)
    # gabp stops its means 0.03 standard deviations short, which can tip a symbol on a boundary.
    assert np.sum(found.indices != baselines.nearest(linear, points)) <= 2 * (solver == "gabp")


@pytest.mark.parametrize("solver", PRACTICAL)
@pytest.mark.parametrize("points", [BPSK, 1j * BPSK, [0, 1], 2 * QPSK, QAM16, CONSTELLATIONS["8psk"]])
@pytest.mark.parametrize("with_prior", [False, True])
def test_llrs_equal_the_closed_form_on_a_flat_channel(solver, points, with_prior):
    points, gain = np.asarray(points, complex), 0.5 - 0.7j
    bits = labels(np.arange(len(points)), int(np.log2(len(points))))
    sent = isi_blocks(rng(), 2, 9, [gain], points, 64, 60)
    prior = with_prior * np.random.default_rng(1).normal(0, 2, (2, 60, bits.shape[1]))
    metrics = prior @ bits.T - np.abs(sent.received[:, :60, None] - gain * points) ** 2 / sent.noise_var
    truth = np.stack(
        [logsumexp(metrics[..., b == 1], -1) - logsumexp(metrics[..., b == 0], -1) for b in bits.T], -1
    )
    found = epfft.equalize(
        sent.received, [gain], sent.noise_var, points, 60, prior if with_prior else None, solver
    )
    np.testing.assert_allclose(found.llr, truth - prior, atol=0.02 if solver == "gabp" else 1e-4, rtol=1e-3)
    np.testing.assert_array_equal(found.indices, metrics.argmax(-1))


@pytest.mark.parametrize("solver", ["auto", "gabp"])
def test_llrs_predict_the_errors_seen(solver):
    sent = isi_blocks(rng(), 40, 3)
    llr = epfft.equalize(sent.received, PAPER, sent.noise_var, BPSK, 1000, solver=solver).llr[..., 0]
    assert np.sum(1 / (1 + np.exp(np.abs(llr)))) == pytest.approx(np.sum((llr > 0) != sent.indices), rel=0.1)


@pytest.mark.parametrize("channel", ["paper", "proakis-b"])
def test_sure_priors_remove_the_interference_but_stay_out_of_the_llrs(channel):
    taps = CHANNELS[channel]
    sent = isi_blocks(rng(), 2, 3, taps, BPSK, 128, 100)
    prior = 50.0 * (2 * sent.indices - 1)[..., None]
    llr = epfft.equalize(sent.received, taps, sent.noise_var, BPSK, 100, prior).llr[..., 0]
    response = np.fft.fft(taps, 128)
    noise = np.fft.fft(sent.received) - response * np.fft.fft(BPSK[sent.indices], 128)
    matched = np.fft.ifft(noise * response.conj())[:, :100] + np.sum(taps**2) * BPSK[sent.indices]
    np.testing.assert_allclose(llr, 4 * matched.real / sent.noise_var, atol=0.02)


@pytest.mark.parametrize("solver", PRACTICAL)
@pytest.mark.parametrize("dtype", [np.complex64, complex])
def test_decisions_do_not_depend_on_scale_or_batch_mates(solver, dtype):
    taps = random_taps(rng(), (3, 6))
    sent = isi_blocks(rng(), 3, 17, taps, QAM16, 256, 240)

    def decide(scale, rows=slice(None), unit=1.0):
        received = (scale * sent.received[rows]).astype(dtype)
        noise_var = scale**2 * sent.noise_var
        return epfft.equalize(
            received, scale / unit * taps[rows], noise_var, unit * QAM16, 240, None, solver
        ).indices

    plain = decide(1.0)
    for other in (decide(1e-6), decide(3e4), decide(3e4, unit=3e4)):
        np.testing.assert_array_equal(other, plain)
    np.testing.assert_array_equal(decide(1.0, 1), plain[1])


@pytest.mark.parametrize("n", [600, 1200, 1536, 333])
@pytest.mark.parametrize("points", [BPSK, QPSK])
def test_auto_takes_any_length(n, points):
    sent = isi_blocks(rng(), 3, 14, PAPER, points, n, n)
    np.testing.assert_array_equal(
        epfft.equalize(sent.received, PAPER, sent.noise_var, points).indices, sent.indices
    )


@pytest.mark.parametrize("solver", ["auto", "gabp"])
@pytest.mark.parametrize("points", [BPSK, QPSK])
def test_very_long_blocks_stay_in_single_precision(solver, points):
    sent = isi_blocks(rng(), 1, 16, PAPER, points, 65536, 65000)
    found = epfft.equalize(
        sent.received.astype(np.complex64), PAPER, sent.noise_var, points, 65000, None, solver
    )
    np.testing.assert_array_equal(found.indices, sent.indices)
    assert found.llr.dtype == np.float32


@pytest.mark.parametrize("solver", PRACTICAL)
@pytest.mark.parametrize("dtype", [np.complex64, complex])
def test_a_bin_with_no_signal_at_all_is_harmless(solver, dtype):
    sent = isi_blocks(rng(), 1, 30, [1, 1], QPSK, 1024, 1020)
    found = epfft.equalize(sent.received.astype(dtype), [1, 1], sent.noise_var, QPSK, 1020, None, solver)
    np.testing.assert_array_equal(found.indices, sent.indices)


@pytest.mark.parametrize(("factor", "loss"), [(0.25, 2.5), (4, 4), (0, 1.3)])
def test_a_wrong_noise_variance_degrades_gently(factor, loss):
    sent = isi_blocks(rng(), 30, 9, points=QPSK)
    right, wrong = (
        np.sum(epfft.equalize(sent.received, PAPER, f * sent.noise_var, QPSK, 1000).indices != sent.indices)
        for f in (1, factor)
    )
    assert wrong < loss * right


@pytest.mark.parametrize("solver", PRACTICAL)
@pytest.mark.parametrize("dtype", [np.complex64, complex])
@pytest.mark.parametrize("noise_var", [0, 1e-30])
def test_no_noise_means_no_errors(solver, dtype, noise_var):
    sent = isi_blocks(rng(), 2, 300, PAPER, QAM16, 256, 240)
    found = epfft.equalize(sent.received.astype(dtype), PAPER, noise_var, QAM16, 240, solver=solver)
    np.testing.assert_array_equal(found.llr > 0, labels(sent.indices, 4))


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30])
def test_a_bad_sample_erases_only_the_symbols_that_it_touches(value):
    sent = isi_blocks(rng(), 2, 16, points=QPSK)
    sent.received[0, 500] = value
    with pytest.warns(RuntimeWarning, match="erased"):
        found = epfft.equalize(sent.received, PAPER, sent.noise_var, QPSK, 1000)
    erased = ~found.llr.any(axis=-1)
    assert np.flatnonzero(erased).tolist() == list(range(490, 501))
    np.testing.assert_array_equal(found.indices[~erased], sent.indices[~erased])


@pytest.mark.parametrize("solver", ["flooding", "layered"])
def test_the_published_method_works_on_the_paper_s_case(solver):
    sent = isi_blocks(rng(), 1, 9, n_symbols=112, fft_len=128)
    found = epfft.equalize(sent.received, PAPER, sent.noise_var, BPSK, 112, solver=solver)
    assert found.converged.all()
    np.testing.assert_array_equal(found.indices, sent.indices)


def test_a_block_that_diverges_is_erased():
    sent = isi_blocks(rng(), 1, 12, PAPER, QPSK, 256, 240)
    with pytest.warns(epfft.ConvergenceWarning):
        found = epfft.equalize(
            sent.received, PAPER, sent.noise_var, QPSK, 240, solver="layered", iterations=1
        )
    assert not found.converged.any()
    assert not found.llr.any()


@pytest.mark.parametrize("channel", ["paper", "proakis-b"])
@pytest.mark.parametrize("points", [BPSK, QPSK])
def test_runs_of_symbols_may_be_absent(channel, points):
    draw, absent = rng(), np.zeros((2, 128), bool)
    absent[0, 20:50] = absent[1, :70] = absent[:, 110:] = True
    symbols = draw.choice(points, (2, 128)) * ~absent
    response = np.fft.fft(CHANNELS[channel], 128)[None]
    received = np.fft.ifft(np.fft.fft(symbols) * response) + complex_noise(draw, (2, 128), 0.01)
    weights = response.conj() / (128 * 0.01)
    likelihood = Message(weights * np.fft.fft(received), np.tile((weights * response).real, (2, 1)))
    found = detect(likelihood, Constellation.of(points), absent, None, "auto", np.ones(2, bool)).result
    np.testing.assert_allclose(found.mean[~absent], symbols[~absent], atol=1e-3)


def test_auto_keeps_its_first_result_where_a_second_try_fails(monkeypatch):
    monkeypatch.setattr(beam, "MAX_POINTS", 0)
    taps = np.convolve(CHANNELS["proakis-b"], random_taps(rng(), 24))
    sent = isi_blocks(rng(), 16, 14, taps / np.linalg.norm(taps), QPSK, 256, 224)
    arguments = sent.received, taps / np.linalg.norm(taps), sent.noise_var, QPSK, 224
    first = epfft.equalize(*arguments, solver="uniform").llr
    assert not np.array_equal(epfft.equalize(*arguments).llr, first)
    monkeypatch.setattr(iterative, "_EFFORT", iterative._EFFORT._replace(steps=1))
    np.testing.assert_array_equal(epfft.equalize(*arguments).llr, first)


def test_gnu_radio_constellations_keep_their_scale_and_labels():
    stock = digital.constellation_qpsk()
    sent = isi_blocks(rng(), 1, 20, points=np.array(stock.points()))
    found = epfft.equalize(sent.received[0], PAPER, sent.noise_var, stock, 1000)
    assert (
        [stock.decision_maker(complex(x)) for x in found.mean]
        == found.indices.tolist()
        == sent.indices[0].tolist()
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"taps": [0, 0]}, "not all zero"),
        ({"taps": [1e200]}, "largest of the taps"),
        ({"taps": np.ones(65)}, "from 1 to 64 taps"),
        ({"taps": np.ones((3, 2))}, "taps has shape"),
        ({"taps": "abc"}, "taps must hold numbers"),
        ({"noise_var": -1}, "noise_var"),
        ({"noise_var": np.nan}, "noise_var"),
        ({"points": [1]}, "2 to 4096 points"),
        ({"points": [1, 1]}, "differ"),
        ({"n_symbols": 65}, "n_symbols"),
        ({"prior_llr": np.zeros((2, 64, 3))}, "prior_llr has shape"),
        ({"solver": "best"}, "solver must be one of"),
        ({"received": np.ones(65536), "taps": np.ones(999), "solver": "exact"}, "dense solve"),
    ],
)
def test_bad_arguments_are_named(change, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        epfft.equalize(
            **{"received": np.ones((2, 64)), "taps": [1], "noise_var": 1, "points": QPSK, **change}
        )
