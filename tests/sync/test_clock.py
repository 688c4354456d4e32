# SPDX-License-Identifier: GPL-3.0-or-later
"""The estimators of the symbol clock and of the Doppler rate, against what was sent."""

import numpy as np
import pytest
from gnuradio.epfft.sim.waveforms import on_air, pulses
from gnuradio.epfft.sync.chirp import find_chirp
from gnuradio.epfft.sync.clock import delay_of, derivative, find_offset, is_off


def branches(samples):
    return samples.reshape(-1, 2).T


def signals(offsets, paths):
    rng = np.random.default_rng(0)
    sent = (
        pulses(rng.choice([1, 1j, -1, -1j], 1100), 2 * (1 + offset), 0.3, 2048, 0.35, paths)
        for offset in offsets
    )
    return np.array([branches(on_air(rng, clean, 0.1)) for clean in sent])


@pytest.mark.parametrize("paths", [[(0, 1)], [(0, 0.7), (4.5, 0.7)]])
def test_the_line_gives_the_offset_and_its_variance(paths):
    """The two paths cancel the line of the signal's plain power."""
    offsets = np.linspace(-0.02, 0.02, 21)
    samples = signals(offsets, paths)
    found, var = find_offset(samples, 12, 0.03)
    assert 0.05 < np.mean((found - offsets) ** 2 / var) < 2 and var.max() < 2e-4**2
    assert np.array_equal(is_off(samples, 12, 0.0085), np.abs(offsets) > 0.009)


@pytest.mark.parametrize("delay", [-2.3, 0.02, 0.5])
def test_the_delay_of_taps(delay):
    earlier, later = (branches(pulses(np.ones(1), 2, 20 + 2 * shift, 40)) for shift in (0, delay))
    assert delay_of(1j * later, earlier) == pytest.approx(delay, abs=2e-3)
    assert delay_of(later + np.roll(later, 4, axis=1), earlier) is None


def test_the_derivative_of_taps():
    before, here, after = (branches(pulses(np.ones(1), 2, 20 + shift, 40)) for shift in (0.1, 0, -0.1))
    np.testing.assert_allclose(derivative(here[None])[0], (after - before) / 0.1, atol=0.02)


def test_a_chirp_is_found_and_phase_noise_is_seldom_taken_for_one():
    rng, time = np.random.default_rng(0), 16 * np.arange(67)
    found = find_chirp(0.002 * time + 1e-5 * time**2 / 2 + rng.normal(0, 0.05, 67), 16)
    assert found.rate == pytest.approx(1e-5, rel=0.05) and found.share > 0.95
    assert found.frequency == pytest.approx(0.002 + 1e-5 * time.mean(), abs=5e-5)
    assert np.mean([find_chirp(rng.normal(0, 0.1, 67).cumsum(), 16).share > 0 for _ in range(300)]) < 0.1
