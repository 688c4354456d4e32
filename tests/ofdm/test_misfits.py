# SPDX-License-Identifier: GPL-3.0-or-later
"""Frames that invite a wrong estimate: they are received all the same, or come out marked and unsure."""

from pathlib import Path

import numpy as np
import pytest
from gnuradio import epfft
from gnuradio.epfft.sim.channels import CONSTELLATIONS, complex_noise
from gnuradio.epfft.sim.ofdm import tdl
from gnuradio.epfft.sim.survey.checks import inaccurate
from gnuradio.epfft.sim.survey.record import Record
from gnuradio.epfft.sim.survey.trial import KINDS, run
from ofdm.scenes import scene

pytestmark = [
    pytest.mark.many_scenes,
    pytest.mark.filterwarnings("ignore::gnuradio.epfft.ConvergenceWarning"),
]
RELEASED = Record.read(Path(__file__).resolve().parents[2] / "benchmarks" / "survey_released.txt")
WIDE = {"length": 14, "fft_len": 256, "active": 180}
LAYOUTS = {"lte": {"pattern": "lte", **WIDE}, "nr": {"pattern": "nr", **WIDE}, "wifi": {"length": 22}}


@pytest.mark.parametrize("pattern", ["lte", "nr"])
@pytest.mark.parametrize("drift", [0, 0.012, -0.045, 0.2, 0.6, -1.5])
def test_data_resolve_drifts_that_the_pilots_confuse(pattern, drift):
    s = scene(**LAYOUTS[pattern], drift=drift, doppler=0.002, snr_db=22)
    assert s.errors(s.estimate().indices) < 1.2 * s.known_errors()


@pytest.mark.parametrize("drift", [0, 0.03, -0.1, 0.3])
@pytest.mark.parametrize("layout", [LAYOUTS["lte"], LAYOUTS["nr"], {"pattern": "scattered", **WIDE}])
def test_without_data_the_least_drift_stands(layout, drift):
    s = scene(**layout, drift=drift, doppler=0.002)
    assert s.mse(epfft.estimate_channel(s.grid, s.pilots, False, s.points).response) < s.noise_var


@pytest.mark.parametrize("pattern", ["nr", "ends"])
@pytest.mark.parametrize(("points", "snr_db"), [("64qam", 32), ("bpsk", 6)])
@pytest.mark.parametrize("drift", [-0.045, 0.02, 0.052])
def test_two_symbols_of_pilots_tell_a_steady_drift(pattern, points, snr_db, drift):
    s = scene(8, pattern=pattern, **WIDE, points=points, snr_db=snr_db, drift=drift)
    assert s.errors(s.estimate().indices) < 1.2 * s.known_errors()


