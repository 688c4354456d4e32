# SPDX-License-Identifier: GPL-3.0-or-later
"""OFDM on several antennas, against combiners that know the channels, and against one antenna alone."""

import flowgraphs
import numpy as np
import pmt
import pytest
from gnuradio import blocks, epfft, gr
from gnuradio.epfft.sim import ofdm
from gnuradio.epfft.sim.antennas import draw_grids, lte_pilots, through_each
from gnuradio.epfft.sim.channels import CONSTELLATIONS, complex_noise
from ofdm.scenes import PATTERNS, stock_packets, through
from scipy.special import expit

QAM, QPSK = CONSTELLATIONS["16qam"], CONSTELLATIONS["qpsk"]
FLAT, ECHOES = (
    ofdm.Paths(np.zeros(1), np.ones(1)),
    ofdm.Paths(np.array([0, 1, 2.5]), np.array([0.5, 0.3, 0.2])),
)


def link(pattern="lte", frames=6, antennas=2, snr_db=15, points=QAM, interferer=None, seed=0):
    rng = np.random.default_rng(seed)
    if pattern == "lte":
        (pilots, mask), paths = lte_pilots(rng, 256, 180), ofdm.eva(3.84e6)
    else:
        t, k = np.arange(20)[:, None], np.arange(64) - 32
        used, paths = (np.abs(k) <= 26) & (k != 0), ofdm.tdl("C", 1.0)
        pilots = (PATTERNS[pattern](t, k) & used) * rng.choice(QPSK, (20, 64))
        mask = used & (pilots == 0)
    return pilots, draw_grids(rng, (frames, antennas), pilots, mask, points, paths, snr_db, interferer)


def estimate(pilots, scene, grid=None, **options):
    grid = scene.received if grid is None else grid
    antennas = grid.shape[1] if grid.ndim == 4 else 1
    return epfft.estimate_channel(grid, pilots, scene.data_mask, scene.points, n_antennas=antennas, **options)


def overconfidence(scene, llr):
    """Return the wrong bits among those with odds of 9 to 1 or better, over what their LLRs predict."""
    llr = llr[:, scene.data_mask]
    bits = scene.indices[:, scene.data_mask, None] >> np.arange(llr.shape[-1])[::-1] & 1
    sure = np.abs(llr) > np.log(9)
    return np.sum(sure & ((llr > 0) != bits)) / expit(-np.abs(llr[sure])).sum()


@pytest.mark.many_scenes
@pytest.mark.parametrize(
    ("pattern", "antennas", "snr_db", "frames"),
    [("lte", 2, 15, 8), ("lte", 8, 6, 2), ("wifi", 3, 12, 20), ("comb", 2, 15, 20), ("preamble", 2, 15, 20)],
)
def test_combining_is_near_that_with_known_channels(pattern, antennas, snr_db, frames):
    pilots, scene = link(pattern, frames, antennas, snr_db)
    first = estimate(pilots, scene)
    for found in first, estimate(pilots, scene, scene.received.astype(np.complex64), learned=first.learned):
        assert (
            scene.error_rate(found.indices) < (1.15 if pattern == "lte" else 1.25) * scene.known_error_rate()
        )
        assert 0.5 < overconfidence(scene, found.llr) < 1.4
        assert found.converged.all()


def test_channel_results_have_the_antenna_axis_and_each_antennas_units():
    pilots, scene = link(frames=6, antennas=3, snr_db=20)
    gains = np.array([1, 1e-4j, 300])
    grid = (scene.received * gains[:, None, None]).reshape(2, 3, 3, 14, 256)
    found = epfft.estimate_channel(grid, pilots, scene.data_mask, QAM, n_antennas=3)
    assert found.response.shape == found.response_var.shape == grid.shape
    assert found.taps.shape == found.tap_var.shape == (2, 3, 3, 256)
    assert found.llr.shape == (2, 3, 14, 256, 4)
    assert found.converged.shape == (2, 3)
    np.testing.assert_allclose(found.noise_var / np.abs(gains) ** 2, scene.noise_var, rtol=0.15)
    error = found.response.reshape(scene.response.shape) / gains[:, None, None] - scene.response
    assert np.mean(np.abs(error[..., scene.data_mask]) ** 2) < 0.05 * scene.noise_var
    error = found.symbols.reshape(scene.indices.shape) - QAM[scene.indices]
    assert np.median(np.abs(error[:, scene.data_mask]) ** 2) < 0.4 * scene.noise_var


