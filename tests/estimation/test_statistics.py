# SPDX-License-Identifier: GPL-3.0-or-later
"""What is learned of a link over many frames, against the link that they were drawn from."""

import numpy as np
import pytest
from gnuradio.epfft.estimation.doppler import MAX_ORDER
from gnuradio.epfft.estimation.statistics import MEMORY, LinkMemory, LinkStatistics, combined, measure
from gnuradio.epfft.kernels.messages import Moments

POWERS, SHARES, LENGTH = np.array([0.6, 0, 0.3, 0.08, 0, 0.02]), np.array([1, 0.2, 0.03]), 10
LINK = np.outer(SHARES, POWERS)


def frames(seed, count, noise, prior=LINK):
    """Return the gains, priors and powers of frames of LINK, each measured in noise and solved exactly."""
    rng = np.random.default_rng(seed)
    scale = 10 ** rng.uniform(-3, 3, (count, 1, 1))
    measured = np.sqrt(scale * (LINK + noise) / 2) * (rng.standard_normal((count, *LINK.shape, 2)) @ [1, 1j])
    gain = prior / (prior + noise)
    return gain * measured, gain * noise * scale, prior * scale, scale[:, 0, 0]


def summed(mean, var, power, scale, known=None):
    return measure(Moments(mean, var, None), power, scale, LENGTH, np.sin(scale), scale / 10, known)


def drifting(count, drift, size=4):
    return LinkStatistics(count, np.ones((2, size)), np.ones((2, MAX_ORDER)), count * drift, 0.0)


@pytest.mark.parametrize("noise", [1e-6, 0.01, 1.0])
def test_the_true_profile_is_found_again_at_any_noise_and_level(noise):
    found = summed(*frames(0, 4000, noise))
    np.testing.assert_allclose(found.powers[0], POWERS, rtol=0.06)
    np.testing.assert_allclose(found.shares(LENGTH)[0], np.pad(SHARES, (0, MAX_ORDER - 3)), rtol=0.06)


@pytest.mark.parametrize("start", [0.01, 10])
def test_a_wrong_profile_converges_to_the_true_one(start):
    prior = start * (LINK > 0)
    for _ in range(10):
        found = summed(*frames(1, 4000, 0.01, prior))
        prior = np.outer(found.shares(LENGTH)[0, :3], found.powers)
    np.testing.assert_allclose(prior, LINK, rtol=0.15)


def test_the_shares_scale_with_the_span_as_derivatives_do():
    found = summed(*frames(2, 20, 0.01))
    np.testing.assert_allclose(found.shares(LENGTH // 2)[0, :3], found.shares(LENGTH)[0, :3] / [1, 4, 16])


def test_a_gain_that_was_left_out_counts_as_zero_unless_the_link_is_known_to_have_it():
    known, parts = summed(*frames(3, 10, 1e-6)), frames(4, 4000, 1e-6)
    for part in parts[:3]:
        part[::2, :, 3] = part[::2, 2] = 0
    for link, share in (None, 0.5), (known, 1):
        found = summed(*parts, link)
        assert found.powers[0, 3] == pytest.approx(share * POWERS[3], rel=0.08)
        assert found.shares(LENGTH)[0, 2] == pytest.approx(share * SHARES[2], rel=0.08)


def test_frames_without_paths_leave_a_constant_channel_of_no_power():
    found = summed(*frames(5, 3, 0.1, 0 * LINK))
    assert not found.powers.any()
    np.testing.assert_array_equal(found.shares(LENGTH), np.eye(1, MAX_ORDER))


@pytest.mark.parametrize("cut", [1, 8])
def test_combined_batches_equal_one_batch(cut):
    parts = frames(6, 12, 0.01)
    whole, scale = summed(*parts), parts[3]
    found = combined(summed(*(part[:cut] for part in parts)), summed(*(part[cut:] for part in parts)))
    np.testing.assert_allclose(found.powers, whole.powers)
    np.testing.assert_allclose(found.shares(LENGTH), whole.shares(LENGTH))
    assert found.drift == pytest.approx(np.sin(scale).mean())
    assert found.noise_var == pytest.approx(np.prod(scale / 10) ** (1 / 12))


@pytest.mark.parametrize(("memory", "drift"), [(10, 0.5), (30, 0.25), (1000, 0.1)])
def test_the_past_counts_for_no_more_than_the_memory(memory, drift):
    assert combined(drifting(90, 0), drifting(10, 1), memory).drift == pytest.approx(drift)


def test_nothing_and_statistics_of_another_grid_are_passed_over():
    old, new = drifting(5, 0), drifting(1, 1, size=8)
    assert combined(old, new) is new
    assert combined(None, new) is new
    assert combined(old, None) is old
    assert combined(None, None) is None


@pytest.mark.parametrize(
    ("period", "expected"),
    [(1, [4, 8, 16, 32, 48, 64, 80, 96, 112, 128, 144]), (4000, [4, 8, 16, 32, 64, 104, 144])],
)
def test_a_memory_changes_at_doubling_counts_and_then_once_a_period(period, expected):
    memory, changes = LinkMemory(period), []
    for frame in range(1, 151):
        if memory.admit(100):
            memory.update()
            changes.append(frame)
    assert changes == expected


def test_a_memory_takes_effect_only_when_updated_and_follows_a_link_that_changes():
    memory = LinkMemory(1)
    memory.add(drifting(10000, 0))
    assert memory.learned is None
    memory.update()
    for statistics in drifting(MEMORY, 1), None, drifting(2 * MEMORY, 1):
        memory.add(statistics)
    assert memory.learned.drift == 0
    for _ in range(2):
        memory.update()
        assert memory.learned.drift == pytest.approx(0.75)
