# SPDX-License-Identifier: GPL-3.0-or-later
"""The OFDM kernels equal their twins, and dense algebra."""

import numpy as np
import pytest
from gnuradio.epfft.estimation.doppler import polynomials, product_weights
from gnuradio.epfft.kernels import angles, cells, expansion, grids, window
from gnuradio.epfft.kernels.backend import use_backend
from gnuradio.epfft.kernels.messages import Message, Moments
from gnuradio.epfft.sim.channels import CONSTELLATIONS
from kernels.twins import Draw, assert_twins_agree, needs_kernels


@needs_kernels
@pytest.mark.parametrize("n", [1, 7, 50])
@pytest.mark.parametrize(("count", "prior_rows", "noise"), [(2, 3, 1), (5, 1, 1), (16, 0, 1e-3)])
@pytest.mark.parametrize("real", [np.float32, np.float64])
@pytest.mark.parametrize("jammed", [False, True])
def test_cell_kernels_equal_their_twins(n, count, prior_rows, noise, real, jammed):
    draw = Draw(real)
    cavity, out, points = (
        draw.gaussians((3, n), "circular"),
        draw.gaussians((3, n), "circular", kind=Moments),
        draw.normal(count),
    )
    log_prior = draw.normal(prior_rows, count, n, real=True) if prior_rows else None
    role = draw.cast(np.sort(draw.rng.integers(0, 3, (3, n))))
    noises = noise * draw.positive(3, 1), log_prior, draw.positive(3, n) if jammed else None
    seen = cells.Cells(draw.normal(3, n), draw.normal(1, n), role, *noises)
    assert_twins_agree(
        cells.cell_moments, cavity, seen, points, out, np.array([2, 0]), tolerance=draw.tolerance
    )
    assert_twins_agree(cells.cell_decisions, cavity, seen, points, tolerance=0)
    assert_twins_agree(cells.cell_llrs, cavity, seen, points, tolerance=draw.tolerance)


def _frames(draw, length, n, count, prior_rows=3, jammed=True, noise=1.0, roles=(0, 1, 2)):
    """Return the first five arguments of `cell_sites` and the cavity, for three frames that fit the model."""
    shape, points = (3, length * n), draw.normal(count)
    channel, pilots = draw.normal(*shape), draw.normal(1, shape[1])
    role = draw.cast(draw.rng.choice(roles, shape))
    sent = np.where(role == cells.DATA, draw.rng.choice(points, shape), pilots)
    seen = cells.Cells(
        draw.cast(channel * sent + noise**0.5 * draw.normal(*shape)),
        pilots,
        role,
        noise * draw.positive(3, 1),
        draw.normal(prior_rows, count, shape[1], real=True) if prior_rows else None,
        noise * draw.positive(*shape) if jammed else None,
    )
    cavity = Moments(channel + noise**0.5 * draw.normal(*shape), noise * draw.positive(*shape), None)
    sites = Message(draw.normal(*shape) / noise, draw.positive(*shape) / noise)
    var = 1 / (1 / cavity.var + sites.precision)
    posterior = Moments(draw.cast(var * (cavity.mean / cavity.var + sites.shift)), draw.cast(var), None)
    return (posterior, sites, seen, points, draw.normal(n, real=True)), cavity


def _enumerated(cavity, seen, points, vacancy=None):
    """Return each cell's posterior mean and variance, log likelihood and chance of being empty, by Bayes."""
    mean, var = cavity.mean.copy(), cavity.var.copy()
    evidence, empty = np.zeros((2, *mean.shape))
    for at in zip(*np.nonzero(seen.role), strict=True):
        row, cell = at
        symbols, prior = seen.pilots[:, cell], np.ones(1)
        if seen.role[at] == cells.DATA:
            prior = np.exp(seen.log_prior[row, :, cell])
            symbols = np.append(points, 0)
            prior = np.append(prior, 0 if vacancy is None else vacancy[row, 0] * prior.max())
        noise = seen.noise_var[row, 0] + seen.interference[at]
        spread = noise + np.abs(symbols) ** 2 * cavity.var[at]
        odds = prior * np.exp(-(np.abs(seen.received[at] - symbols * cavity.mean[at]) ** 2) / spread) / spread
        variances = 1 / (1 / cavity.var[at] + np.abs(symbols) ** 2 / noise)
        means = variances * (cavity.mean[at] / cavity.var[at] + symbols.conj() * seen.received[at] / noise)
        mean[at] = np.average(means, weights=odds)
        var[at] = np.average(variances + np.abs(means - mean[at]) ** 2, weights=odds)
        evidence[at], empty[at] = np.log(odds.sum()), odds[symbols == 0].sum() / odds.sum()
    return mean, var, evidence, empty


