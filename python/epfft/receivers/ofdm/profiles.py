# SPDX-License-Identifier: GPL-3.0-or-later
"""The two sources of the gains' prior: a known profile, and one learned from the frame itself."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...estimation.doppler import continued
from ...estimation.goodness import chance_level
from ...estimation.profile import Profile, delay_powers, discover, evidence_slopes, refine, smooth
from ...kernels.messages import Array, energy
from .band import Band
from .taps import GaussianTaps, Sites, Taps

_MOST_WASTE = 0.015
"""Numbers fitted to noise, over the cells. The errors grow by about three times that share."""
_IDLE, _MOST_IDLE = 0.1, 0.6
"""Delays with less than this share of their power are idle. Learning anew pays from so many idle ones."""
_GUESSED_NOISE = 2.0
"""The factor by which a first guess of the noise may be too low."""
_NO_ALIAS = 2.0
"""An alias is no higher than its path. A peak so many times any at the expected delays is no alias."""
_MAIN_LOBE = 0.5
"""Of a spectrum's peak. Such delays hold a path, though the aliases of a sparse comb leave no floor."""


class KnownProfile(GaussianTaps):
    """Gains with the `powers` [rows, G] at their delays, and `shares(length)` [1, Q] in time."""

    def __init__(
        self,
        band: Band,
        powers: Array,
        shares: Callable[[int], Array],
        solver: str = "auto",
        smooth: bool = True,
    ) -> None:
        super().__init__(band, solver, smooth)
        self._powers, self._shares = powers, shares

    def solve(self, sites: Sites, profile: Profile | None) -> tuple[Taps, None]:
        """Return the posterior."""
        shares = self._shares(sites.cells.shift.shape[1])
        # A curvature that was too faint to learn from single frames would fail the later ones now and then.
        shares = np.where(shares > 0, shares, continued(shares))
        return self.posterior(sites, self.affordable(sites, self._powers[sites.rows], shares)), None

    def is_wasteful(self, taps: Taps, fitted_share: Array) -> Array:
        """Tell which frames have far fewer paths than the profile, and pay for fitting the others to noise.

        `fitted_share` [B] is the numbers that were fitted, over the cells.
        """
        wasteful = fitted_share > _MOST_WASTE
        if wasteful.any():
            gains, var, power = (part[wasteful, 0] for part in (taps.gains, taps.gain_var, taps.power))
            fitted = (power - var) / np.where(power > 0, power, 1)
            seen, foretold = (smooth(x, self.band.grid.widths[1]) for x in (np.abs(gains) ** 2, power - var))
            idle = np.sum(fitted * (seen < _IDLE * foretold), axis=1) / fitted.sum(axis=1)
            wasteful[wasteful] = (idle > _MOST_IDLE) & (idle * fitted_share[wasteful] > _MOST_WASTE)
        return wasteful

    def _residual_spectrum(self, residual: Array, taps: Taps) -> Array:
        spectrum = energy(self.band.to_delays(residual.astype(np.complex64)))
        spectrum /= (taps.residual_var[:, : residual.shape[1]] + 1).astype(spectrum.dtype)
        return spectrum

    def lacks_path(self, taps: Taps, false_alarm: float) -> Array:
        """Tell in which frames the pilots show another path. Weak data would only confirm a wrong channel."""
        spectrum = self._residual_spectrum(taps.residual[:, :1], taps)[:, 0]
        noise = np.clip(spectrum.mean(axis=1), 1, _GUESSED_NOISE)
        return spectrum.max(axis=1) > noise * np.log(self.band.grid.size / false_alarm)

    def explains(self, taps: Taps, false_alarm: float, harmless: Array) -> Array:
        """Tell for each frame whether the taps leave only noise: no other path, and no faster fading.

        The residual's correlation with each possible gain is tested alone, over the known paths and over all.
        `harmless` [B or 1, 1] is the energy that may be left beyond chance, in noise variances.
        """
        spectrum, grid = self._residual_spectrum(taps.residual, taps), self.band.grid
        paths = taps.power[:, 0] > 0
        count = np.maximum(np.count_nonzero(paths, axis=1), 1)[:, None]
        carriers = np.count_nonzero(taps.carrier_precision, axis=1)[:, None]
        on_paths = np.einsum("bql,bl->bq", spectrum, paths.astype(spectrum.dtype)) / count
        on_all, resolved = spectrum.mean(axis=2), count / grid.resolution
        quiet = on_paths < chance_level(resolved, false_alarm) + harmless / resolved
        quiet &= on_all < chance_level(carriers / 2, false_alarm) + harmless / np.maximum(carriers, 1)
        quiet &= spectrum.max(axis=2) < np.log(grid.size / false_alarm) + harmless
        # Each frame is probed one polynomial beyond its own last.
        quiet[:, 1:] |= ~taps.power.any(axis=2)[:, : spectrum.shape[1] - 1]
        return quiet.all(axis=1)


class LearnedProfile(GaussianTaps):
    """Gains whose powers take a step of sparse Bayesian learning with each solve.

    Args:
        expected: [rows, G] bool: where paths are looked for first.
        possible: [G] bool: where they can be at all.
    """

    def __init__(
        self, band: Band, expected: Array, possible: Array, solver: str, smooth: bool = True
    ) -> None:
        super().__init__(band, solver, smooth)
        self._expected, self._possible = expected, possible

    def _discovered(self, profile: Profile, rows: Array, residual: Array, precision: Array) -> Profile:
        spectrum, expected = self.band.delay_spectrum(residual, precision), self._expected[rows]
        places = expected | self._possible & (
            spectrum > _NO_ALIAS * np.max(spectrum * expected, axis=1)[:, None]
        )
        total = precision.sum(axis=1, keepdims=True) + 1
        return discover(profile, self.band.grid, spectrum, total, places, _MAIN_LOBE)

    def solve(self, sites: Sites, profile: Profile | None) -> tuple[Taps, Profile]:
        """Return the posterior, and the profile that it and its residual suggest."""
        grid, expected = self.band.grid, self._expected[sites.rows]
        if profile is None:
            shift, precision = sites.projected(1)
            profile = self._discovered(
                Profile.empty(len(shift), grid), sites.rows, shift[:, 0], precision[:, 0]
            )
        # Across symbols of which nothing is known, the gains may bend more than the others show.
        symbols = np.count_nonzero(sites.cells.precision.any(axis=2), axis=1)[:, None]
        shares = np.where(symbols < sites.cells.shift.shape[1], continued(profile.shares), profile.shares)
        power = self.affordable(sites, delay_powers(profile, grid, expected), shares)
        taps = self.posterior(sites, power)
        precision = taps.carrier_precision.sum(axis=1, keepdims=True) + 1
        slopes = evidence_slopes(
            taps.gains, taps.gain_var, power, self.band.to_delays(taps.residual), precision[..., None]
        )
        profile = refine(profile, grid, expected, power, *slopes, precision)
        # Over k symbols, the polynomials from degree k on only mimic the lower ones, and cannot be learned.
        profile.shares[:, 1:] *= np.arange(1, profile.shares.shape[1]) < symbols
        return taps, self._discovered(profile, sites.rows, taps.residual[:, 0], taps.carrier_precision)
