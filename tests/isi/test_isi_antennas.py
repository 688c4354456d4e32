# SPDX-License-Identifier: GPL-3.0-or-later
"""Known channels on several antennas, against closed forms, dense algebra and one antenna alone."""

import flowgraphs
import numpy as np
import pytest
from gnuradio import epfft
from gnuradio.epfft.estimation.selection import choose_antennas
from gnuradio.epfft.sim import damage
from gnuradio.epfft.sim.antennas import through_each
from gnuradio.epfft.sim.channels import CONSTELLATIONS, complex_noise, random_taps
from ofdm.scenes import through
from scipy.linalg import circulant

QPSK = CONSTELLATIONS["qpsk"]


class Blocks:
    def __init__(self, name="qpsk", n_taps=8, snr_db=9, antennas=2, count=24, n=512):
        self.rng = rng = np.random.default_rng(n_taps)
        self.points, self.noise_var = CONSTELLATIONS[name], 10 ** (-snr_db / 10)
        self.indices = rng.integers(len(self.points), size=(count, n - n_taps))
        self.taps = random_taps(rng, (count, antennas, n_taps))
        self.signal = np.fft.ifft(
            np.fft.fft(self.taps, n) * np.fft.fft(self.points[self.indices], n)[:, None]
        )
        self.noise = complex_noise(rng, self.signal.shape, self.noise_var)
        self.received = self.signal + self.noise

    def equalize(self, received, noise_var=None, taps=None):
        several = received.ndim == 3
        taps = (self.taps if several else self.taps[:, 1]) if taps is None else taps
        given = self.noise_var if noise_var is None else noise_var, self.points, self.indices.shape[1]
        return epfft.equalize(received, taps, *given, n_antennas=received.shape[1] if several else 1)

    def errors(self, *given):
        return np.count_nonzero(self.equalize(*given).indices != self.indices)


@pytest.mark.parametrize("antennas", [2, 8])
def test_flat_channels_give_the_llrs_of_maximum_ratio_combining(antennas):
    rng = np.random.default_rng(0)
    taps = complex_noise(rng, (antennas, 1)) * (units := 10.0 ** rng.integers(-6, 6, (antennas, 1)))
    noise_var = antennas * rng.uniform(0.2, 1, antennas) * units[:, 0] ** 2
    received = taps * rng.choice([-1, 1], (3, 2, 1, 200)) + complex_noise(
        rng, (3, 2, antennas, 200), noise_var[:, None]
    )
    found = epfft.equalize(received, taps, noise_var, [-1, 1], n_antennas=antennas)
    expected = 4 * (taps.conj() * received / noise_var[:, None]).real.sum(axis=2)
    np.testing.assert_allclose(found.llr[..., 0], expected, rtol=1e-3, atol=1e-3)


def test_without_iterations_it_is_the_lmmse_equalizer_of_the_stacked_channels():
    rng, n = np.random.default_rng(1), 32
    taps, noise_var = random_taps(rng, (3, 5)), np.array([0.3, 0.6, 1.0])
    matrix = np.vstack(
        [circulant(np.pad(own, (0, n - 5))) / var**0.5 for own, var in zip(taps, noise_var, strict=True)]
    )
    white = matrix @ rng.choice(QPSK, n) + complex_noise(rng, 3 * n)
    cov = np.linalg.inv(matrix.conj().T @ matrix + np.eye(n))
    shift = cov @ matrix.conj().T @ white / cov.diagonal()
    received = white.reshape(3, n) * noise_var[:, None] ** 0.5
    found = epfft.equalize(received, taps, noise_var, QPSK, solver="uniform", iterations=0, n_antennas=3)
    chances = np.exp(2 * (shift[:, None] * QPSK.conj()).real)
    np.testing.assert_allclose(found.mean, chances @ QPSK / chances.sum(axis=1), atol=1e-3)


BAD = {
    "dead": lambda signal, noise: 0 * noise,
    "nan": lambda signal, noise: noise * np.nan,
    "gap": lambda signal, noise: np.where(np.arange(512) % 100 < 20, np.nan, signal + noise),
    "noise": lambda signal, noise: noise,
    "faint": lambda signal, noise: 1e-25 * noise,
    "loud": lambda signal, noise: 5 * noise,
    "noisier": lambda signal, noise: signal + 10 * noise,
}


@pytest.mark.many_scenes
@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize("scene", [("qpsk", 16, 9), ("16qam", 6, 16), ("bpsk", 1, 4)])
@pytest.mark.parametrize("kind", list(BAD)[::-1])
def test_a_bad_antenna_does_no_harm(kind, scene, stated):
    sent = Blocks(*scene, count=48)  # Errors come in events, of which there must be many.
    alone = sent.errors(sent.received[:, 1])
    sent.received[:, 0] = BAD[kind](sent.signal[:, 0], sent.noise[:, 0])
    assert 30 < sent.errors(sent.received, sent.noise_var * stated) <= 1.1 * alone


