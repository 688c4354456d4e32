# SPDX-License-Identifier: GPL-3.0-or-later
"""From the cells' sites to the channel, through path gains with a Gaussian prior."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from ...core.factors import Gaussian
from ...core.infer import infer
from ...estimation.doppler import MAX_ORDER, highest_order, polynomials, product_weights
from ...estimation.gains import PathGains
from ...estimation.profile import Profile, gain_powers
from ...kernels.expansion import Turns, project_sites
from ...kernels.messages import Array, Message
from ...kernels.window import carrier_gram, carrier_posterior, window_root
from .band import Band

EXACT_SOLVERS = ("auto", "exact")
_LEAST_VAR = 1e-6
"""In variances of one gain's measurement. It keeps a frame without any path from dividing by 0."""
_FEWEST_GAINS, _MOST_GAINS, _GAINS_PER_ROOT = 384, 1536, 16
"""The most gains in a solve go with the cube root of the cells, so that its cost keeps step with theirs."""


class Taps(NamedTuple):
    """The posterior of the channel over a span, without its rotation.

    Args:
        response: [B, Q, N]: the coefficient of each polynomial in time, on all carriers.
        response_var: [B, 2 Q - 1, N]: those of its variance.
        gains: [B, Q, G], with their variances `gain_var` and prior variances `power`.
        solved: [B]: whether the solver converged.
        residual: [B, R, n]: what is left of the cells' shifts, on Q + 1 polynomials if the span allows.
        carrier_precision: [B, n]: the sum of their precisions: about that residual's variance in noise.
        residual_var: [B, R, 1]: that variance for each polynomial, summed over the carriers.
    """

    response: Array
    response_var: Array
    gains: Array
    gain_var: Array
    power: Array
    solved: Array
    residual: Array
    carrier_precision: Array
    residual_var: Array


class Sites(NamedTuple):
    """What the cells [B, T, n] of the frames `rows` say of the channel times `turns`."""

    cells: Message
    turns: Turns
    rows: Array

    def precision(self) -> Array:
        """Return what all of them together say of one gain, [B, 1]. It is never 0."""
        return np.einsum("btn->b", self.cells.precision).astype(float)[:, None] + 1

    def projected(self, order: int) -> tuple[Array, Array]:
        """Return the shifts [B, Q, n] and precisions [B, 2 Q - 1, n], summed against the polynomials."""
        basis = polynomials(self.cells.shift.shape[1], 2 * order - 1)
        return project_sites(self.cells.shift, self.cells.precision, basis, self.turns, order)


class TapModel(Protocol):
    """A prior on the taps. One that learns does so in the profile, which others leave None."""

    def solve(self, sites: Sites, profile: Profile | None) -> tuple[Taps, Profile | None]:
        """Return the posterior, and the profile to use next."""

    def tap_var(self, sites: Sites, taps: Taps) -> Array:
        """Return the variances of the N whole taps at the span's first symbol."""


class GaussianTaps:
    """The exact posterior of gains whose prior variances a subclass chooses.

    Args:
        smooth: Whether to allow only half of a span's polynomials, which keeps fading and rotation apart.
    """

    def __init__(self, band: Band, solver: str = "auto", smooth: bool = True) -> None:
        self.band, self._solver, self._smooth = band, solver, smooth

    def affordable(self, sites: Sites, powers: Array, shares: Array) -> Array:
        """Return the prior variances [B, Q, G] to solve with, from the powers and the shares in time."""
        _, length, width = sites.cells.shift.shape
        most = min(max(int(_GAINS_PER_ROOT * (length * width) ** (1 / 3)), _FEWEST_GAINS), _MOST_GAINS)
        return gain_powers(powers, shares[:, : self._highest_order(length)], sites.precision(), most)

    def _highest_order(self, length: int) -> int:
        if self._solver not in EXACT_SOLVERS:
            return 1
        return highest_order(length) if self._smooth else min(length, MAX_ORDER)

    def posterior(self, sites: Sites, power: Array) -> Taps:
        """Return the posterior under the prior variances [B, Q, G]."""
        band, length = self.band, sites.cells.shift.shape[1]
        probed = min(power.shape[1] + 1, self._highest_order(length))
        (shift, precision), solved = sites.projected(probed), np.ones(len(power), bool)
        weights = product_weights(length, probed)
        if self._solver in EXACT_SOLVERS:
            response, var, *gains, left = carrier_posterior(
                shift, precision, weights, power, band.columns.start, band.fft_len
            )
        else:
            (*gains, lags), solved = _infer_gains(shift[:, 0], precision[:, 0], power[:, 0], self._solver)
            response, var = band.from_delays(gains[0]), band.from_delays(lags[:, None]).real
            left = shift - precision * response[..., band.columns]
        var[:, 0] += _LEAST_VAR / (precision[:, 0].sum(axis=1, keepdims=True) + 1)
        left_var = np.einsum("qqp,bp->bq", weights, precision.sum(axis=2))[..., None]
        return Taps(response, var, gains[0], gains[1], power, solved, left, precision[:, 0], left_var)

    def tap_var(self, sites: Sites, taps: Taps) -> Array:
        """Return the variances of the N whole taps at the span's first symbol."""
        band, (batch, order, size), length = self.band, taps.power.shape, sites.cells.shift.shape[1]
        gram = carrier_gram(sites.projected(order)[1], product_weights(length, order), order, size)
        out = np.empty((batch, band.fft_len))
        for row in range(batch):
            degree, delay, root = window_root(gram[row], taps.power[row])
            gains = np.zeros((len(root), size), complex)
            np.add.at(gains.T, delay, polynomials(length, order)[0, degree, None] * root.conj().T)
            out[row] = np.sum(np.abs(np.fft.ifft(np.fft.ifftshift(band.from_delays(gains), -1))) ** 2, axis=0)
        return out


def _infer_gains(shift: Array, precision: Array, power: Array, solver: str) -> tuple[PathGains, Array]:
    """Do the work of `solve_gains` for constant gains with a general solver, and say where it converged."""
    mean, var = np.zeros(power.shape, complex), np.full(power.shape, np.inf)
    seen = (precision > 0) & np.isfinite(shift / precision)
    mean[:, : shift.shape[1]] = np.where(seen, shift / precision, 0)
    var[:, : shift.shape[1]] = np.where(seen, 1 / precision, np.inf)
    power = np.nan_to_num(power, posinf=0)
    post = infer(Gaussian(0, power), Gaussian(mean, var), solver)
    solved = post.converged[:, None]
    lags = np.fft.ifft(np.where(solved, post.freq.var, power.sum(axis=1, keepdims=True)))
    gains = np.where(solved, post.time.mean, 0), np.where(solved, post.time.var, power)
    return PathGains(gains[0][:, None], gains[1][:, None], lags), post.converged


def interpolate(band: Band, matched: Array, energy: Array, spectrum: Array, noise_var: Array) -> Array:
    """Return a constant channel [B, N] in one step, taking a delay spectrum [B, G] for its profile.

    `matched` and `energy` [B, n] are as for `Band.delay_spectrum`, and `noise_var` is [B, 1].
    """
    total = energy.sum(axis=1, keepdims=True)
    powers = spectrum / (total * band.grid.resolution)
    power = gain_powers(powers, np.ones((1, 1)), total / noise_var, _FEWEST_GAINS)
    shift, precision = (part[:, None] / noise_var[..., None] for part in (matched, energy))
    found = carrier_posterior(shift, precision, np.ones((1, 1, 1)), power, band.columns.start, band.fft_len)
    return found[0][:, 0]
