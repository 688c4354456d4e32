# SPDX-License-Identifier: GPL-3.0-or-later
"""One variance for a block and direction, and plain FFTs (Sahin et al., EUSIPCO 2018)."""

from __future__ import annotations

import numpy as np

from ...kernels.messages import Array, Message, Moments, divide, pick, store, to_moments
from ...kernels.spectral import adjoint, opposite, transform, uniform_cavities
from ..ep import Side


class Uniform:
    """Exact for a pooled time site and circular frequency sites, pooled or not. Takes any length."""

    def solve(self, time: Side, freq: Side, rows: Array) -> bool:
        """Fill the cavities."""
        if time.site.skew is not None:
            _skewed_cavities(time, freq, rows)
            return True
        spectrum = freq.cavity.shift if freq.wanted else None
        uniform_cavities(time.site, freq.site, time.cavity, spectrum, rows)
        if spectrum is not None:
            freq.cavity.precision[rows] = pick(time.site.precision, rows) / time.site.shift.shape[1]
        return True


def _skewed_cavities(time: Side, freq: Side, rows: Array) -> None:
    """Do the same for a time site that is not circular, which ties each bin k to bin -k."""
    site, likelihood = pick(time.site, rows), pick(freq.site, rows)
    assert site.skew is not None
    n = site.shift.shape[1]
    mean = to_moments(site).mean
    expected = transform(mean)
    seen = np.broadcast_to(n * likelihood.precision, expected.shape)
    partner = site.precision + opposite(seen)
    # What the site and bin -k leave for bin k, with the site's determinant as a product of its eigenvalues.
    size = np.abs(site.skew)
    left = ((site.precision - size) * (site.precision + size) + site.precision * opposite(seen)) / partner
    var = 1 / (left + seen)
    surprise = likelihood.shift - likelihood.precision * expected
    from_partner = -site.skew / partner * opposite(surprise).conj()

    mean = mean + adjoint(var * (surprise + from_partner), mean)
    pseudo = -site.skew * np.mean(var / partner, axis=1, keepdims=True)
    store(time.cavity, rows, divide(Moments(mean, var.mean(axis=1, keepdims=True), pseudo), site))
    if freq.wanted:
        cavity = Message(left / n * expected + from_partner, left / n)
        store(freq.cavity, rows, cavity)
