# SPDX-License-Identifier: GPL-3.0-or-later
"""Trained receivers on raw samples: any rate, a matched filter, a centre, a clock that is off, fades."""

from types import SimpleNamespace

import flowgraphs
import numpy as np
import pmt
import pytest
from flowgraphs import tag
from gnuradio import epfft, gr, pdu
from gnuradio.epfft.receivers.single_carrier.bursts import BurstReceiver
from gnuradio.epfft.receivers.single_carrier.search import TrainingSearch
from gnuradio.epfft.receivers.single_carrier.settings import Settings
from gnuradio.epfft.receivers.single_carrier.stream import StreamReceiver
from gnuradio.epfft.sim.channels import CONSTELLATIONS
from gnuradio.epfft.sim.fading import watterson
from gnuradio.epfft.sim.single_carrier import frames
from gnuradio.epfft.sim.waveforms import on_air, pulses
from single_carrier.helpers import QPSK, burst_of, run_block, run_in_cuts, stream_of, transmission, wrong

pytestmark = [pytest.mark.many_scenes, pytest.mark.filterwarnings("error::RuntimeWarning")]
ECHO = (0, 0.9), (1.3, 0.44j)
FIRST = 40
"""The silent symbols before the first frame."""


def link(
    sps,
    rolloff=None,
    center=0.0,
    real=False,
    clock=0.0,
    payload_len=1500,
    count=2,
    snr_db=18,
    points=QPSK,
    seed=0,
):
    """Send frames back to back. `options` describe them to a receiver, but for the clock."""
    rng = np.random.default_rng(seed)
    training, period = rng.choice(points, 96), sps * (1 + clock)
    sent = frames(rng, points, training, payload_len, count)
    clean = pulses(
        sent.symbols, period, FIRST * sps, int((len(sent.symbols) + 2 * FIRST) * period), 0.35, ECHO
    )
    tails = 0 if rolloff else round(4 * sps)
    return SimpleNamespace(
        samples=on_air(rng, clean, 10 ** (-snr_db / 10), center + 2e-3 / sps, real),
        starts=np.rint(FIRST * sps + sent.starts * period).astype(int),
        symbols=sent.symbols,
        indices=sent.indices,
        points=points,
        training=training,
        period=period,
        options={"sps": sps, "rolloff": rolloff, "center": center, "n_precursors": tails},
        n_taps=round(2 * sps) + 2 * tails,
    )


def causes(result):
    return {cause for _, cause in result.faults}


RATES = [
    (1.5, None, 0, False),
    (1.5, 0.35, 0, False),
    (2, 0.35, 0, False),
    (2, None, -0.11, False),
    (2.5, None, 0, False),
    (4, None, 0, False),
    (4, 0.35, 0.2, False),
    (11025 / 2400, 0.35, 1800 / 11025, True),
    (5, None, 0.25, True),
    (40, 0.35, 1500 / 48000, True),
]


@pytest.mark.parametrize("rate", RATES)
def test_any_rate_filter_and_centre(rate):
    tx = link(*rate, points=CONSTELLATIONS["16qam"], snr_db=24, payload_len=800)
    stream, burst = (receive(tx, tx.n_taps, **tx.options) for receive in (stream_of, burst_of))
    assert len(stream.mean) == int(len(tx.samples) / rate[0])
    np.testing.assert_allclose(stream.mean[FIRST:][: len(tx.symbols)], tx.symbols, atol=0.05)
    assert np.array_equal(burst.indices, tx.indices[0]) and not burst.faults and not stream.faults
    assert len(burst.taps) == tx.n_taps and burst.frequency_offset == pytest.approx(2e-3, abs=1e-4)
    assert burst.snr_db == pytest.approx(24, abs=1.2)
    assert burst.noise_var == pytest.approx(10**-2.4, rel=0.3)


@pytest.mark.parametrize("sps", [1.5, 4, 6.3])
def test_taps_are_the_response_at_the_input_rate(sps):
    tx = link(sps, snr_db=30, payload_len=600, count=1)
    lead = tx.options["n_precursors"]
    first = tx.starts[0] - lead
    true = pulses(np.ones(1), sps, FIRST * sps - first, tx.n_taps, 0.35, ECHO)
    true *= np.exp(2j * np.pi * 2e-3 / sps * (first + np.arange(tx.n_taps)))
    found = burst_of(tx, tx.n_taps, **tx.options).taps
    assert np.linalg.norm(found - true) < 0.12


