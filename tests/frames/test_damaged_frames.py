# SPDX-License-Identifier: GPL-3.0-or-later
"""Frames from damaged samples."""

import flowgraphs
import numpy as np
import pytest
from frames.scenes import ROLLOFF, SPS, in_a_row, packet, receive
from frames.test_block import run
from gnuradio import epfft
from gnuradio.epfft.estimation.cancellation import ToneCanceller
from gnuradio.epfft.sim import damage
from gnuradio.epfft.sim.channels import CONSTELLATIONS, complex_noise

pytestmark = pytest.mark.many_scenes
FRAME = packet(points=CONSTELLATIONS["16qam"])
SPOILERS = {
    "tone": lambda y, rng: damage.with_tone(y, 10, rng, 0.05),
    "dc": lambda y, rng: damage.with_dc(y, 0, rng),
    "clipping": lambda y, rng: damage.clipped(y, 1.4),
    "impulses": lambda y, rng: damage.with_impulses(y, 0.02, 10, rng),
    "iq_image": lambda y, rng: damage.with_image(y, -17, rng),
}


def damaged(kind, count=12):
    sent = in_a_row(FRAME, count, snr_db=22)
    return sent, SPOILERS[kind](sent.samples, np.random.default_rng(1))


def errors(sent, found):
    """Count those of a missed frame too."""
    rows, own = np.nonzero(np.abs(found.starts - sent.starts[:, None]) < 2 * SPS)
    return np.sum(found.indices[own] != sent.indices[rows]) + 192 * (len(sent.starts) - len(rows))


@pytest.mark.parametrize("kind", SPOILERS)
@pytest.mark.parametrize("max_clock_offset", [1e-4, 3e-3])
def test_damage_is_undone_and_named(kind, max_clock_offset):
    sent, samples = damaged(kind)
    found, plain = (
        receive(samples, FRAME, max_clock_offset=max_clock_offset, repair=on) for on in (True, False)
    )
    assert errors(sent, found) <= 10 < errors(sent, plain) and not plain.damage
    assert found.damage[kind].share.shape == (12,) and found.damage[kind].share.all()


def test_sound_frames_are_left_alone():
    sent = in_a_row(FRAME, 12)
    found = receive(sent.samples, FRAME)
    assert not found.damage and np.array_equal(found.llr, receive(sent.samples, FRAME, repair=False).llr)


def test_the_block_tells_what_it_found_however_the_stream_is_cut():
    _, samples = damaged("tone", 4)
    block, found = epfft.single_carrier_rx(FRAME, SPS, ROLLOFF), receive(samples, FRAME)
    (sink,), pdus = run(block, samples, ["complex64"], max_noutput_items=333)
    np.testing.assert_allclose(sink.data(), found.mean[:, 64:].ravel(), atol=0.01)
    assert flowgraphs.tags_of(sink, "damage") == [
        (192 * i, about["damage"]) for i, (about, _) in enumerate(pdus)
    ]
    assert [about["damage"]["tone"]["frequency"] for about, _ in pdus] == pytest.approx([0.05] * 4, abs=1e-4)


def test_the_search_gets_samples_without_strong_tones_however_they_are_cut():
    rng = np.random.default_rng(2)
    signal = complex_noise(rng, 5000).astype(np.complex64)
    samples, canceller = damage.with_tone(signal, 10, rng), ToneCanceller(1024)
    whole = ToneCanceller(1024).push(samples, last=True)
    pieces = [canceller.push(piece) for piece in np.split(samples, [1, 700, 1024, 1500, 1500, 4000])]
    assert np.array_equal(whole, np.concatenate(pieces)) and np.mean(np.abs(whole - signal) ** 2) < 0.03
    assert np.array_equal(ToneCanceller(1024).push(signal), signal)
