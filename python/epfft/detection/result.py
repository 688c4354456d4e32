# SPDX-License-Identifier: GPL-3.0-or-later
"""What the equalizer returns."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..core.medians import median_where
from ..kernels.messages import Array
from ..model.constellation import Constellation
from ..model.damage import Damage, described
from .problem import Beliefs

_MOST_MARGIN = 1e6
"""Stands in where no symbol has a margin."""


class Part(NamedTuple):
    """The beliefs for some batch rows, in which `symbols` times `gain` is the user's constellation."""

    rows: Array | slice
    beliefs: Beliefs
    symbols: Constellation
    gain: complex

    def precision(self) -> Array:
        """Return what the samples tell of each symbol, as a cavity's precision [B, n or 1]."""
        cavity, log_prior = self.beliefs[:2]
        if log_prior is None or cavity.precision.any():
            return cavity.precision
        # A trellis has no cavity. A Gaussian one would give the same usual margin to the best point.
        second, best = np.moveaxis(np.partition(log_prior, -2, axis=1)[:, -2:], 1, 0)
        scale = (1 if np.iscomplexobj(cavity.shift) else 2) / self.symbols.least_distance**2
        return scale * median_where(best - second, best > second)[:, None].clip(0, _MOST_MARGIN)

    def misfit(self) -> tuple[Array, float]:
        """Return how far the symbols lie from their cavities, [B] over what those claim, and in how many
        complex errors. It is infinite where the cavities cannot tell."""
        (shift, precision, skew), (mean, var, _) = self.beliefs.cavity, self.beliefs.moments
        if skew is not None or precision.shape[1] > 1 or not precision.all():
            return np.full(len(shift), np.inf), 1
        errors = (shift * (1 / precision) - mean).view(precision.dtype)
        total = np.einsum("bn,bn->b", errors, errors) + np.einsum("bn->b", var)
        return total * precision[:, 0] / shift.shape[1], errors.shape[1] / 2


@dataclass
class Equalized:
    """Soft and hard decisions. Each is worked out when first read, in the precision of the input.

    Attributes:
        mean: The symbols' posterior means, [..., n_symbols].
        var: Their posterior variances.
        indices: The index of the most probable point.
        llr: Extrinsic log P(bit = 1) / P(bit = 0), [..., n_symbols, bits], most significant bit first.
        converged: For each block, whether the solver and EP both settled. On hard channels EP may keep
            wavering over a few symbols while the rest of the block is sound.
        damage: A `Finding` for each kind of damage that was repaired, with a value for each block.
    """

    _parts: list[Part]
    _shape: tuple[int, ...]
    _dtype: np.dtype[Any]
    _constellation: Constellation
    _prior_llr: Array | None = None
    _erased: Array | None = None
    _faults: Array = field(default_factory=lambda: np.zeros(0, np.int8))
    _damage: Array | None = None
    _trust: Array | None = None
    _left_out: Array = field(default_factory=lambda: np.zeros((0, 1), bool))

    @cached_property
    def damage(self) -> Damage:
        """What was repaired."""
        found = self._damage
        return {} if found is None else described(found.reshape(self._shape[:-1] + found.shape[1:]))

    @cached_property
    def mean(self) -> Array:
        """The posterior means."""
        mean = self._gather(self._dtype, lambda part: part.beliefs.moments.mean)
        gain = self._parts[0].gain if self._parts else 1
        if self._dtype.type(gain) != 1:
            mean *= gain
        return self._shaped(mean, 0)

    @cached_property
    def var(self) -> Array:
        """The posterior variances."""
        energy = self._constellation.energy
        var = self._gather(np.finfo(self._dtype).dtype, lambda part: part.beliefs.moments.var * energy)
        return self._shaped(var, energy)

    @cached_property
    def indices(self) -> Array:
        """The most probable points."""
        return self._shaped(self._gather(np.int32, lambda part: part.symbols.decide(*part.beliefs[:2])), 0)

    @cached_property
    def llr(self) -> Array:
        """The extrinsic LLRs."""
        real, bits = np.finfo(self._dtype).dtype, self._constellation.bits
        llr = self._gather(real, lambda part: part.symbols.llrs(*part.beliefs[:2]), bits)
        if self._prior_llr is not None:
            llr -= self._prior_llr[:, : self._shape[-1]]
        if self._trust is not None:
            llr *= self._trust[:, : self._shape[-1], None]
        return self._shaped(llr, 0)

    @cached_property
    def converged(self) -> Array:
        """Whether each block settled."""
        return self._per_block(lambda beliefs: beliefs.outcome.converged).reshape(self._shape[:-1])[()]

    @cached_property
    def _solved(self) -> Array:
        """Whether each block's last Gaussian solve converged, [B]. If not, its symbols are erased."""
        return self._per_block(lambda beliefs: beliefs.outcome.solved)

    def _per_block(self, flags: Callable[[Beliefs], Array]) -> Array:
        values = np.empty(math.prod(self._shape[:-1]), bool)
        for part in self._parts:
            values[part.rows] = flags(part.beliefs)
        return values

    def _gather(self, dtype: Any, values: Callable[[Part], Array], *tail: int) -> Array:
        """Collect the parts. A later one replaces an earlier one on the rows that they share."""
        out = np.empty((len(self._solved), self._shape[-1], *tail), dtype)
        with np.errstate(all="ignore"):
            for part in self._parts:
                out[part.rows] = values(part)[:, : self._shape[-1]]
        return out

    def _shaped(self, values: Array, unknown: float) -> Array:
        if not self._solved.all():
            values[~self._solved] = unknown
        if self._erased is not None:
            values[self._erased[:, : self._shape[-1]]] = unknown
        return values.reshape(self._shape + values.shape[2:])


def fitted_freedom(result: Equalized) -> Array:
    """Return the real degrees of freedom [B] that the posterior means have taken from the samples."""
    freedom = np.zeros(len(result._solved))
    for part in result._parts:
        taken = np.minimum(part.beliefs.moments.var * part.precision(), 1).sum(axis=1)
        freedom[part.rows] = np.nan_to_num(taken) * (1 + np.iscomplexobj(part.beliefs.cavity.shift))
    return freedom


def means_of(result: Equalized, rows: Array) -> Array:
    """Return the posterior means of all N symbols of some blocks, without gathering those of the others."""
    places = np.full(result._shape[0], -1)
    places[rows] = np.arange(len(rows))
    means = np.empty((len(rows), result._parts[0].beliefs.moments.mean.shape[1]), result._dtype)
    for part in result._parts:
        own = places[part.rows]
        means[own[own >= 0]] = part.beliefs.moments.mean[own >= 0] * part.gain
    return means
