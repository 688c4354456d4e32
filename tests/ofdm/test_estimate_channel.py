# SPDX-License-Identifier: GPL-3.0-or-later
"""estimate_channel against the known channel, dense algebra and recordings."""

import numpy as np
import pytest
from gnuradio import epfft
from gnuradio.epfft.sim import ofdm
from gnuradio.epfft.sim.channels import SENSING_VARS, SENSING_WEIGHTS, complex_noise, sensing_blocks
from ofdm.scenes import scene

pytestmark = pytest.mark.filterwarnings("error")
SPARSE = epfft.Mixture(SENSING_WEIGHTS, 0, SENSING_VARS)


def bits_of(indices, count):
    return (indices[..., None] >> np.arange(count)[::-1]) & 1


@pytest.mark.parametrize(
    "case",
    [
        {},
        {"points": "bpsk", "snr_db": 2},
        {"points": "8psk", "snr_db": 15},
        {"points": "64qam", "snr_db": 27, "delay": -3.4},
        {"delay": 20.5},
        {"drift": 0.8},
        {"wander": 0.1},
        {"ppm": 300, "length": 60, "frames": 1},
        {"doppler": 0.015},
        {"pattern": "preamble", "length": 40, "drift": 0.05, "frames": 2},
        {"pattern": "postamble", "length": 110, "drift": 0.02, "frames": 1},
        {"length": 150, "drift": 0.05, "wander": 0.01, "doppler": 0.003, "frames": 1},
        {"pattern": "comb", "delay": 3},
        {"pattern": "scattered", "fft_len": 150, "active": 120, "drift": 0.1, "frames": 2},
        {"pattern": "preamble", "fft_len": 63, "active": 63, "delay": 0.5},
        {"pattern": "comb", "fft_len": 256, "active": 200, "length": 4, "delay": -15},
        {"pattern": "comb", "fft_len": 256, "active": 200, "length": 4, "paths": ofdm.tdl("A", 6.0)},
    ],
    ids=str,
)
def test_comes_close_to_the_known_channel_and_knows_its_error(case):
    s = scene(**case)
    e = s.estimate()
    assert s.errors(e.indices) <= 1.25 * s.known_errors() + 5
    assert s.mse(e.response) < 0.15 * s.noise_var
    assert 0.5 < s.mse(e.response) / e.response_var[:, s.mask].mean() < 2
    assert e.noise_var.mean() == pytest.approx(s.noise_var, rel=0.15)


def test_the_data_alone_follow_most_moving_channels():
    """Without pilots, the carriers beyond a passing null can slip by a quarter turn."""
    s = scene(frames=12, length=24, pattern="preamble", drift=0.05, doppler=0.003)
    errors = np.mean(np.abs(s.estimate().response - s.response)[:, s.mask] ** 2, axis=1)
    assert np.sum(errors > 0.15 * s.noise_var) <= 1


def test_data_resolve_delays_that_the_comb_confuses():
    s = scene(
        pattern="comb",
        fft_len=256,
        active=200,
        length=4,
        paths=ofdm.Paths(np.array([0, 50]), np.array([0.2, 0.8])),
    )
    assert s.mse(s.estimate().response) < 0.1 * s.noise_var


def test_beats_pilot_lmmse_that_is_told_the_profile():
    paths = ofdm.tdl("A", 4.6)
    s = scene(4, 4, 1024, 600, "comb", snr_db=14, paths=paths)
    linear = [ofdm.pilot_lmmse(grid, s.pilots, paths, np.ones((4, 4)), s.noise_var) for grid in s.grid]
    assert s.mse(s.estimate().response) < 0.8 * s.mse(np.array(linear))


@pytest.mark.parametrize(("bits", "snr_db"), [(1, 5), (2, 11), (4, 18)])
def test_recorded_frames(data, bits, snr_db):
    rng, ours, known = np.random.default_rng(0), 0, 0
    for frame in list(ofdm.recorded_frames(data("wifi_frames"), bits))[::2]:
        grid = frame.grid + complex_noise(rng, (2, *frame.grid.shape), 10 ** (-snr_db / 10))
        e = epfft.estimate_channel(grid, frame.pilots, frame.data_mask, frame.points)
        ours += np.sum((e.indices != frame.indices) & frame.data_mask)
        known += np.sum((ofdm.decide(grid, frame.response, frame.points) != frame.indices) & frame.data_mask)
    assert ours <= 1.15 * known


def test_llrs_predict_their_errors():
    s = scene(frames=24, length=4, snr_db=13)
    llr = s.estimate().llr[:, s.mask]
    seen = np.sum((llr > 0) != bits_of(s.indices[:, s.mask], 4))
    assert np.sum(1 / (1 + np.exp(np.abs(llr)))) == pytest.approx(seen, rel=0.15)