@pytest.mark.parametrize("count", [2, 7])
def test_cell_moments_equal_an_enumeration_of_the_points(backend, count):
    draw = Draw(np.float64)
    (out, _, seen, points, _), cavity = _frames(draw, 2, 13, count)
    cells.cell_moments(Message(cavity.mean / cavity.var, 1 / cavity.var), seen, points, out, np.arange(3))
    np.testing.assert_allclose(out[:2], _enumerated(cavity, seen, points)[:2], atol=1e-9)


@needs_kernels
@pytest.mark.parametrize(
    ("symbols", "first", "carrier"), [(7, 0, 0), (6, 3, 0), (6, -1, 0), (6, 0, 5), (6, 0, -1)]
)
def test_equalizing_refuses_cells_beyond_the_arrays(symbols, first, carrier):
    draw = Draw(np.float32)
    arguments = draw.normal(symbols, 7), np.full(symbols, first), np.array([[carrier]]), draw.normal(3, 1, 5)
    with use_backend("native"), pytest.raises(ValueError, match=r"symbol|carriers"):
        expansion.equalize_expanded(*arguments, np.ones((2, 1)), _turns(draw, 2, 5, False)[0], 0.1)


@needs_kernels
@pytest.mark.parametrize(("length", "n"), [(1, 1), (4, 7), (3, 50)])
@pytest.mark.parametrize(
    "scene", [(2, 3, True, 1), (5, 1, False, 0.1), (16, 0, True, 0.01), (4, 1, False, 0.1, (0, 1))]
)
@pytest.mark.parametrize("real", [np.float32, np.float64])
@pytest.mark.parametrize("evidence", [False, True])
def test_cell_sites_equals_its_twin(length, n, scene, real, evidence):
    draw = Draw(real)
    frames, _ = _frames(draw, length, n, *scene)
    trust = draw.positive(3 if evidence else 1, length) / 2
    allowances = cells.Allowances(draw.positive(3, length) / 100, draw.positive(3, 1) / 10, trust, 0.2, 2.0)
    assert_twins_agree(cells.cell_sites, *frames, allowances, 0.7, evidence, tolerance=draw.tolerance)


@pytest.mark.parametrize(("count", "noise", "damping"), [(2, 1, 1.0), (16, 0.1, 0.6)])
def test_cell_sites_match_the_moments_of_an_enumeration(backend, count, noise, damping):
    draw, length, n = Draw(np.float64), 4, 19
    frames, cavity = _frames(draw, length, n, count, noise=noise)
    posterior, old, seen, points, position = frames
    turn_var, vacancy, trust = (draw.positive(3, width) / 20 for width in (length, 1, length))
    allowances = cells.Allowances(turn_var, vacancy, trust, 1e12, 1e12)
    shift, precision, score, sums = cells.cell_sites(*frames, allowances, damping, True)

    power = np.abs(posterior.mean) ** 2
    cavity = cavity._replace(var=cavity.var + power * turn_var.repeat(n, axis=1))
    mean, var, evidence, empty = _enumerated(cavity, seen, points, vacancy)
    assert np.any(var > 1.01 * cavity.var), "no cell asks for a negative precision"
    var = np.minimum(var, cavity.var)
    weight = damping * np.where(seen.role == cells.DATA, trust.repeat(n, axis=1), 1)
    matched = mean / var - cavity.mean / cavity.var, 1 / var - 1 / cavity.var
    for found, before, new in zip((shift, precision), old[:2], matched, strict=True):
        np.testing.assert_allclose(found, (1 - damping) * before + weight * new, atol=1e-8)
    np.testing.assert_allclose(score, evidence, atol=1e-9)

    overlap, place = shift * posterior.mean.conj(), np.tile(position, length)
    terms = {
        "overlap": overlap,
        "tilted_overlap": overlap * place,
        "weight": precision * power,
        "tilted_weight": precision * power * place**2,
        "empty": empty,
        "pilot_overlap": overlap * (seen.role != cells.DATA),
    }
    for name, term in terms.items():
        found = getattr(cells.SymbolSums.of(sums), name)
        np.testing.assert_allclose(found, term.reshape(3, length, n).sum(axis=2), atol=1e-8, err_msg=name)


