# SPDX-License-Identifier: GPL-3.0-or-later
"""`equalize` and its block on damaged samples."""

import flowgraphs
import numpy as np
import pytest
from gnuradio import epfft, gr
from gnuradio.epfft.detection.weighted import detect_weighted
from gnuradio.epfft.model.constellation import Constellation
from gnuradio.epfft.sim import damage
from gnuradio.epfft.sim.channels import CHANNELS, CONSTELLATIONS, isi_blocks, random_taps

pytestmark = pytest.mark.many_scenes
QPSK = CONSTELLATIONS["qpsk"]
SPOILERS = {
    "impulses": lambda y, rng: damage.with_impulses(y, 0.02, 10, rng),
    "dc": lambda y, rng: damage.with_dc(y, 0, rng),
    "tone": lambda y, rng: damage.with_tone(y, -10, rng, 0.3),
    "clipping": lambda y, rng: damage.clipped(y, 1.3),
}


@pytest.mark.parametrize("kind", SPOILERS)
@pytest.mark.parametrize(("n_taps", "known_noise"), [(16, True), (16, False), (64, True)])
def test_only_the_damaged_blocks_are_repaired(kind, n_taps, known_noise):
    rng = np.random.default_rng(1)
    sent = isi_blocks(rng, 6, 13, taps := random_taps(rng, n_taps), QPSK, 1024, 960)
    sent.received[2:] = SPOILERS[kind](sent.received[2:], rng)
    given = sent.received.reshape(2, 3, -1), taps, sent.noise_var * known_noise, QPSK, 960
    found, plain = (epfft.equalize(*given, solver="uniform", repair=repair) for repair in (True, False))
    errors, unrepaired = (np.mean(one.indices.reshape(6, -1) != sent.indices) for one in (found, plain))
    assert errors < min(3e-3, unrepaired / 3) and not plain.damage
    assert (found.damage[kind].share > 0).tolist() == [[False, False, True], [True] * 3]
    assert np.array_equal(found.llr[0, :2], plain.llr[0, :2])


@pytest.mark.parametrize(("name", "n_taps", "snr_db"), [("qpsk", 16, 9), ("qpsk", 1, 12), ("bpsk", 8, 6)])
def test_llrs_among_impulses_predict_their_errors(name, n_taps, snr_db):
    rng, points = np.random.default_rng(2), CONSTELLATIONS[name]
    sent = isi_blocks(rng, 16, snr_db, taps := random_taps(rng, (16, n_taps)), points)
    llr = epfft.equalize(SPOILERS["impulses"](sent.received, rng), taps, sent.noise_var, points, 1000).llr
    bits = sent.indices[..., None] >> np.arange(llr.shape[2])[::-1] & 1
    assert np.sum((llr > 0) != bits) == pytest.approx(np.sum(1 / (1 + np.exp(np.abs(llr)))), rel=0.35)


@pytest.mark.parametrize("name", ["bpsk", "16qam"])
def test_weights_give_the_closed_form_on_a_flat_channel(name):
    rng, points = np.random.default_rng(3), Constellation.of(CONSTELLATIONS[name])
    samples, weights = isi_blocks(rng, 2, 9, [0.6j], points.points, 600, 600).received, rng.random((2, 600))
    given = samples[:, None], weights[:, None], np.array([[[0.6j]]])
    part = detect_weighted(*given, points.canonical, np.zeros((1, 600), bool), None, True)
    chances = np.exp(-weights[..., None] * np.abs(samples[..., None] - 0.6j * points.points) ** 2)
    np.testing.assert_allclose(
        part.beliefs.moments.mean * part.gain, chances @ points.points / chances.sum(2), atol=1e-3
    )


@pytest.mark.parametrize(("taps", "snr_db"), [(CHANNELS["proakis-c"], 15), ([1.0], 200), ([1.0, 0.5], 200)])
def test_nulls_and_few_levels_are_no_damage(taps, snr_db):
    sent = isi_blocks(np.random.default_rng(4), 4, snr_db, taps)
    assert not epfft.equalize(sent.received, taps, sent.noise_var, [-1, 1], 1000).damage


@pytest.mark.parametrize("repair", [True, False])
def test_the_block_tags_what_it_found(repair):
    rng = np.random.default_rng(5)
    sent = isi_blocks(rng, 4, 18, taps := random_taps(rng, 8), QPSK, 256, 240)
    sent.received[2] = SPOILERS["dc"](sent.received[2], rng)
    top, sink = gr.top_block(), flowgraphs.sink(vlen=240)
    block = epfft.isi_equalizer(256, 240, taps, sent.noise_var, QPSK, repair=repair)
    top.connect(flowgraphs.source(sent.received), block, sink)
    flowgraphs.run(top)
    assert [(at, list(kinds)) for at, kinds in flowgraphs.tags_of(sink, "damage")] == [(2, ["dc"])] * repair
    assert np.allclose(sink.data(), QPSK[sent.indices].ravel(), atol=0.1) == repair