def test_llrs_equal_the_closed_form_on_a_known_flat_channel():
    grid = complex_noise(np.random.default_rng(0), (1, 16))
    e = epfft.estimate_channel(
        grid, 0, True, [-1, 1], 0.5, [0], epfft.Gaussian(1, 1e-10), np.full((1, 16, 1), 2)
    )
    np.testing.assert_allclose(e.llr[..., 0], 4 * grid.real / 0.5, atol=1e-4)


@pytest.mark.parametrize("solver", ["auto", "exact", "gabp"])
@pytest.mark.parametrize("as_window", [True, False])
def test_pilots_and_a_gaussian_prior_give_the_dense_posterior(solver, as_window):
    s, delays = scene(1, 1, pattern="comb"), np.arange(-2, 10)
    var, centre = np.exp(-np.abs(delays) / 3), np.where(delays == 0, 0.3j, 0)
    if as_window:
        options = {"delays": delays, "prior": epfft.Gaussian(centre, var)}
    else:
        options = {"prior": epfft.Gaussian(*(np.roll(np.pad(x, (0, 52)), -2) for x in (centre, var)))}
    e = epfft.estimate_channel(s.grid[0], s.pilots, False, s.points, s.noise_var, solver=solver, **options)

    steering = np.exp(-2j * np.pi * np.outer(np.arange(64) - 32, delays) / 64)
    seen = s.pilots[0, :, None] * steering
    cov = np.linalg.inv(seen.conj().T @ seen / s.noise_var + np.diag(1 / var))
    mean = cov @ (seen.conj().T @ s.grid[0, 0] / s.noise_var + centre / var)
    assert np.all(np.abs(e.taps[delays] - mean) < 0.05 * cov.diagonal().real ** 0.5)
    assert np.abs(np.delete(e.taps, delays)).max() < 1e-6
    if solver != "gabp":
        np.testing.assert_allclose(e.tap_var[delays], cov.diagonal().real, rtol=0.01)
        np.testing.assert_allclose(
            e.response_var[0], np.diag(steering @ cov @ steering.conj().T).real, rtol=0.01
        )


@pytest.mark.parametrize("solver", ["auto", "gabp"])
@pytest.mark.parametrize(("snr_db", "mse"), [(-5, 1.08e-2), (5, 4.95e-3), (15, 1.86e-3)])
def test_the_papers_sensing_case(solver, snr_db, mse):
    b = sensing_blocks(np.random.default_rng(0), 40, snr_db)
    grid, llr = (np.fft.fftshift(x, axes=-1)[:, None] for x in (b.received, b.llr))
    e = epfft.estimate_channel(
        grid, 0, True, [-1, 1], b.noise_var, prior=SPARSE, prior_llr=llr, solver=solver
    )
    error = np.mean(np.abs(e.taps - b.taps) ** 2)
    assert error < 1.05 * mse
    assert e.tap_var.mean() == pytest.approx(error, rel=0.2)


def test_sensing_takes_the_same_steps_in_both_precisions():
    b = sensing_blocks(np.random.default_rng(0), 4, 5)
    grid, llr = (np.fft.fftshift(x, axes=-1)[:, None] for x in (b.received, b.llr))
    double, single = (
        epfft.estimate_channel(cells, 0, True, [-1, 1], b.noise_var, prior=SPARSE, prior_llr=llr).taps
        for cells in (grid, grid.astype(np.complex64))
    )
    np.testing.assert_allclose(single, double, atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"delays": range(-3, 14)},
        {"solver": "gabp"},
        {"delays": range(-3, 14), "prior": epfft.Gaussian(0, 1 / 17)},
        {"prior": epfft.Mixture([0.1, 0.9], 0, [0.15, 1e-5])},
        {"prior": epfft.Mixture([0.1, 0.9], 0, [0.15, 1e-5]), "solver": "uniform"},
        {"delays": range(-3, 14), "prior": epfft.Mixture([0.5, 0.5], 0, np.tile([0.1, 1e-3], (2, 17, 1)))},
    ],
    ids=" ".join,
)
def test_frames_with_delays_priors_and_other_solvers(options):
    s = scene(frames=2, length=8, drift=0.1)
    assert s.mse(s.estimate(**options).response) < 0.15 * s.noise_var


def test_prior_llrs_stand_in_for_pilots():
    s = scene(length=4, points="qpsk", snr_db=10)
    llr = np.random.default_rng(0).normal(6 * (2 * bits_of(s.indices, 2) - 1), 12**0.5)
    e = epfft.estimate_channel(s.grid, 0, s.mask, s.points, prior_llr=llr)
    assert s.mse(e.response) < 0.25 * s.noise_var
    assert s.errors(e.indices) < s.known_errors()