@pytest.mark.parametrize("rolloff", [None, 0.35])
def test_a_stream_starts_from_the_taps_that_a_burst_gave(rolloff):
    tx = link(4, rolloff, count=1)
    taps = burst_of(tx, tx.n_taps, **tx.options).taps
    found = epfft.equalize_stream(tx.samples[tx.starts[0] :], QPSK, taps=taps, **tx.options)
    assert not wrong(found.mean, tx.symbols)[8:].any()


def test_a_known_pulse_is_no_part_of_the_taps():
    rng = np.random.default_rng(0)
    sent = rng.choice(CONSTELLATIONS["16qam"], 1000)
    samples = on_air(rng, pulses(sent, 3.3, 0, 3350), 1e-3)
    found = epfft.equalize_stream(samples, CONSTELLATIONS["16qam"], taps=[1], sps=3.3, rolloff=0.35)
    np.testing.assert_allclose(found.mean[3:1000], sent[3:], atol=0.01)
    assert found.taps == pytest.approx([1], abs=0.03)


CLOCKS = [(2, 0.024, 0.03), (2, -3e-4, 1e-3), (4.6, -3e-3, 5e-3), (5, 1e-4, 1e-4), (3, 0, 0.01)]


@pytest.mark.parametrize(("sps", "clock", "allowed"), CLOCKS)
@pytest.mark.parametrize("count", [1, 12])
def test_a_clock_is_followed_without_a_slip(sps, clock, allowed, count):
    tx = link(
        sps,
        clock=clock,
        payload_len=24000 // count,
        count=count,
    )
    stream = stream_of(tx, tx.n_taps, max_clock_offset=allowed, **tx.options)
    assert wrong(stream.mean[FIRST:], tx.symbols).sum() == 0 and not stream.faults
    assert len(stream.mean) == pytest.approx(len(tx.symbols) + 2 * FIRST, abs=2)
    burst = burst_of(tx, tx.n_taps, max_clock_offset=allowed, **tx.options)
    assert np.sum(burst.indices != tx.indices[0]) == 0 and not burst.faults


def test_a_slow_clock_is_followed_at_one_sample_a_symbol():
    tx = link(1, clock=1e-4, payload_len=24000, count=1, snr_db=20)
    assert not wrong(
        stream_of(tx, tx.n_taps, max_clock_offset=2e-4, **tx.options).mean[FIRST:], tx.symbols
    ).any()


