# SPDX-License-Identifier: GPL-3.0-or-later
"""Exact marginals by dense algebra on the samples that are not known already.

With all samples free this is the paper's EP-DFT. With a short delay window it costs the window's cube.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ...kernels.messages import Array, Message, Moments, apply, divide, each, store, to_moments
from ...kernels.spectral import all_bins
from ..ep import Side
from .coupling import groups, lags, pinned, pull, spectrum_moments, widened

MAX_FREE = 4096
_WELL_CONDITIONED = 1e9
_MAX_FACTORED = 1 << 25


def check_size(free: int) -> None:
    """Raise ValueError if a dense solve for so many unknown samples is beyond the limit."""
    if free > MAX_FREE:
        raise ValueError(
            f"solver 'exact' would need a dense solve for {free} unknowns, and its limit is {MAX_FREE}; "
            "use 'auto' or 'gabp'"
        )


class Dense:
    """Takes any length, and at most MAX_FREE samples that are not pinned by their sites."""

    def solve(self, time: Side, freq: Side, rows: Array) -> Array:
        """Fill the cavities."""
        solved = np.zeros(len(rows), bool)
        for i, row in enumerate(rows):
            near, far = (widened(_row(side.site, row)) for side in (time, freq))
            belief, spectrum = _marginals(near, far, freq.wanted)
            store(time.cavity, row, divide(belief, near))
            if spectrum is not None:
                store(freq.cavity, row, divide(spectrum, far))
            solved[i] = np.isfinite(belief.mean).all()
        return solved


def _row(site: Message, row: int) -> Message:
    return each(site, lambda x: x[min(row, len(x) - 1)])


def _marginals(near: Message, far: Message, with_spectrum: bool) -> tuple[Moments, Moments | None]:
    fixed = pinned(near, far)
    free = np.flatnonzero(~fixed)
    check_size(len(free))
    n, skewed = len(fixed), near.skew is not None or far.skew is not None
    if skewed:
        near, far = (m._replace(skew=np.zeros_like(m.shift)) if m.skew is None else m for m in (near, far))
    root = _root(near, far, free)

    mean, var, pseudo = to_moments(near)
    mean[free] = 0
    for _ in range(3):  # iterative refinement
        residual = near.shift - apply(near.precision, near.skew, mean) + pull(far, mean)
        weights = (root @ residual[free].conj()).conj()
        mean[free] += (2 * weights.real if skewed else weights) @ root
    rest = np.sum(var[fixed])
    var[free] = np.sum(np.abs(root) ** 2, axis=0)
    if pseudo is not None:
        pseudo[free] = np.sum(root**2, axis=0)
    if not with_spectrum:
        return Moments(mean, var, pseudo), None
    spectrum = spectrum_moments(mean, free, (root[group] for group in groups(len(root), n)), skewed)
    return Moments(mean, var, pseudo), spectrum._replace(var=spectrum.var + rest)


def _root(near: Message, far: Message, free: Array) -> Array:
    """Return the vectors of `spectrum_moments`, as rows: a square root of the free samples' covariance."""
    n, count = len(near.shift), len(free)
    if not count:
        return np.zeros((0, 0), near.shift.dtype)
    matrix = lags(far.precision, near.shift)[free[:, None] - free]
    matrix.flat[:: count + 1] += near.precision[free]
    if near.skew is not None and far.skew is not None:
        skew = lags(far.skew, near.shift)[(free[:, None] + free) % n]
        skew.flat[:: count + 1] += near.skew[free]
        matrix = _as_real(matrix, skew)

    scale = 1 / np.sqrt(matrix.diagonal().real)
    matrix *= scale * scale[:, None]
    cholesky, invert_triangle = linalg.get_lapack_funcs(("potrf", "trtri"), (matrix,))
    upper, failed = cholesky(matrix)
    inverse = None if failed else invert_triangle(upper)[0]
    if inverse is not None and (np.abs(inverse).max() ** 2 < _WELL_CONDITIONED or n * count > _MAX_FACTORED):
        root = inverse.T * scale
    else:
        root = _root_by_qr(near, far, free)
    return root if near.skew is None else (root[:, :count] + 1j * root[:, count:]) / 2**0.5


def _root_by_qr(near: Message, far: Message, free: Array) -> Array:
    """Factor the weighted equations rather than their square, which keeps twice the digits."""
    n = len(near.shift)
    dft = np.exp(-2j * np.pi * (np.outer(np.arange(n), free) % n) / n)
    own = each(near, lambda x: x[free])
    far = each(far, lambda x: all_bins(x, n))
    equations = np.concatenate([_weighted(own, np.eye(len(free))), _weighted(far, dft)])
    if not np.iscomplexobj(near.shift):
        equations = np.concatenate([equations.real, equations.imag])
    # Heavy rows first and pivoted columns make Householder QR accurate for weights of any spread.
    equations = equations[np.argsort(-np.abs(equations).max(axis=1))]
    upper, order = linalg.qr(equations, mode="r", pivoting=True, check_finite=False)
    inverse = linalg.solve_triangular(upper[: len(order)], np.eye(len(order)), check_finite=False)
    return inverse[np.argsort(order)].T


def _weighted(site: Message, matrix: Array) -> Array:
    """Return the square roots of the sites' precisions times the matrix."""
    if site.skew is None:
        return np.sqrt(site.precision)[:, None] * matrix
    size = np.abs(site.skew)
    scalar = (np.sqrt(site.precision + size) + np.sqrt(np.maximum(site.precision - size, 0))) / 2
    return _as_real(scalar[:, None] * matrix, (site.skew / (2 * scalar))[:, None] * matrix.conj())


def _as_real(plain: Array, skew: Array) -> Array:
    """Return the map z -> plain z + skew conj(z) as a matrix on (Re z, Im z)."""
    total, difference = plain + skew, plain - skew
    return np.block([[total.real, -difference.imag], [total.imag, difference.real]])
