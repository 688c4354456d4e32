# SPDX-License-Identifier: GPL-3.0-or-later
"""Each C++ kernel equals its twin, at lengths that leave partial vectors."""

import numpy as np
import pytest
from gnuradio.epfft.core.solvers.graph import twiddles
from gnuradio.epfft.kernels import (
    banded,
    butterflies,
    mixture,
    points,
    screening,
    sites,
    spectral,
    trellis,
)
from gnuradio.epfft.kernels.messages import Moments
from kernels.twins import Draw, assert_twins_agree, needs_kernels

pytestmark = needs_kernels
lengths = pytest.mark.parametrize("n", [1, 7, 50, 64])
forms = pytest.mark.parametrize("form", ["real", "circular", "skewed"])
pooling = pytest.mark.parametrize("pooled", [False, True])
ROWS = np.array([2, 0])


@pytest.fixture(params=[np.float32, np.float64])
def draw(request):
    return Draw(request.param)


@lengths
@forms
@pooling
@pytest.mark.parametrize("reject", [False, True])
def test_update_sites(draw, n, form, pooled, reject):
    site, cavity = (draw.gaussians((3, n), form, pooled) for _ in range(2))
    moments = draw.gaussians((3, n), form, kind=Moments)
    moments = Moments(*(x if x is None else x / 2 for x in moments))
    floor = draw.positive(1, 1 if pooled else n) / 10
    assert_twins_agree(
        sites.update_sites, site, cavity, moments, floor, 0.7, 1e3, reject, ROWS, tolerance=draw.tolerance
    )


@lengths
@forms
@pooling
@pytest.mark.parametrize(("count", "prior_rows", "snr"), [(2, 0, 1), (5, 1, 1), (16, 3, 1), (16, 0, 300)])
def test_demapping(draw, n, form, pooled, count, prior_rows, snr):
    cavity = draw.gaussians((3, n), form, pooled)
    cavity = type(cavity)(*(x if x is None else snr * x for x in cavity))
    values = draw.normal(count, real=form == "real")
    log_prior = draw.normal(prior_rows, count, n, real=True) if prior_rows else None
    out = draw.gaussians((3, n), form, kind=Moments)
    assert_twins_agree(points.point_moments, cavity, values, log_prior, out, ROWS, tolerance=draw.tolerance)
    assert_twins_agree(points.point_decisions, cavity, values, log_prior, tolerance=0)
    assert_twins_agree(points.point_llrs, cavity, values, log_prior, tolerance=draw.tolerance)
    if form != "skewed":
        assert_twins_agree(points.axis_moments, cavity, values.real, out, ROWS, tolerance=draw.tolerance)


@lengths
@pooling
@pytest.mark.parametrize("cavity_form", ["circular", "skewed"])
@pytest.mark.parametrize("component_form", ["circular", "skewed"])
def test_mixture_moments(draw, n, pooled, cavity_form, component_form):
    log_weights = draw.normal(3, 4, 1 if pooled else n, real=True)
    log_weights[:, 0] = -np.inf
    components = draw.gaussians((1, 4, n), component_form, pooled, Moments)
    cavity, out = (
        draw.gaussians((3, n), cavity_form, pooled),
        draw.gaussians((3, n), cavity_form, kind=Moments),
    )
    assert_twins_agree(
        mixture.mixture_moments, cavity, log_weights, components, out, ROWS, tolerance=draw.tolerance
    )


