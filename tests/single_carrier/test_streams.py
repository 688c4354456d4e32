# SPDX-License-Identifier: GPL-3.0-or-later
"""The stream receiver on arrays, and both receivers under random cuts and random damage."""

import numpy as np
import pytest
from gnuradio import epfft
from gnuradio.epfft.receivers.single_carrier.bursts import BurstReceiver
from gnuradio.epfft.receivers.single_carrier.settings import Settings
from gnuradio.epfft.receivers.single_carrier.stream import StreamReceiver
from gnuradio.epfft.sim.channels import CHANNELS, CONSTELLATIONS, complex_noise, random_taps
from gnuradio.epfft.sim.single_carrier import drifting, through
from hypothesis import given, settings
from hypothesis import strategies as st
from single_carrier.helpers import QPSK, errors_with_true_taps, run_in_cuts, stream_of, transmission, wrong

pytestmark = [pytest.mark.many_scenes, pytest.mark.filterwarnings("error::RuntimeWarning")]


def test_seams_add_no_errors():
    tx = transmission(taps=CHANNELS["paper"], payload_len=40000, gap=0, snr_db=8)
    bad = wrong(stream_of(tx, window=500).mean, tx.symbols)
    assert bad.sum() <= 1.15 * errors_with_true_taps(tx)
    at_seam = (np.arange(len(bad)) + 11) % 500 < 22
    assert bad[at_seam].mean() <= 1.4 * bad.mean()


@pytest.mark.parametrize("name", ["bpsk", "qpsk", "8psk", "16qam"])
def test_a_noiseless_stream_has_no_errors_up_to_its_last_symbol(name):
    tx = transmission(2, CONSTELLATIONS[name], 16, payload_len=9000, gap=0, snr_db=200)
    result = stream_of(tx)
    assert np.array_equal(result.indices[96:9096], tx.indices[0]) and not result.faults


@pytest.mark.parametrize("offset", [0, 5e-4])
def test_it_starts_from_taps_that_are_roughly_right(offset):
    tx = transmission(payload_len=6000, gap=0, snr_db=18, offset=offset)
    result = epfft.equalize_stream(tx.samples, QPSK, taps=tx.taps + complex_noise(tx.rng, 8, 0.002))
    assert not wrong(result.mean, tx.symbols).any()
    assert result.snr_db == pytest.approx(18, abs=0.5)


def test_a_drifting_channel_is_tracked_from_one_training():
    tx = transmission(payload_len=8000, gap=0, snr_db=18)
    paths = drifting(tx.rng, tx.taps, len(tx.symbols), 4e-5)
    tx.samples = through(tx.rng, tx.symbols, paths, tx.noise_var)
    assert wrong(stream_of(tx).mean, tx.symbols)[:-8].sum() <= 3


@pytest.mark.many_scenes
@pytest.mark.parametrize("seed", range(3))
def test_taps_that_outrun_their_forecast_are_no_foreign_signal(seed):
    tx = transmission(seed, taps=32, training=256, payload_len=60_000, gap=0, snr_db=13)
    tx.samples = through(tx.rng, tx.symbols, drifting(tx.rng, tx.taps, len(tx.symbols), 3e-5), tx.noise_var)
    found = stream_of(tx)
    assert found.llr[256:60_000].any(axis=1).all() and wrong(found.mean, tx.symbols[:60_000]).sum() < 10


def test_a_slow_drift_costs_little_from_the_start():
    tx = transmission(taps=32, training=256, payload_len=17000, gap=0, snr_db=13)
    paths = drifting(tx.rng, tx.taps, len(tx.symbols), 1e-5)
    tx.samples = through(tx.rng, tx.symbols, paths, tx.noise_var)
    assert wrong(stream_of(tx).mean, tx.symbols)[:-40].sum() <= 5


@pytest.mark.parametrize("loss", ["new channel", "quarter turn", "louder", "jammed", "slipped"])
def test_it_recovers_at_the_next_training(loss):
    tx = transmission(payload_len=2904, count=3, gap=0)
    if loss == "new channel":
        tx.samples[4000:] = through(tx.rng, tx.symbols, random_taps(tx.rng, 8), tx.noise_var)[4000:]
    elif loss == "jammed":
        tx.samples[4000:5900] += complex_noise(tx.rng, 1900, 5)
    elif loss == "slipped":
        tx.samples, tx.symbols = np.insert(tx.samples, 4000, [0] * 3), np.insert(tx.symbols, 4000, [1] * 3)
        tx.starts[2] += 3
    else:
        tx.samples[4000:] *= 1j if loss == "quarter turn" else 100
    bad = wrong(stream_of(tx, solver="uniform").mean, tx.symbols)
    assert not bad[:3950].any() and not bad[6100:].any()


@pytest.mark.parametrize("cause", ["not_finite", "huge", "silent", "noise"])
def test_tracking_survives_bad_samples_without_training(cause):
    tx = transmission(payload_len=12000, gap=0, offset=1e-3)
    fills = {
        "not_finite": np.nan,
        "huge": -1e38,
        "silent": 0,
        "noise": complex_noise(tx.rng, 5000, tx.noise_var),
    }
    tx.samples[3000:8000] = fills[cause]
    result = stream_of(tx)
    assert not result.llr[3010:7985].any() and np.isfinite(result.llr).all()
    assert not np.delete(wrong(result.mean, tx.symbols), np.s_[2980:8020]).any()
    assert result.faults[0] == (pytest.approx(3000, abs=8), cause.replace("noise", "silent"))