BAD = {
    "dead": lambda own, other, noise: 0 * own,
    "nan": lambda own, other, noise: own * np.nan,
    "noise": lambda own, other, noise: 1e3 * noise,
    "noisier": lambda own, other, noise: own + 10 * noise,
    "copy": lambda own, other, noise: 2j * other,
}


@pytest.mark.many_scenes
@pytest.mark.parametrize("kind", BAD)
@pytest.mark.parametrize(("pattern", "frames"), [("lte", 3), ("wifi", 12)])
def test_a_bad_antenna_does_no_harm(kind, pattern, frames):
    pilots, scene = link(pattern, frames, snr_db=18)
    grid, noise = (
        scene.received,
        complex_noise(np.random.default_rng(1), scene.indices.shape, scene.noise_var),
    )
    grid[:, 0] = BAD[kind](grid[:, 0], grid[:, 1], noise)
    found, alone = estimate(pilots, scene, grid), estimate(pilots, scene, grid[:, 1])
    assert scene.error_rate(found.indices) < 1.05 * scene.error_rate(alone.indices)
    assert overconfidence(scene, found.llr) < 1.25 * overconfidence(scene, alone.llr)
    assert found.converged.all()
    assert not found.damage
    assert np.isinf(found.noise_var[:, 0]).all() == (kind in ("dead", "nan"))


@pytest.mark.many_scenes
@pytest.mark.parametrize(
    ("pattern", "frames", "antennas", "interferer", "most"),
    [
        ("lte", 3, 2, FLAT, 1.2),
        ("lte", 3, 2, ECHOES, 1.4),
        ("wifi", 10, 2, FLAT, 1.4),
        ("lte", 2, 4, ECHOES, 1.8),
    ],
)
def test_an_interferer_is_rejected(pattern, frames, antennas, interferer, most):
    pilots, scene = link(pattern, frames, antennas, 24 - 3 * antennas, interferer=interferer)
    found = estimate(pilots, scene)
    assert scene.error_rate(found.indices) < min(
        most * scene.known_error_rate(), 0.4 * scene.known_error_rate(False)
    )
    assert overconfidence(scene, found.llr) < 2
    assert not found.damage


def test_an_interferer_that_spares_the_pilots_is_rejected():
    pilots, scene = link(frames=3, snr_db=18, points=QPSK, interferer=FLAT)
    scene = scene._replace(interference=scene.interference * scene.data_mask)
    assert scene.error_rate(estimate(pilots, scene).indices) < 0.2 * scene.known_error_rate(False)


def test_cells_that_one_antenna_lacks_come_from_the_other():
    pilots, scene = link(frames=3, snr_db=25, points=QPSK)
    grid = scene.received
    grid[:, 0, 2:4], grid[:, 1, 8:10], grid[:, :, 12] = np.nan, np.inf, np.nan
    found = estimate(pilots, scene, grid)
    wrong = ((found.indices != scene.indices) & scene.data_mask).mean(axis=(0, 2))
    assert np.delete(wrong, 12).max() < 0.02
    assert not found.llr[:, 12].any()


def test_each_antenna_is_repaired():
    pilots, scene = link("wifi", 12, snr_db=17)
    rng, grid = np.random.default_rng(2), scene.received
    impulses = complex_noise(rng, scene.indices.shape, 10) * (rng.random(scene.indices.shape) < 0.02)
    grid[:, 1] += np.fft.fft(impulses, norm="ortho")
    found = estimate(pilots, scene, grid)
    assert scene.error_rate(found.indices) < 1.5 * scene.known_error_rate()
    assert list(found.damage) == ["impulses"]
    assert found.damage["impulses"].share.shape == (12,)


