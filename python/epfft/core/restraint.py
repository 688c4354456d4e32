# SPDX-License-Identifier: GPL-3.0-or-later
"""Limits on how sure the sites may be, where EP fits the factors of both sides.

Each side's cavities are then made of the other's sites. An early wrong decision comes back as evidence for
itself, and point masses on both sides drive each other's precisions up without end.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..kernels.messages import Array, Message, Moments, apply, each, energy, pick, store, to_moments
from .ep import Side, Solver, Tilt

_LIMITS = (1.0, 1.5, 2.2, 3.4, 5.0, 7.6, 11.0, 17.0, 100.0, 1e5)
"""The most that a site's precision may exceed its cavity's by, round by round. It grows by half while
decisions form: a first limit of 8 still lets blocks with more than their share of impulses lock in wrongly.
The last one stays, and is as good as none."""
_REFUTED = 4.0
"""A block's matched means lie at most one cavity variance from the cavities' own, in mean square, if those
are honest. Even at N = 4, chance gives four times that to only one block in 10 000."""
_WEAKEST = 1e-6
"""The least precision of a site over its cavity's. With the last limit, it keeps a site's two axes within a
ratio that leaves its determinant five digits."""
_SHARPEST = 1e-16
"""The least variance over the block's power. It leaves the means half their digits to settle in."""


class Restrained:
    """Wraps the tilts of both sides, and a solver, which counts as unsettled while a site is held back."""

    def __init__(self, solver: Solver, sides: Sequence[Side]) -> None:
        self._solver, self._round = solver, -1
        self._held = np.zeros(len(sides[0].cavity.shift), bool)
        for side in sides:
            self._restrain(side)

    def solve(self, time: Side, freq: Side, rows: Array) -> Array:
        """Fill the cavities."""
        self._round += 1
        held, self._held[rows] = self._held[rows], False
        return self._solver.solve(time, freq, rows) & ~held

    def _restrain(self, side: Side) -> None:
        tilt, own_floor = side.tilt, side.floor
        assert tilt is not None
        assert own_floor is not None
        floor = own_floor.copy()

        def limited(cavity: Message, out: Moments, rows: Array) -> None:
            tilt(cavity, out, rows)
            _soften_refuted(tilt, cavity, out, rows)
            limit, precision = _LIMITS[min(self._round, len(_LIMITS) - 1)], cavity.precision[rows]
            floor[rows] = np.maximum(own_floor[rows], _WEAKEST * precision)
            sharpest = _SHARPEST * energy(out.mean[rows]).mean(axis=1, keepdims=True)
            raised = _widen(out, 1 / ((1 + limit) * (precision + floor[rows])) + sharpest, rows)
            self._held[rows] |= raised.any(axis=1) & (limit < _LIMITS[-1])

        side.tilt, side.floor = limited, floor


def _soften_refuted(tilt: Tilt, cavity: Message, out: Moments, rows: Array) -> None:
    """Widen the cavities of a block by as much as its factor shows them too sure, and match again.

    Else a few wrong decisions, which exactly known samples cannot absorb, overturn all the right ones.
    """
    seen = pick(cavity, rows)
    offset = out.mean[rows] - to_moments(seen).mean
    misfit = np.mean((offset.conj() * apply(seen.precision, seen.skew, offset)).real, axis=1)
    refuted = misfit > _REFUTED
    if refuted.any():
        store(cavity, rows[refuted], each(seen, lambda x: x[refuted] / misfit[refuted, None]))
        tilt(cavity, out, rows[refuted])


def _widen(moments: Moments, least: Array, rows: Array) -> Array:
    """Raise the variance on each axis to half of `least`, [B, n] or pooled. Return where it was less."""
    var, pseudo = moments.var[rows], 0 if moments.pseudo is None else moments.pseudo[rows]
    if least.shape[1] == 1:
        var, pseudo = (np.mean(part + np.zeros_like(var), axis=1, keepdims=True) for part in (var, pseudo))
    size = np.abs(pseudo)
    wide, narrow = np.maximum(var + size, least), np.maximum(var - size, least)
    moments.var[rows] = (wide + narrow) / 2
    if moments.pseudo is not None:
        moments.pseudo[rows] = pseudo * ((wide - narrow) / np.where(size > 0, 2 * size, 1))
    return var - size < least
