# SPDX-License-Identifier: GPL-3.0-or-later
"""The exact posterior of the few taps that can be non-zero.

Taps are [Q, G]: Q shapes in time for each of G delays on a circle. Their likelihood's precision between
(q, l) and (r, m) is gram[q, r, l - m], since it comes from independent carriers.
"""

from __future__ import annotations

import numpy as np
from scipy import fft
from scipy.linalg import lapack

from .backend import kernel
from .messages import Array


def window_root(gram: Array, power: Array) -> tuple[Array, Array, Array]:
    """Return the shapes and delays of one frame's taps of positive power, and R with covariance Rᴴ R."""
    shape, delay = np.nonzero(power > 0)
    matrix = gram[shape[:, None], shape, delay[:, None] - delay]
    return shape, delay, _covariance_root(matrix, np.sqrt(power[shape, delay]))


def _covariance_root(precision: Array, scale: Array) -> Array:
    root = np.eye(len(scale))
    if len(scale):
        factor, failed = lapack.zpotrf(precision * np.outer(scale, scale) + root, lower=True)
        root = root if failed else lapack.ztrtri(factor, lower=True)[0]
    return root * scale


@kernel
def window_posterior(gram: Array, shift: Array, power: Array) -> tuple[Array, Array, Array]:
    """Combine the likelihood (`gram` [B, Q, Q, G], `shift` [B, Q, G]) with zero-mean priors of `power`.

    Taps of no power stay 0. The cost is the cube of the number of the others. If rounding leaves the matrix
    without a Cholesky factor, the covariance is the prior's.

    Returns:
        Means and variances [B, Q, G], and the covariance summed along its diagonals, laid out like `gram`.
    """
    mean, var, lags = np.zeros_like(shift), np.zeros_like(power), np.zeros_like(gram)
    _, shapes, size = shift.shape
    for row in range(len(shift)):
        shape, delay, root = window_root(gram[row], power[row])
        cov = root.conj().T @ root
        mean[row, shape, delay] = root.conj().T @ (root @ shift[row, shape, delay])
        var[row, shape, delay] = cov.diagonal().real
        place = ((shape[:, None] * shapes + shape) * size + (delay[:, None] - delay) % size).ravel()
        real, imag = (np.bincount(place, part.ravel(), gram[row].size) for part in (cov.real, cov.imag))
        lags[row] = (real + 1j * imag).reshape(gram[row].shape)
    return mean, var, lags


def carrier_gram(precision: Array, weights: Array, shapes: int, size: int) -> Array:
    """Return `gram` for the first shapes, from the carriers' precisions as in `carrier_posterior`."""
    lags = fft.ifft(precision[:, : 2 * shapes - 1], size, norm="forward")
    return np.einsum("qrp,bpl->bqrl", weights[:shapes, :shapes, : 2 * shapes - 1], lags)


@kernel
def carrier_posterior(
    shift: Array, precision: Array, weights: Array, power: Array, start: int, fft_len: int
) -> tuple[Array, Array, Array, Array, Array]:
    """Run `window_posterior` on a band of n carriers from carrier `start` on, with polynomials for shapes.

    Args:
        shift: [B, R, n]: the cells' shifts, summed in time against each of R >= Q polynomials.
        precision: [B, 2 R - 1, n]: their precisions, likewise.
        weights: [R, R, 2 R - 1]: the product of two polynomials in terms of single ones.

    Returns:
        The coefficients of the response [B, Q, N] and of its variance [B, 2 Q - 1, N], the gains' means and
        variances [B, Q, G], and what they leave of `shift`.
    """
    _, shapes, size = power.shape
    gram = carrier_gram(precision, weights, shapes, size)
    mean, var, lags = window_posterior(gram, fft.ifft(shift[:, :shapes], size, norm="forward"), power)
    lags = np.einsum("qrp,bqrl->bpl", weights[:shapes, :shapes, : 2 * shapes - 1], lags)
    response, response_var = (fft.fft(part)[..., np.arange(fft_len) - start] for part in (mean, lags))
    pairs = np.einsum("qrp,bpn->bqrn", weights[:, :shapes], precision)
    explained = np.einsum("bqrn,brn->bqn", pairs, response[..., start : start + shift.shape[2]])
    return response, response_var.real.copy(), mean, var, shift - explained


@kernel
def dense_posterior(
    gram: Array, weights: Array, shift: Array, power: Array, overlap: Array
) -> tuple[Array, Array, Array]:
    """Do as `window_posterior` does, where the precision depends on both delays and not their difference.

    Args:
        gram: [B, R, G, G]. The precision between (q, l) and (r, m) is Σ weights[q, r, p] gram[p, l, m].
        overlap: [B, G, G], real: the inner products of the delays' responses.

    Returns:
        Means and variances [B, Q, G], and the covariance of the whole response's shapes, [B, Q, Q], real.
    """
    mean, var = np.zeros_like(shift), np.zeros_like(power)
    spread = np.zeros((len(shift), shift.shape[1], shift.shape[1]))
    for row in range(len(shift)):
        shape, delay = np.nonzero(power[row] > 0)
        scale, pairs = np.sqrt(power[row, shape, delay]), np.ix_(delay, delay)
        matrix = np.einsum("ijp,pij->ij", weights[np.ix_(shape, shape)], gram[row][:, pairs[0], pairs[1]])
        root = _covariance_root(matrix, scale)
        cov = root.conj().T @ root
        mean[row, shape, delay], var[row, shape, delay] = cov @ shift[row, shape, delay], cov.diagonal().real
        np.add.at(spread[row], np.ix_(shape, shape), cov.real * overlap[row][pairs])
    return mean, var, spread
