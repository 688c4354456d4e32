# SPDX-License-Identifier: GPL-3.0-or-later
"""What is not as declared is either received, or marked with LLRs that say so."""

import numpy as np
import pytest
from gnuradio import epfft
from gnuradio.epfft.sim.channels import CONSTELLATIONS, complex_noise, random_taps
from gnuradio.epfft.sim.single_carrier import through
from single_carrier.helpers import QPSK, bits_of, burst_of, stream_of, transmission

pytestmark = [pytest.mark.many_scenes, pytest.mark.filterwarnings("error::RuntimeWarning")]
QAM16 = CONSTELLATIONS["16qam"]


def causes(result):
    return {cause for _, cause in result.faults}


def sure_and_wrong(llr, indices):
    """Count the wrong bits that were given odds of more than 100 to 1."""
    return np.sum(((llr > 0) != bits_of(indices, llr.shape[1])) & (np.abs(llr) > np.log(100)))


def payloads_of(kind, tx):
    """Return the payloads' decisions and LLRs, and the causes of all faults."""
    if kind == "burst":
        results = [burst_of(tx, which=i) for i in range(len(tx.starts))]
        found = np.array([r.indices for r in results]), np.concatenate([r.llr for r in results])
        return *found, set().union(*map(causes, results))
    result, places = stream_of(tx), tx.starts[:, None] + len(tx.training) + np.arange(tx.indices.shape[1])
    return result.indices[places], result.llr[places.ravel()], causes(result)


BOTH = pytest.mark.parametrize("kind", ["burst", "stream"])


@BOTH
@pytest.mark.parametrize("place", [np.s_[:40], np.s_[:300], np.s_[200:330]], ids=["short", "long", "inside"])
@pytest.mark.parametrize(
    ("points", "others"),
    [(QPSK, [-1, 1]), (QPSK, QAM16), (QPSK, [-2j, 2j]), (QPSK, CONSTELLATIONS["8psk"]), (QAM16, QPSK)],
    ids=["bpsk", "16qam", "loud", "8psk", "qpsk in 16qam"],
)
def test_undeclared_symbols_spoil_neither_channel_nor_phase(kind, points, others, place):
    tx = transmission(1, points, payload_len=700, count=2, gap=200, snr_db=26)
    foreign = np.zeros(700, bool)
    foreign[place] = True
    for start in tx.starts:
        tx.symbols[start + 96 :][:700][foreign] = tx.rng.choice(others, foreign.sum())
    tx.samples = through(tx.rng, tx.symbols, tx.taps, tx.noise_var, 1e-3)
    indices, llr, found = payloads_of(kind, tx)
    away = np.convolve(foreign, np.ones(17), "same") == 0  # The channel mixes them with their neighbours.
    assert np.array_equal(indices[:, away], tx.indices[:, away]) and "poor_fit" in found
    assert sure_and_wrong(llr[np.tile(~foreign, 2)], tx.indices[:, ~foreign]) == 0
    if len(others) == 2:  # Some of the other sets' symbols are as good as points.
        assert np.mean(np.abs(llr[np.tile(foreign, 2)]) < 1) > 0.9