@pytest.mark.parametrize(
    ("sps", "clock", "allowed"),
    [
        (2, 0.024, 0),
        (2, -3e-3, 0),
        (2, 1e-3, 0),
        (4, 3e-4, 0),
        (1, 3e-4, 0),
        (4, 0.01, 1e-3),
        (4, -8e-4, 3e-4),
    ],
)
@pytest.mark.parametrize("count", [1, 10])
def test_a_clock_beyond_what_is_allowed_is_named(sps, clock, allowed, count):
    tx = link(sps, clock=clock, payload_len=6000 // count, count=count)
    stream = stream_of(tx, tx.n_taps, max_clock_offset=allowed, **tx.options)
    first = min(at for at, cause in stream.faults if cause == "clock_offset")
    assert wrong(stream.mean[FIRST:], tx.symbols)[: max(first - FIRST, 0)].sum() < 30
    burst = burst_of(tx, tx.n_taps, max_clock_offset=allowed, **tx.options)
    assert "clock_offset" in causes(burst) or np.array_equal(burst.indices, tx.indices[0])


@pytest.mark.parametrize("rolloff", [None, 0.35])
@pytest.mark.parametrize("snr_db", [3, 6])
def test_noise_is_not_blamed_on_the_clock(rolloff, snr_db):
    tx = link(4, rolloff, payload_len=900, count=10, snr_db=snr_db)
    assert "clock_offset" not in causes(stream_of(tx, tx.n_taps, **tx.options))


@pytest.mark.parametrize("kind", ["burst", "stream"])
def test_blocks_take_floats_and_move_tags_with_their_symbols(kind):
    tx = link(5, 0.35, 0.25, True, clock=4e-3, payload_len=4000, count=3)
    options = {
        **tx.options,
        "max_clock_offset": 5e-3,
        "real_input": True,
        "output_llrs": True,
        "output_symbols": True,
    }
    places = np.arange(100, 4000, 337) + 4096
    tags = [tag(round(FIRST * 5 + place * tx.period), "x", place) for place in places]
    if kind == "burst":
        block, shift = epfft.burst_equalizer(QPSK, tx.training, tx.n_taps, 4000, **options), -2 * 96
        sent = QPSK[tx.indices].ravel()
    else:
        block, shift = epfft.stream_equalizer(QPSK, tx.training, tx.n_taps, **options), FIRST
        sent = np.pad(tx.symbols, (FIRST, 0))
    out = run_block(block, tx.samples, tx.starts, tags, max_noutput_items=777)
    np.testing.assert_allclose(out.mean[: len(sent)], sent, atol=0.01)
    assert out.tags("x") == out.tags("x", 2) == [(place + shift, place) for place in places]
    assert out.tags("x", 1) == [(2 * (place + shift), place) for place in places]
    assert np.std((out.symbols - out.mean)[100 : len(sent)]) == pytest.approx(10 ** (-18 / 20), rel=0.15)
    assert {len(taps) for _, taps in out.messages} == {tx.n_taps} and not out.tags("bad_input")


@pytest.mark.parametrize(
    "rate", [(2, None, 0, False, 0), (2.5, 0.35, 0.1, False, 0), (5, None, 0.25, True, 3e-3)]
)
@pytest.mark.parametrize("kind", ["burst", "stream", "blind"])
def test_the_output_does_not_depend_on_the_cuts(rate, kind):
    tx = link(*rate, payload_len=2600, count=3, snr_db=9)
    tx.samples[3000], tx.samples[9000:11000], tx.samples[12000] = np.nan, 0, 1e38
    training, clock = (
        () if kind == "blind" else tx.training,
        {"max_clock_offset": 2 * rate[4], "real_input": rate[3]},
    )
    settings = Settings(QPSK, training, tx.n_taps, window=1000, **tx.options, **clock)
    whole, pieces = (
        run_in_cuts(
            BurstReceiver(settings, 2500, eager=True) if kind == "burst" else StreamReceiver(settings),
            tx.samples,
            tx.starts,
            cuts,
        )
        for cuts in ([], np.sort(np.random.default_rng(0).integers(len(tx.samples), size=300)))
    )
    assert np.isfinite(whole[0]).all() and np.mean(whole[0] != 0) > 0.7
    assert np.array_equal(whole[0], pieces[0]) and whole[1] == pieces[1]


@pytest.mark.parametrize("rate", [(2.5, None), (4.6, 0.35, 0.2, True)])
def test_training_is_found_in_raw_samples(rate):
    tx = link(*rate, count=14)
    settings = Settings(
        QPSK, tx.training, tx.n_taps, **tx.options | {"n_precursors": 0}, real_input=len(rate) > 2
    )
    search, receiver = TrainingSearch(settings), StreamReceiver(settings)
    marks = [mark for piece in np.array_split(tx.samples, 9) for mark in search.push(piece)]
    receiver.push(tx.samples, marks := marks + search.push(tx.samples[:0], last=True))
    receiver.finish()
    mean = np.concatenate([segment.symbols.mean for segment in receiver.drain()])
    assert len(marks) == 14 and not wrong(mean[np.flatnonzero(mean)[0] :], tx.symbols).any()


@pytest.mark.parametrize(("sps", "payload_len"), [(1, 400), (2, 30), (4, 400), (1, 2200), (1, 3900)])
def test_a_burst_comes_out_with_its_last_echo(sps, payload_len):
    top, source, sink = (
        gr.top_block(),
        pdu.pdu_to_tagged_stream(gr.types.complex_t, "corr_start"),
        flowgraphs.sink(),
    )
    training = transmission().training
    top.connect(source, epfft.burst_equalizer(QPSK, training, 7, payload_len, sps=sps), sink)
    with flowgraphs.running(top):
        for seed in range(3):
            tx = transmission(seed, taps=7, training=training, payload_len=payload_len, gap=0, sps=sps)
            samples = tx.samples[: len(tx.samples) - sps + 1]
            source.to_basic_block()._post(pmt.intern("pdus"), pmt.cons(pmt.PMT_NIL, pmt.to_pmt(samples)))
            flowgraphs.wait_until(lambda seed=seed: len(sink.data()) == (seed + 1) * payload_len, 20)
            assert not wrong(np.array(sink.data()[-payload_len:]), tx.payload[0]).any()


@pytest.mark.parametrize("marked", [slice(None), slice(None, None, 2)])
def test_a_burst_waits_for_a_signal_that_overlaps_its_echoes(marked):
    tx = transmission(points=CONSTELLATIONS["64qam"], taps=16, count=6, gap=0, snr_db=60)
    out = run_block(epfft.burst_equalizer(tx.points, tx.training, 16, 400), tx.samples, tx.starts[marked])
    np.testing.assert_allclose(out.mean, tx.payload[marked].ravel(), atol=0.01)


@pytest.mark.parametrize("snr_db", [6, 15, 30])
@pytest.mark.parametrize("receive", [burst_of, stream_of])
def test_symbols_scatter_as_the_noise_does(receive, snr_db):
    tx = transmission(points=3 * QPSK, payload_len=3000, gap=0, snr_db=snr_db, offset=1e-3)
    found, sent = receive(tx), tx.payload[0] if receive is burst_of else tx.symbols
    error = found.symbols[: len(sent)] - sent
    assert -0.3 < 10 * np.log10(np.mean(np.abs(error) ** 2) / tx.noise_var) < (1.5 if snr_db < 10 else 0.3)
    assert abs(np.vdot(sent, error) / np.vdot(sent, sent)) < 0.06


@pytest.mark.parametrize("spacing", [200.5, 333.25, 170.7])
@pytest.mark.parametrize("blind", [False, True])
def test_bursts_with_a_timing_of_their_own_are_no_clock_offset(spacing, blind):
    rng = np.random.default_rng(0)
    training, starts = rng.choice(QPSK, 48), 4 * spacing * np.arange(1, 16)
    clean = sum(pulses(np.append(training, rng.choice(QPSK, 90)), 4, first, 22_000) for first in starts)
    known = {} if blind else {"training_sequence": training, "n_taps": 4, "starts": np.rint(starts)}
    found = epfft.equalize_stream(on_air(rng, clean, 0.01), QPSK, sps=4, rolloff=0.35, **known)
    assert "clock_offset" not in causes(found) and found.snr_db > 15


@pytest.mark.parametrize("kind", ["burst", "stream"])
def test_deep_fades_of_two_paths_leave_no_floor(kind):
    """The CCIR poor channel at 30 dB. Forecasts alone lose over 100 symbols in this stretch."""
    rng, points = np.random.default_rng(0), CONSTELLATIONS["8psk"]
    training = rng.choice([-1.0, 1.0], 80)
    sent = frames(rng, points, training, 176, 80)
    clean = watterson(
        rng, sent.symbols, np.arange(4 * len(sent.symbols) + 160) / 4 - 10, 0.2, (0, 4.8), 1 / 2400
    )
    samples, starts = on_air(rng, clean, 4e-3)[4 * 256 * 50 : 4 * 256 * 65], 4 * 256 * np.arange(14) + 40
    options = {"sps": 4, "rolloff": 0.2, "output_symbols": True}
    if kind == "burst":
        out, kept = (
            run_block(epfft.burst_equalizer(points, training, 24, 176, **options), samples, starts),
            np.s_[:],
        )
    else:
        out = run_block(epfft.stream_equalizer(points, training, 24, **options), samples, starts)
        kept = (starts[:, None] // 4 + 80 + np.arange(176)).ravel()
    payload = points[sent.indices[50:64]].ravel()
    assert np.sum(np.abs(out.mean[kept] - payload) > 0.38) < (45 if kind == "burst" else 10)
    assert 0.02 < np.std(out.symbols[kept] - payload) < 0.12
