# SPDX-License-Identifier: GPL-3.0-or-later
"""What is carried from frame to frame: by the argument `learned`, and in the blocks."""

import numpy as np
import pytest
from flowgraphs import source, tag
from gnuradio import epfft
from gnuradio.epfft.receivers.ofdm import attempts
from gnuradio.epfft.sim.channels import complex_noise
from gnuradio.epfft.sim.ofdm import decide, tdl
from ofdm.scenes import scene, through
from ofdm.test_frame_blocks import CELLS, DATA, QPSK, allocated, decisions, equalizer

pytestmark = pytest.mark.many_scenes
LTE = {"pattern": "lte", "length": 14, "fft_len": 256, "active": 180}


@pytest.mark.parametrize("layout", [{}, {"pattern": "comb"}, {**LTE, "doppler": 0.005}])
def test_earlier_frames_of_the_link_help(layout):
    learned = scene(frames=16, seed=1, **layout).estimate().learned
    s = scene(frames=16, seed=2, **layout)
    carried = s.estimate(learned=learned)
    assert carried.converged.all()
    assert s.mse(carried.response) < 1.1 * s.mse(s.estimate().response)
    assert s.errors(carried.indices) < 1.15 * s.known_errors()


@pytest.mark.parametrize("layout", [{}, LTE])
@pytest.mark.parametrize(
    "other",
    [{"delay": 7.3}, {"paths": tdl("A", 0.05)}, {"doppler": 0.015}, {"snr_db": 30}, {"drift": 0.15}],
    ids=["later", "flat", "faster", "cleaner", "off frequency"],
)
def test_another_sender_is_received_as_well_as_alone(layout, other):
    learned = scene(frames=16, seed=1, **layout).estimate().learned
    s = scene(frames=8, seed=3, **layout, **other)
    assert s.errors(s.estimate(learned=learned).indices) < 1.1 * s.errors(s.estimate().indices) + 5


def test_a_curvature_too_faint_for_the_first_frames_does_not_have_later_ones_learned_anew(monkeypatch):
    s = scene(44, 14, 512, 300, "lte", snr_db=10, paths=tdl("C", 3.0), doppler=0.01)
    learned, anew, find_spurs = s.estimate(s.grid[:4]).learned, [], attempts.find_spurs
    monkeypatch.setattr(attempts, "find_spurs", lambda frames: anew.extend(frames.rows) or find_spurs(frames))
    s.estimate(learned=learned)
    assert len(anew) < len(s.grid) / 4


def test_frames_stay_independent_under_what_was_learned():
    learned, s = scene(frames=8, seed=1).estimate().learned, scene(frames=5, seed=2)
    s.grid[1] = scene(frames=1, delay=8, seed=2).grid[0]
    alone = [s.estimate(grid, learned=learned).response for grid in s.grid]
    np.testing.assert_allclose(s.estimate(learned=learned).response, alone, atol=1e-6)


def test_what_was_learned_on_another_band_is_ignored():
    learned, s = scene(**LTE).estimate().learned, scene()
    np.testing.assert_array_equal(s.estimate(learned=learned).response, s.estimate().response)


def test_learned_must_come_from_a_result():
    with pytest.raises(TypeError, match="learned"):
        scene().estimate(learned={"powers": 1})


def estimated(s, grid, max_items=1000, threads=1):
    block = epfft.ofdm_channel_estimator(
        64, s.pilots, s.mask, s.points, output_response=True, threads=threads
    )
    return through(block, [source(grid.reshape(-1, 64))], [CELLS, CELLS], max_items)[0][1].reshape(grid.shape)


@pytest.mark.parametrize(("max_items", "threads"), [(5, 1), (100, 2)])
def test_the_stream_does_not_depend_on_how_it_is_cut(max_items, threads):
    s = scene(frames=40, length=6)
    np.testing.assert_allclose(estimated(s, s.grid, max_items, threads), estimated(s, s.grid), atol=2e-3)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30, 0, "noise"])
def test_bad_frames_do_not_spoil_later_ones(value):
    s = scene(frames=40, length=8)
    grid = s.grid.copy()
    grid[2:12] = complex_noise(np.random.default_rng(0), grid[2:12].shape) if value == "noise" else value
    spoilt, clean = (estimated(s, cells)[12:] for cells in (grid, s.grid))
    errors = [np.mean(np.abs(response - s.response[12:])[:, s.mask] ** 2) for response in (spoilt, clean)]
    assert errors[0] < 1.25 * errors[1]


def test_frames_without_a_channel_tag_keep_the_last_channel():
    lengths = [4, 1, 2, 1, 3]
    received, tags, indices, channel = allocated(lengths)
    starts = np.cumsum(lengths[:-1])
    tags = tags[:3] + [
        tag(start, "frame_len", length) for start, length in zip(starts, lengths[1:], strict=True)
    ]
    (cells,), _ = through(equalizer(), [source(received, tags)], [CELLS])
    known = np.sum(decide(received[:, DATA], channel[DATA], QPSK) != indices)
    assert np.sum(decisions(cells) != indices) <= known + 3
