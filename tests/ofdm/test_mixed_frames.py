# SPDX-License-Identifier: GPL-3.0-or-later
"""Several constellations in one frame, and cells that may be empty."""

import flowgraphs
import numpy as np
import pytest
from gnuradio import digital, epfft, gr
from gnuradio.epfft.sim import ofdm
from gnuradio.epfft.sim.channels import CONSTELLATIONS, complex_noise
from scipy.special import logsumexp

BPSK, QPSK, QAM16 = (CONSTELLATIONS[name] for name in ("bpsk", "qpsk", "16qam"))


def estimate(frames, **more):
    return epfft.estimate_channel(frames.grid, frames.pilots, frames.data_mask, frames.points, **more)


def bits_of(indices, width):
    return indices[..., None] >> np.arange(width)[::-1] & 1


@pytest.mark.many_scenes
@pytest.mark.parametrize(("snr_db", "blocks", "seed"), [(18, 15, 0), (12, 25, 1), (24, 25, 2), (15, 6, 3)])
def test_a_half_loaded_subframe_is_received_as_with_the_known_channel(snr_db, blocks, seed):
    frames = ofdm.loaded_subframes(np.random.default_rng(seed), 12, snr_db, blocks=blocks)
    first = estimate(frames)
    for found in first, estimate(frames, learned=first.learned):
        errors = frames.error_rate(found.indices)
        assert found.converged.all()
        assert errors < 0.6 * frames.error_rate(frames.known_channel(told_empty=False))
        assert errors < (1.1 if blocks > 6 else 1.2) * frames.error_rate(
            frames.known_channel(told_empty=True)
        )
        assert np.mean(found.noise_var) == pytest.approx(frames.noise_var, rel=0.05)

        llr = found.llr[:, frames.data_mask == 2]
        wrong = np.sum((llr > 0) != bits_of(frames.indices[:, frames.data_mask == 2], 5))
        assert wrong == pytest.approx(np.sum(1 / (1 + np.exp(np.minimum(np.abs(llr), 50)))), rel=0.2)
        assert (
            not found.llr[:, frames.data_mask == 1, 2:].any()
            and not found.llr[:, frames.data_mask == 0].any()
        )


@pytest.mark.many_scenes
@pytest.mark.parametrize("load", [0, 0.2, 1])
def test_any_load_will_do(load):
    frames = ofdm.loaded_subframes(np.random.default_rng(4), 10, 15, load, blocks=15)
    found = estimate(frames)
    assert found.converged.all()
    assert frames.error_rate(found.indices) < 1.2 * frames.error_rate(frames.known_channel(told_empty=True))