@lengths
@pytest.mark.parametrize("folded", [False, True])
def test_weighted_spectrum(draw, n, folded):
    for given, weights in ((n, draw.normal(1, n)), (n // 2 + 1, draw.positive(3, n))):
        arguments = draw.normal(3, given), weights, folded
        assert_twins_agree(spectral.weighted_spectrum, *arguments, tolerance=draw.tolerance)


@lengths
def test_weighted_samples(draw, n):
    arguments = draw.normal(3, n), draw.positive(3, n)
    assert_twins_agree(spectral.weighted_samples, *arguments, tolerance=draw.tolerance)


@lengths
@pooling
def test_matched_filter(draw, n, pooled):
    arguments = draw.normal(3, n // 3 + 1), draw.positive(3, 1 if pooled else n), n
    assert_twins_agree(spectral.matched_filter, *arguments, tolerance=draw.tolerance)


@lengths
@pooling
@pytest.mark.parametrize("form", ["real", "circular"])
def test_uniform_cavities(draw, n, form, pooled):
    bins = n // 2 + 1 if form == "real" else n
    time, out = (draw.gaussians((3, n), form, True) for _ in range(2))
    freq = draw.gaussians((3, bins), "circular", pooled)
    assert_twins_agree(
        spectral.uniform_cavities, time, freq, out, draw.normal(3, bins), ROWS, tolerance=draw.tolerance
    )


@pytest.mark.parametrize("n", [7, 50, 192])
@forms
@pytest.mark.parametrize(("tolerance", "max_steps"), [(0.0, 2), (1.0, 50)])
@pytest.mark.parametrize("stale", [False, True])
def test_conjugate_gradients(draw, n, form, tolerance, max_steps, stale):
    freq = draw.gaussians((1, n // 2 + 1), "circular") if form == "real" else draw.gaussians((1, n), form)
    freq = type(freq)(*(x if x is None else x / n for x in freq))
    time, belief = draw.gaussians((3, n), form), draw.gaussians((3, n), form, kind=Moments)
    pull = draw.normal(3, n, real=form == "real")
    arguments = time, freq, belief, draw.gaussians((3, n), form), pull, stale, tolerance, max_steps, ROWS
    assert_twins_agree(spectral.conjugate_gradients, *arguments, tolerance=draw.tolerance)


def planes(draw, count, *shape):
    return draw.cast(butterflies.to_planes(draw.gaussians(shape, "skewed", kind=Moments), count))


@pytest.mark.parametrize("n", [2, 8, 128])
@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("fresh", [False, True])
def test_butterfly_sweep(draw, n, count, fresh):
    edges, freq = planes(draw, count, 3, n.bit_length(), n), planes(draw, count, 1, n)
    site, cavity, belief = (draw.gaussians((3, n), "real" if count == 1 else "skewed") for _ in range(3))
    arguments = edges, site, freq, twiddles(n, draw.type), fresh, cavity, belief, ROWS
    assert_twins_agree(butterflies.butterfly_sweep, *arguments, tolerance=draw.tolerance)


@pytest.mark.parametrize(("n", "first", "stop"), [(2, 0, 1), (8, 0, 3), (128, 0, 7), (128, 5, 6)])
def test_butterfly_stages(draw, n, first, stop):
    both = (planes(draw, 5, 3, n.bit_length(), n) for _ in range(2))
    assert_twins_agree(
        butterflies.butterfly_stages,
        *both,
        twiddles(n, draw.type),
        first,
        stop,
        ROWS,
        tolerance=draw.tolerance,
    )


@lengths
@pytest.mark.parametrize(("width", "band_rows"), [(1, 1), (4, 9)])
def test_banded_marginals(n, width, band_rows):
    draw = Draw(np.float64)
    band = draw.positive(band_rows, n, width + 1) * (np.arange(n)[:, None] + np.arange(width + 1) < n)
    extra = draw.positive(9, 2, n) * [[40], [1]]
    extra[:, 1, -1] = 0
    assert_twins_agree(
        banded.banded_marginals, band, extra, draw.normal(9, n, real=True), tolerance=draw.tolerance
    )


@pytest.mark.parametrize(("count", "middles"), [(2, 1), (3, 9), (4, 16), (16, 1), (19, 1)])
def test_trellis_posteriors(draw, count, middles):
    symbols, branches = draw.normal(3, 20, count, real=True), draw.normal(3, count, count, middles, real=True)
    assert_twins_agree(trellis.trellis_posteriors, 9 * symbols, 9 * branches, tolerance=draw.tolerance)


@lengths
def test_sample_peaks(draw, n):
    samples = draw.cast(np.round(draw.normal(5, n)))
    samples[0], samples[1, -1], samples[2, 0] = 0, np.nan, complex(0, -np.inf)
    assert_twins_agree(screening.sample_peaks, samples, tolerance=0)
