# SPDX-License-Identifier: GPL-3.0-or-later
"""OFDM frames and packets whose samples are damaged, against the same link without the damage."""

import functools

import flowgraphs
import numpy as np
import pmt
import pytest
from _damaged_links import Grids, Harm, Packets, clipping, image, impulses, in_time, in_turn, tone
from _stock_pair import receive, wide
from gnuradio import blocks, epfft, gr
from gnuradio.epfft.sim import damage
from gnuradio.epfft.sim.channels import complex_noise, square_qam
from ofdm.scenes import scene, through

pytestmark = pytest.mark.filterwarnings("ignore::gnuradio.epfft.core.ep.ConvergenceWarning")
IMPULSES = Harm(receiver=impulses(0.02, 10))


def estimate(link, grid, **options):
    return epfft.estimate_channel(grid, link.pilots, link.mask, link.points, **options)


@pytest.mark.many_scenes
@pytest.mark.parametrize(
    ("harm", "most", "kind", "share", "level_db"),
    [
        (IMPULSES, 1.3, "impulses", 0.02, 10),
        (Harm(receiver=impulses(0.01, 25)), 1.5, "impulses", 0.01, 25),
        (Harm(receiver=clipping(1.3)), 1.5, "clipping", 0.35, 2.3),
        (Harm(sender=clipping(1.6)), 1.7, "sender_clipping", 0.21, 4.1),
        (Harm(receiver=image(-20)), 1.2, "iq_image", 1, -20),
        (Harm(sender=image(-17)), 1.2, "iq_image", 1, -17),
        (Harm(receiver=in_turn(impulses(0.01, 10), clipping(1.8))), 1.6, "clipping", 0.14, 5.5),
    ],
)
@pytest.mark.parametrize(
    "shape",
    [{"count": 30}, {"count": 4, "size": 512, "length": 14, "order": 64, "snr_db": 26, "doppler": 0.004}],
)
def test_a_damaged_frame_has_about_the_errors_of_a_sound_one(shape, harm, most, kind, share, level_db):
    link = Grids(**shape)
    sound, grid = estimate(link, link.received()), link.received(harm)
    found, least = estimate(link, grid, learned=sound.learned), link.error_rate(sound.indices)
    assert (
        link.error_rate(found.indices)
        < most * least
        < link.error_rate(estimate(link, grid, repair=False).indices)
    )
    assert link.calibration(found.llr) == pytest.approx(1, abs=0.25)
    assert np.median(found.damage[kind].share) == pytest.approx(share, rel=0.25)
    assert np.median(found.damage[kind].level_db) == pytest.approx(level_db, abs=1.5)


@pytest.mark.many_scenes
@pytest.mark.parametrize("pattern", ["wifi", "lte", "scattered", "nr"])
def test_impulses_on_a_new_link_with_any_pilots(pattern):
    link = scene(frames=8, length=14, fft_len=128, active=100, pattern=pattern, drift=0.02, snr_db=21)
    grid = in_time(link.grid, lambda x: damage.with_impulses(x, 0.02, 10, np.random.default_rng(0)))
    assert link.errors(link.estimate(grid).indices) < 1.5 * link.errors(link.estimate().indices)


def test_several_constellations_missing_cells_and_a_neighbour_in_the_guard_band():
    link, rng = Grids(12, size=128, length=10), np.random.default_rng(1)
    link.indices[:, :3] %= 4
    qpsk = square_qam(4)
    mask = link.mask * np.where(np.arange(10) < 3, 1, 2)[:, None]
    sent = np.choose(mask, [link.pilots, qpsk[link.indices % 4], link.points[link.indices]])
    sound = link.response * sent + 0.07 * rng.standard_normal((12, 10, 256)).view(complex)
    sound[..., :4] += rng.standard_normal((12, 10, 8)).view(complex)
    grid = in_time(sound, lambda x: damage.with_impulses(x, 0.02, 10, rng))
    sound[:, 4, 40] = grid[:, 4, 40] = grid[:, 5, 127] = np.nan
    rates = [
        link.error_rate(epfft.estimate_channel(cells, link.pilots, mask, [qpsk, link.points]).indices)
        for cells in (sound, grid)
    ]
    assert rates[1] < 1.5 * rates[0]


