# SPDX-License-Identifier: GPL-3.0-or-later
"""Each variance keeps its own digits, however small it is beside the others.

EP inverts variances, so a small one that is wrong matters as much as a large one. The truth here is the twin
in double precision, which also shows a cancellation that both sides share in single.
"""

import copy

import numpy as np
import pytest
from gnuradio.epfft.core.solvers.graph import twiddles
from gnuradio.epfft.estimation.doppler import polynomials, product_weights
from gnuradio.epfft.kernels import (
    angles,
    banded,
    butterflies,
    cells,
    damage,
    expansion,
    gaps,
    grids,
    mixture,
    moving,
    points,
    repair,
    sites,
    spectral,
    tracking,
    window,
)
from gnuradio.epfft.kernels.backend import use_backend
from gnuradio.epfft.kernels.messages import Message, Moments
from gnuradio.epfft.sim.channels import CONSTELLATIONS
from kernels.twins import Draw, assert_variances_agree

pytestmark = [pytest.mark.usefixtures("backend"), pytest.mark.parametrize("snr_db", [10, 30, 60])]
SHAPE, ROWS = (3, 83), np.arange(3)
QAM = CONSTELLATIONS["16qam"]


@pytest.fixture(params=[np.float32, np.float64])
def draw(request):
    return Draw(request.param)


@pytest.fixture
def noise(snr_db):
    return 10 ** (-snr_db / 10)