@needs_kernels
@pytest.mark.parametrize("name", ["qpsk", "8psk", "64qam"])
@pytest.mark.parametrize("real", [np.float32, np.float64])
def test_cell_sites_equals_its_twin_where_points_share_their_energy(name, real):
    draw = Draw(real)
    (*cells_and_sites, _, position), _ = _frames(draw, 3, 50, 4, prior_rows=0, noise=0.05)
    points = draw.cast(CONSTELLATIONS[name])
    allowances = cells.Allowances(*(draw.positive(3, width) / 10 for width in (3, 1, 3)), 0.2, 2.0)
    assert_twins_agree(
        cells.cell_sites, *cells_and_sites, points, position, allowances, 1.0, False, tolerance=draw.tolerance
    )


def _sites_of(received, role, var, noise, reach=1e12, gate=1e12):
    """Run `cell_sites` on one symbol of BPSK, with pilots of 1 and a cavity of mean 1."""
    ones, one = np.ones((1, len(received))), np.ones((1, 1))
    return cells.cell_sites(
        Moments(ones + 0j, var * ones, None),
        Message(0j * ones, 0 * ones),
        cells.Cells(ones * received + 0j, ones + 0j, role * ones, noise * one, None, None),
        np.array([1, -1 + 0j]),
        ones[0],
        cells.Allowances(0 * one, 1e-300 * one, one, reach, gate),
        1.0,
        False,
    )


@pytest.mark.parametrize("role", [cells.PILOT, cells.DATA])
@pytest.mark.parametrize("var", [1e-4, 0.02])
def test_cell_sites_measure_the_noise_however_well_the_channel_is_known(backend, role, var):
    draw, n, noise = Draw(np.float64), 10000, 0.01
    received = 1 + (var / 2) ** 0.5 * draw.normal(n) + (noise / 2) ** 0.5 * draw.normal(n)
    *_, score, sums = _sites_of(received, role, var, noise)
    sums = cells.SymbolSums.of(sums)
    np.testing.assert_allclose(score.mean(), noise, rtol=4 / n**0.5)
    np.testing.assert_allclose(sums.residual, sums.freedom, rtol=4 / n**0.5)


def test_cells_that_do_not_fit_lose_their_pull(backend):
    noise, reach, gate = 1e-3, 0.1, 10.0
    received = 1 + 1j * np.sqrt([0, 0.09, 0.15, 0.21])
    data, pilots = (
        _sites_of(received, role, 1e-9, noise, reach, gate)[1][0] for role in (cells.DATA, cells.PILOT)
    )
    np.testing.assert_allclose(data * noise, [1, 1, 0.5, 0], atol=1e-4)
    np.testing.assert_allclose(pilots, [1 / noise, gate / 0.09, gate / 0.15, gate / 0.21], rtol=1e-4)


def test_data_do_not_pull_a_vague_channel(backend):
    precision = _sites_of(np.ones(3), cells.DATA, np.array([0.02, 0.0375, 0.06]), 1e-3, 0.1, 10.0)[1]
    np.testing.assert_allclose(precision[0] * 1e-3, [1, 0.5, 0], atol=1e-4)


def _turns(draw, length, n, sloped):
    """Return turns for three frames, and the factor that they put on each cell."""
    angle, slope = draw.normal(3, length, real=True), draw.normal(3, length, real=True) * sloped
    slope[0] = 0
    position = draw.normal(n, real=True)
    factors = np.exp(1j * (angle[..., None] + slope[..., None] * position.astype(float)))
    return expansion.Turns(draw.cast(np.exp(1j * angle)), slope, position), factors