def test_taps_are_the_first_symbols_and_their_variance_is_right():
    s = scene(
        frames=16, length=4, pattern="preamble", active=64, paths=ofdm.Paths(np.arange(6), np.ones(6) / 6)
    )
    e = s.estimate()
    truth = np.fft.ifft(np.fft.ifftshift(s.response[:, 0], axes=-1))
    assert 0.6 < np.mean(np.abs(e.taps - truth) ** 2) / e.tap_var.mean() < 1.6
    assert np.mean(np.abs(e.symbols - s.points[s.indices])[:, s.mask] ** 2 < 10 * s.noise_var) > 0.85


@pytest.mark.parametrize("scale", [1e-6, 3e4j])
@pytest.mark.parametrize("pattern", ["wifi", "comb"])
def test_scale_changes_nothing(scale, pattern):
    s = scene(frames=2, pattern=pattern, doppler=0.01)
    plain, scaled = s.estimate(), s.estimate(s.grid * scale)
    np.testing.assert_allclose(scaled.response / scale, plain.response, atol=1e-6)
    np.testing.assert_allclose(scaled.llr, plain.llr, atol=1e-3)


def test_batch_mates_change_nothing():
    calm, fast = scene(1), scene(1, doppler=0.02, snr_db=30, pattern="comb")
    both = epfft.estimate_channel(
        np.stack([[calm.grid[0], fast.grid[0]], [5 * calm.grid[0], calm.grid[0] * fast.response[0]]]),
        np.stack([[calm.pilots, fast.pilots], [calm.pilots, calm.pilots]]),
        calm.mask | fast.mask | (calm.pilots != 0),
        calm.points,
    )
    assert both.llr.shape == (2, 2, 12, 64, 4)
    for row, alone in enumerate((calm, fast)):
        np.testing.assert_allclose(both.response[0, row], alone.estimate().response[0], atol=1e-7)


def test_noiseless_frames_with_empty_data_cells():
    s = scene(frames=2, snr_db=300, points="64qam")
    s.grid[:, -1, 30:][:, s.mask[-1, 30:]] = 0
    e = s.estimate()
    assert np.array_equal(e.indices[:, :-1][:, s.mask[:-1]], s.indices[:, :-1][:, s.mask[:-1]])
    assert s.mse(e.response) < 1e-7


@pytest.mark.parametrize(("factor", "most"), [(4, 1.3), (0.25, 1.4), (0, 1.15)])
def test_a_wrong_noise_variance_degrades_gently(factor, most):
    s = scene(frames=6)
    assert s.errors(s.estimate(noise_var=factor * s.noise_var).indices) < most * s.known_errors()


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30, 0])
@pytest.mark.parametrize(
    "options", [{}, {"delays": range(-3, 14), "prior": epfft.Gaussian(0, 0.06)}], ids=["learned", "given"]
)
def test_bad_cells_count_as_missing(value, options):
    s = scene(frames=3, length=8)
    s.grid[0, 4], s.grid[2] = value, value
    e = s.estimate(**options)
    assert all(
        np.isfinite(getattr(e, name)).all() for name in ("response", "taps", "tap_var", "symbols", "llr")
    )
    assert not e.llr[0, 4].any()
    assert not e.llr[2].any()
    assert np.mean(np.abs(e.response - s.response)[:2, s.mask] ** 2) < 0.15 * s.noise_var


def test_an_unfinished_run_says_so():
    with pytest.warns(epfft.ConvergenceWarning):
        assert not scene(frames=1, length=2).estimate(iterations=1, tolerance=0).converged.any()


def test_an_empty_batch():
    s = scene()
    assert s.estimate(s.grid[:0]).llr.shape == (0, 12, 64, 4)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"grid": np.ones(64)}, "grid"),
        ({"grid": np.broadcast_to(1j, (1 << 20, 64))}, "symbols"),
        ({"grid": np.broadcast_to(1j, (1, 1 << 17))}, "FFT length"),
        ({"pilots": np.ones(63)}, "pilots has shape"),
        ({"pilots": np.nan}, "finite"),
        ({"pilots": 0}, "give pilots"),
        ({"data_mask": np.arange(64)}, "data_mask"),
        ({"noise_var": -1}, "noise_var"),
        ({"noise_var": [1, 2]}, "noise_var has shape"),
        ({"delays": [0.5]}, "whole"),
        ({"delays": [0, 64]}, "delays"),
        ({"prior": epfft.Gaussian(0, np.ones(5))}, "prior has shape"),
        ({"prior": 1.0}, "prior must be"),
        ({"prior_llr": np.ones((1, 64, 3))}, "prior_llr has shape"),
        ({"solver": "best"}, "solver"),
        ({"damping": 0}, "damping"),
        ({"grid": np.ones((1, 65536)), "prior": SPARSE, "solver": "exact"}, "dense solve"),
    ],
)
def test_bad_arguments_are_named(change, cause):
    arguments = {"grid": np.ones((1, 64)), "pilots": 1, "data_mask": False, "points": [-1, 1], **change}
    with pytest.raises((ValueError, TypeError), match=cause):
        epfft.estimate_channel(**arguments)
