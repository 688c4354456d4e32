# SPDX-License-Identifier: GPL-3.0-or-later
"""Bursts, streams and frames on several antennas, against known taps and against one antenna alone."""

import flowgraphs
import numpy as np
import pmt
import pytest
from gnuradio import blocks, epfft, gr
from gnuradio.epfft.sim import damage
from gnuradio.epfft.sim.antennas import through_each
from gnuradio.epfft.sim.channels import CONSTELLATIONS, complex_noise, random_taps
from gnuradio.epfft.sim.fading import shaped, watterson
from scipy.special import expit
from single_carrier.helpers import QPSK, bits_of

LEAD, TRAINED = 40, 96
KINDS = {"burst": (700, 8), "stream": (3000, 3), "frames": (700, 8)}
"""The length of a payload, and how many are sent."""


class Link:
    """One transmission with a carrier offset. The signal has unit power on each antenna."""

    def __init__(self, seed, length, snr_db, antennas=2, name="qpsk", echoes=6, sps=1, clock=0.0):
        self.rng, self.sps, self.points = np.random.default_rng(seed), sps, CONSTELLATIONS[name]
        indices = self.rng.integers(len(self.points), size=TRAINED + length)
        self.indices, self.symbols = indices[TRAINED:], self.points[indices]
        self.time = np.arange(int((len(indices) + 2 * LEAD) * sps)) / sps / (1 + clock) - LEAD
        self.options = {"sps": sps, "rolloff": None if sps == 1 else 0.35}
        self.n_taps, self.noise_var = int(echoes * sps), sps * 10 ** (-snr_db / 10)
        self.taps, signal = self.arriving(self.symbols, antennas, self.n_taps)
        self.turns = np.exp(2j * np.pi * self.rng.uniform(-2e-3, 2e-3) * self.time)
        self.signal, self.noise = signal * self.turns, complex_noise(self.rng, signal.shape, self.noise_var)
        self.samples = self.signal + self.noise

    def arriving(self, symbols, antennas, n_taps):
        sent = np.pad(symbols, LEAD)[: len(self.time)] if self.sps == 1 else shaped(symbols, self.time, 0.35)
        signal = through_each(sent, taps := random_taps(self.rng, (antennas, n_taps)))
        size = np.sqrt(np.sum(np.abs(signal) ** 2, axis=1, keepdims=True) / np.sum(np.abs(sent) ** 2))
        return taps / size, signal / size

    def interferer(self, n_taps):
        return self.arriving(self.rng.choice(QPSK, len(self.symbols) + LEAD), len(self.taps), n_taps)[1]

    def frame(self):
        known = np.arange(len(self.symbols)) < TRAINED
        return epfft.Frame(self.symbols * known, ~known, self.points)

    def receive(self, kind, samples, **options):
        """Return the result, and the payload's decisions and LLRs."""
        options |= self.options | {"n_antennas": len(samples)}
        samples, start = samples if len(samples) > 1 else samples[0], round(LEAD * self.sps)
        given = samples, self.points, self.symbols[:TRAINED], self.n_taps
        if kind == "frames":
            found = epfft.receive_frames(samples, self.frame(), **options)
            assert len(found.starts) == 1
            return found, found.indices[0, TRAINED:], found.llr[0, TRAINED:]
        if kind == "burst":
            found = epfft.equalize_burst(*given, len(self.indices), start=start, **options)
            return found, found.indices, found.llr
        found = epfft.equalize_stream(*given, starts=[start], **options)
        payload = slice(LEAD + TRAINED, LEAD + len(self.symbols))
        return found, found.indices[payload], found.llr[payload]

    def errors(self, kind, samples, **options):
        return np.count_nonzero(self.receive(kind, samples, **options)[1] != self.indices)


def links(kind, *given, **options):
    return [Link(seed, KINDS[kind][0], *given, **options) for seed in range(KINDS[kind][1])]