@pytest.mark.parametrize("frequency", [0.1234, -0.25])
def test_a_tone_is_cancelled_and_named(frequency):
    link = Grids(20)
    times = np.arange(64) + 80 * np.arange(20)[:, None]
    grid = in_time(link.received(), lambda x: x + 0.4 * np.exp(2j * np.pi * (frequency + 1e-4) * times))
    found = estimate(link, grid)
    assert link.error_rate(found.indices) < 1.3 * link.error_rate(estimate(link, link.received()).indices)
    assert np.median(found.damage["tone"].frequency) == pytest.approx(frequency, abs=1e-3)
    assert np.median(found.damage["tone"].level_db) == pytest.approx(10 * np.log10(0.16 * 64 / 52), abs=0.5)


@pytest.mark.many_scenes
@pytest.mark.parametrize("seed", range(6))
def test_sound_frames_get_what_they_get_without_the_repair(seed):
    rng = np.random.default_rng(seed)
    link = Grids(
        20, int(rng.integers(2, 16)), 32 << seed % 3, 4 << 2 * (seed % 3), rng.uniform(8, 35), 0.003, seed
    )
    if seed % 2:  # Unscrambled data have high peaks of their own.
        link.indices[:, ::2] = 0
    on, off = (estimate(link, link.received(), repair=repair) for repair in (True, False))
    assert on.damage == {}
    np.testing.assert_allclose(on.llr, off.llr, rtol=1e-3, atol=1e-3)


