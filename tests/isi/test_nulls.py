# SPDX-License-Identifier: GPL-3.0-or-later
"""`equalize` on nulls whose trellis is too large."""

import numpy as np
import pytest
from gnuradio import epfft
from gnuradio.epfft.detection import auto, beam
from gnuradio.epfft.sim import baselines
from gnuradio.epfft.sim.channels import CHANNELS, CONSTELLATIONS, isi_blocks, random_taps
from scipy.special import expit

PROAKIS_C, QPSK, QAM16 = CHANNELS["proakis-c"], CONSTELLATIONS["qpsk"], CONSTELLATIONS["16qam"]


def with_null(seed, count, order=1):
    rng = np.random.default_rng(seed)
    taps = np.convolve(random_taps(rng, count - order), np.poly([np.exp(7j * rng.random())] * order))
    return taps / np.linalg.norm(taps)


class Link:
    def __init__(self, taps, points, snr_db, n, n_symbols, symbols=16384, prior=0):
        rng = np.random.default_rng(0)
        self.taps, self.points, self.n_symbols = taps, points, n_symbols
        self.sent = isi_blocks(rng, max(symbols // n, 1), snr_db, taps, points, n, n_symbols)
        self.bits = (self.sent.indices[..., None] >> np.arange(len(points).bit_length() - 1)[::-1]) & 1
        self.prior = rng.normal((2 * self.bits - 1) * prior, (2 * prior) ** 0.5) if prior else None

    def equalize(self, solver="auto", noise_factor=1, dtype=np.complex64, rows=slice(None)):
        received, noise_var = self.sent.received[rows].astype(dtype), noise_factor * self.sent.noise_var
        return epfft.equalize(received, self.taps, noise_var, self.points, self.n_symbols, self.prior, solver)

    def errors(self, llr):
        return np.sum((llr > 0) != self.bits)


@pytest.mark.many_scenes
@pytest.mark.parametrize(
    ("taps", "name", "snr_db", "n", "n_symbols", "prior"),
    [
        (PROAKIS_C, "16qam", 23, 256, 240, 0),
        (PROAKIS_C, "16qam", 23, 100, 100, 0),
        (PROAKIS_C, "16qam", 20, 256, 240, 2),
        (PROAKIS_C, "8psk", 18, 5000, 4990, 0),
        (CHANNELS["proakis-b"], "64qam", 26, 512, 512, 0),
        (with_null(1, 12), "qpsk", 10, 1024, 1000, 0),
        (with_null(2, 12), "16qam", 18, 600, 600, 0),
        (np.convolve(with_null(3, 16).real, PROAKIS_C), "bpsk", 13, 333, 310, 0),
        (with_null(4, 32, 2), "qpsk", 11, 256, 224, 0),
        (np.r_[1, np.zeros(10), 1j] / 2**0.5, "qpsk", 10, 512, 500, 0),
    ],
)
def test_llrs_predict_the_errors_which_are_fewer_than_ep_s(taps, name, snr_db, n, n_symbols, prior):
    link = Link(taps, CONSTELLATIONS[name], snr_db, n, n_symbols, prior=prior)
    llr = link.equalize().llr
    assert 0.5 < link.errors(llr) / expit(-np.abs(llr)).sum() < 2
    assert link.errors(llr) < 0.7 * link.errors(link.equalize("uniform").llr)


@pytest.mark.parametrize(("name", "snr_db"), [("qpsk", 14), ("bpsk", 10)])
def test_the_beam_comes_close_to_bcjr(monkeypatch, name, snr_db):
    monkeypatch.setattr(auto, "_SMALL_TRELLIS", 1)
    monkeypatch.setattr(auto, "_LARGE_TRELLIS", 1)
    link = Link(PROAKIS_C, CONSTELLATIONS[name], snr_db, 256, 240, 1024)
    truth = baselines.bcjr(link.sent.received, PROAKIS_C, link.sent.noise_var, link.points, 240) @ link.points
    assert np.mean(np.abs(link.equalize().mean - truth) ** 2) < 0.02 * np.mean(1 - np.abs(truth) ** 2)


@pytest.mark.parametrize("dtype", [np.complex64, complex])
@pytest.mark.parametrize("snr_db", [32, 60, 300])
def test_little_noise_leaves_no_errors_on_a_triple_null(dtype, snr_db):
    link = Link(np.array([1, 3, 3, 1]) / 20**0.5, QAM16, snr_db, 256, 256, 2048)
    assert link.errors(link.equalize(dtype=dtype).llr) == 0


def test_a_cyclic_block_s_first_symbols_are_as_good_as_the_others():
    link = Link(PROAKIS_C, CONSTELLATIONS["64qam"], 34, 256, 256)
    assert link.errors(link.equalize().llr) < 30


@pytest.mark.parametrize("factor", [0.15, 0.4])
def test_understated_noise_does_not_lose_the_search(factor):
    link = Link(PROAKIS_C, QAM16, 26, 256, 240, 4096)
    assert link.errors(link.equalize(noise_factor=factor).llr) < 0.003 * link.bits.size


def test_sure_priors_leave_the_llrs_of_a_symbol_sent_alone():
    link = Link(PROAKIS_C.repeat(2) / 2**0.5, QPSK, 4, 128, 110, 1024, prior=60)
    response = np.fft.fft(link.taps, 128)
    noise = np.fft.fft(link.sent.received) - response * np.fft.fft(QPSK[link.sent.indices], 128)
    matched = np.fft.ifft(noise * response.conj())[:, :110] + np.sum(link.taps**2) * QPSK[link.sent.indices]
    truth = 8**0.5 * np.stack([matched.real, matched.imag], axis=-1) / link.sent.noise_var
    np.testing.assert_allclose(link.equalize().llr, truth, atol=0.1)


def test_a_block_s_llrs_do_not_depend_on_its_batch_mates():
    link = Link(with_null(5, 12), QAM16, 19, 256, 240, 1024)
    together, alone = (link.equalize(dtype=complex, rows=rows).llr for rows in (slice(None), 2))
    np.testing.assert_allclose(alone, together[2], atol=1e-6)


@pytest.mark.parametrize(
    ("taps", "snr_db"), [(CHANNELS["paper"], 17), (with_null(1, 12), 50), (PROAKIS_C, 10)]
)
def test_no_search_is_spent_on_a_mild_or_clear_or_hopeless_link(monkeypatch, taps, snr_db):
    monkeypatch.setattr(beam, "search", lambda *_: pytest.fail("the beam was searched"))
    Link(taps, QAM16, snr_db, 256, 240, 4096).equalize()


def test_ep_stands_where_the_beam_finds_nothing_likelier(monkeypatch):
    link = Link(random_taps(np.random.default_rng(1), (16, 32)), QAM16, 16, 256, 224, 4096)
    monkeypatch.setattr(beam, "_WIDTH", 1)
    with_poor_beam = link.errors(link.equalize().llr)
    monkeypatch.setattr(beam, "MAX_POINTS", 0)
    assert with_poor_beam <= 1.1 * link.errors(link.equalize().llr)