def widened(value):
    """Copy arguments into double precision."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(widened, value))
    if isinstance(value, np.ndarray) and value.dtype.kind in "fc":
        return value.astype(np.result_type(value, float))
    return copy.copy(value)


def check(draw, variances, *args, fitted=False):
    """`variances(*args)` calls a kernel, and returns the variances or precisions that it gave."""
    with use_backend("numpy"):
        expected = variances(*widened(args))
    for found, truth in zip(variances(*args), expected, strict=True):
        assert_variances_agree(found, truth, draw.type, fitted)


def written_by(kernel):
    """For a kernel whose last arguments are the moments that it writes, and the rows."""

    def variances(*args):
        kernel(*args, ROWS)
        return [out.var for out in args[-2:] if isinstance(out, Moments)]

    return variances


def blank(draw, form="circular"):
    return draw.gaussians(SHAPE, form, kind=Moments)


def cavity_about(draw, values, var, form="circular"):
    """Return a cavity of about this variance, from an observation of the values."""
    _, precision, skew = draw.gaussians(SHAPE, form)
    precision, skew = precision / var, None if skew is None else draw.cast(skew / var)
    seen = values + np.sqrt(var / 2) * draw.normal(*SHAPE, real=form == "real")
    shift = precision * seen + (0 if skew is None else skew * seen.conj())
    return Message(draw.cast(shift), draw.cast(precision), skew)


def decades(draw, least, *shape):
    """Return numbers whose logarithms are spread evenly from `least` to 1."""
    return draw.cast(least ** draw.rng.random(shape))


@pytest.mark.parametrize("form", ["real", "circular", "skewed"])
@pytest.mark.parametrize("count", [2, 4])
def test_symbols(draw, snr_db, form, count):
    # A symbol's variance falls as exp(-SNR), so far lower SNRs than elsewhere take it down to underflow.
    levels = np.linspace(-1, 1, count)
    values = levels if form == "real" else (levels[:, None] + 1j * levels).ravel()
    cavity = cavity_about(draw, draw.rng.choice(values, SHAPE), (levels[1] + 1) ** 2 / snr_db, form)
    check(draw, written_by(points.point_moments), cavity, draw.cast(values), None, blank(draw, form))
    if form != "skewed":
        check(draw, written_by(points.axis_moments), cavity, draw.cast(levels), blank(draw, form))


@pytest.mark.parametrize("form", ["circular", "skewed"])
@pytest.mark.parametrize("spike", [0, 1e-12])
def test_mixtures(draw, snr_db, form, spike):
    means = draw.cast(np.broadcast_to(CONSTELLATIONS["qpsk"][:, None], (1, 4, SHAPE[1])))
    components = Moments(means, draw.cast(np.full((1, 4, 1), spike)))
    cavity = cavity_about(draw, draw.rng.choice(means[0, :, 0], SHAPE), 2 / snr_db, form)

    def variances(cavity, log_weights, components, out):
        mixture.mixture_moments(cavity, log_weights, components, out, ROWS)
        return [out.var]

    check(draw, variances, cavity, draw.normal(1, 4, 1, real=True), components, blank(draw, form))


@pytest.mark.parametrize("astray", [1, 30])
def test_damaged_samples(draw, noise, astray):
    """With `astray`, the cavity is so many times further from the sample than it claims."""
    var, sent = noise**0.5 / astray**2, draw.normal(*SHAPE)
    received = draw.cast(sent.real.clip(-1, 1) + 1j * sent.imag.clip(-1, 1))
    cavity = cavity_about(draw, received + noise**0.25 * draw.normal(*SHAPE), var)
    model = draw.cast(np.array([[noise, share, 5] for share in (0, 1e-3, 0.1)]) / astray**2)
    rails = draw.cast(np.array([[-1.0, 1, -1, 1]]))
    check(draw, written_by(damage.damaged_moments), cavity, received, model, rails, blank(draw), fitted=True)


def test_sent_cells(draw, noise):
    gain, ones = draw.cast(np.exp(1j * draw.normal(*SHAPE, real=True))), draw.cast(np.ones(SHAPE))
    symbols, role = draw.rng.choice(QAM, SHAPE), draw.cast(draw.rng.integers(1, 3, SHAPE))
    var = max(noise, 0.01)  # Below that, the symbols' variances underflow.
    known = draw.cast(symbols), role, draw.cast(noise * ones), draw.cast(QAM), draw.cast(np.full(16, 2))
    sent = repair.Sent(gain, None, draw.cast(noise * var * ones), *known, 16)
    seen = gain * symbols + (var / 2) ** 0.5 * draw.normal(*SHAPE)
    cavity = Message(draw.cast(seen / var), draw.cast(np.full((3, 1), 1 / var)))
    check(draw, written_by(repair.sent_moments), cavity, sent, blank(draw), blank(draw))


@pytest.mark.parametrize("beyond", [-5, 0, None])
def test_the_limiters_excess(draw, noise, beyond):
    """Rails lie about so many deviations `beyond` the limit, or anywhere."""
    rails = draw.normal(*SHAPE)
    if beyond is not None:
        rails = draw.cast((1 + 1j) * (1 + beyond * (noise / 2) ** 0.5) + noise**0.5 / 10 * rails)
    model = draw.cast(np.tile([noise, 1], (3, 1)))
    check(draw, lambda *args: [repair.limiter_excess(*args)[1][:, 0]], rails, model, fitted=True)


def ofdm_cells(draw, noise, var, name):
    """Return a cavity on the channel, the cells that were received through it, and their constellation."""
    values, channel = CONSTELLATIONS[name], np.exp(1j * draw.normal(*SHAPE, real=True))
    symbols, role = draw.rng.choice(values, SHAPE), draw.cast(draw.rng.integers(0, 3, SHAPE))
    received = draw.cast(channel * symbols + (noise / 2) ** 0.5 * draw.normal(*SHAPE))
    seen = cells.Cells(received, draw.cast(symbols), role, draw.cast(np.full((3, 1), noise)), None, None)
    return cavity_about(draw, channel, var), seen, draw.cast(values)


@pytest.mark.parametrize(("name", "var"), [("bpsk", 0.2), ("qpsk", 0.05), ("16qam", 0.01)])
def test_the_channel_in_a_cell(draw, noise, name, var):
    cavity, seen, values = ofdm_cells(draw, noise, var, name)
    check(draw, written_by(cells.cell_moments), cavity, seen, values, blank(draw))

    def precisions(cavity, seen, values, position, allowances):
        posterior = Moments(cavity.shift / cavity.precision, 1 / cavity.precision)
        nothing = Message(0 * cavity.shift, 0 * cavity.precision)
        site = cells.cell_sites(posterior, nothing, seen, values, position, allowances, 1.0, False)[1]
        return [site + cavity.precision]  # The site alone is a difference, and may be next to 0.

    ones = np.ones((3, 1))
    allowances = cells.Allowances(*map(draw.cast, (0 * ones, 1e-3 * ones, ones)), 1e6, 1e6)
    check(draw, precisions, cavity, seen, values, draw.positive(SHAPE[1]), allowances)


def test_pilot_sites(draw, noise):
    grid = (3, 2, 21)
    arguments = (
        draw.normal(*grid),
        draw.normal(*grid),
        decades(draw, noise, 3, 1),
        decades(draw, noise, *grid),
    )
    check(draw, lambda *args: grids.pilot_sites(*args)[1:], *arguments)


@pytest.mark.parametrize("pooled", [False, True])
def test_sites(draw, noise, pooled):
    def precisions(site, cavity, moments, floor):
        sites.update_sites(site, cavity, moments, floor, 0.7, 1e9, False, ROWS)
        return [site.precision]

    site, cavity = (draw.gaussians(SHAPE, "circular", pooled) for _ in range(2))
    moments = Moments(draw.normal(*SHAPE), draw.cast(decades(draw, noise, *SHAPE) / 4))
    check(draw, precisions, site, cavity, moments, draw.cast(np.full((1, 1), 0.1)))


def test_gaps(draw, noise):
    def variances(cavity, out, absent):
        gaps.fill_gaps(cavity, cavity, out, absent, ROWS)
        return [out.var]

    absent = draw.rng.random(SHAPE) < 0.2
    out = Moments(draw.normal(*SHAPE), draw.cast(np.where(absent, 1, noise * draw.positive(*SHAPE))))
    check(draw, variances, draw.gaussians(SHAPE, "circular", pooled=True), out, absent)


def test_uniform_cavities(draw, noise):
    def precisions(time, freq, out):
        spectral.uniform_cavities(time, freq, out, None, ROWS)
        return [out.precision]

    time = Message(draw.normal(*SHAPE), draw.cast(np.array([[noise], [1], [1 / noise]])))
    freq = Message(draw.normal(*SHAPE), draw.cast(decades(draw, noise, *SHAPE) / noise))
    check(draw, precisions, time, freq, draw.gaussians(SHAPE, "circular", pooled=True))


@pytest.mark.parametrize("count", [1, 3, 5])
def test_butterflies(draw, noise, count):
    n = 32

    def planes(*shape):
        mean, var, pseudo = draw.gaussians(shape, "skewed", kind=Moments)
        scale = decades(draw, noise, *shape)
        return draw.cast(butterflies.to_planes(Moments(mean, scale * var, scale * pseudo), count))

    def after_stages(rightward, leftward, turns):
        butterflies.butterfly_stages(rightward, leftward, turns, 0, n.bit_length() - 1, ROWS)
        return rightward[:, :, 0], leftward[:, :, 0]

    def after_a_sweep(edges, site, freq, turns, cavity, belief):
        butterflies.butterfly_sweep(edges, site, freq, turns, False, cavity, belief, ROWS)
        return edges[:, :, 0], cavity.precision, belief.var

    edges, turns = planes(3, n.bit_length(), n), twiddles(n, draw.type)
    if count == 5:
        check(draw, after_stages, edges, planes(3, n.bit_length(), n), turns)
        return
    form = "real" if count == 1 else "skewed"
    site, cavity = (draw.gaussians((3, n), form) for _ in range(2))
    site = site._replace(precision=draw.cast(site.precision / decades(draw, noise, 3, n)))
    check(
        draw,
        after_a_sweep,
        edges,
        site,
        planes(1, n),
        turns,
        cavity,
        draw.gaussians((3, n), form, kind=Moments),
    )


def test_banded_marginals(noise):
    draw, n = Draw(np.float64), 50
    band = draw.positive(1, n, 4) * (np.arange(n)[:, None] + np.arange(4) < n)
    extra = np.stack([20 / decades(draw, noise, 9, n), np.zeros((9, n))], axis=1)
    check(
        draw, lambda *args: [banded.banded_marginals(*args)[:, 1]], band, extra, draw.normal(9, n, real=True)
    )


def test_band_cavities(noise):
    draw, (batch, n), width = Draw(np.float32), SHAPE, 4
    gains = draw.cast(draw.normal(batch, 1, 1, width) * 0.3 ** np.arange(width))
    weights, basis = draw.cast(np.full(SHAPE, 1 / noise)), draw.cast(np.ones((1, n)))
    places, scales = np.arange(width, n), draw.cast(np.ones((1, n - width), complex))
    equations = moving.symbol_equations(
        gains, basis, weights, draw.normal(batch, 1, n), places, scales, width
    )

    def variances(band, shift, site, out):
        moving.band_cavities(band, shift, site, out, ROWS)
        return [1 / (out.precision + site.precision)]

    site, out = (draw.gaussians((batch, len(places)), "circular") for _ in range(2))
    site = site._replace(precision=draw.cast(1 / decades(draw, noise, *site.precision.shape)))
    check(draw, variances, *equations, site, out)


def test_taps(noise):
    draw, basis, weights = Draw(np.float64), polynomials(7, 5), product_weights(7, 3)
    precision = basis.T @ draw.positive(3, 7, 27) / noise
    power = decades(draw, noise**2, 3, 2, 32) * (draw.rng.random((3, 2, 32)) < 0.3)
    arguments = draw.normal(3, 3, 27), precision, weights, power, 2, 32

    def variances(*args):
        _, response_var, _, var, _ = window.carrier_posterior(*args)
        return basis[:, :3] @ response_var, var

    check(draw, variances, *arguments)
    gram, shift = draw.cast(window.carrier_gram(precision, weights, 2, 32)), draw.normal(3, 2, 32)
    check(draw, lambda *args: window.window_posterior(*args)[1:2], gram, shift, power)

    roots = draw.normal(3, 1, 40, 32)
    gram, overlap = roots.conj().swapaxes(2, 3) @ roots / noise, np.tile(np.eye(32), (3, 1, 1))

    def dense(*args):
        _, var, spread = window.dense_posterior(*args)
        return var, spread.diagonal(axis1=1, axis2=2)

    check(draw, dense, gram, np.eye(2)[..., None], shift, power, overlap)


def test_the_response(draw, noise):
    double, (length, n) = Draw(np.float64), (5, 21)
    turns = expansion.Turns(
        draw.normal(3, length), *(draw.normal(*s, real=True) for s in ((3, length), (n,)))
    )
    arguments = double.normal(3, 2, n), decades(double, noise, 3, 3, n), 0, double.positive(length, 3), turns
    check(draw, lambda *args: expansion.expand_response(*args, None, None)[1:2], *arguments)


def test_angles(noise):
    draw = Draw(np.float64)
    measured = np.cumsum(noise**0.5 * draw.normal(3, 30, real=True) + 0.1, axis=1)
    arguments = measured, decades(draw, noise, 3, 30) / noise, np.tile([0, noise], (3, 1)), 3.0
    check(draw, lambda *args: angles.smooth_angles(*args)[1:], *arguments)


def test_carrier_loops(draw, noise):
    values, n = CONSTELLATIONS["qpsk"], 200
    sent = draw.rng.choice(values, (3, n))
    symbols = draw.cast(sent + (noise / 2) ** 0.5 * draw.normal(3, n))
    known, weights = draw.cast(np.where(np.arange(n) < 20, sent, np.nan)), draw.cast(np.ones((3, n)))
    starts = draw.cast(np.tile([0, 0, 1e-3, 0, 1e-6, 1e-3, noise / 100, noise / 100, 0], (3, 1, 1)))
    arguments = (
        symbols,
        known,
        weights,
        draw.cast(np.tile([noise, 1], (3, 1))),
        draw.cast(values),
        None,
        starts,
    )

    def variances(*args):
        states = tracking.track_carrier(*args, 0, 1.0)[1]
        return states[:, 3], states[:, 5]

    check(draw, variances, *arguments)
