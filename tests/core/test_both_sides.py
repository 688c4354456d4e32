# SPDX-License-Identifier: GPL-3.0-or-later
"""Factors that are not Gaussian on both sides, with known and missing entries."""

import itertools

import numpy as np
import pytest
from gnuradio import epfft
from gnuradio.epfft.sim.channels import CONSTELLATIONS, complex_noise
from scipy.special import softmax

pytestmark = pytest.mark.filterwarnings("ignore:solver")
QAM16 = CONSTELLATIONS["16qam"]
MISSING = 1e9


def by_weights(known, values):
    """Offer the known value as one more point, which has all the weight or none."""
    points = np.column_stack([np.tile(QAM16, (len(known), 1)), values])
    return epfft.Discrete(points, known[:, None] == (np.arange(17) == 16))


def by_repeated_points(known, values):
    return epfft.Discrete(np.where(known[:, None], values[:, None], QAM16))


def by_mixture(known, values):
    return epfft.Mixture(np.ones(16), np.where(known[:, None], values[:, None], QAM16), var=0)


class Link:
    """16-QAM on one side of the transform, and on the other samples with impulses 10 dB above them."""

    def __init__(self, seed, n, blocks, snr_db=16, guard=0.2, pilots=0.0, share=0.02, burst=1, **damage):
        rng, shape, self.exchanged = np.random.default_rng(seed), (blocks, n), damage.get("exchanged", False)
        forward, self.back = (np.fft.fft, np.fft.ifft) if self.exchanged else (np.fft.ifft, np.fft.fft)
        empty = np.abs(np.fft.fftfreq(n)) > (1 - guard) / 2
        self.known, self.values = empty | (rng.random(n) < pilots), rng.choice(QAM16, n) * ~empty
        self.sent = np.where(self.known, self.values, rng.choice(QAM16, shape))
        signal, unit = forward(self.sent), n if self.exchanged else 1 / n
        var = np.tile(unit * (10 ** (-snr_db / 10) + np.array([0, 10 * (1 - guard)])), (*shape, 1))
        self.clean = signal + complex_noise(rng, shape, var[..., 0])
        starts = rng.random(shape) < share / burst
        hit = np.any([np.roll(starts, k, axis=1) for k in range(burst)], axis=0)
        seen = self.clean + hit * complex_noise(rng, shape, var[..., 1] - var[..., 0])
        exact, lost = (rng.random(shape) < damage.get(name, 0) for name in ("exact", "missing"))
        seen[exact], var[exact] = signal[exact], 0
        seen[lost], var[lost] = 0, MISSING * unit
        self.samples = epfft.Mixture([1 - share, share], seen[..., None], var)

    def infer(self, solver, stated=by_weights):
        factors = self.samples, stated(self.known, self.values)
        found = epfft.infer(*(factors[::-1] if self.exchanged else factors), solver)
        return found.time if self.exchanged else found.freq

    def errors(self, symbols):
        nearest = QAM16[np.abs(symbols[..., None] - QAM16).argmin(axis=-1)]
        return np.sum((nearest != self.sent)[:, ~self.known])

    def undamaged_errors(self):
        return self.errors(self.back(self.clean))


@pytest.mark.many_scenes
@pytest.mark.parametrize("solver", ["gabp", "auto"])
@pytest.mark.parametrize("exchanged", [False, True])
@pytest.mark.parametrize(
    ("stated", "n", "scene"),
    [
        (by_weights, 1024, {}),
        (by_repeated_points, 1024, {"pilots": 0.1}),
        (by_mixture, 1024, {"guard": 0.6}),
        (by_repeated_points, 4096, {"guard": 0.0, "pilots": 0.25}),
        (by_weights, 1024, {"missing": 0.02}),
        (by_mixture, 1024, {"exact": 0.01, "pilots": 0.1}),
        (by_weights, 1024, {"exact": 0.6, "missing": 0.1}),
    ],
)
def test_impulses_cost_few_errors_whatever_is_known(solver, exchanged, stated, n, scene):
    link = Link(n, n, 16384 // n, 15, exchanged=exchanged, **scene)
    found = link.infer(solver, stated)
    assert link.errors(found.mean) <= 1.5 * link.undamaged_errors()
    np.testing.assert_allclose(found.mean[:, link.known], link.sent[:, link.known], atol=1e-9)
    if "exact" not in scene:  # A few exact samples leave too few errors to count.
        assert found.var.mean() == pytest.approx(np.mean(np.abs(found.mean - link.sent) ** 2), rel=0.3)


def test_gabp_takes_known_entries_on_the_side_that_it_does_not_work_in():
    def blurred(known, values):
        return epfft.Mixture(1, np.where(known[:, None], values[:, None], QAM16), 1e-4 * ~known[:, None])

    link = Link(1, 256, 8, 15, guard=0.1, exact=0.2)
    assert link.errors(link.infer("gabp", blurred).mean) <= link.undamaged_errors()


@pytest.mark.parametrize("solver", ["gabp", "uniform"])
def test_short_blocks_with_little_noise_do_not_lock_in_wrong_decisions(solver):
    link = Link(2, 128, 64, 40)
    assert link.errors(link.infer(solver).mean) == 0


def test_auto_gains_by_a_second_try_on_bursts():
    link = Link(3, 512, 96, 25, 0.1, share=0.1, burst=16)
    assert link.errors(link.infer("auto").mean) < link.errors(link.infer("uniform").mean)


@pytest.mark.parametrize("solver", ["gabp", "uniform", "exact"])
def test_the_means_are_near_those_by_enumeration(solver):
    rng, n, blocks = np.random.default_rng(4), 16, 12
    points = np.array([[-1, 1]] * 12 + [[1j, 1j]] + [[0, 0]] * 3)
    candidates = np.array(list(itertools.product(*points[:12], *points[12:, :1])))
    weights, var = np.array([0.9, 0.1]), np.tile([0.5 / n, 5 / n], (n, 1))
    var[5] = MISSING
    sent = candidates[rng.integers(len(candidates), size=blocks)]
    seen = np.fft.ifft(sent) + complex_noise(rng, sent.shape, rng.choice(var[0], sent.shape, p=weights))
    distance = np.abs(seen[:, None] - np.fft.ifft(candidates))[..., None] ** 2
    truth = softmax(np.log(np.sum(weights / var * np.exp(-distance / var), axis=-1)).sum(axis=-1), axis=1)
    found = epfft.infer(epfft.Mixture(weights, seen[..., None], var), epfft.Discrete(points), solver)
    excess = np.mean(np.abs(found.freq.mean - truth @ candidates) ** 2)
    assert excess < 0.1 * np.mean(np.abs(truth @ candidates - sent) ** 2)