@pytest.mark.many_scenes
@pytest.mark.parametrize(("antennas", "snr_db", "echoes"), [(2, 5, 8), (3, 3, 1), (8, -1, 4)])
@pytest.mark.parametrize("kind", KINDS)
def test_combining_is_near_that_with_known_taps(kind, antennas, snr_db, echoes):
    errors, known, wrong_bits, expected_bits = 0, 0, 0, 0
    for link in links(kind, snr_db, antennas, echoes=echoes):
        _, indices, llr = link.receive(kind, link.samples)
        given = (link.samples / link.turns)[:, LEAD:], link.taps, link.noise_var, QPSK, len(link.symbols)
        known += np.sum(epfft.equalize(*given, n_antennas=antennas).indices[TRAINED:] != link.indices)
        errors += np.sum(indices != link.indices)
        wrong_bits += np.sum((llr > 0) != bits_of(link.indices))
        expected_bits += expit(-np.abs(llr)).sum()
    assert 40 < errors < 1.5 * known
    assert 0.4 < wrong_bits / expected_bits < 1.7


@pytest.mark.parametrize("kind", ["burst", "stream"])
@pytest.mark.parametrize("interferer", [0, 1])
def test_channel_results_have_the_antenna_axis_and_each_antennas_units(kind, interferer):
    link, gains = Link(0, 2000, 20, 3), np.array([[1], [1e-6j], [3e4]])
    found = link.receive(kind, (link.samples + interferer * link.interferer(1)) * gains, max_offset=0.005)[0]
    taps = found.taps / gains
    assert abs(np.vdot(taps, link.taps)) / 3 == pytest.approx(1, abs=0.03)
    assert np.linalg.norm(taps) ** 2 / 3 == pytest.approx(1, abs=0.06)
    np.testing.assert_allclose(
        found.noise_var / np.abs(gains[:, 0]) ** 2, link.noise_var + interferer, rtol=0.3
    )
    assert found.snr_db == pytest.approx(20 + 10 * np.log10(3 - interferer), abs=1.5)


BAD = {
    "noisier": lambda link: link.signal[0] + 10 * link.noise[0],
    "dead": lambda link: 0 * link.noise[0],
    "nan": lambda link: link.noise[0] * np.nan,
    "noise": lambda link: 1e3 * link.noise[0],
    "copy": lambda link: 2j * link.samples[1],
    "gap": lambda link: np.where(np.abs(link.time - 400) < 100, np.nan, link.samples[0]),
    "late": lambda link: link.samples[0] * (link.time > 400),
}


@pytest.mark.many_scenes
@pytest.mark.parametrize("sps", [1, 2.5])
@pytest.mark.parametrize("bad", BAD)
@pytest.mark.parametrize("kind", KINDS)
def test_a_bad_antenna_does_no_harm(kind, bad, sps):
    sent = links(kind, 8.5 if sps == 1 else 7.5, echoes=3, sps=sps)
    alone = sum(link.errors(kind, link.samples[1:]) for link in sent)
    assert sum(link.errors(kind, np.stack([BAD[bad](link), link.samples[1]])) for link in sent) <= 1.1 * alone
    assert 50 < alone < 900


@pytest.mark.many_scenes
@pytest.mark.parametrize(("antennas", "n_taps", "sps"), [(2, 1, 1), (2, 4, 1), (2, 6, 4), (4, 3, 1)])
@pytest.mark.parametrize("kind", KINDS)
def test_an_interferer_is_rejected(kind, antennas, n_taps, sps):
    sent = links(kind, 16, antennas, sps=sps)[:4]
    errors = sum(link.errors(kind, link.samples + link.interferer(n_taps)) for link in sent)
    assert errors < 0.006 * len(sent) * KINDS[kind][0]


CHANGES = {
    "interferer": lambda link: link.samples + link.interferer(1),
    "unplugged": lambda link: link.samples - link.signal * [[1], [0]],
    "dead": lambda link: link.samples * [[0], [1]],
    "louder": lambda link: link.samples * [[10], [1]],
    "jammed": lambda link: link.samples + link.noise * [[100], [0]],
}