@pytest.mark.parametrize(("length", "n", "order"), [(1, 1, 1), (5, 7, 2), (12, 50, 4)])
@pytest.mark.parametrize("real", [np.float32, np.float64])
@pytest.mark.parametrize("sloped", [False, True])
class TestExpansion:
    @pytest.mark.parametrize("given", range(4))
    def test_the_response_equals_dense_algebra(self, backend, length, n, order, real, sloped, given):
        draw, double = Draw(real), Draw(np.float64)
        turns, factors = _turns(draw, length, n, sloped)
        basis, mean = double.positive(length, 2 * order - 1), double.normal(3, order, n)
        optional = (
            double.positive(3, 2 * order - 1, n),
            draw.positive(3, length, n),
            draw.normal(3, length, n),
        )
        var, precision, before = optional[:given] + (None,) * (3 - given)
        wide = [None if x is None else np.pad(x, ((0, 0), (0, 0), (3, 2))) for x in (mean, var)]
        found = expansion.expand_response(*wide, 3, basis, turns, precision, before)

        cell_mean = np.einsum("tq,bqn,btn->btn", basis[:, :order], mean, factors)
        cell_var = np.zeros((3, length, 0)) if var is None else np.einsum("tp,bpn->btn", basis, var)
        sums = np.zeros((3, length, 2))
        if precision is not None:
            moved = np.abs(cell_mean - (0 if before is None else before)) ** 2
            sums = np.einsum("btn,kbtn->btk", precision, [cell_var, moved])
        assert [part.dtype for part in found] == [turns.common.dtype, real, float]
        for part, expected in zip(found, (cell_mean, cell_var, sums), strict=True):
            np.testing.assert_allclose(part, expected, rtol=draw.tolerance)

    def test_the_taps_equal_dense_algebra(self, backend, length, n, order, real, sloped):
        draw, double = Draw(real), Draw(np.float64)
        turns, factors = _turns(draw, length, n, sloped)
        basis, mean = double.positive(length, 2 * order - 1), double.normal(3, order, n)
        taps = expansion.expand_taps(mean, basis, turns)
        assert taps.dtype == turns.common.dtype
        response = np.einsum("tq,bqn,btn->btn", basis[:, :order], mean, factors)
        np.testing.assert_allclose(
            taps @ np.fft.fftshift(np.fft.fft(np.eye(n)), 1), response, atol=draw.tolerance
        )

    def test_equalized_cells_equal_dense_algebra(self, backend, length, n, order, real, sloped):
        draw, count = Draw(real), 3 * length - 1
        turns, factors = _turns(draw, length, n, sloped)
        basis, mean = Draw(np.float64).positive(length, order), draw.normal(3, order, n)
        received, first, chosen = (
            draw.normal(count, n + 2),
            draw.rng.integers(0, 3, count),
            draw.rng.integers(0, n, (4, 5)),
        )
        found = expansion.equalize_expanded(received, first, chosen, mean, basis, turns, 0.1)
        response = np.einsum("tq,bqn,btn->btn", basis, mean, factors).reshape(-1, n)
        assert found.dtype == received.dtype
        for row, cells_found in enumerate(found):
            gains, seen = response[row, chosen[row % 4]], received[row, first[row] + chosen[row % 4]]
            np.testing.assert_allclose(
                cells_found, seen * gains.conj() / (abs(gains) ** 2 + 0.1), atol=draw.tolerance
            )

    def test_the_projection_equals_dense_algebra(self, backend, length, n, order, real, sloped):
        draw = Draw(real)
        turns, factors = _turns(draw, length, n, sloped)
        basis = Draw(np.float64).normal(length, 2 * order - 1, real=True)
        shift, precision = draw.normal(3, length, n), draw.positive(3, length, n)
        found = expansion.project_sites(shift, precision, basis, turns, order)
        assert [part.dtype for part in found] == [complex, float]
        shifts = np.einsum("tq,btn->bqn", basis[:, :order], shift / factors)
        np.testing.assert_allclose(found[0], shifts, atol=draw.tolerance)
        np.testing.assert_allclose(found[1], np.einsum("tp,btn->bpn", basis, precision), atol=1e-11)


