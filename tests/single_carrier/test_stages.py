# SPDX-License-Identifier: GPL-3.0-or-later
"""Each stage of the single-carrier receiver by itself, against dense algebra or what was sent."""

import itertools

import numpy as np
import pytest
from gnuradio.epfft.detection.problem import Problem
from gnuradio.epfft.detection.trellis import search
from gnuradio.epfft.estimation.goodness import local_excess
from gnuradio.epfft.estimation.screening import Fault, long_runs, screen_periods
from gnuradio.epfft.kernels.filters import convolve_valid
from gnuradio.epfft.kernels.messages import Message, Moments
from gnuradio.epfft.kernels.tracking import CHUNK, label_runs, undo_gains
from gnuradio.epfft.model.constellation import Constellation
from gnuradio.epfft.receivers.single_carrier.acquisition import acquire
from gnuradio.epfft.receivers.single_carrier.buffer import SampleBuffer
from gnuradio.epfft.receivers.single_carrier.bursts import BurstReceiver
from gnuradio.epfft.receivers.single_carrier.changes import first_change
from gnuradio.epfft.receivers.single_carrier.channel import Channel, Spectrum
from gnuradio.epfft.receivers.single_carrier.correlation import noise_colour, passed_power, source_coupling
from gnuradio.epfft.receivers.single_carrier.detection import error_correlation
from gnuradio.epfft.receivers.single_carrier.locking import FOREIGN, POINT, SILENT, lock
from gnuradio.epfft.receivers.single_carrier.marks import is_strange
from gnuradio.epfft.receivers.single_carrier.passes import settle
from gnuradio.epfft.receivers.single_carrier.request import Request, placed
from gnuradio.epfft.receivers.single_carrier.sampling import Places
from gnuradio.epfft.receivers.single_carrier.settings import Settings
from gnuradio.epfft.receivers.single_carrier.taps import Observed, time_basis, update_taps
from gnuradio.epfft.receivers.single_carrier.training import regressors
from gnuradio.epfft.receivers.single_carrier.verdict import judged
from gnuradio.epfft.sim.channels import CHANNELS, CONSTELLATIONS, complex_noise, random_taps
from gnuradio.epfft.sim.single_carrier import through
from gnuradio.epfft.sync.carrier import WALKS, Carrier, track
from scipy.linalg import circulant
from single_carrier.helpers import QPSK, burst_of, transmission

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("branches", [1, 2, 3])
def test_the_spectrum_is_that_of_the_circular_channel(branches):
    rng, n = np.random.default_rng(branches), 12
    taps, samples = complex_noise(rng, (1, branches, 4)), complex_noise(rng, (1, branches, n))
    columns = [np.roll(np.pad(taps[0], ((0, 0), (0, n - 4))), i, axis=1).ravel() for i in range(n)]
    adjoint = np.conj(columns) / 0.5
    spectrum = Spectrum(taps, np.zeros((1, 0)), np.array([0.5]), n)
    np.testing.assert_allclose(
        np.fft.ifft(spectrum.matched(samples.astype(np.complex64)))[0], adjoint @ samples.ravel(), atol=1e-4
    )
    np.testing.assert_allclose(np.fft.ifft(spectrum.information)[0], adjoint @ columns[0], atol=1e-4)


def test_moving_taps_approach_dense_least_squares():
    rng, n, span = np.random.default_rng(0), 300, 5
    symbols, basis = rng.choice(QPSK, (1, n + span - 1)).astype(np.complex64), time_basis(n)
    matrix = np.hstack([row[:, None] * regressors(symbols[0], span)[span - 1 :] for row in basis])
    samples = matrix @ complex_noise(rng, 3 * span) + complex_noise(rng, n, 1e-4)
    weights = np.float32(np.abs(np.arange(n) - 100) > 30)[None]
    gains = np.zeros((1, 3, 1, span), complex)
    for _ in range(8):
        left = (samples - convolve_valid(gains.astype(np.complex64), basis, symbols)) * weights
        seen = Observed(left.astype(np.complex64), symbols, weights, 0 * weights, np.eye(1, span))
        gains, error_var, freedom = update_taps(gains, seen, np.array([1e-4]))
    counted = matrix[weights[0] > 0]
    np.testing.assert_allclose(gains.ravel(), np.linalg.pinv(counted) @ samples[weights[0] > 0], atol=1e-3)
    assert error_var.sum() == pytest.approx(1e-4 * 3 * span / len(counted), rel=0.1)
    assert freedom == pytest.approx(3 * span, abs=0.1)