def test_one_signal_on_two_inputs_counts_once():
    sent = Blocks()
    twice, once = (
        sent.equalize(sent.received[:, [1, 1]], None, sent.taps[:, [1, 1]]),
        sent.equalize(sent.received[:, 1]),
    )
    assert np.median(twice.llr / once.llr) == pytest.approx(1, abs=0.1)


@pytest.mark.many_scenes
@pytest.mark.parametrize(("antennas", "n_taps"), [(2, 1), (2, 8), (4, 3)])
def test_an_interferer_is_rejected(antennas, n_taps):
    sent = Blocks(snr_db=14, antennas=antennas)
    others = [
        through_each(complex_noise(sent.rng, 600), random_taps(sent.rng, (antennas, n_taps)))[:, -512:]
        for _ in sent.indices
    ]
    found = sent.equalize(sent.received + others)
    assert np.mean(found.indices != sent.indices) < 3e-3
    assert np.abs(found.llr[found.indices != sent.indices]).min(axis=1).max(initial=0) < 8


@pytest.mark.many_scenes
@pytest.mark.parametrize("kind", ["impulses", "tone", "clipping"])
def test_each_antenna_is_repaired(kind):
    sent = Blocks(snr_db=7, count=8, n=1024)
    sound, own = sent.errors(sent.received), sent.received[:, 0]
    sent.received[:, 0] = {
        "impulses": damage.with_impulses(own, 0.02, 10, sent.rng),
        "tone": damage.with_tone(own, 0, sent.rng),
        "clipping": damage.clipped(own.copy(), 1.3),
    }[kind]
    found = sent.equalize(sent.received)
    assert np.count_nonzero(found.indices != sent.indices) < 1.8 * sound
    assert found.damage[kind].share.all()


def test_only_what_every_antenna_lacks_is_erased():
    sent = Blocks(snr_db=20, count=3)
    sent.received[0], sent.received[1, :, 100], sent.taps[2, 0] = np.nan, np.inf, 0
    with pytest.warns(RuntimeWarning, match="not_finite"):
        found = sent.equalize(sent.received)
    erased = ~found.llr.any(axis=2)
    assert erased.sum(axis=1).tolist() == [504, 8, 0]
    assert np.array_equal(found.indices[~erased], sent.indices[~erased])


def test_a_gap_leaves_an_antenna_out_only_if_the_others_do_better():
    missing = np.zeros((3, 2, 1000), bool)
    missing[:, 0, 500] = True
    margins = np.array([[100, 100], [100, 0.1], [4, 4]])
    assert choose_antennas(missing, margins, 8).tolist() == [[False, True], [True, True], [True, True]]


@pytest.mark.parametrize(
    ("received", "taps", "noise_var", "words"),
    [
        (
            [np.ones(8), np.ones(7)],
            np.ones((2, 1)),
            1,
            r"received .* differ in length or shape: \[\[8\], \[7\]\]",
        ),
        (np.ones((3, 8)), np.ones((2, 1)), 1, r"received .* for n_antennas=2.*\(3, 8\)"),
        (np.ones((2, 8)), [[1, 1], [1]], 1, "taps .* differ in length"),
        (np.ones((2, 8)), [1, 0.5], 1, r"taps must hold numbers, \[\.\.\., 2, L\]"),
        (np.ones((2, 8)), np.zeros((2, 1)), 1, "not all zero"),
        (np.ones((2, 8)), np.ones((2, 1)), [1, 1, 1], "noise_var has shape"),
    ],
)
def test_unequal_inputs_are_named(received, taps, noise_var, words):
    with pytest.raises(ValueError, match=words):
        epfft.equalize(received, taps, noise_var, QPSK, n_antennas=2)


def test_the_block_takes_new_taps_by_tag_and_priors_on_its_last_input():
    sent = Blocks(snr_db=5, count=6)
    tags = [
        flowgraphs.tag(row, "taps", taps.ravel().astype(np.complex64)) for row, taps in enumerate(sent.taps)
    ]
    prior = sent.rng.normal(size=(6, 504, 2))
    block = epfft.isi_equalizer(
        512, 504, np.ones((2, 1)), [sent.noise_var] * 2, QPSK, prior_llr=True, n_antennas=2
    )
    sources = [flowgraphs.source(sent.received[:, a], tags[: 6 * (1 - a)]) for a in range(2)]
    (found,), _ = through(block, [*sources, flowgraphs.source(prior.reshape(6, -1))], [(np.complex64, 504)])
    expected = epfft.equalize(sent.received, sent.taps, sent.noise_var, QPSK, 504, prior, n_antennas=2).mean
    assert np.median(np.abs(found - expected)) < 1e-4
    assert np.mean(np.abs(found - expected) ** 2) < 1e-4
    with pytest.raises(ValueError, match="taps must have as many numbers for each of 2 antennas, not 3"):
        epfft.isi_equalizer(taps=[1, 2, 3], n_antennas=2)