def test_several_constellations_and_prior_llrs():
    rng = np.random.default_rng(3)
    sent = ofdm.loaded_subframes(rng, 3, 14, blocks=12)
    other = np.exp(-2j * np.pi * 3 * np.arange(256) / 256)
    symbols = np.choose(
        sent.data_mask, [sent.pilots, sent.points[0][sent.indices % 4], sent.points[1][sent.indices]]
    )
    grid = np.stack([sent.grid, other * symbols + complex_noise(rng, symbols.shape, sent.noise_var)], axis=1)
    grid += np.array([1, 1j])[:, None, None] * complex_noise(rng, (3, 1, 14, 256))
    rest = sent.pilots, sent.data_mask, sent.points
    plain = epfft.estimate_channel(grid, *rest, n_antennas=2)
    assert sent.error_rate(plain.indices) < 0.4 * sent.error_rate(
        epfft.estimate_channel(grid[:, 1], *rest).indices
    )

    bits = (
        sent.indices[..., None] >> np.where(sent.data_mask[..., None] == 1, [1, 0, 0, 0, 0], [4, 3, 2, 1, 0])
        & 1
    )
    told = epfft.estimate_channel(grid, *rest, prior_llr=6.0 * (2 * bits - 1), n_antennas=2)
    assert sent.error_rate(told.indices) < 0.1 * sent.error_rate(plain.indices)


@pytest.mark.parametrize("solver", ["auto", "uniform"])
def test_one_symbol_under_a_prior_for_each_antenna(solver):
    rng = np.random.default_rng(4)
    powers, noise_var = np.array([[1 / 8], [100 / 8]]), np.array([0.05, 5])
    taps = complex_noise(rng, (5, 2, 8), powers)
    response = np.fft.fftshift(np.fft.fft(taps, 128), axes=-1)[:, :, None]
    indices, pilots = rng.integers(0, 4, (5, 1, 128)), np.arange(128) % 4 == 0
    grid = response * np.where(pilots, 1, QPSK[indices])[:, None]
    grid += complex_noise(rng, grid.shape, noise_var[:, None, None])
    prior = epfft.Gaussian(0, powers * np.ones(8))
    found = epfft.estimate_channel(
        grid, pilots * 1, ~pilots, QPSK, noise_var, range(8), prior, None, solver, n_antennas=2
    )
    np.testing.assert_allclose(found.noise_var, np.tile(noise_var, (5, 1)))
    assert np.mean(np.abs(found.taps[..., :8] - taps) ** 2 / powers) < 0.02
    assert np.mean((found.indices != indices)[..., ~pilots]) < 0.02


def test_no_frames_and_no_usable_antenna():
    pilots, scene = link("wifi", 2)
    nothing = estimate(pilots, scene, scene.received[:0])
    assert (nothing.llr.shape, nothing.noise_var.shape, nothing.damage) == ((0, 20, 64, 4), (0, 2), {})
    grid = scene.received
    grid[0] = np.nan
    found = estimate(pilots, scene, grid)
    assert not found.llr[0].any()
    assert not found.symbols[0].any()
    np.testing.assert_allclose(found.llr[1], estimate(pilots, scene, grid[1:]).llr[0], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("grid", "n_antennas", "words"),
    [
        ([np.ones((4, 8)), np.ones((3, 8))], 2, r"differ in length or shape: \[\[4, 8\], \[3, 8\]\]"),
        (np.ones((3, 4, 8)), 2, r"\[\.\.\., 2, T, N\] for n_antennas=2.*\(3, 4, 8\)"),
        (np.ones((4, 8)), 2, "n_antennas=2"),
        (np.ones((9, 4, 8)), 9, "n_antennas must be a whole number from 1 to 8"),
        (np.ones((4, 8)), 0, "n_antennas must be"),
    ],
)
def test_unequal_inputs_are_named(grid, n_antennas, words):
    with pytest.raises(ValueError, match=words):
        epfft.estimate_channel(grid, 1, False, QPSK, n_antennas=n_antennas)


def streams(scene, tags=((), ())):
    return [flowgraphs.source(scene.received[:, a].reshape(-1, 64), own) for a, own in enumerate(tags)]


