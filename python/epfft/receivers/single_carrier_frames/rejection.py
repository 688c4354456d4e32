# SPDX-License-Identifier: GPL-3.0-or-later
"""Rejects an interferer, which shows as noise that the antennas have in common.

A filter that whitens it gives as many virtual antennas, of which all but one have a null towards it. Their
paths are the real ones, lengthened by the filter, so they are solved like real antennas.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...estimation.covariance import Whitener, learn_whitener, most_order, tapered_looks
from ...estimation.paths import respond_moving
from ...kernels.messages import Array, energy
from ...model.antennas import by_frame, for_each, over_antennas, shared
from ..single_carrier.correlation import interleaved
from ..single_carrier.rejection import LOADING
from ..single_carrier.state import rows_of, with_rows
from .channel import CLEAN
from .layout import KNOWN, Layout
from .settings import FrameSettings
from .solution import Solution, solve
from .window import Window

_TURNS = 3
"""Each solves the window again. The first filter has no memory, which is all that one path needs."""
_WORTHWHILE = 0.1
"""In nats a sample, by which a filter must make the noise likelier: 0.4 dB."""
_DOUBT = 10.0
"""Unsure symbols take up noise along the signal. A period counts half where their errors have the noise's
power over this."""
_COPY = 0.1
"""A virtual antenna has noise of power 1. With less than this, it is only a faint copy of another."""
_COMPLETE = 0.98
"""The filter needs all its antennas at once, so one that has fewer of the best one's periods is left out."""


def without_interferer(settings: FrameSettings, layout: Layout, solution: Solution) -> tuple[Solution, Array]:
    """Return the solution of virtual antennas for the frames that have an interferer, and mark those."""
    antennas, branches = settings.antennas, settings.front.branches
    going = np.ones(len(solution.slips) // antennas, bool)
    rejected, reach = (
        ~going,
        min(most_order(settings.spread * branches, antennas), settings.spread * branches),
    )
    seen = None
    for turn in range(_TURNS):
        some = rows_of(solution, for_each(going, antennas))
        looks, count, floor = seen = seen or _looks(settings, layout, some)
        whitener = learn_whitener(looks, count, reach if turn else 0, floor)
        gains = energy(whitener.taps[:, 0].diagonal(axis1=1, axis2=2)) * whitener.power
        useful = whitener.correlated & (np.log(np.where(gains > 0, gains, 1)).sum(axis=1) > _WORTHWHILE)
        if useful.any():
            marked = going.copy()
            marked[going] = useful
            window = _whitened(rows_of(some, for_each(useful, antennas)), rows_of(whitener, useful))
            solution = with_rows(solution, for_each(marked, antennas), solve(settings, layout, window, None))
            rejected, seen = rejected | marked, None
        if turn:
            going[going] = useful
        if not going.any():
            break
    return solution, rejected


def _looks(settings: FrameSettings, layout: Layout, solution: Solution) -> tuple[Array, Array, Array]:
    """Return the looks, count and floor of `learn_whitener`, from the residual where the symbols are sure."""
    (window, channel, beliefs, *_), antennas = solution, settings.antennas
    var = np.zeros(window.var.shape, np.complex64)
    var[:, layout.kinds != KNOWN] = beliefs.var * energy(window.scales[:, layout.kinds != KNOWN])
    taps = energy(channel.paths.taps(settings.shapes)).sum(axis=1, keepdims=True).mean(axis=2, keepdims=True)
    doubt = respond_moving(taps.astype(np.complex64), var)[:, 0].real / channel.noise_var[:, None]
    complete, usable = _complete(window, antennas)
    weights = usable / (1 + _DOUBT * shared(doubt * complete[:, None], antennas, np.max))
    count = over_antennas(weights.sum(axis=1) ** 2 / ((weights**2).sum(axis=1) + 1e-30), antennas, np.max)
    weights /= np.sqrt((weights**2).mean(axis=1, keepdims=True)) + 1e-30
    looks = tapered_looks(
        by_frame(interleaved(channel.residual * weights[:, None].astype(np.float32)), antennas)
    )
    power = energy(looks).mean(axis=(2, 3), dtype=float)
    # Where no symbol errs, the residual is the model's own.
    snr = over_antennas(taps.sum(axis=(1, 2, 3)) / channel.noise_var, antennas)
    count *= snr * CLEAN * settings.floor < 1
    return looks, count, LOADING[settings.front.branches - 1] * power


def _complete(window: Window, antennas: int) -> tuple[Array, Array]:
    """Mark the antennas that lack few periods which another has, and weigh each period on them all."""
    counts = np.count_nonzero(window.usable, axis=1)
    complete = counts > _COMPLETE * shared(counts, antennas, np.max)
    return complete, shared(np.where(complete[:, None], window.usable, 1), antennas, np.min) * complete[
        :, None
    ]


def _whitened(solution: Solution, whitener: Whitener) -> Window:
    """Return the virtual antennas. Their levels leave the samples as likely as they were."""
    window, antennas, branches = solution.window, whitener.power.shape[1], solution.window.samples.shape[1]
    usable, memory = _complete(window, antennas)[1], for_each(-(-whitener.orders // branches), antennas)
    for row in np.flatnonzero(memory):
        usable[row] = sliding_window_view(np.pad(usable[row], (memory[row], 0)), memory[row] + 1).min(axis=1)
    samples, noise = (
        whitener.circular(by_frame(interleaved(part), antennas))
        .reshape(len(part), -1, branches)
        .swapaxes(1, 2)
        for part in (window.samples, solution.channel.residual)
    )
    power, left = (
        (energy(x).mean(axis=1) * usable).sum(axis=1) / (usable.sum(axis=1) + 1e-30) for x in (samples, noise)
    )
    usable *= (heard := left > _COPY)[:, None]
    size, own = (
        np.sqrt(np.where(heard, power, 1)),
        np.abs(whitener.taps[:, 0].diagonal(axis1=1, axis2=2)).ravel(),
    )
    samples = np.ascontiguousarray(samples * ((usable > 0) / size[:, None])[:, None])
    return window._replace(
        samples=samples, usable=usable, level=window.level * size / np.where(own > 0, own, 1)
    )