def test_phase_noise_is_no_impulse_and_a_burst_is():
    link = Grids(4, 4, 2048, snr_db=28)
    wander = Harm(receiver=lambda x, rng: x * np.exp(1j * rng.normal(0, 2.4e-3, x.shape).cumsum(axis=-1)))
    assert estimate(link, link.received(wander)).damage == {}
    burst = Harm(receiver=lambda x, rng: x + (np.arange(2048) // 80 == 9) * complex_noise(rng, x.shape, 3))
    assert estimate(link, link.received(burst)).damage["impulses"].share == pytest.approx(80 / 2048, rel=0.1)


def test_a_few_loud_cells_are_no_tone():
    link, rng = Grids(20), np.random.default_rng(0)
    grid = link.received() + 10 * (rng.random((20, 20, 64)) < 0.01)
    assert estimate(link, grid).damage == {}


def test_a_frame_is_repaired_alike_in_any_company():
    link = Grids(6)
    grid = np.where((np.arange(6) % 3 == 1)[:, None, None], link.received(IMPULSES), link.received())
    together = estimate(link, grid.reshape(2, 3, 20, 64))
    np.testing.assert_array_equal(together.damage["impulses"].share > 0, [[False, True, False]] * 2)
    alone = estimate(link, grid[4])
    assert alone.damage["impulses"].share == pytest.approx(together.damage["impulses"].share[1, 1], rel=1e-3)
    np.testing.assert_allclose(alone.symbols, together.symbols[1, 1], atol=1e-2)


@pytest.mark.parametrize("make", [epfft.ofdm_rx, epfft.ofdm_frame_equalizer, epfft.ofdm_channel_estimator])
def test_repair_is_true_or_false(make):
    with pytest.raises(ValueError, match="repair must be True or False"):
        make(repair="no")


def test_the_frame_blocks_repair_and_tag():
    link = Grids(8)
    link.pilots = np.tile(link.pilots[:1], (20, 1))
    grid, carriers = link.received(IMPULSES), np.arange(64) - 32
    grid[5:] = link.received()[5:]
    known = link.pilots[0] != 0
    layout = [carriers[link.mask[0]]], [carriers[known]], [link.pilots[0, known]]
    equalizer = functools.partial(
        epfft.ofdm_frame_equalizer, 64, 16, link.points, *layout, fixed_frame_len=20
    )
    estimator = functools.partial(
        epfft.ofdm_channel_estimator, 64, link.pilots, link.mask, link.points, output_symbols=True
    )
    for make, ports in (equalizer, 1), (estimator, 2):
        rates = []
        for repair in False, True:
            source = blocks.vector_source_c(grid.ravel(), False, 64)
            outputs, sinks = through(make(repair=repair), [source], [(np.complex64, 64)] * ports)
            rates.append(
                link.error_rate(np.abs(outputs[-1].reshape(8, 20, 64, 1) - link.points).argmin(axis=3))
            )
            tags = flowgraphs.tags_of(sinks[-1], "damage")
            assert [item for item, _ in tags] == list(range(0, 100 * repair, 20))
        assert rates[1] < rates[0] / 4
        assert tags[0][1]["impulses"]["level_db"] == pytest.approx(10, abs=3)


@pytest.mark.many_scenes
@pytest.mark.parametrize(
    "harm",
    [
        Harm(receiver=impulses(0.01, 12)),
        Harm(receiver=clipping(1.1)),
        Harm(sender=clipping(1.1)),
        Harm(receiver=image(-12)),
        Harm(receiver=in_turn(impulses(0.01, 12), lambda x, rng: damage.with_dc(x, -3, rng))),
    ],
)
@pytest.mark.parametrize(
    "settings", [{}, {"fft_len": 256, "cp_len": 32, "scramble_bits": True, "length": 400, **wide(256)}]
)
def test_damaged_packets_arrive(settings, harm):
    link = Packets(30, **settings)
    samples = link.received(harm)
    on, off = (
        link.count(receive(epfft.ofdm_rx(**link.settings, repair=r), samples)[0]) for r in (True, False)
    )
    assert on >= 26 > 2 * off


def test_most_packets_arrive_under_a_weak_tone():
    link = Packets(30)
    samples = link.received(Harm(receiver=tone(-12)))
    on, off = (
        link.count(receive(epfft.ofdm_rx(**link.settings, repair=r), samples)[0]) for r in (True, False)
    )
    assert on > 15 > 3 * off


def test_the_synchroniser_and_the_header_survive_an_impulse_in_each_word():
    link = Packets(20, bps_payload=2)
    samples = link.received()
    starts = 12 * 64 + np.arange(20) * (len(samples) - 24 * 64) // 20
    samples[(starts[:, None] + [40, 120, 200]).ravel()] += 15
    assert link.count(receive(epfft.ofdm_rx(bps_payload=2), samples)[0]) >= 18
    assert link.count(receive(epfft.ofdm_rx(bps_payload=2, repair=False), samples)[0]) == 0


def test_ofdm_rx_says_what_it_found_however_the_stream_is_cut():
    link, results = Packets(12), []
    samples = link.received(Harm(receiver=clipping(1.1)))
    for most in 10_000_000, 700:
        top, block, sink, store = (
            gr.top_block(),
            epfft.ofdm_rx(bps_payload=3),
            blocks.vector_sink_b(),
            blocks.message_debug(),
        )
        top.connect(flowgraphs.source(samples), block, sink)
        top.msg_connect(block, "channel", store, "store")
        flowgraphs.run(top, max_noutput_items=most)
        tags = [value["clipping"] for _, value in flowgraphs.tags_of(sink, "damage")]
        assert [pmt.to_python(pmt.car(store.get_message(i)))["damage"]["clipping"] for i in range(12)] == tags
        results.append([(found["share"], found["level_db"]) for found in tags])
    np.testing.assert_allclose(results[0], results[1], atol=0.02)
    np.testing.assert_allclose(np.median(results[0], axis=0), [0.47, 0.8], atol=0.3, rtol=0.1)
