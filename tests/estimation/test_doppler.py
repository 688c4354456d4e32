# SPDX-License-Identifier: GPL-3.0-or-later
"""The polynomials in time, against closed forms and the Jakes spectrum."""

import numpy as np
import pytest
from gnuradio.epfft.estimation import doppler
from gnuradio.epfft.estimation.doppler import MAX_ORDER, polynomials
from scipy.special import j0

LENGTHS = [1, 2, 3, 8, 15, 16, 41, 500]


def jakes_shares(length, cycles):
    """Return each polynomial's power over the first's, for so many cycles of Doppler over the span."""
    t, basis = np.arange(length) / length, polynomials(length, MAX_ORDER)
    powers = np.diag(basis.T @ j0(2 * np.pi * cycles * (t[:, None] - t)) @ basis)
    return powers / powers[0]


@pytest.mark.parametrize("length", LENGTHS)
def test_the_polynomials_are_orthonormal_and_of_rising_degree(length):
    count, basis = min(length, 2 * MAX_ORDER - 1), polynomials(length, 2 * MAX_ORDER - 1)
    basis, beyond = basis[:, :count], basis[:, count:]
    assert not beyond.any()
    np.testing.assert_allclose(basis.T @ basis / length, np.eye(count), atol=1e-12)
    moments = basis.T @ np.vander(np.linspace(-1, 1, length), count, increasing=True) / length
    np.testing.assert_allclose(np.tril(moments, -1), 0, atol=1e-10)
    assert np.all(moments.diagonal() > 0)


@pytest.mark.parametrize("length", LENGTHS)
def test_the_weights_rebuild_every_product_of_two_polynomials(length):
    for order in range(1, min(length, MAX_ORDER) + 1):
        basis = polynomials(length, 2 * order - 1)
        rebuilt = np.einsum("qrp,tp->tqr", doppler.product_weights(length, order), basis)
        np.testing.assert_allclose(rebuilt, basis[:, :order, None] * basis[:, None, :order], atol=1e-9)


@pytest.mark.parametrize("length", LENGTHS[1:])
def test_a_basis_keeps_a_constant_but_never_all_of_the_noise(length):
    basis = doppler.doppler_basis(length, 100)
    smoother = basis @ basis.T / length
    np.testing.assert_allclose(smoother.sum(axis=1), 1)
    assert np.trace(smoother) < 0.7 * length


@pytest.mark.parametrize("length", [16, 41, 500])
def test_the_whole_basis_follows_the_stated_doppler_to_30_db(length):
    basis = doppler.doppler_basis(length, MAX_ORDER)
    tones = np.exp(2j * np.pi * np.outer(np.arange(length) / length, np.linspace(-1.3, 1.3, 11)))
    assert np.mean(np.abs(tones - basis @ basis.T @ tones / length) ** 2, axis=0).max() < 1e-3


def test_a_caller_cannot_spoil_the_cached_arrays():
    for array in polynomials(9, 3), doppler.product_weights(9, 2):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


@pytest.mark.parametrize("length", [50, 200, 400])
def test_stretched_shares_are_those_of_slow_fading_over_the_other_span(length):
    found = doppler.stretched(jakes_shares(100, 0.03)[:4], length / 100)
    np.testing.assert_allclose(found, jakes_shares(length, 0.03 * length / 100)[:4], rtol=0.1)


def test_no_stretched_share_exceeds_the_first():
    assert doppler.stretched(jakes_shares(100, 0.3), 50).max() <= 1


@pytest.mark.parametrize("cycles", [0.03, 0.1, 0.3])
@pytest.mark.parametrize("known", [2, 3, 4])
def test_the_next_share_is_a_little_below_that_of_fading(cycles, known):
    truth = jakes_shares(100, cycles)
    shares = truth * (np.arange(MAX_ORDER) < known)
    found = doppler.continued(shares[None])[0]
    assert 0.4 < found[known] / truth[known] < 1.1
    np.testing.assert_allclose(found[:known], shares[:known], rtol=0.1)
    assert shares[known] == 0


def test_a_constant_channel_is_continued_as_constant():
    np.testing.assert_array_equal(doppler.continued(np.eye(1, MAX_ORDER)), np.eye(1, MAX_ORDER))