def mixed(seed, length=12, size=64, snr_db=22):
    """Return a frame with three constellations of different energies strewn over it."""
    rng, points = np.random.default_rng(seed), [0.7 * QPSK, QAM16, 1.3 * BPSK]
    pilots, mask = ofdm.comb(rng, size, size * 13 // 16, length, 4)
    mask = mask * rng.integers(1, 4, mask.shape)
    indices = rng.integers(0, np.array([1, 4, 16, 2])[mask], (8, length, size))
    sent = np.choose(mask, [pilots, *(each[indices % len(each)] for each in points)])
    paths = ofdm.tdl("A", size / 100)
    response = (complex_noise(rng, (8, 1, len(paths.powers)), paths.powers) @ paths.steering(size)).repeat(
        length, 1
    )
    noise_var = 10 ** (-snr_db / 10)
    grid = response * sent + complex_noise(rng, sent.shape, noise_var)
    return ofdm.Subframes(grid, response, indices, pilots, mask, points, noise_var)


def closed_form(frames, prior_llr):
    """Return the extrinsic LLRs under the true channel."""
    llr = np.zeros(prior_llr.shape)
    for kind, points in enumerate(frames.points, 1):
        width, cells = len(points).bit_length() - 1, frames.data_mask == kind
        labels, prior = bits_of(np.arange(len(points)), width), prior_llr[:, cells, :width]
        errors = frames.grid[:, cells, None] - frames.response[:, cells, None] * points
        metrics = (prior @ labels.T - np.abs(errors) ** 2 / frames.noise_var)[..., None]
        llr[:, cells, :width] = logsumexp(metrics, 2, labels) - logsumexp(metrics, 2, 1 - labels) - prior
    return llr


@pytest.mark.many_scenes
@pytest.mark.parametrize("prior_size", [0, 3])
@pytest.mark.parametrize(
    "more", [{}, {"damping": 0.6}, {"prior": epfft.Gaussian(0, 0.1), "delays": range(-3, 9)}]
)
def test_the_llrs_are_near_those_of_the_known_channel(prior_size, more):
    frames, rng = mixed(0, snr_db=14), np.random.default_rng(1)
    widths = np.array([0, 2, 4, 1])[frames.data_mask]
    signs = 2 * bits_of(frames.indices << (4 - widths), 4) - 1
    prior_llr = rng.normal(prior_size * signs, (2 * prior_size) ** 0.5)
    found = estimate(frames, prior_llr=prior_llr if prior_size else None, **more)
    truth = closed_form(frames, prior_llr)
    assert not found.llr[truth == 0].any()
    for kind in 1, 2, 3:
        ours, exact = (np.tanh(llr[:, frames.data_mask == kind] / 2) for llr in (found.llr, truth))
        assert np.mean((ours - exact) ** 2) < 0.01 * np.mean(exact**2)


def test_single_symbols_under_a_prior_use_every_constellation():
    frames = mixed(2, length=1, size=256, snr_db=28)
    more = {"prior": epfft.Gaussian(0, 0.03), "delays": range(-6, 30), "noise_var": frames.noise_var}
    found, used = estimate(frames, **more), frames.data_mask > 0
    errors = []
    for left_out in range(4):
        mask = frames.data_mask * (frames.data_mask != left_out)
        response = estimate(frames._replace(data_mask=mask), **more).response
        errors.append(np.mean(np.abs(response - frames.response)[:, used] ** 2))
    assert errors[0] < min(errors[1:])
    assert frames.error_rate(found.indices) < 0.02


def test_a_list_of_one_changes_nothing():
    frames = mixed(3)
    mask = frames.data_mask == 2
    alone, listed = (epfft.estimate_channel(frames.grid, frames.pilots, mask, p) for p in (QAM16, [QAM16]))
    np.testing.assert_array_equal(alone.llr, listed.llr)


def test_each_frame_may_have_its_own_mask():
    first, second = mixed(4), mixed(5)
    second = second._replace(grid=np.where(first.pilots != 0, second.response * first.pilots, second.grid))
    grid, masks = np.stack([first.grid[0], second.grid[0]]), np.stack([first.data_mask, second.data_mask])
    found = epfft.estimate_channel(grid, first.pilots, masks, first.points)
    for row in range(2):
        alone = epfft.estimate_channel(grid[row], first.pilots, masks[row], first.points)
        np.testing.assert_allclose(found.llr[row], alone.llr, rtol=1e-6, atol=1e-6)


def through(block, items, width, outputs):
    top, sinks = gr.top_block(), [flowgraphs.sink(*kind) for kind in outputs]
    top.connect(flowgraphs.source(items.reshape(-1, width)), block)
    for port, sink in enumerate(sinks):
        top.connect((block, port), sink)
    flowgraphs.run(top)
    return np.array(sinks[-1].data()).reshape(*items.shape, -1)


def carriers_of(pilots):
    """Return the allocator's lists of pilots."""
    places = [np.flatnonzero(row) for row in pilots]
    return [(at - len(row) // 2).tolist() for at, row in zip(places, pilots, strict=True)], [
        row[at].tolist() for at, row in zip(places, pilots, strict=True)
    ]


@pytest.mark.parametrize("name", ["ofdm_channel_estimator", "ofdm_frame_equalizer"])
def test_both_blocks_take_mixed_frames(name):
    frames = ofdm.loaded_subframes(np.random.default_rng(6), 16, 18, blocks=15)
    size = frames.grid.shape[2]
    control = digital.constellation_calcdist(QPSK.tolist(), [], 4, 1, digital.constellation.NO_NORMALIZATION)
    points = control, frames.points[1]
    if name == "ofdm_channel_estimator":
        block = epfft.ofdm_channel_estimator(size, frames.pilots, frames.data_mask, points, output_llrs=True)
    else:
        # Three symbols are skipped, so the lists begin three before the frame.
        pilots, mask = (np.roll(part, 3, axis=0) for part in (frames.pilots, frames.data_mask))
        block = epfft.ofdm_frame_equalizer(
            size, 18, points, (), *carriers_of(pilots), "", False, 14, 3, output_llrs=True, data_mask=mask
        )
    llr = through(block, frames.grid, size, [(np.complex64, size), (np.float32, 5 * size)])
    indices = np.where(
        frames.data_mask == 1, (llr[..., :2] > 0) @ [2, 1], np.minimum((llr > 0) @ [16, 8, 4, 2, 1], 16)
    )
    assert frames.error_rate(indices) < 1.15 * frames.error_rate(frames.known_channel(told_empty=True))


@pytest.mark.parametrize(
    ("points", "number", "complaint"),
    [
        (QPSK, 2, "list of constellations"),
        ([QPSK, BPSK], 3, "from 1 to 2"),
        ([QPSK, BPSK], 0.5, "from 1 to 2"),
        ([QPSK, BPSK], -1, "from 1 to 2"),
        ([QPSK, [0]], 1, "2 to 4096 points"),
        ([QPSK, 1.0], 1, "2 to 4096 points"),
    ],
)
def test_bad_descriptions_are_refused(points, number, complaint):
    pilots, mask = np.arange(8) % 2, np.full(8, number)
    for make in (
        lambda: epfft.estimate_channel(np.ones((2, 8)), pilots, mask, points),
        lambda: epfft.ofdm_channel_estimator(8, pilots, mask, points),
        lambda: epfft.ofdm_frame_equalizer(8, 2, points, data_mask=mask),
    ):
        with pytest.raises(ValueError, match=complaint):
            make()


@pytest.mark.parametrize("name", ["ofdm_channel_estimator", "ofdm_frame_equalizer"])
def test_several_constellations_need_a_mask(name):
    with pytest.raises(ValueError, match="data_mask must say which"):
        getattr(epfft, name)(constellation=[QPSK, BPSK])
