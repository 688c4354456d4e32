# SPDX-License-Identifier: GPL-3.0-or-later
"""Bursts and streams from damaged samples."""

import numpy as np
import pytest
from gnuradio import epfft
from gnuradio.epfft.cli import main
from gnuradio.epfft.receivers.single_carrier.bursts import BurstReceiver
from gnuradio.epfft.receivers.single_carrier.settings import Settings
from gnuradio.epfft.receivers.single_carrier.stream import StreamReceiver
from gnuradio.epfft.sim import damage
from gnuradio.epfft.sim.channels import CONSTELLATIONS
from gnuradio.epfft.sim.single_carrier import root_raised_cosine, through
from single_carrier.helpers import QPSK, bits_of, burst_of, run_block, run_in_cuts, stream_of, transmission

pytestmark = pytest.mark.many_scenes
QAM16 = CONSTELLATIONS["16qam"]
CASES = {
    "dc": ("dc", 0, lambda y, rng: damage.with_dc(y, 0, rng)),
    "weak tone": ("tone", -10, lambda y, rng: damage.with_tone(y, -10, rng, 0.1234)),
    "strong tone": ("tone", 10, lambda y, rng: damage.with_tone(y, 10, rng, 0.1234)),
    "clipping": ("clipping", 2.3, lambda y, rng: damage.clipped(y, 1.3)),
    "impulses": ("impulses", 10, lambda y, rng: damage.with_impulses(y, 0.02, 10, rng)),
}


def payload(kind, tx, **options):
    """Return a result, and the share of wrong symbols in its one payload."""
    found = (burst_of if kind == "burst" else stream_of)(tx, **options)
    first = 0 if kind == "burst" else tx.starts[0] // options.get("sps", 1) + len(tx.training)
    return found, np.mean(found.indices[first:][: tx.indices.shape[1]] != tx.indices[0])


@pytest.mark.parametrize("kind", ["burst", "stream"])
@pytest.mark.parametrize("case", CASES)
def test_damage_is_undone_and_named(kind, case):
    tx, (name, level_db, spoil) = (
        transmission(1, taps=16, payload_len=3000, gap=8, snr_db=13, offset=2e-3),
        CASES[case],
    )
    tx.samples = spoil(tx.samples, tx.rng)
    (found, errors), (plain, unrepaired) = payload(kind, tx), payload(kind, tx, repair=False)
    assert errors < 2e-3 < unrepaired and not plain.damage
    assert list(found.damage) == [name] and found.damage[name].level_db == pytest.approx(level_db, abs=2)
    assert found.damage[name].frequency == pytest.approx(0.1234 * (name == "tone"), abs=1e-4)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("real", [False, True])
def test_raw_samples_are_repaired_before_the_front_end(case, real):
    pulse = np.interp(np.arange(49) / 2, np.arange(25), root_raised_cosine()) / np.sqrt(2)
    taps = np.convolve(pulse, [0.9, 0, 0, 0, 0, 0.4j])
    tx = transmission(2, QAM16, taps, payload_len=1200, gap=12, snr_db=24, offset=4 * 0.17 + 1e-3, sps=4)
    name, _, spoil = CASES[case]
    tx.samples, tx.starts = spoil(tx.samples.real.copy() if real else tx.samples, tx.rng), tx.starts + 24
    found, errors = payload("burst", tx, n_taps=8, sps=4, rolloff=0.35, center=0.17)
    # The front end keeps DC out by itself.
    assert errors < 0.01 and (name in found.damage or name == "dc")


@pytest.mark.parametrize("place", ["receiver", "sender"])
@pytest.mark.parametrize("offset", [0, 3e-3])
def test_an_image_is_undone(place, offset):
    tx = transmission(3, QAM16, payload_len=1500, snr_db=21, offset=offset)
    if place == "sender":
        tx.samples = through(
            tx.rng, damage.with_image(tx.symbols, -20, tx.rng), tx.taps, tx.noise_var, offset
        )
    else:
        tx.samples = damage.with_image(tx.samples, -20, tx.rng)
    found, plain = burst_of(tx), burst_of(tx, repair=False)
    assert found.snr_db == pytest.approx(21, abs=0.7) and plain.snr_db < 19
    assert found.damage["iq_image"].level_db == pytest.approx(-20, abs=1)


@pytest.mark.parametrize("seed", range(3))
def test_the_edges_of_square_pulses_are_no_impulses(seed):
    rng, time = np.random.default_rng(seed), np.arange(12000)
    baseband = rng.choice([-1.0, 1.0], 2400)[(time / 5.01).astype(int)]
    audio = baseband * np.cos(2 * np.pi * 0.251 * time) + 0.3 * rng.standard_normal(len(time))
    assert epfft.equalize_stream(audio, [-1, 1], sps=5, center=0.25, max_clock_offset=0.005).damage == {}