@pytest.mark.parametrize("snr_db", [10, 20, 30])
@pytest.mark.parametrize("sent", ["control symbols", "empty blocks", "qpsk", "64qam", "noise"])
def test_undeclared_data_leave_the_channel_as_good_as_the_pilots_make_it(sent, snr_db):
    s, rng = scene(6, **LAYOUTS["lte"], snr_db=snr_db), np.random.default_rng(0)
    data = rng.choice(CONSTELLATIONS.get(sent, s.points), s.grid.shape)
    if sent == "control symbols":
        data[:, :3] = rng.choice(CONSTELLATIONS["qpsk"], data[:, :3].shape)
    if sent == "empty blocks":
        data *= (rng.random((6, 1, 22)) < 0.5)[..., np.arange(256) // 12]
    if sent == "noise":
        data = complex_noise(rng, data.shape)
    grid = s.response * np.where(s.mask, data, s.pilots) + complex_noise(rng, data.shape, s.noise_var)
    alone = epfft.estimate_channel(grid, s.pilots, False, s.points)
    assert s.mse(s.estimate(grid).response) < 2 * s.mse(alone.response)


@pytest.mark.parametrize("layout", ["lte", "wifi"])
def test_symbols_of_another_constellation_do_not_turn_the_phase(layout):
    s, rng = scene(12, **LAYOUTS[layout], snr_db=28), np.random.default_rng(0)
    header = s.response * rng.choice(CONSTELLATIONS["bpsk"], s.grid.shape)
    header += complex_noise(rng, header.shape, s.noise_var)
    grid = np.where(s.mask & np.isin(np.arange(len(s.mask)), (2, 3))[:, None], header, s.grid)
    assert s.mse(s.estimate(grid).response) < 2 * s.mse(s.estimate().response)


def test_fast_fading_over_many_subframes_is_not_taken_for_a_drift():
    s = scene(12, 140, 128, 96, "lte", doppler=0.018, snr_db=26, drift=0.05)
    assert s.errors(s.estimate().indices) < 2 * s.known_errors()


@pytest.mark.parametrize("pattern", ["wifi", "preamble", "comb", "lte", "nr"])
@pytest.mark.parametrize("carried", [False, True])
def test_noise_is_marked_and_has_no_sure_bits(pattern, carried):
    s = scene(12, pattern=pattern, **WIDE, points="qpsk")
    learned = s.estimate().learned if carried else None
    e = s.estimate(complex_noise(np.random.default_rng(0), s.grid.shape), learned=learned)
    assert not e.converged.any()
    assert np.abs(e.llr).max() < 1


@pytest.mark.parametrize("layout", ["lte", "wifi"])
@pytest.mark.parametrize("step_db", [2, -6, 12])
@pytest.mark.parametrize("share", [0.35, 0.75])
def test_a_gain_step_within_the_frame_is_followed(layout, step_db, share):
    s = scene(**LAYOUTS[layout], snr_db=22)
    gain = 10 ** (step_db / 20 * (np.arange(len(s.mask))[:, None] > share * len(s.mask)))
    assert s.errors(s.estimate(s.grid * gain).indices) < 1.3 * s.known_errors()


@pytest.mark.parametrize("layout", ["lte", "wifi"])
def test_a_sender_that_stops_early_leaves_no_sure_errors(layout):
    s = scene(**LAYOUTS[layout], snr_db=24)
    stop = len(s.mask) * 3 // 4
    s.grid[:, stop:] = complex_noise(np.random.default_rng(0), s.grid[:, stop:].shape, s.noise_var)
    e = s.estimate()
    wrong, predicted = s.sure_bits(e.llr)
    assert wrong < 2 * predicted + 10
    s.mask[stop:] = False
    assert s.errors(e.indices) < 1.3 * s.known_errors()


def test_a_sender_that_stops_after_one_symbol_of_pilots_is_received_from_those():
    s = scene(**LAYOUTS["lte"], points="qpsk", snr_db=10, seed=2)
    s.grid[:, 3:] = complex_noise(np.random.default_rng(1), s.grid[:, 3:].shape, s.noise_var)
    e = s.estimate()
    s.mask[3:] = False
    assert s.errors(e.indices) < 1.5 * s.known_errors()


def test_a_long_frame_of_scattered_pilots():
    s = scene(1, 68, 2048, 1704, "scattered", paths=tdl("C", 8.0), doppler=0.002, drift=0.02)
    e = s.estimate()
    assert e.converged.all()
    assert s.errors(e.indices) < 1.05 * s.known_errors()


@pytest.mark.parametrize("solver", ["auto", "uniform"])
@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30, 1e-30])
def test_frames_that_are_mostly_damage_give_finite_results(solver, value):
    for seed in range(4):
        s, rng = scene(2, 20, 16, 12, ["comb", "nr"][seed % 2], seed=seed), np.random.default_rng(seed)
        grid = np.where(rng.random(s.grid.shape) < rng.uniform(0.15, 1), value, s.grid * 1e-6)
        e = s.estimate(grid.astype(np.complex64), noise_var=seed // 2, solver=solver)
        assert all(np.isfinite(x).all() for x in (e.response, e.response_var, e.symbols, e.llr, e.noise_var))


@pytest.mark.parametrize(("snr_db", "points"), [(30, "16qam"), (15, "qpsk")])
def test_flat_fading_is_not_taken_for_phase_noise(snr_db, points):
    s = scene(40, 22, paths=tdl("A", 0.01), doppler=0.02, snr_db=snr_db, points=points)
    assert s.errors(s.estimate().indices) < 1.08 * s.known_errors()


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(416, id="a gain that bends before the first pilots"),
        pytest.param(631, id="fast fading between pilots"),
        pytest.param(3748, id="fast fading between only two symbols of pilots"),
        pytest.param(3085, id="a null between pilots"),
        pytest.param(6487, id="a null that feigns a drift"),
        pytest.param(1229, id="a comb whose aliases leave no floor"),
        pytest.param(3305, id="a comb with high sidelobes"),
    ],
)
def test_hard_links_of_the_survey_are_neither_lost_nor_too_sure(seed):
    trial = run(KINDS["ofdm"](seed), epfft)
    assert not [str(finding) for finding in inaccurate(trial, RELEASED)]