def test_clipping_is_reported_and_leaves_no_trace():
    tx = transmission(payload_len=12000, gap=0)
    parts = tx.samples[4200:6000].view(np.float32)
    tx.samples[:] = np.clip(tx.samples.view(np.float32), -3, 3).view(np.complex64)
    np.clip(10 * parts, -3, 3, out=parts)
    result = stream_of(tx)
    assert "clipped" in dict(map(reversed, result.faults))
    assert not np.delete(wrong(result.mean, tx.symbols), np.s_[4150:6200]).any()


def test_a_false_mark_does_not_disturb_tracking():
    tx = transmission(payload_len=3000, gap=0)
    tx.starts = [0, 1500]
    result = stream_of(tx)
    assert not wrong(result.mean, tx.symbols).any() and result.faults == [(1500, "no_training")]


@pytest.mark.parametrize("parity", [0, 1])
def test_two_samples_a_symbol(parity):
    tx = transmission(taps=13, payload_len=5000, gap=30, sps=2, offset=1e-3)
    tx.samples, tx.starts = np.pad(tx.samples, (parity, 0)), tx.starts + parity
    mean = stream_of(tx, sps=2).mean
    assert len(mean) == len(tx.samples) // 2 and not mean[:30].any()
    assert not wrong(mean[30:], tx.symbols[30:-30]).any()


def test_the_recorded_link_has_no_errors(data):
    link = data("pcie_link")
    result = epfft.equalize_stream(link["received"], [-1, 1], link["symbols"][:256], 16, n_precursors=3)
    assert np.array_equal(2 * result.indices - 1, link["symbols"])


DAMAGE = st.tuples(
    st.integers(0, 1500), st.integers(1, 900), st.sampled_from([np.nan, np.inf, 0, 1e38, 1e-30, 3, 30])
)


@settings(max_examples=30)
@given(
    bursts=st.booleans(),
    sps=st.integers(1, 2),
    n_taps=st.sampled_from([1, 5, 20]),
    damage=st.lists(DAMAGE, max_size=2),
    false_marks=st.lists(st.integers(0, 1400), max_size=3),
    length=st.integers(1, 3000),
    cuts=st.lists(st.integers(0, 3000), min_size=1, max_size=20),
)
def test_any_input_gives_finite_output_that_does_not_depend_on_the_cuts(
    bursts, sps, n_taps, damage, false_marks, length, cuts
):
    tx = transmission(taps=min(n_taps, 6), training=40, payload_len=450, count=3, gap=9, snr_db=15, sps=sps)
    for start, count, value in damage:
        tx.samples[start : start + count] = value
    samples, marks = tx.samples[:length], sorted([*tx.starts, *false_marks])
    link = Settings(QPSK, tx.training, n_taps, sps, n_taps // 5, window=200, solver="uniform")
    whole, pieces = (
        run_in_cuts(BurstReceiver(link, 450) if bursts else StreamReceiver(link), samples, marks, where)
        for where in ([], sorted(min(cut, len(samples)) for cut in cuts))
    )
    assert np.isfinite(whole[0]).all()
    assert len(whole[0]) % 450 == 0 if bursts else len(whole[0]) == len(samples) // sps
    assert np.array_equal(whole[0], pieces[0]) and whole[1] == pieces[1]


@pytest.mark.parametrize("bursts", [False, True])
@pytest.mark.parametrize("marks", [[], [0]])
def test_memory_does_not_grow_with_the_stream(bursts, marks):
    tx = transmission(payload_len=40000, gap=0)
    link = Settings(QPSK, tx.training, 8)
    receiver = BurstReceiver(link, 40000) if bursts else StreamReceiver(link)
    assert run_in_cuts(receiver, tx.samples, marks, range(500, 40000, 500))[2] < 21000


def test_the_delay_is_as_stated():
    tx = transmission(taps=32, training=128, payload_len=5000, gap=0)
    receiver = StreamReceiver(Settings(QPSK, tx.training, 32, window=1000))
    receiver.push(tx.samples[: 1000 + 5 * 32], [0])
    assert receiver.pull() is None
    receiver.push(tx.samples[1000 + 5 * 32 :][:1])
    assert len(receiver.pull()) == 1000


def test_faint_echoes_at_the_end_are_no_dropout():
    assert not stream_of(transmission(taps=0.6 ** np.arange(60), training=200, gap=0)).faults


def test_symbols_that_are_all_zero_teach_nothing():
    tx = transmission(points=np.array([0.0, 1.0]), payload_len=3000, gap=0)
    tx.symbols[500:1500] = 0
    tx.samples = through(tx.rng, tx.symbols, tx.taps, tx.noise_var)
    assert np.array_equal(stream_of(tx, window=200).indices[:3096], tx.symbols)