def test_echoes_before_a_silence_do_not_make_the_taps_diverge():
    rng, n, span = np.random.default_rng(0), 2400, 19
    symbols, taps = rng.choice(QPSK, (1, n + span - 1)).astype(np.complex64), random_taps(rng, span)
    symbols[:, span - 1 : 1000], basis, weights = 0, time_basis(n), np.ones((1, n), np.float32)
    symbols[:, 1600:] = 0
    samples = np.convolve(symbols[0], taps, "valid") + complex_noise(rng, n, 0.01)
    gains = np.array([taps, 0.1 * taps, 0.1 * taps]).reshape(1, 3, 1, span)
    for _ in range(6):
        left = (samples - convolve_valid(gains.astype(np.complex64), basis, symbols)).astype(np.complex64)
        seen = Observed(left, symbols, weights, 0 * weights, np.eye(1, span))
        gains = update_taps(gains, seen, np.array([0.01]))[0]
    assert np.mean(np.abs(left) ** 2) < 0.011


def test_the_errors_are_correlated_as_those_of_the_linear_estimate():
    taps, n = random_taps(np.random.default_rng(0), 6)[None, None], 512
    channel = Channel.of(taps, np.zeros((1, 6)), np.array([0.1]), np.zeros((1, 0)), 2.0)
    matrix = circulant(np.pad(taps[0, 0], (0, n - 6)))
    cov = np.linalg.inv(3 * np.eye(n) + matrix.conj().T @ matrix / 0.1)
    lags = error_correlation(channel, False, cov[:1, 0].real)
    np.testing.assert_allclose(lags[0], cov[:6, 0] / cov[0, 0], atol=5e-3)
    passed = (matrix @ cov @ matrix.conj().T)[0, 0] / cov[0, 0]
    assert passed_power(taps, lags) == pytest.approx(passed.real, rel=0.01)


@pytest.mark.parametrize(("name", "n"), [("qpsk", 2300), ("16qam", 200)])
def test_the_trellis_may_stop_at_the_gaps(name, n):
    rng, points = np.random.default_rng(0), Constellation.of(CONSTELLATIONS[name])
    absent = (np.arange(n) < [[30], [41]]) | (np.arange(n) >= n - 9)
    response = np.fft.fft([0.7, 0.7j], n)
    seen = np.fft.fft(rng.choice(points.points, (2, n)) * ~absent) * response + complex_noise(
        rng, (2, n), n / 9
    )
    likelihood = Message(response.conj() * seen * 9 / n, np.abs(response[None]) ** 2 * 9 / n)
    whole, part = (search(Problem(likelihood, points, absent, None, gapped), 1) for gapped in (False, True))
    np.testing.assert_allclose(part.moments.mean, whole.moments.mean, atol=1e-6)


def test_correlation_is_found_where_there_is_some():
    white = complex_noise(np.random.default_rng(0), (1, 4001)).astype(np.complex64)
    paired, data, none = white[:, 1:] + white[:, :-1], np.ones((1, 4000), bool), np.zeros((1, 1))
    np.testing.assert_allclose(noise_colour(paired[:, None])[0], np.eye(8)[0] * 0.5 * 8 / 9, atol=0.05)
    assert not source_coupling(white[:, 1:], data, none).any()
    assert source_coupling(paired, data, none)[0, 0].real < -0.1