def test_llrs_among_impulses_predict_their_errors():
    tx = transmission(4, taps=16, payload_len=12000, gap=0, snr_db=9)
    tx.samples = damage.with_impulses(tx.samples, 0.02, 10, tx.rng)
    llr = burst_of(tx).llr.astype(float)
    assert 0.6 < np.sum((llr > 0) != bits_of(tx.indices)) / np.sum(1 / (1 + np.exp(np.abs(llr)))) < 1.3


@pytest.mark.parametrize("case", ["strong tone", "impulses"])
def test_damage_may_begin_and_end_within_a_stream(case):
    tx = transmission(5, payload_len=6000, gap=0, snr_db=16, offset=1e-3)
    name, _, spoil = CASES[case]
    tx.samples[2500:4500] = spoil(tx.samples[2500:4500], tx.rng)
    found, errors = payload("stream", tx)
    assert errors < 2e-3 and found.damage[name].share == pytest.approx(
        1 / 3 if name == "tone" else 0.02 / 3, rel=0.4
    )


def test_a_blind_start_survives_a_strong_tone():
    tx = transmission(6, taps=np.array([1, 0.3j]), payload_len=4000, gap=0)
    found = epfft.equalize_stream(damage.with_tone(tx.samples, 10, tx.rng), QPSK)
    turns = found.mean[200:4000] * tx.symbols[200:4000].conj()
    assert np.abs(turns - turns.mean()).max() < 0.1 and abs(turns.mean()) > 0.9


@pytest.mark.parametrize(
    ("snr_db", "steps", "taps"), [(12, 0, 8), (200, 0, 8), (200, 0, 1), (30, 8, 8), (200, 16, 2)]
)
def test_sound_samples_are_left_alone(snr_db, steps, taps):
    tx = transmission(7, taps=taps, payload_len=2500, snr_db=snr_db)
    tx.samples = np.round(tx.samples * steps) / steps if steps else tx.samples
    found = stream_of(tx)
    assert not found.damage and np.array_equal(found.llr, stream_of(tx, repair=False).llr)


@pytest.mark.parametrize("bursts", [True, False])
def test_the_repair_does_not_depend_on_the_cuts(bursts):
    tx = transmission(8, count=4, snr_db=15)
    tx.samples[:1500] = damage.with_impulses(tx.samples[:1500], 0.02, 10, tx.rng)
    tx.samples[1000:] = damage.with_tone(tx.samples[1000:], 0, tx.rng)
    tx.samples[700] = np.nan
    link = Settings(QPSK, tx.training, 8, window=400)
    whole, pieces = (
        run_in_cuts(BurstReceiver(link, 400) if bursts else StreamReceiver(link), tx.samples, tx.starts, cuts)
        for cuts in ([], list(range(100, len(tx.samples), 170)))
    )
    assert np.array_equal(whole[0], pieces[0]) and whole[1] == pieces[1]


@pytest.mark.parametrize("repair", [True, False])
def test_the_blocks_tell_what_they_found(repair):
    tx = transmission(9, count=2, gap=200)
    tx.samples[800:] = damage.with_dc(tx.samples[800:], -6, tx.rng)
    out = run_block(epfft.burst_equalizer(QPSK, tx.training, 8, 400, repair=repair), tx.samples, tx.starts)
    assert [(at, list(kinds)) for at, kinds in out.tags("damage")] == [(400, ["dc"])] * repair
    assert ["damage" in about for about, _ in out.messages] == [False, repair]
    out = run_block(epfft.stream_equalizer(QPSK, tx.training, 8, repair=repair), tx.samples, tx.starts)
    assert any("dc" in kinds for _, kinds in out.tags("damage")) == repair


def test_the_command_finds_training_under_a_tone_and_says_so(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tx = transmission(10, count=2, gap=100)
    np.savetxt("training.txt", tx.training)
    damage.with_tone(tx.samples, 10, tx.rng, 0.25).tofile("rx.cf32")
    command = ["equalize", "rx.cf32", "-o", "out.npy", "--training", "training.txt", "--payload-len", "400"]
    assert not main(command) and "repaired tone at 0.25 cycles a sample" in capsys.readouterr().out
    np.testing.assert_allclose(np.load("out.npy"), tx.payload.ravel(), atol=0.1)
    main([*command, "--no-repair", "-o", "plain.npy"])
    assert "repaired" not in capsys.readouterr().out


def test_repair_is_a_switch():
    with pytest.raises(ValueError, match="repair must be"):
        burst_of(transmission(), repair="no")