@pytest.mark.many_scenes
@pytest.mark.parametrize("change", CHANGES)
def test_a_stream_follows_a_change_and_its_end_without_training(change):
    link = Link(1, 12000, 16)
    samples = np.where(np.abs(link.time - 5000) < 2000, CHANGES[change](link), link.samples)
    found, indices, _ = link.receive("stream", samples, window=2000)
    assert np.count_nonzero(indices != link.indices) < 60
    assert found.snr_db == pytest.approx(19, abs=1)


@pytest.mark.parametrize("size", [1e4, 1e13])
def test_a_stream_outlives_garbage_of_any_size_on_one_antenna(size):
    link = Link(1, 6000, 16)
    samples = link.samples + link.noise * [[size], [0]] * (link.time > 3000)
    assert link.errors("stream", samples, window=2000) < 60


@pytest.mark.many_scenes
@pytest.mark.parametrize("spoiled", ["impulses", "tone"])
@pytest.mark.parametrize("other", ["sound", "nan"])
@pytest.mark.parametrize("kind", KINDS)
def test_each_antenna_is_repaired(kind, other, spoiled):
    link = Link(2, 2000, 14)
    own, rng = link.samples[1], link.rng
    own = damage.with_impulses(own, 0.02, 10, rng) if spoiled == "impulses" else damage.with_tone(own, 0, rng)
    found, indices, _ = link.receive(
        kind, np.stack([link.samples[0] * (np.nan if other == "nan" else 1), own])
    )
    assert list(found.damage) == [spoiled]
    assert np.count_nonzero(indices != link.indices) <= link.errors(kind, own[None]) * (other == "nan") + 2


@pytest.mark.many_scenes
@pytest.mark.parametrize("kind", KINDS)
def test_the_antennas_share_the_clock_of_real_samples(kind):
    link = Link(3, 3000, 12, echoes=2, sps=6, clock=1e-3)
    audio = 2**0.5 * (link.signal * 1j ** np.arange(len(link.time))).real + link.noise.real
    options = {"center": 0.25, "max_clock_offset": 2e-3}
    assert link.errors(kind, audio, **options) <= 3
    assert (
        link.errors(kind, audio * [[0], [1]], **options) <= 1.1 * link.errors(kind, audio[1:], **options) + 2
    )


@pytest.mark.many_scenes
@pytest.mark.parametrize("first", ["sound", "nan", "noise"])
@pytest.mark.parametrize("start", ["blind", "taps"])
def test_a_stream_starts_without_training(start, first):
    link = Link(4, 6000, 13, echoes=2)
    link.samples[0] = link.samples[0] if first == "sound" else BAD[first](link)
    taps = link.taps * link.turns[0] if start == "taps" else ()
    found = epfft.equalize_stream(link.samples, QPSK, taps=taps, n_antennas=2)
    late = found.mean[1000:5000]
    assert np.abs(np.correlate(link.symbols, late)).max() > 0.98 * len(late)
    assert found.snr_db == pytest.approx(16 if first == "sound" else 13, abs=0.7)


@pytest.mark.many_scenes
@pytest.mark.parametrize("kind", KINDS)
def test_in_fading_a_second_antenna_gains_more_than_twice_the_power(kind):
    errors = np.zeros(2, int)
    for seed in range(10):
        link = Link(seed, 400, 12, echoes=4, sps=2)
        faded = np.array([watterson(link.rng, link.symbols, link.time, 0.35, [0, 2], 4e-4) for _ in range(2)])
        errors += [
            link.errors(kind, faded + link.noise),
            link.errors(kind, (faded + link.noise / 2**0.5)[:1]),
        ]
    assert 2 * errors[0] < errors[1]


@pytest.mark.parametrize("kind", ["burst", "stream"])
def test_without_any_antenna_nothing_is_claimed(kind):
    link = Link(0, 300, 10)
    for samples in link.noise, link.noise * np.nan, link.noise * [[0], [np.nan]]:
        found, _, llr = link.receive(kind, samples)
        assert found.faults and not llr.any()
        assert (found.taps.shape, found.noise_var.tolist()) == ((2, 6), [np.inf] * 2)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("samples", "words"),
    [
        ([np.ones(500), np.ones(499)], r"differ in length or shape: \[\[500\], \[499\]\]"),
        (np.ones((2, 1, 500)), r"for n_antennas=2.*\(2, 1, 500\)"),
        (np.ones((2, 2, 500)), "a vector of samples for each of 2 antennas"),
        (np.ones((9, 500)), "n_antennas must be a whole number from 1 to 8"),
    ],
)
def test_unequal_inputs_are_named(kind, samples, words):
    with pytest.raises(ValueError, match=words):
        Link(0, 300, 10).receive(kind, samples)