@pytest.mark.parametrize(("gap", "snr_db"), [(30, 25), (150, 14), (700, 25), (700, 14), (2500, 25)])
@pytest.mark.parametrize("senders", ["one", "many"])
def test_packets_between_pauses_are_received_as_bursts_are(gap, snr_db, senders):
    tx = transmission(2, payload_len=250, count=5, gap=gap, snr_db=snr_db, offset=2e-3)
    if senders == "many":
        pieces = np.split(tx.symbols, tx.starts[1:] - gap // 2)
        gains = 10 ** tx.rng.uniform(0, 1.5, 5)
        clean = [
            through(tx.rng, p, g * random_taps(tx.rng, 8), 0, 4e-3)[: len(p)]
            for p, g in zip(pieces, gains, strict=True)
        ]
        tx.samples = np.concatenate(clean) + complex_noise(tx.rng, len(tx.symbols), tx.noise_var)
    indices, llr, found = payloads_of("stream", tx)
    assert np.sum(indices != tx.indices) <= np.sum(payloads_of("burst", tx)[0] != tx.indices) + 2
    assert np.mean(llr != 0) > 0.995 and found <= ({"silent"} if senders == "one" else {"silent", "poor_fit"})
    assert not stream_of(tx).llr[tx.starts[1] - gap + 4 : tx.starts[1] - 4].any()


@BOTH
@pytest.mark.parametrize("name", ["qpsk", "16qam"])
@pytest.mark.parametrize("shape", ["rise", "fall", "swing"])
def test_a_gain_that_moves_is_followed(kind, name, shape):
    tx = transmission(3, CONSTELLATIONS[name], payload_len=5000, gap=0, snr_db=26, offset=1e-3)
    time = np.arange(len(tx.samples)) / 5000
    tx.samples *= 10 ** ({"rise": 50 * time, "fall": -50 * time, "swing": 8 * np.sin(15 * time)}[shape] / 20)
    indices, _, found = payloads_of(kind, tx)
    assert np.array_equal(indices, tx.indices) and not found


@BOTH
@pytest.mark.parametrize("name", ["qpsk", "16qam"])
@pytest.mark.parametrize("step_db", [-40, -20, -6, -2, 2, 6, 20, 40])
def test_a_step_in_gain_costs_only_the_symbols_around_it(kind, name, step_db):
    tx = transmission(4, CONSTELLATIONS[name], payload_len=2500, gap=0, snr_db=24, offset=1e-3)
    tx.samples[96 + 1000 :] *= 10 ** (step_db / 20)
    indices, llr, found = payloads_of(kind, tx)
    away = np.r_[:950, 1050:2500]
    assert np.array_equal(indices[0, away], tx.indices[0, away]) and np.abs(llr[away]).min() > 1
    assert found <= {"poor_fit"} and sure_and_wrong(llr, tx.indices) <= 4


@BOTH
@pytest.mark.parametrize("name", ["qpsk", "16qam"])
@pytest.mark.parametrize("intruder", ["noise", "another channel"])
def test_what_follows_a_sudden_change_is_marked(kind, name, intruder):
    tx = transmission(5, CONSTELLATIONS[name], payload_len=3000, gap=0, snr_db=24)
    other = through(tx.rng, tx.symbols, random_taps(tx.rng, 8), tx.noise_var)
    tx.samples[1096:] = (complex_noise(tx.rng, len(other)) if intruder == "noise" else other)[1096:]
    indices, llr, found = payloads_of(kind, tx)
    assert np.array_equal(indices[0, :950], tx.indices[0, :950])
    assert "poor_fit" in found and sure_and_wrong(llr, tx.indices) <= 10


def test_a_phase_that_a_long_gap_hides_is_doubted_until_the_next_training():
    tx = transmission(6, payload_len=6000, count=2, gap=0)
    tx.samples *= np.exp(1j * np.cumsum(tx.rng.normal(0, 0.02, len(tx.samples))))
    tx.samples[1500:4500] = np.nan
    result = stream_of(tx)
    assert np.abs(result.llr[4500:6000]).max() < 3 and "poor_fit" in causes(result)
    assert (
        np.array_equal(result.indices[6192:12192], tx.indices[1]) and np.abs(result.llr[6192:12192]).min() > 3
    )


@pytest.mark.parametrize("scale", [0.01, 0.3, 0.7, 1.5, 4, 100])
@pytest.mark.parametrize(("name", "snr_db"), [("qpsk", 13), ("16qam", 24)])
def test_starting_taps_of_another_scale_serve(scale, name, snr_db):
    tx = transmission(7, CONSTELLATIONS[name], payload_len=3000, gap=0, snr_db=snr_db)
    result = epfft.equalize_stream(tx.samples, tx.points, taps=scale * tx.taps)
    assert np.sum(result.indices[96:3096] != tx.indices[0]) <= 3 and not result.faults
    assert result.snr_db == pytest.approx(snr_db, abs=0.7)


@pytest.mark.parametrize("wrong", ["scale", "channel"])
def test_starting_taps_that_cannot_fit_are_marked(wrong):
    tx = transmission(8, payload_len=3000, gap=0)
    result = epfft.equalize_stream(
        tx.samples, QPSK, taps=1e6 * tx.taps if wrong == "scale" else tx.taps[::-1]
    )
    assert result.faults and np.abs(result.llr).max() < 1 and result.snr_db < 0


@pytest.mark.parametrize(("period", "repeats"), [(16, 10), (32, 4), (64, 2)])
@pytest.mark.parametrize("gap", [0, 200])
@pytest.mark.parametrize("away", [-1, 1])
def test_a_mark_on_a_sidelobe_of_periodic_training_is_no_burst(period, repeats, gap, away):
    training = np.tile(np.random.default_rng(period).choice(QPSK, period), repeats)
    tx = transmission(9, training=training, count=2, gap=gap, snr_db=15, offset=2e-3)
    assert np.sum(burst_of(tx, which=1).indices != tx.indices[1]) <= 1
    true, tx.starts = tx.starts, tx.starts + away * period
    result = burst_of(tx, which=1)
    assert causes(result) == {"no_training"} and not result.llr.any()

    tx.starts = np.sort([*true, tx.starts[1]])
    first = true[1] + len(training)
    assert np.sum(stream_of(tx).indices[first : first + 400] != tx.indices[1]) <= 1


@pytest.mark.parametrize(
    "training",
    [
        np.exp(-1j * np.pi * np.arange(128) ** 2 / 128),
        np.tile(np.exp(-1j * np.pi * np.arange(16) ** 2 / 16), 8),
    ],
    ids=["chirp", "periodic"],
)
@pytest.mark.parametrize("gap", [0, 100])
@pytest.mark.parametrize("offset", [0, 3e-3, -8e-3, 0.02, -0.045])
def test_the_data_tells_an_offset_from_its_aliases(training, gap, offset):
    tx = transmission(10, taps=6, training=training, count=3, gap=gap, snr_db=20, offset=offset)
    for which in range(3):
        result = burst_of(tx, 16, which, n_precursors=5, max_offset=0.05)
        assert np.array_equal(result.indices, tx.indices[which])


def test_short_bursts_are_never_lost_with_sure_llrs():
    for seed in [*range(60), 1084]:  # 58 and 1084 lock to a false frequency.
        offset = (seed % 19 - 9) * 1e-3
        tx = transmission(seed, training=24, payload_len=200, gap=seed % 2 * 40, snr_db=9, offset=offset)
        result = burst_of(tx)
        assert sure_and_wrong(result.llr, tx.indices) < 20, seed