def test_the_estimator_block_gives_each_channel_and_one_stream_of_symbols():
    pilots, scene = link("wifi", 24)
    outputs = [(np.complex64, 128), (np.complex64, 128), (np.float32, 128), (np.float32, 256)]
    tags = [[flowgraphs.tag(20, "note", a)] for a in range(2)]
    results = []
    for most in 10_000_000, 7:
        block = epfft.ofdm_channel_estimator(
            64, pilots, scene.data_mask, QAM, [0, scene.noise_var], output_response=True,
            output_variances=True, output_llrs=True, n_antennas=2,
        )  # fmt: skip
        found, sinks = through(block, streams(scene, tags), outputs, most)
        results.append(found[3])
        assert flowgraphs.tags_of(sinks[3], "note") == [(20, 0)]
    np.testing.assert_allclose(*results, rtol=1e-2, atol=1e-2)
    taps, response = (x.reshape(24, 20, 2, 64).swapaxes(1, 2) for x in found[:2])
    assert np.mean(np.abs(response - scene.response)[..., scene.data_mask] ** 2) < 0.15 * scene.noise_var
    np.testing.assert_allclose(np.fft.fftshift(np.fft.fft(taps), axes=-1), response, atol=1e-3)
    indices = (found[3].reshape(24, 20, 64, 4) > 0) @ [8, 4, 2, 1]
    assert scene.error_rate(indices) < 1.25 * scene.known_error_rate()


def test_the_frame_equalizer_reads_each_inputs_channel_tag():
    rng, used = np.random.default_rng(5), np.abs(np.arange(64) - 32) <= 20
    scene = draw_grids(rng, (8, 2), np.zeros((6, 64)), np.tile(used, (6, 1)), QPSK, ofdm.tdl("C", 1.0), 8)
    first = (scene.response[:, :, 0] + complex_noise(rng, (8, 2, 64), scene.noise_var)) * used
    tags = [
        [
            flowgraphs.tag(6 * row, "ofdm_sync_chan_taps", first[row, a].astype(np.complex64))
            for row in range(8)
        ]
        for a in range(2)
    ]
    block = epfft.ofdm_frame_equalizer(
        64, 16, QPSK, [range(-20, 21)], propagate_channel_state=True, fixed_frame_len=6, n_antennas=2
    )
    top, sink, messages = gr.top_block(), flowgraphs.sink(np.complex64, 64), blocks.message_debug()
    for port, source in enumerate(streams(scene, tags)):
        top.connect(source, (block, port))
    top.connect(block, sink)
    top.msg_connect(block, "channel", messages, "store")
    flowgraphs.run(top)
    indices = ofdm.decide(np.reshape(sink.data(), (8, 6, 64)), np.ones(1), QPSK)
    assert scene.error_rate(indices) < 1.5 * scene.known_error_rate()
    about, channels = pmt.to_python(messages.get_message(0))
    assert (
        np.mean(np.abs(channels.reshape(2, 64) - scene.response[0, :, 0])[:, used] ** 2)
        < 0.3 * scene.noise_var
    )
    np.testing.assert_allclose(about["noise_var"], [scene.noise_var] * 2, rtol=0.35)
    snr = np.sum(np.abs(scene.response[0]) ** 2, axis=0)[:, used].mean() / scene.noise_var
    assert about["snr_db"] == pytest.approx(10 * np.log10(snr), abs=1)
    assert [len(value) for _, value in flowgraphs.tags_of(sink, "ofdm_sync_chan_taps")] == [128] * 8


BLOCKS = {
    "estimator": (lambda: epfft.ofdm_channel_estimator(8, n_antennas=2), 8, (np.complex64, 16)),
    "equalizer": (
        lambda: epfft.ofdm_frame_equalizer(8, 2, fixed_frame_len=2, n_antennas=2),
        8,
        (np.complex64, 8),
    ),
    "packets": (lambda: epfft.ofdm_rx(n_antennas=2), 1, (np.uint8, 1)),
}