def block_of(kind, link):
    given = QPSK, link.symbols[:TRAINED], link.n_taps
    if kind == "burst":
        return epfft.burst_equalizer(*given, len(link.indices), n_antennas=2)
    if kind == "stream":
        return epfft.stream_equalizer(*given, window=1000, n_antennas=2)
    if kind == "frames":
        return epfft.single_carrier_rx(link.frame(), 1, output_llrs=False, n_antennas=2)
    return epfft.isi_equalizer(1, 1, [1, 1], n_antennas=2)


def run(block, sources, most=10_000_000):
    top, sink, messages = gr.top_block(), flowgraphs.sink(), blocks.message_debug()
    for port, source in enumerate(sources):
        top.connect(source, (block, port))
    top.connect(block, sink)
    if not isinstance(block, epfft.isi_equalizer):
        top.msg_connect(block, "channel", messages, "store")
    flowgraphs.run(top, max_noutput_items=most)
    return np.array(sink.data()), [
        pmt.to_python(messages.get_message(i)) for i in range(messages.num_messages())
    ]


@pytest.mark.parametrize("kind", KINDS)
def test_blocks_give_one_stream_however_it_is_cut(kind, capfd):
    link, count = Link(5, 600, 15), 12
    samples = np.tile(link.signal, count) + complex_noise(
        link.rng, (2, count * len(link.time)), link.noise_var
    )
    samples[:, 3 * len(link.time) : 5 * len(link.time)] += np.tile(link.interferer(1), 2)
    samples[0, 8 * len(link.time) :] = np.nan
    marks = [flowgraphs.tag(LEAD + row * len(link.time), "corr_start") for row in range(count)]
    (found, pdus), (cut, _) = (
        run(block_of(kind, link), [flowgraphs.source(samples[0], marks), flowgraphs.source(samples[1])], most)
        for most in (10_000_000, 300)
    )
    np.testing.assert_allclose(found, cut, atol=1e-3)
    payloads = found.reshape(count, -1)[:, (LEAD + TRAINED) * (kind == "stream") :][:, :600]
    assert np.mean(np.abs(payloads - link.symbols[TRAINED:]) > 0.7) < 3e-3
    np.testing.assert_allclose(pdus[0][0]["noise_var"], [link.noise_var] * 2, rtol=0.3)
    assert np.isinf(pdus[-1][0]["noise_var"]).tolist() == [True, False]
    np.testing.assert_allclose(np.linalg.norm(pdus[-1][1].reshape(2, -1), axis=1), [0, 1], atol=0.1)
    assert "input 0 has bad samples or none, and is left out" in "".join(capfd.readouterr())


@pytest.mark.parametrize("kind", [*KINDS, "known"])
@pytest.mark.parametrize("lengths", [(900, 900), (900, 1000), (1000, 900), (0, 900), (900, None)])
def test_blocks_end_with_their_shortest_input_and_say_so(kind, lengths, capfd):
    link = Link(6, 600, 20)
    samples, mark = np.pad(link.samples, ((0, 0), (0, 300))), [flowgraphs.tag(LEAD, "corr_start")]
    sources = [
        flowgraphs.source(own[:n], mark * (n != 0), repeat=n is None)
        for own, n in zip(samples, lengths, strict=True)
    ]
    found, _ = run(block_of(kind, link), sources)
    assert len(found) == (600 if kind in ("burst", "frames") else 900) * (0 not in lengths)
    told = "".join(capfd.readouterr())
    if lengths[1] is not None and 0 not in lengths:
        assert ("inputs differ in length" in told) == (lengths[0] != lengths[1])
