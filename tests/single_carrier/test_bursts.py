# SPDX-License-Identifier: GPL-3.0-or-later
"""The burst receiver on arrays, against the true channel and a receiver that knows it."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from gnuradio import epfft
from gnuradio.epfft.sim.channels import CHANNELS, CONSTELLATIONS
from gnuradio.epfft.sim.single_carrier import root_raised_cosine, through
from single_carrier.helpers import QPSK, bits_of, burst_of, errors_with_true_taps, transmission

pytestmark = [pytest.mark.many_scenes, pytest.mark.filterwarnings("error")]


def errors(tx, n_taps=None, **options):
    found = [burst_of(tx, n_taps, which, **options).indices for which in range(len(tx.starts))]
    return np.sum(found != tx.indices)


def test_learning_64_dense_taps_costs_less_than_one_decibel():
    sent = [
        transmission(seed, taps=64, training=256, payload_len=1600, count=3, snr_db=10) for seed in range(4)
    ]
    assert sum(map(errors, sent)) <= sum(errors_with_true_taps(tx, 1) for tx in sent)


def test_learning_measured_channels_costs_less_than_one_decibel(data):
    channels = enumerate(data("uwb_channels")["taps"])
    sent = [
        transmission(seed, taps=taps, training=256, payload_len=1600, snr_db=11) for seed, taps in channels
    ]
    assert sum(map(errors, sent)) <= sum(errors_with_true_taps(tx, 1) for tx in sent)


def test_a_channel_with_a_null_is_learned_despite_wrong_decisions():
    tx = transmission(taps=CHANNELS["proakis-b"], payload_len=1500, snr_db=16)
    result = burst_of(tx, 8)
    assert np.sum(result.indices != tx.indices) <= errors_with_true_taps(tx, 1.5) + 10
    assert result.snr_db == pytest.approx(16, abs=1)


@pytest.mark.parametrize("offset", [0, 2e-4, -9e-3])
def test_taps_noise_and_offset_are_reported(offset):
    tx = transmission(payload_len=2000, gap=0, snr_db=15, offset=offset)
    result = burst_of(tx, 12)
    np.testing.assert_allclose(result.taps, np.pad(tx.taps, (0, 4)), atol=0.025)
    assert result.noise_var == pytest.approx(tx.noise_var, rel=0.1)
    assert result.snr_db == pytest.approx(15, abs=0.4)
    assert result.frequency_offset == pytest.approx(offset, abs=5e-6)
    assert not result.faults


@pytest.mark.parametrize("gap", [0, 5, 200])
@pytest.mark.parametrize("name", [*CONSTELLATIONS])
def test_noiseless_bursts_have_no_errors_however_close(name, gap):
    tx = transmission(1, CONSTELLATIONS[name], 12, count=2, gap=gap, snr_db=200, offset=1e-3)
    assert errors(tx, 16) == 0


@pytest.mark.parametrize(("n_taps", "payload_len"), [(1, 300), (8, 1), (8, 7), (8, 4200), (40, 9000)])
def test_any_length(n_taps, payload_len):
    assert errors(transmission(taps=min(n_taps, 8), payload_len=payload_len, offset=1e-3), n_taps) == 0


@pytest.mark.parametrize(
    "training",
    [
        np.exp(-1j * np.pi * np.arange(128) ** 2 / 128),
        np.repeat(np.random.default_rng(0).choice(QPSK, 64), 3),
        np.tile(np.exp(-1j * np.pi * np.arange(16) ** 2 / 16), 6),
        3 * np.random.default_rng(0).choice([-1.0, 1.0], 24),
        np.random.default_rng(0).choice(QPSK, 5000),
    ],
    ids=["chirp", "low-pass", "periodic", "short and loud", "longer than a window"],
)
def test_any_training(training):
    assert errors(transmission(training=training, count=2, offset=5e-4), 12) == 0


def test_phase_noise_is_followed():
    tx = transmission(payload_len=5000, snr_db=18)
    phase = np.cumsum(tx.rng.normal(0, 0.01, len(tx.samples)))
    tx.samples *= np.exp(1j * phase)
    assert np.ptp(phase) > np.pi / 4 and errors(tx) == 0


@pytest.mark.parametrize("scale", [1e-25, 1e-6, 3e4, 1e25])
def test_scale_does_not_matter(scale):
    tx = transmission(snr_db=9)
    before = burst_of(tx)
    tx.samples = tx.samples * scale
    after = burst_of(tx)
    np.testing.assert_allclose(after.mean, before.mean, atol=0.02)
    np.testing.assert_allclose(after.taps / scale, before.taps, atol=1e-3)


def test_paths_before_the_mark_need_precursors():
    tx = transmission(taps=np.array([0.5, 0.4j, 0.1, 0.75]), snr_db=25)
    tx.starts += 3
    assert errors(tx, 8, n_precursors=3) == 0 < errors(tx, 8)


def predicted_over_seen(tx, **options):
    llr = np.concatenate([burst_of(tx, which=i, **options).llr for i in range(len(tx.starts))])
    seen = np.sum((llr > 0) != bits_of(tx.indices, llr.shape[1]))
    return np.sum(1 / (1 + np.exp(np.abs(llr)))) / seen


def test_llrs_predict_their_errors():
    tx = transmission(taps=CHANNELS["paper"], payload_len=3000, count=3, snr_db=7)
    assert predicted_over_seen(tx) == pytest.approx(1, abs=0.2)


def test_llrs_of_a_real_signal_predict_their_errors():
    tx = transmission(0, CONSTELLATIONS["bpsk"], CHANNELS["paper"], payload_len=3000, count=3, snr_db=4)
    tx.samples = tx.samples.real
    assert predicted_over_seen(tx) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("delay", [0.0, 0.25, 0.5])
def test_two_samples_a_symbol_reach_the_matched_filter_bound(delay):
    """The matched filter colours the noise. Taking it for white would make the LLRs twice too large."""
    tx = transmission(training=128, payload_len=3000, count=3, snr_db=6)
    received = through(tx.rng, tx.symbols, root_raised_cosine(delay=delay), tx.noise_var, sps=2)
    tx.samples, tx.starts = np.convolve(received, root_raised_cosine()), 2 * tx.starts + 24
    options = {"n_taps": 20, "sps": 2, "n_precursors": 9}
    assert errors(tx, **options) / tx.indices.size == pytest.approx(0.0455, rel=0.15)  # QPSK at 6 dB
    assert predicted_over_seen(tx, **options) == pytest.approx(1, abs=0.2)


def test_priors_help_and_llrs_are_extrinsic():
    tx = transmission(taps=CHANNELS["proakis-c"], payload_len=5000, snr_db=10)
    signs = 2 * bits_of(tx.indices) - 1
    llr = burst_of(tx, prior_llr=20.0 * signs).llr
    # With all other symbols known, the channel is as good as a flat one: LLRs are 2 Es/N0 on average.
    assert np.mean(llr * signs) == pytest.approx(20, rel=0.1)
    assert np.mean(burst_of(tx).llr * signs < 0) > 0.05


@pytest.mark.parametrize(
    ("value", "cause"), [(np.nan, "not_finite"), (np.inf, "not_finite"), (1e30, "huge"), (0, "silent")]
)
def test_bad_samples_erase_only_the_symbols_that_they_hide(value, cause):
    tx = transmission(payload_len=1000)
    tx.samples[50 + 96 + 400 :][:200] = value
    result = burst_of(tx)
    assert [name for _, name in result.faults] == [cause]
    assert not result.llr[400:590].any() and not result.mean[400:590].any()
    outside = np.r_[:380, 620:1000]
    assert np.array_equal(result.indices[outside], tx.indices[0, outside])
    assert result.snr_db == pytest.approx(22, abs=0.7)


def test_a_few_bad_samples_in_the_training_cost_nothing():
    tx = transmission()
    tx.samples[[60, 90, 120]] = np.nan, 1e20, np.inf
    assert errors(tx) == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n_taps": 0}, "n_taps"),
        ({"n_taps": 1025}, "1 to 1024"),
        ({"n_taps": 2.5}, "n_taps"),
        ({"n_taps": 97}, "too few"),
        ({"payload_len": 2**40}, "payload_len"),
        ({"sps": 0.9}, "sps"),
        ({"rolloff": 0.3}, "more than one sample"),
        ({"sps": 4, "rolloff": 2}, "rolloff"),
        ({"center": 1800}, "center"),
        ({"max_clock_offset": 50}, "max_clock_offset"),
        ({"n_precursors": 8}, "n_precursors"),
        ({"training_sequence": []}, "empty"),
        ({"training_sequence": [np.nan] * 20}, "finite"),
        ({"training_sequence": [0] * 20}, "not all zero"),
        ({"training_sequence": [1e30] * 20}, "scale"),
        ({"constellation": [-1e18, 1e18]}, "largest point"),
        ({"training_sequence": "abc"}, "numbers"),
        ({"training_sequence": range(2**40)}, "at most"),
        ({"constellation": np.arange(5000)}, "4096"),
        ({"window": 5}, "window"),
        ({"max_offset": 0.5}, "max_offset"),
        ({"solver": "magic"}, "solver"),
        ({"start": 10**6}, "start"),
        ({"prior_llr": np.zeros((3, 2))}, "prior_llr"),
        ({"received": np.zeros((2, 600))}, "vector"),
    ],
)
def test_bad_arguments_are_named(change, message):
    good = {"received": np.ones(600), "constellation": QPSK, "training_sequence": np.resize(QPSK, 96)}
    with pytest.raises(ValueError, match=message):
        epfft.equalize_burst(**{**good, "n_taps": 8, "payload_len": 400, **change})


def test_the_turbo_example_gains_in_every_round(capsys):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "turbo_equalization.py"))
    example["main"].__globals__.update(BLOCKS=2, ROUNDS=5, SNR_DB=3.5)
    example["main"]()
    rates = np.loadtxt(capsys.readouterr().out.splitlines()[2:])[:, 1:]
    assert (rates[0] > 0.05).all() and (rates[-1] < 1e-3).all()
    assert (rates[1:3] < rates[:2]).all()


def test_correlated_data_has_fewer_errors_than_white_data():
    tx = transmission(taps=CHANNELS["paper"], payload_len=8000, gap=0, snr_db=8)
    tx.indices = np.repeat(tx.indices[:, ::2], 2, axis=1)
    tx.samples = through(tx.rng, np.append(tx.training, QPSK[tx.indices]), tx.taps, tx.noise_var)
    assert errors(tx) < 0.7 * errors_with_true_taps(tx)


@pytest.mark.parametrize(("n_taps", "window", "sps"), [(8, 65536, 2), (1024, 0, 2)])
def test_the_largest_sizes(n_taps, window, sps):
    tx = transmission(training=1600, payload_len=window or 3000, sps=sps)
    assert errors(tx, n_taps, window=window, sps=sps) == 0
