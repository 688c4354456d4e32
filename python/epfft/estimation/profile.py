# SPDX-License-Identifier: GPL-3.0-or-later
"""The power of the paths over delay and Doppler, by sparse Bayesian learning.

Two statistics of each gain drive this: `pull`, the squared slope of the log evidence with respect to the
gain's prior mean, and `trust`, the value that `pull` should have if the prior is right. Power is scaled by
their ratio, which is MacKay's update for the most evidence, over a penalty that lets power fitted to noise
die out. Power that is zero is started again where the residual stands out from the noise.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..kernels.messages import Array, energy
from .doppler import MAX_ORDER

_WIDTHS = (0, 5, 20)
"""The bumps that make up a profile, in resolvable paths: a single delay, a cluster, a dense tail."""
_PENALTIES = (2.5, 1.4, 1.2)
"""The pull over trust that keeps a bump alive: 1 plus about the scatter of that ratio in noise."""
_BIRTH, _SHARE_PENALTY = 4.0, 0.5
"""A share is born where noise would reach its ratio about once in e⁴ times. It dies unless that ratio stays
above 1 by so many of its deviations."""
_OVERSTEP = 1.5
"""The exponent of that ratio in an update. It saves a round or two over MacKay's 1, and 2 oscillates."""
FAINT = 0.2
"""A gain of x times its measurement's variance saves x² / (1 + x) of that: here 3 %. Fainter ones go."""
SIDELOBES = 1e-3
"""A tapered band leaks this share of a path into other delays."""
_MOST_GROWTH = 100.0
"""In one update. A ratio beyond it comes from a trust that rounding has spoilt."""
_TINY = np.finfo(float).tiny