@needs_kernels
@pytest.mark.parametrize(("length", "n"), [(1, 1), (4, 7), (3, 50)])
@pytest.mark.parametrize("real", [np.float32, np.float64])
@pytest.mark.parametrize("rows", [1, 3])
def test_grid_kernels_equal_their_twins(length, n, real, rows):
    draw, shape = Draw(real), (3, length, n)
    values, other, var = draw.normal(*shape), draw.normal(*shape), draw.positive(*shape)
    role, pilots = draw.cast(draw.rng.integers(0, 3, (rows, length, n))), draw.normal(rows, length, n)
    for kernel, *arguments in [
        (grids.role_sums, var, role, None),
        (grids.role_sums, values, role, None),
        (grids.role_sums, values, role, other),
        (grids.pilot_sites, values, pilots, draw.positive(3, 1), None),
        (grids.pilot_sites, values, pilots, draw.positive(3, 1), var),
        (grids.equalize_cells, values, other, var, 0.7),
    ]:
        assert_twins_agree(kernel, *arguments, tolerance=draw.tolerance)


def test_role_sums_keep_the_roles_apart_and_ignore_unused_cells(backend):
    role = np.array([[[cells.PILOT, cells.DATA, cells.UNUSED, cells.DATA]]])
    sums = grids.role_sums(np.array([[[3j, 1 + 1j, np.nan, 2]]]), role, None)
    np.testing.assert_array_equal(sums, [[[9]], [[6]]])


@pytest.mark.parametrize(
    ("length", "shapes", "probed"), [(1, 1, 1), (4, 1, 2), (4, 4, 4), (9, 3, 3), (12, 3, 4)]
)
@pytest.mark.parametrize(
    ("fft_len", "start", "n", "size", "share"),
    [(8, 0, 8, 8, 1), (16, 3, 11, 32, 0.4), (15, 1, 13, 45, 0.3), (16, 5, 1, 16, 0)],
)
def test_carrier_posterior_equals_dense_algebra_on_the_cells(
    backend, length, shapes, probed, fft_len, start, n, size, share
):
    draw, basis = Draw(np.float64), polynomials(length, 2 * probed - 1)
    shift = draw.normal(2, length, n)
    precision = draw.positive(2, length, n) * (draw.rng.random((2, length, n)) < 0.8)
    power = draw.positive(2, shapes, size) * (draw.rng.random((2, shapes, size)) < share)
    projected = basis[:, :probed].T @ shift, basis.T @ precision
    response, response_var, mean, var, left = window.carrier_posterior(
        *projected, product_weights(length, probed), power, start, fft_len
    )

    delays = np.exp(-2j * np.pi * np.outer(np.arange(fft_len) - start, np.arange(size)) / size)
    to_cells = np.einsum("tq,kl->tkql", basis[:, :shapes], delays).reshape(length, fft_len, -1)
    to_band = to_cells[:, start : start + n].reshape(length * n, -1)
    for row in range(2):
        gram, prior = to_band.conj().T * precision[row].ravel() @ to_band, np.diag(power[row].ravel())
        cov = np.linalg.solve(np.eye(len(gram)) + prior @ gram, prior)
        gains = cov @ to_band.conj().T @ shift[row].ravel()
        unexplained = shift[row] - precision[row] * (to_band @ gains).reshape(length, n)
        for found, expected in [
            (mean[row].ravel(), gains),
            (var[row].ravel(), cov.diagonal().real),
            (basis[:, :shapes] @ response[row], to_cells @ gains),
            (
                basis[:, : 2 * shapes - 1] @ response_var[row],
                np.sum(to_cells @ cov * to_cells.conj(), axis=2),
            ),
            (left[row], basis[:, :probed].T @ unexplained),
        ]:
            np.testing.assert_allclose(found, expected, atol=1e-8)


