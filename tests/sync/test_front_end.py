# SPDX-License-Identifier: GPL-3.0-or-later
"""The mixer, filter and resampler, against closed forms and GNU Radio's pulse."""

import numpy as np
import pytest
from gnuradio import filter as gr_filter
from gnuradio.epfft.sync.front_end import FrontEnd, Resampler, root_raised_cosine


@pytest.mark.parametrize("rolloff", [0.2, 0.25, 0.35, 0.5, 1.0])
def test_the_pulse_is_that_of_gnuradio(rolloff):
    theirs = np.array(gr_filter.firdes.root_raised_cosine(1, 5, 1, rolloff, 61))
    ours = root_raised_cosine(np.arange(-30, 31) / 5, rolloff)
    np.testing.assert_allclose(ours / ours.sum(), theirs, atol=1e-5)


@pytest.mark.parametrize(
    ("sps", "rolloff", "center", "real"),
    [(4, 0.35, 0, False), (2, 0.5, 0.1, False), (1.5, 0.25, 0, False), (4.59375, 0.2, 0.164, True)],
)
def test_the_matched_filter_gives_the_symbols_back(sps, rolloff, center, real):
    rng, time = np.random.default_rng(0), np.arange(int(300 * sps))
    symbols = np.exp(2j * np.pi * rng.random(300))
    sent = root_raised_cosine(time[:, None] / sps - np.arange(300), rolloff) @ symbols
    sent *= np.exp(2j * np.pi * center * time)
    out = Resampler(FrontEnd(sps, rolloff, center, real)).push(2 * sent.real if real else sent, last=True)
    assert len(out) in (599, 600)
    assert np.mean(np.abs(out[::2] - symbols)[30:-30] ** 2) < 1e-4


@pytest.mark.parametrize("sps", [1.3, 2.048, 3, 40.7])
def test_without_a_pulse_the_band_passes_unchanged(sps):
    front, frequency = FrontEnd(sps), 0.41
    out = Resampler(front).push(np.exp(2j * np.pi * frequency / sps * np.arange(int(200 * sps))), last=True)
    expected = np.exp(1j * np.pi * frequency * np.arange(len(out)))
    np.testing.assert_allclose(out[40:-40], expected[40:-40], atol=0.02)


@pytest.mark.parametrize("front", [FrontEnd(1, center=0.2), FrontEnd(1.7), FrontEnd(37.3, 0.3, -0.2)])
def test_the_output_does_not_depend_on_how_the_input_is_cut(front):
    rng = np.random.default_rng(0)
    samples, resampler = rng.standard_normal(10_000).view(complex), Resampler(front)
    parts = [resampler.push(part) for part in np.split(samples, np.sort(rng.integers(5000, size=300)))]
    parts.append(resampler.push(samples[:0], last=True))
    np.testing.assert_allclose(np.concatenate(parts), Resampler(front).push(samples, last=True), atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ((0.9,), "sps"),
        ((np.nan,), "sps"),
        ((4, 1.2), "rolloff"),
        ((1, 0.35), "rolloff"),
        ((4, None, 1800), "center"),
        ((4, None, 0.05, True), "image"),
    ],
)
def test_bad_arguments_are_named(arguments, name):
    with pytest.raises(ValueError, match=name):
        FrontEnd(*arguments)


@pytest.mark.parametrize("sps", [1, 2])
def test_samples_that_need_no_filter_can_be_interpolated(sps):
    tone, instants = np.exp(2j * np.pi * 0.3 * np.arange(200)).astype(np.complex64), np.arange(50, 150, 0.37)
    found = FrontEnd(sps, interpolates=True).at(tone, 0, instants)
    np.testing.assert_allclose(found, np.exp(2j * np.pi * 0.3 * instants), atol=0.01)