@pytest.mark.parametrize(
    ("name", "var", "walk"), [("bpsk", 0.4, 0), ("qpsk", 0.1, 1e-3), ("16qam", 0.02, 4e-5)]
)
def test_the_loops_find_phase_frequency_and_walk(name, var, walk):
    rng, n, points = np.random.default_rng(1), 4000, CONSTELLATIONS[name]
    sent, phase = rng.choice(points, n), 3e-3 * np.arange(n) + np.cumsum(rng.normal(0, walk**0.5, n))
    seen = Moments(
        ((sent + complex_noise(rng, n, var)) * np.exp(1j * phase))[None].astype(np.complex64), np.array([var])
    )
    forecast = Carrier.measured(np.zeros(1), np.zeros(1), np.array([1e-5]), 0)
    found = track(
        forecast, Constellation.of(points), seen, placed(n, sent[:32], [0])[None], np.ones((1, n)), n
    )
    assert np.std(found.gains[0].imag - phase[CHUNK // 2 :: CHUNK]) < 0.1 and found.slips.max() < 0.01
    assert found.later.frequency == pytest.approx(3e-3, abs=1e-5 + 3 * np.sqrt(walk / n))
    assert walk / 6 <= WALKS[found.later.evidence.argmax()] <= 6 * walk + 1e-6


def test_a_link_without_an_offset_is_not_lost_among_the_loops():
    """On 8-PSK at 7 dB, the loops that must find the frequency from short training slip half of the time."""
    rng, points, (batch, n) = np.random.default_rng(0), CONSTELLATIONS["8psk"], (40, 800)
    sent, var = rng.choice(points, (batch, n)), np.full(batch, 0.18)
    seen = Moments((sent + complex_noise(rng, sent.shape, 0.18)).astype(np.complex64), var)
    known = np.where(np.arange(n) < 16, sent, np.nan).astype(np.complex64)
    forecast = Carrier.measured(np.zeros(batch), np.zeros(batch), np.full(batch, 3e-4), 8)
    found = track(forecast, Constellation.of(points), seen, known, np.ones(sent.shape), n)
    assert np.mean(np.abs(found.gains.imag).max(axis=1) > np.pi / 8) <= 0.2


def test_labels_are_the_best_of_all_paths():
    rng = np.random.default_rng(0)
    scores, penalties = rng.standard_normal((5, 3, 6)), rng.uniform(0, 1.5, 6)
    paths = np.array(list(itertools.product(range(3), repeat=6)))
    totals = scores[:, paths, np.arange(6)].sum(axis=2) - (np.diff(paths, prepend=0) != 0) @ penalties
    assert np.array_equal(label_runs(scores, penalties), paths[totals.argmax(axis=1)])


def test_a_straight_log_gain_is_undone_exactly():
    line = (0.002 + 0.3j) * np.arange(5 * CHUNK)
    np.testing.assert_allclose(undo_gains(np.exp(line)[None, None], line.reshape(1, 5, -1).mean(axis=2)), 1)


def test_periods_are_screened_by_cause():
    samples = np.ones((1, 2, 300), np.complex64)
    samples[0, 0, 3], samples[0, 1, 5], samples[..., 10:40], samples[..., 100:164] = np.nan, 30, 0, 0
    scaled, faults = screen_periods(samples, np.array([0.5]), np.array([290]))
    expected = np.zeros(300)
    expected[3], expected[5], expected[100:164], expected[290:] = (
        Fault.NOT_FINITE,
        Fault.HUGE,
        Fault.SILENT,
        Fault.TRUNCATED,
    )
    assert np.array_equal(faults[0], expected)
    assert np.array_equal(scaled, np.where(expected, 0, np.nan_to_num(samples) / 2))
    assert long_runs(np.array([1, 1, 0, 1, 1, 1, 0], bool), 3).tolist() == [0, 0, 0, 1, 1, 1, 0]


def test_an_excess_is_local_and_noise_has_none():
    left = np.random.default_rng(0).gamma(16, size=(3, 400))
    left[1, 200] *= 20
    left[2] *= 5
    excess = local_excess(left, np.full(left.shape, 16), np.ones(3), 16, 8)
    assert (excess[0] == 1).all() and np.flatnonzero(excess[1] > 1).tolist() == [199, 200, 201]
    assert np.mean(excess[2] > 1) < 0.03


def locked(tx, count):
    settings, buffer = Settings(tx.points, tx.training, len(tx.taps)), SampleBuffer()
    buffer.push(tx.samples)
    state, faults = acquire(settings, buffer, places := Places.at(tx.starts))
    request = Request(
        settings, buffer, places, count, placed(count + settings.overlap, settings.training, [0])
    )
    assert not faults.any()
    return request, lock(request, state)


@pytest.mark.parametrize("gap", [0, 50])
def test_training_gives_taps_noise_and_offset(gap):
    tx = transmission(training=200, count=3, gap=gap, snr_db=20, offset=-7e-3)
    state = locked(tx, 300)[1].state
    gains = np.exp(state.carrier.gain + 2j * np.pi * 7e-3 * tx.starts)[:, None]
    np.testing.assert_allclose(state.channel.taps[:, 0] * gains, np.tile(tx.taps, (3, 1)), atol=0.04)
    np.testing.assert_allclose(state.channel.noise_var * np.abs(gains[:, 0]) ** 2, tx.noise_var, rtol=0.3)
    np.testing.assert_allclose(state.carrier.frequency / (2 * np.pi), -7e-3, atol=6e-5)


def test_one_weak_path_is_found_among_many_taps_and_noise_is_not():
    """At -4 dB on 40 symbols. A fit of all 12 taps would miss over half of them."""
    tx = transmission(taps=np.eye(12)[5], training=40, payload_len=60, count=200, snr_db=-4)
    for samples, least, most in ((tx.samples, 0.75, 1), (complex_noise(tx.rng, len(tx.samples)), 0, 0.05)):
        buffer = SampleBuffer()
        buffer.push(samples)
        faults = acquire(Settings(tx.points, tx.training, 12), buffer, Places.at(tx.starts))[1]
        assert least <= np.mean(faults == 0) <= most


def test_training_is_strange_if_it_does_not_fit_or_follows_a_likely_slip():
    request, window = locked(transmission(), 300)
    adrift = window.state._replace(carrier=window.state.carrier._replace(slip=np.ones(1)))
    turned = window.state._replace(channel=window.state.channel.with_taps(-window.state.channel.taps))
    verdicts = [is_strange(request, lock(request, state), 0, 300) for state in (window.state, adrift, turned)]
    assert np.ravel(verdicts).tolist() == [False, True, True]


def test_the_llrs_of_a_detector_that_has_diverged_are_not_sure():
    request, window = locked(transmission(), 300)
    fit, found, trust = settle(request, window)
    found.llr[:] *= 1e4
    (segment,) = judged(request, window, fit, found, trust * 1e-4, np.zeros(1, bool))
    assert np.abs(segment.symbols.llr[96:]).max() < 1


def test_locking_labels_runs_and_a_lasting_one_ends_the_window():
    tx = transmission(payload_len=1500, gap=0)
    tx.symbols[100:140], tx.symbols[900:] = tx.rng.choice([-1, 1], 40), 0
    tx.samples = through(tx.rng, tx.symbols, tx.taps, tx.noise_var)
    request, window = locked(tx, 1400)
    expected = np.repeat([POINT, FOREIGN, POINT, SILENT], [100, 40, 760, 548])
    assert np.sum(window.labels[0] != expected) <= 4
    assert first_change(request, window) == pytest.approx(900, abs=len(tx.taps))


@pytest.mark.parametrize(("sps", "name", "snr_db"), [(1, "qpsk", 9), (2, "16qam", 15), (1, "bpsk", 5)])
def test_a_burst_does_not_depend_on_its_batch(sps, name, snr_db):
    tx = transmission(
        points=CONSTELLATIONS[name], training=48, payload_len=300, count=8, snr_db=snr_db, sps=sps
    )
    pieces = np.split(tx.symbols, tx.starts[1:] // sps - 25)
    channels = [CHANNELS["proakis-b"], CHANNELS["proakis-c"], *random_taps(tx.rng, (6, 8))]
    parts = [
        through(tx.rng, p, h, tx.noise_var, 1e-3, sps)[: sps * len(p)]
        for p, h in zip(pieces, channels, strict=True)
    ]
    tx.samples = np.concatenate(parts)
    tx.samples[tx.starts[3] + 10], tx.samples[tx.starts[4] + 150 :][:200] = np.nan, 0
    receiver = BurstReceiver(Settings(tx.points, tx.training, 8, sps), 300)
    receiver.push(tx.samples, tx.starts)
    receiver.finish()
    for which, segment in enumerate(receiver.drain()):
        assert np.array_equal(segment.symbols.llr, burst_of(tx, which=which, sps=sps).llr)
    assert which == 7
