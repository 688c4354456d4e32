# SPDX-License-Identifier: GPL-3.0-or-later
"""The synchroniser against symbols whose place, offset and power are known."""

import numpy as np
import pytest
from gnuradio.epfft.sim.channels import complex_noise
from gnuradio.epfft.sync.schmidl_cox import SchmidlCox


def scene(size, cp_len, parity, offset, noise_var):
    """Return a word on every other carrier, and samples with it at unit power from sample 5 N on."""
    rng, carriers = np.random.default_rng(size), np.arange(size) - size // 2
    word = rng.choice([-1, 1], size) * (carriers % 2 == parity) * (abs(carriers) < 0.4 * size)
    symbol = np.fft.ifft(np.fft.ifftshift(word))[np.arange(-cp_len, size)] * size / np.linalg.norm(word)
    samples = np.concatenate([np.zeros(5 * size), symbol, complex_noise(rng, (5 * size,), 1)])
    samples *= np.exp(2j * np.pi * offset * np.arange(len(samples)) / size)
    return word, samples + complex_noise(rng, samples.shape, noise_var)


@pytest.mark.parametrize("dc", [0, 3j, 1e3])
@pytest.mark.parametrize("parity", [0, 1])
@pytest.mark.parametrize(("size", "cp_len"), [(64, 16), (74, 5), (250, 101), (2048, 1)])
def test_one_trigger_in_the_prefix_with_the_offset_whatever_the_dc(size, cp_len, parity, dc):
    word, samples = scene(size, cp_len, parity, 2.7, 0.01)
    sync = SchmidlCox(word, cp_len)
    found = sync.find((samples + dc).astype(np.complex64)[None], 0.5)
    assert found.start == pytest.approx([5 * size + cp_len / 2], abs=cp_len / 4 + sync.hop)
    assert found.offset == pytest.approx([0.7], abs=0.02)
    assert found.mean == pytest.approx([dc], abs=0.3)
    assert found.power == pytest.approx([1], rel=0.2)
    assert found.noise_var == pytest.approx([0.01], rel=0.5)


@pytest.mark.parametrize("snr", [0.5, 2, 10])
def test_the_threshold_is_that_of_the_textbook_metric(snr):
    word, samples = scene(4096, 256, 1, 0, 1 / snr)
    metric = (snr / (1 + snr)) ** 2
    counts = [len(SchmidlCox(word, 256).find(samples[None], metric + step).start) for step in (-0.04, 0.04)]
    assert counts == [1, 0]


@pytest.mark.parametrize("value", [np.nan, np.inf, 3e38])
def test_a_wild_sample_leaves_no_trace(value):
    word, samples = scene(64, 16, 1, 0.3, 0.1)
    sync, spoilt = SchmidlCox(word, 16), samples.copy()
    spoilt[230] = value
    with np.errstate(all="ignore"):
        np.testing.assert_equal(sync.find(spoilt[None], 0.5), sync.find(samples[None], 0.5))


@pytest.mark.parametrize("level", [0, 0.1, 1e4])
@pytest.mark.parametrize("frequency", [0, 1e-4, 0.3])
def test_silence_and_tones_do_not_trigger(level, frequency):
    tone = (level * np.exp(1j * (frequency * np.arange(5000) + 1))).astype(np.complex64)
    assert not len(SchmidlCox(scene(64, 16, 1, 0, 0)[0], 16).find(tone[None], 0.1).start)