@pytest.mark.parametrize("name", BLOCKS)
@pytest.mark.parametrize("lengths", [(40, 40), (40, 60), (60, 40), (0, 40), (40, None)])
def test_blocks_end_with_their_shortest_input_and_say_so(name, lengths, capfd):
    make, size, output = BLOCKS[name]
    sources = [
        flowgraphs.source(np.ones((8 if n is None else n, size), complex), repeat=n is None) for n in lengths
    ]
    (found,), _ = through(make(), sources, [output])
    shortest = min(filter(None, lengths)) * (0 not in lengths)
    assert len(found) == shortest * (name != "packets")
    told = "".join(capfd.readouterr())
    if lengths[1] is not None and 0 not in lengths:
        assert ("inputs differ in length" in told) == (lengths[0] != lengths[1])


def on_air(packets, antennas, snr_db, interferer=0, seed=0):
    """Each packet has its own Rayleigh channels and carrier offset. The interferer has one path."""
    rng, parts = np.random.default_rng(seed), []
    level = np.mean(np.abs(np.concatenate(packets)) ** 2) ** 0.5
    for packet in packets:
        samples = np.pad(packet, 150) / level
        samples = samples * np.exp(2j * np.pi * rng.uniform(-0.03, 0.03) * np.arange(len(samples)))
        other = np.exp(2j * np.pi * rng.random((antennas, 1))) * complex_noise(rng, len(samples), interferer)
        parts.append(through_each(samples, complex_noise(rng, (antennas, 4), 1 / 4)) + other)
    samples = np.pad(np.concatenate(parts, axis=1), ((0, 0), (0, 1000)))
    return samples + complex_noise(rng, samples.shape, 10 ** (-snr_db / 10))


def received(samples, most=10_000_000):
    """Return the payloads and the `channel` PDUs."""
    top, sink, messages = gr.top_block(), flowgraphs.sink(np.uint8), blocks.message_debug()
    block = epfft.ofdm_rx(bps_payload=2, scramble_bits=True, n_antennas=len(samples))
    for port, own in enumerate(samples):
        top.connect(flowgraphs.source(own), (block, port))
    top.connect(block, sink)
    top.msg_connect(block, "channel", messages, "store")
    flowgraphs.run(top, max_noutput_items=most)
    data, pdus = bytes(sink.data()), map(messages.get_message, range(messages.num_messages()))
    return [data[at : at + n] for at, n in flowgraphs.tags_of(sink, "packet_length")], list(
        map(pmt.to_python, pdus)
    )


@pytest.fixture(scope="module")
def packets():
    return stock_packets([60] * 40, bps_payload=2, scramble_bits=True)


def test_more_antennas_deliver_more_packets(packets):
    payloads, samples = packets[0], on_air(packets[1], 4, 10)
    one, two, four = (received(samples[:count])[0] for count in (1, 2, 4))
    assert set(four + two) <= set(payloads)
    assert len(one) < 10 < 18 < len(two) < 39 <= len(four)
    assert received(samples[:2], most=50)[0] == two


@pytest.mark.many_scenes
@pytest.mark.parametrize("kind", [*BAD, "tone"])
def test_a_bad_antenna_loses_no_packets(packets, kind):
    samples, rng = on_air(packets[1], 2, 20), np.random.default_rng(1)
    noise = complex_noise(rng, samples.shape[1], 0.01)
    samples[0] = noise + 1j ** (0.2 * np.arange(len(noise))) if kind == "tone" else BAD[kind](*samples, noise)
    found, pdus = received(samples)
    assert len(found) >= 0.9 * len(received(samples[1:])[0]) > 20
    assert np.isinf(pdus[0][0]["noise_var"]).tolist() == [kind in ("dead", "nan"), False]


def test_packets_come_through_an_interferer_with_the_real_antennas_channels(packets):
    samples = on_air(packets[1], 2, 28, interferer=1)
    found, pdus = received(samples)
    assert len(found) > 32
    assert not received(samples[:1])[0]
    # A cell of an FFT without scaling has 64 times a sample's noise.
    assert np.median([about["noise_var"] for about, _ in pdus]) == pytest.approx(64, rel=0.3)
    clean = {about["packet_num"]: x for about, x in received(on_air(packets[1], 2, 28))[1]}
    sizes = np.abs([(x, clean[about["packet_num"]]) for about, x in pdus if about["crc_ok"]])
    assert np.corrcoef(sizes[:, 0].ravel(), sizes[:, 1].ravel())[0, 1] > 0.7
