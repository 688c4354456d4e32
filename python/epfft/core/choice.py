# SPDX-License-Identifier: GPL-3.0-or-later
"""Which form of which solver `infer` runs on each block. docs/solvers.md gives the measurements."""

from __future__ import annotations

import numpy as np

from ..kernels.messages import Array, to_message
from .problem import Domain
from .solvers import banded, dense, has_butterflies
from .solvers.coupling import lags, pinned, reach

_CHEAP_ONCE, _CHEAP_ITERATED = 512, 256
"""The most unknowns for which `auto` solves densely without asking further."""
_CHEAP_REACH = 32
_MILD_CONTRAST, _NEARLY_FLAT, _MILD_SKEW = 1.5, 1.3, 0.2
_STIFFER = 1e3
_SLOW_ROUNDS = 16
"""With factors to fit on both sides, `uniform` settles in 11 rounds unless damage is heavy or in bursts."""


def choose(solver: str, time: Domain, freq: Domain, discrete: Array) -> tuple[Array, Array]:
    """Return for each block the form to run, and whether time and frequency change places for it.

    The forms are the solvers' names, with "dense" and "banded" for "exact". `discrete` [2, B] has the
    `discrete_share` of time and of frequency.
    """
    batch, n = time.own.var.shape
    gaussian = time.gaussian and freq.gaussian
    two_sided = not (time.gaussian or freq.gaussian)
    near, far = to_message(time.own), to_message(freq.own)
    ratio = n * far.precision.max(axis=1) / near.precision.max(axis=1)
    stiffer = freq.gaussian & (ratio > (_STIFFER if time.gaussian else _STIFFER**2))
    # Decided symbols are stiff sites, which cost conjugate gradients no steps on the side that they work in.
    gabp_freq = stiffer if freq.gaussian else discrete[1] > discrete[0]
    # Symbols lose least by sharing a variance. Which samples are hit or missing is worth keeping.
    symbols_in_freq = (not freq.gaussian) & (time.gaussian | gabp_freq)
    pool_freq = ~time.is_flat() & (freq.is_flat() | symbols_in_freq)
    if solver not in ("exact", "auto"):
        mirrors = {"gabp": gabp_freq, "uniform": pool_freq}
        return np.full(batch, solver), mirrors.get(solver, np.zeros(batch, bool))

    free_time = np.sum(~pinned(near, far), axis=1)
    free_freq = np.sum(~pinned(far, near._replace(precision=near.precision / n**2)), axis=1)
    free = np.minimum(free_time, free_freq)
    dense_freq = (free_freq < free_time) | (stiffer & (free_freq == free_time))
    lag = reach(lags(far.precision, near.shift), far.precision.dtype)
    has_band = freq.gaussian & ~freq.is_skewed() & banded.suits(lag, n) & (8 * lag < free) & (ratio < 1e9)

    if solver == "exact":
        dense.check_size(int(free[~has_band].max(initial=0)))
        rules = [(has_band, "banded", False), (True, "dense", dense_freq)]
    else:
        circular = ~time.is_skewed() & ~freq.is_skewed()
        mild = (_contrast(time) < _MILD_CONTRAST) & (_contrast(freq) < _MILD_CONTRAST)
        for domain in (time, freq):
            mild |= domain.own.var.max(axis=1) < _NEARLY_FLAT * domain.own.var.min(axis=1)
        mild &= (_skew(time) < _MILD_SKEW) & (_skew(freq) < _MILD_SKEW)
        rules = [
            (gaussian & circular & (time.is_flat() | freq.is_flat()), "uniform", pool_freq),
            (has_band & (lag <= _CHEAP_REACH), "banded", False),
            (free <= (_CHEAP_ONCE if gaussian else _CHEAP_ITERATED), "dense", dense_freq),
            (two_sided & (discrete == 1).any(axis=0), "uniform", pool_freq),
            (has_butterflies(n) & mild, "gabp", gabp_freq),
            (gaussian & has_band, "banded", False),
            (gaussian & (free <= dense.MAX_FREE), "dense", dense_freq),
            (has_butterflies(n), "gabp", gabp_freq),
            (True, "uniform", pool_freq),
        ]
    conditions, forms, mirrored = (
        [np.broadcast_to(x, batch) for x in part] for part in zip(*rules, strict=True)
    )
    return np.select(conditions, forms, ""), np.select(conditions, mirrored, False)


def worth_gabp(time: Domain, freq: Domain, rounds: Array) -> Array:
    """Return the blocks that `auto` tries again by `gabp`, given the `rounds` that `uniform` spent."""
    possible = has_butterflies(time.own.var.shape[1]) and not (time.gaussian or freq.gaussian)
    return np.flatnonzero(possible & (rounds >= _SLOW_ROUNDS))


def _contrast(domain: Domain) -> Array:
    """Return the arithmetic over the harmonic mean of the variances: 1 if all are equal."""
    return domain.own.var.mean(axis=1) * np.mean(1 / domain.own.var, axis=1)


def _skew(domain: Domain) -> Array:
    """Return how much the Gaussians lean one way: 0 for circular ones, 1 for a real signal."""
    _, var, pseudo = domain.own
    return np.zeros(len(var)) if pseudo is None else np.abs(np.mean(pseudo / var, axis=1))