class DelayGrid(NamedTuple):
    """A circle of `size` delays, `oversampling` to a sample. Paths `resolution` apart are resolved."""

    size: int
    resolution: float = 1.0
    oversampling: int = 1

    @property
    def widths(self) -> list[int]:
        """The odd number of delays under each kind of bump."""
        return [min(round(width * self.resolution), self.size // 2) | 1 for width in _WIDTHS]

    def supports(self, possible: Array) -> list[Array]:
        """Return each bump's weight on the delays. The wide bumps use whole ones, for a small solve."""
        whole = (np.arange(self.size) % self.oversampling == 0) * float(self.oversampling)
        return [possible * whole if width else np.ones(1) for width in _WIDTHS]


class Profile(NamedTuple):
    """The variance of each gain: a power for its delay, times a share for its function of time.

    Args:
        heights: [B, bumps, G]. A sum of narrow and wide bumps fits sparse and dense channels alike.
        shares: [B, MAX_ORDER], of which the first is 1.
    """

    heights: Array
    shares: Array

    @classmethod
    def empty(cls, batch: int, grid: DelayGrid) -> Profile:
        """Return the profile of frames in which no path has been found."""
        return cls(np.zeros((batch, len(_WIDTHS), grid.size)), np.tile(np.eye(1, MAX_ORDER), (batch, 1)))


def smooth(values: Array, width: int) -> Array:
    """Return the moving mean of powers around the circle of delays."""
    return values if width == 1 else np.abs(ndimage.uniform_filter1d(values, width, mode="wrap"))


def noise_floor(spectrum: Array) -> Array:
    """Return the noise level of delay spectra [B, G], of which the channel must leave a quarter free."""
    quarter = spectrum.shape[1] // 4
    return np.partition(spectrum, quarter, axis=1)[:, quarter] / np.log(4 / 3)


def delay_powers(profile: Profile, grid: DelayGrid, possible: Array) -> Array:
    """Return the power at each delay, [B, G]. The wide bumps cover only the `possible` ones."""
    bumps = zip(profile.heights.swapaxes(0, 1), grid.widths, grid.supports(possible), strict=True)
    return np.add.reduce([smooth(heights, width) * support for heights, width, support in bumps])


def gain_powers(powers: Array, shares: Array, precision: Array, most: int) -> Array:
    """Return the prior variances [B, Q, G] of the `most` strongest gains that are not faint, else 0.

    `precision` [B, 1] is what all samples together say of one gain. Q ends with the last in use.
    """
    delays = np.flatnonzero(powers.any(axis=0))
    kept = shares[:, : np.flatnonzero(shares.any(axis=0))[-1] + 1, None] * powers[:, None, delays]
    kept = kept * (kept * precision[..., None] >= FAINT)
    flat = kept.reshape(len(kept), -1)
    for row in np.flatnonzero(np.count_nonzero(flat, axis=1) > most) if flat.shape[1] > most else ():
        flat[row, np.argsort(flat[row])[:-most]] = 0
    power = np.zeros((len(kept), np.flatnonzero(kept.any(axis=(0, 2))).max(initial=0) + 1, powers.shape[1]))
    power[..., delays] = flat.reshape(kept.shape)[:, : power.shape[1]]
    return power


def discover(
    profile: Profile,
    grid: DelayGrid,
    residual: Array,
    precision: Array,
    places: Array,
    strong: float = np.inf,
) -> Profile:
    """Raise bumps where the residual's delay spectrum [B, G], which is 1 for noise alone, stands out.

    Only the delays marked in `places` [B, G] are searched. The levels are those of Bernstein's inequality for
    one false path in a few frames: `refine` removes it again, whereas a missed one stays lost. A delay with
    the share `strong` of the highest need only stand out from the noise, and not from the spectrum's floor.
    """
    surprise = 1 + np.log1p(places.sum(axis=1, keepdims=True) / grid.resolution)
    chance, highest = 1 + np.sqrt(2 * surprise) + surprise * 2 / 3, residual.max(axis=1, keepdims=True)
    peak = np.maximum(np.minimum(noise_floor(residual)[:, None] * chance, strong * (highest + _TINY)), chance)
    peak = np.maximum(peak, SIDELOBES * highest)
    residual = residual * places
    unit, raised = 1 / (precision * grid.resolution * len(_WIDTHS)), []
    for width in grid.widths:
        seen, limit = residual, peak
        if width > 1:
            seen = smooth(np.minimum(residual, peak), width)
            limit = 1 + np.sqrt(3 * surprise * grid.resolution / width)
        raised.append((seen > limit) * (seen - 1) * unit)
    return profile._replace(heights=np.maximum(profile.heights, np.stack(raised, axis=1)))


def refine(
    profile: Profile,
    grid: DelayGrid,
    possible: Array,
    power: Array,
    pull: Array,
    trust: Array,
    precision: Array,
) -> Profile:
    """Take one step towards the most evidence.

    `power` [B, Q, G] is the prior that was solved with. `pull` and `trust` may have one function of time
    more, which is then taken into use if it stands out.
    """
    shares = profile.shares[:, : pull.shape[1]]
    pulled, trusted = ((shares[:, None] @ part)[:, 0] for part in (pull, trust))
    growth = [
        smooth(pulled * support, width) / (penalty * smooth(trusted * support, width) + _TINY)
        for width, support, penalty in zip(grid.widths, grid.supports(possible), _PENALTIES, strict=True)
    ]
    heights = profile.heights * np.minimum(np.stack(growth, axis=1) ** _OVERSTEP, _MOST_GROWTH)

    # A share is measured on all paths together, so its ratio scatters as a mean over so many of them.
    seen, fitted = power[:, :1] * pull, power[:, :1] * trust
    total, squares = fitted.sum(axis=2) + _TINY, np.sum(fitted**2, axis=2) * grid.resolution + _TINY
    ratio, paths = seen.sum(axis=2) / total, np.maximum(total**2 / squares, 1)
    chance = 1 + np.sqrt(2 * _BIRTH / paths) + _BIRTH / (2 * paths)
    born = (ratio > chance) * (ratio - 1) * total / squares
    new = np.where(
        shares > 0, shares * ratio / (1 + _SHARE_PENALTY / np.sqrt(paths)), born * (np.roll(shares, 1, 1) > 0)
    )
    new[new * power[:, 0].max(axis=1, keepdims=True) * precision < FAINT] = 0
    shares = profile.shares.copy()
    shares[:, 1 : new.shape[1]] = np.minimum(new[:, 1:], 1)
    return Profile(heights, shares)


def evidence_slopes(
    gains: Array, gain_var: Array, power: Array, pull: Array, trust: Array
) -> tuple[Array, Array]:
    """Return `pull` and `trust` for `refine`, from a posterior under the prior `power` [B, Q, G].

    The given `pull` is the residual's correlation with each gain, and `trust` that correlation's variance.
    Both are [B, Q or Q + 1, G], and serve where there is no power. Elsewhere the posterior gives them
    exactly.
    """
    pull, trust, order = pull.copy(), np.broadcast_to(trust, pull.shape).copy(), power.shape[1]
    np.divide(gains, power, out=pull[:, :order], where=power > 0)
    np.divide(np.abs(power - gain_var), power**2, out=trust[:, :order], where=power > 0)
    return energy(pull), trust