@needs_kernels
@pytest.mark.parametrize("taps", [0, 1, 3, 4, 5, 8, 17, 64])
def test_the_posteriors_equal_their_twins_for_any_number_of_taps(taps):
    draw, basis, weights = Draw(np.float64), polynomials(7, 5), product_weights(7, 3)
    shift, precision = draw.normal(3, 3, 27), basis.T @ draw.positive(3, 7, 27)
    power = draw.positive(3, 64) * (np.arange(64) < np.array([[taps // 2], [taps], [1]]))
    power = draw.rng.permuted(power, axis=1).reshape(3, 2, 32)
    assert_twins_agree(window.carrier_posterior, shift, precision, weights, power, 2, 32, tolerance=1e-9)
    gram = draw.cast(window.carrier_gram(precision, weights, 2, 32))
    assert_twins_agree(window.window_posterior, gram, draw.normal(3, 2, 32), power, tolerance=1e-9)


@needs_kernels
@pytest.mark.parametrize("taps", [0, 1, 7, 8, 9, 40])
def test_frames_that_share_their_covariance_equal_the_twin(taps):
    draw, basis, weights = Draw(np.float64), polynomials(7, 5), product_weights(7, 3)
    precision = (basis.T @ draw.positive(2, 7, 27))[[0, 0, 0, 0, 1, 1]]
    power = draw.rng.permuted(draw.positive(2, 64) * (np.arange(64) < taps), axis=1).reshape(2, 2, 32)
    arguments = draw.normal(6, 3, 27), precision, weights, power[[0, 0, 0, 1, 1, 1]], 2, 32
    assert_twins_agree(window.carrier_posterior, *arguments, tolerance=1e-9)


@pytest.mark.parametrize(("shapes", "size", "share"), [(1, 5, 0), (1, 9, 1), (1, 64, 0.5), (3, 21, 0.7)])
def test_window_posterior_equals_dense_algebra(backend, shapes, size, share):
    draw = Draw(np.float64)
    power, shift = (
        draw.positive(2, shapes, size) * (draw.rng.random((2, shapes, size)) < share),
        draw.normal(2, shapes, size),
    )
    weights = draw.normal(2, shapes, 4, size, real=True)
    by_carrier = np.einsum("bqtk,brtk->bqrk", weights, weights)
    mean, var, lags = window.window_posterior(np.fft.ifft(by_carrier, norm="forward"), shift, power)

    dft = np.fft.fft(np.eye(size))
    for row in range(2):
        gram = np.einsum("kl,qrk,km->qlrm", dft.conj(), by_carrier[row], dft).reshape(shapes * size, -1)
        prior = np.diag(power[row].ravel())
        cov = np.linalg.solve(np.eye(len(gram)) + prior @ gram, prior)
        np.testing.assert_allclose(mean[row].ravel(), cov @ shift[row].ravel(), atol=1e-10)
        np.testing.assert_allclose(var[row].ravel(), cov.diagonal().real, atol=1e-10)
        carriers = np.einsum("kl,qlrm,km->qrk", dft, cov.reshape(shapes, size, shapes, size), dft.conj())
        np.testing.assert_allclose(np.fft.fft(lags[row]), carriers, atol=1e-10)


def test_window_posterior_falls_back_on_the_prior(backend):
    power = np.full((1, 1, 3), 2.0)
    np.testing.assert_allclose(
        window.window_posterior(np.full((1, 1, 1, 3), -9 + 0j), power + 0j, power)[1], power
    )


def test_smooth_angles_equals_a_gaussian_process(backend):
    draw, t = Draw(np.float64), np.arange(9)
    measured, precision = 0.1 * draw.normal(1, 9, real=True), 50 * draw.positive(1, 9) * (t != 4)
    found, var = angles.smooth_angles(measured, precision, np.array([[0.02]]), 1e9)
    cov = np.linalg.inv(np.linalg.inv(1e6 + 0.02 * np.minimum.outer(t, t)) + np.diag(precision[0]))
    np.testing.assert_allclose(found[0], cov @ (precision * measured)[0], atol=1e-6)
    np.testing.assert_allclose(var[0], cov.diagonal(), atol=1e-6)


@needs_kernels
@pytest.mark.parametrize("length", [1, 2, 30])
def test_smooth_angles_chooses_as_its_twin(length):
    draw = Draw(np.float64)
    measured = np.cumsum(draw.normal(3, length, real=True) * [[0], [0.01], [1]] + 0.1, axis=1)
    walks = np.tile([0, 1e-3, 1], (3, 1))
    assert_twins_agree(
        angles.smooth_angles, measured, 100 * draw.positive(3, length), walks, 3.0, tolerance=1e-9
    )
