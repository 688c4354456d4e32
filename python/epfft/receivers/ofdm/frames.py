# SPDX-License-Identifier: GPL-3.0-or-later
"""A batch of frames with one pattern of pilots: what was received, and what each cell is."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...estimation.screening import Fault, screen, unusable
from ...kernels.cells import DATA, PILOT, UNUSED, Cells
from ...kernels.grids import role_sums
from ...kernels.messages import Array, energy, pick
from ...model.constellation import Constellations, usable_llrs

LEAST_NOISE = 1e-8
"""Of the received power. The gains' normal equations are then still well within double precision."""
MOST_NOISE = 4.0
"""Likewise. The noise is part of that power, so only an estimate that has run away measures more."""
_LOUDEST = 1e16
"""Far above this amplitude, powers no longer fit the float32 that streams carry."""
_DEEPEST_PAUSE = 1e3
"""The pilots may be so many times the size of most symbols, which are then a pause. More is huge."""
_LEVEL_SYMBOLS, _LEVEL_CARRIERS, _WILD_CELLS = 5, 24, 1 / 8
"""So many, spread over the frame, show its level. Two symbols may be wild, and that share of each other."""
_BY_FRAME = (
    "rows",
    "received",
    "prior_llr",
    "log_prior",
    "interference",
    "faults",
    "power",
    "given_noise",
    "scale",
    "gain",
    "usual_noise",
)


class Grids(NamedTuple):
    """The arguments of `estimate_channel` for B frames: `received` [B, T, N], others with B or 1 rows.

    `data_mask` is bool, or holds the numbers of the constellations.
    """

    received: Array
    pilots: Array
    data_mask: Array
    prior_llr: Array | None = None


@dataclass(frozen=True)
class Frames:
    """Some carriers of B frames, [B or 1, T, n]. Unusable cells are 0 and UNUSED.

    Args:
        rows: [B]: each frame's place in the caller's batch.
        log_prior: None or [B, M, T, n], from `prior_llr` [B, T, n, bits].
        interference: None, or the variance that adds to the noise of each cell.
        faults: The screening's Fault for each symbol, [B, T].
        power: [B]: the mean of a used cell.
        given_noise: [B], with 0 where the noise variance is to be learned.
        scale: [B]: what the received cells were divided by.
        unit: What pilots and points were divided by.
        points: Of each constellation, and `spacings` their squared least distances.
        kind: None for one constellation, or that of each data cell, from 0.
        estimated: The first symbols, which are an estimate of the channel and say nothing of the noise.
        gain: None, or what each symbol was divided by as well, [B, T].
        usual_noise: None, or [B]: the noise variance that earlier frames of the link had.
    """

    rows: Array
    received: Array
    pilots: Array
    role: Array
    prior_llr: Array | None
    log_prior: Array | None
    interference: Array | None
    faults: Array
    power: Array
    given_noise: Array
    scale: Array
    points: tuple[Array, ...]
    unit: float
    spacings: tuple[float, ...]
    kind: Array | None
    columns: Any
    estimated: int
    gain: Array | None = None
    usual_noise: Any = None

    def __len__(self) -> int:
        return len(self.received)

    @property
    def length(self) -> int:
        """The symbols in a frame."""
        return self.received.shape[1]

    @cached_property
    def counts(self) -> tuple[Array, Array]:
        """How many pilots and how many data cells each symbol has, [B or 1, T]."""
        return role_sums(np.ones_like(self.role), self.role, None)

    def sum_by_kind(self, values: Any) -> Array:
        """Return the sums of values, which broadcast, over each constellation's cells: [B or 1, k]."""
        if self.kind is None and np.ndim(values) == 0:
            return values * self.counts[1].sum(axis=1, keepdims=True)
        own = ((self.role == DATA) & (self.kind is None or self.kind == k) for k in range(len(self.points)))
        return np.stack([np.sum(values * cells, axis=(1, 2), dtype=float) for cells in own], axis=1)

    @cached_property
    def point_odds(self) -> Any:
        """The sum of each data cell's prior odds: the number of its points, unless LLRs rule some out."""
        return self.per_cell(len) if self.log_prior is None else np.exp(self.log_prior).sum(axis=1)

    @cached_property
    def data_counts(self) -> tuple[Array, Array]:
        """How many data cells each constellation has, and their mean `point_odds`: [B or 1, k] each."""
        counts = self.sum_by_kind(1)
        return counts, self.sum_by_kind(self.point_odds) / np.maximum(counts, 1)

    @property
    def has_data(self) -> bool:
        """Whether any cell holds data."""
        return bool(self.counts[1].any())

    @property
    def spacing(self) -> float:
        """The least of the `spacings`."""
        return min(self.spacings)

    def per_cell(self, of_points: Callable[[Array], Any]) -> Any:
        """Return a figure of each data cell's constellation: one for all, or [B or 1, T, n]."""
        values = [of_points(points) for points in self.points]
        return values[0] if self.kind is None else np.array(values)[self.kind]

    @property
    def data_energy(self) -> Any:
        """The mean energy of the points, as from `per_cell`."""
        return self.per_cell(lambda points: energy(points).mean())

    @property
    def mean_energy(self) -> float:
        """That over all constellations."""
        return float(np.mean([energy(points).mean() for points in self.points]))

    def sent_energy(self) -> Array:
        """Return the mean energy that was sent in each cell, [B or 1, T, n]."""
        return np.where(self.role == DATA, self.data_energy, np.abs(self.pilots) ** 2) * (self.role != UNUSED)

    def filled(self) -> Frames:
        """Return the frames without the cells that are declared to be possibly empty."""
        full = self.per_cell(np.all)
        return self if np.all(full) else replace(self, role=self.role * (full | (self.role != DATA)))

    def take(self, rows: Array) -> Frames:
        """Return some of the frames, or some of them several times."""
        arrays = {name: x for name in _BY_FRAME if (x := getattr(self, name)) is not None}
        return replace(
            self,
            pilots=pick(self.pilots, rows),
            role=pick(self.role, rows),
            kind=pick(self.kind, rows),
            **{name: x[rows] for name, x in arrays.items()},
        )

    def where(self, chosen: Array) -> Frames:
        """Return the frames that are marked, [B]."""
        return self if chosen.all() else self.take(np.flatnonzero(chosen))

    def disturbed(self, interference: Array) -> Frames:
        """Return the frames with this variance added to the noise of their used cells."""
        return replace(
            self, interference=interference * (self.role != UNUSED) if interference.any() else None
        )

    def levelled(self, gain: Array) -> Frames:
        """Return the frames with each symbol divided by its gain, [B, T]."""
        received = self.received / gain[..., None].astype(self.role.dtype)
        power = np.sum(np.abs(received) ** 2, axis=(1, 2)) / np.count_nonzero(self.role, axis=(1, 2))
        return replace(self, received=received, power=power, gain=gain)

    def silenced(self, symbols: Array) -> Frames:
        """Return the frames without the marked symbols, [B, T]."""
        role, faults = self.role * ~symbols[..., None], np.where(symbols, Fault.SILENT, self.faults)
        return replace(self, received=self.received * (role != UNUSED), role=role, faults=faults)

    def during(self, span: slice) -> Frames:
        """Return a span of their symbols, for estimation only."""
        if span == slice(0, self.length):
            return self
        names = "received", "pilots", "role", "kind", "log_prior", "interference"
        cut = {name: values[..., span, :] for name in names if (values := getattr(self, name)) is not None}
        return replace(self, **cut, estimated=max(self.estimated - span.start, 0))

    def among(self, symbols: Array, carriers: Array) -> Frames:
        """Return the same of some symbols, on some carriers."""
        names, places = (
            ("received", "pilots", "interference"),
            symbols[:, None] * self.role.shape[2] + carriers,
        )
        cut = {name: cells_at(x, places) for name in names if (x := getattr(self, name)) is not None}
        return replace(self, **cut)

    @cached_property
    def known_cells(self) -> Frames:
        """The frames without their data. Where prior LLRs leave little doubt, data count as pilots."""
        pilots, known = self.pilots, self.role == PILOT
        if self.log_prior is not None:
            weights = np.exp(self.log_prior)
            weights /= weights.sum(axis=1, keepdims=True)
            for kind, points in enumerate(self.points):
                mean, power = (
                    np.einsum("bmtn,m->btn", weights[:, : len(x)], x) for x in (points, abs(points) ** 2)
                )
                likely = (
                    (self.role == DATA)
                    & (np.abs(mean) ** 2 > power / 2)
                    & (self.kind is None or self.kind == kind)
                )
                pilots, known = np.where(likely, mean, pilots), known | likely
        return replace(
            self, pilots=pilots * known, role=known.astype(self.role.dtype), log_prior=None, kind=None
        )

    def matched(self, noise_var: Array) -> tuple[Array, Array]:
        """Return received * conj(pilot) and |pilot|², lowered where interference adds to `noise_var` [B]."""
        weighted = self.pilots.conj()
        if self.interference is not None:
            weighted = weighted / (1 + self.interference / noise_var[:, None, None]).astype(self.role.dtype)
        return self.received * weighted, (self.pilots * weighted).real

    def cells(self, noise_var: Array) -> Cells:
        """Return the cells in the kernels' form, with the noise variances [B]."""
        return Cells(
            flat_cells(self.received),
            flat_cells(self.pilots),
            flat_cells(self.role),
            noise_var.astype(self.role.dtype, copy=False)[:, None],
            flat_cells(self.log_prior),
            flat_cells(self.interference),
        )


def _spread(marked: Array, count: int) -> Array:
    places = np.flatnonzero(marked) if marked.any() else np.zeros(1, int)
    return places[np.linspace(0, len(places) - 1, min(count, len(places))).round().astype(int)]


def _level(cells: Array) -> Array:
    """Return the size that all but the wild ones of the cells [..., n] stay below."""
    sizes = np.abs(cells)
    sizes[~np.isfinite(sizes)] = 0
    return np.sort(sizes)[..., -1 - int(_WILD_CELLS * cells.shape[-1])].astype(float)


def _expected_power(received: Array, role: Array) -> Array:
    """Return a power for each frame that neither empty cells, nor pauses, nor wild symbols sway."""
    used, known = role[0] != UNUSED, role[0] == PILOT
    symbols, anchor = _spread(used.any(axis=1), _LEVEL_SYMBOLS), known.sum(axis=1).argmax()
    levels = _level(received[:, symbols[:, None], _spread(used.any(axis=0), _LEVEL_CARRIERS)])
    middle = np.sort(levels)[np.arange(len(levels)), len(symbols) - 1 - np.count_nonzero(levels, axis=1) // 2]
    level = np.clip(
        _level(received[:, anchor, _spread(known[anchor], _LEVEL_CARRIERS)]), middle, _DEEPEST_PAUSE * middle
    )
    if not level.all():
        level = np.where(level > 0, level, np.nan_to_num(np.abs(received), posinf=0).max(axis=(1, 2)))
    return np.clip(np.where(level > 0, level, 1), np.finfo(np.float32).tiny, _LOUDEST) ** 2


def flat_cells(cells: Any) -> Any:
    """Return cells [..., T, n], if any, as the kernels take them: [..., T * n]."""
    return None if cells is None else cells.reshape(*cells.shape[:-2], -1)


def cells_at(cells: Array, places: Array) -> Any:
    """Return the cells of frames [B, T, n] at places that count through a frame."""
    return flat_cells(cells).take(places, axis=1)


def observe(
    grids: Grids,
    constellations: Constellations,
    given_noise: Array,
    columns: Any,
    real: type,
    channel_power: Array | None = None,
    estimated: int = 0,
    pooled: bool = False,
) -> Frames:
    """Screen the carriers `columns` of the frames, in the precision `real`.

    Frames and points are scaled to a power near 1, unless a prior's `channel_power` [B or 1] fixes the scale.
    If `pooled`, all frames get one scale and one power.
    """
    kind = np.result_type(real, np.complex64)
    unit = constellations.energy**0.5 if channel_power is None else 1.0
    pilots = np.ascontiguousarray(grids.pilots[..., columns] * (1 / unit), kind)
    mask = grids.data_mask[..., columns]
    kinds = np.where(pilots != 0, 0, np.maximum(mask, 1) - 1) if len(constellations) > 1 else None
    role: Array = np.where(pilots != 0, PILOT, DATA * mask.astype(bool, copy=False)).astype(real, order="C")
    received = np.array(grids.received[..., columns], kind, order="C")
    if not role.all():
        np.copyto(received, 0, where=role == UNUSED)
    batch, length, _ = received.shape

    if channel_power is None:
        expected = _expected_power(received, role)
        expected = np.full(batch, expected.max()) if pooled else expected
    else:
        sent = np.maximum(np.abs(pilots).max(axis=(1, 2)) ** 2, constellations.energy)
        expected = channel_power * sent + given_noise
    faults = screen(received.reshape(batch * length, -1), np.repeat(expected, length))
    faults = faults.reshape(batch, length) * role.any(axis=2)
    if faults.any():
        role, faulty = np.broadcast_to(role, received.shape).copy(), np.nonzero(faults)
        lost = unusable(received[faulty], expected[faulty[0]])
        received[faulty], role[faulty] = (np.where(lost, 0, part[faulty]) for part in (received, role))

    # Measured near 1, the squares stay within single precision.
    scale = np.sqrt(expected) if channel_power is None else np.ones(batch)
    parts: Array = received.reshape(batch, -1).view(real)
    if channel_power is None:
        parts *= (1 / scale).astype(real)[:, None]
    power = np.einsum("bi,bi->b", parts, parts) / np.maximum(np.count_nonzero(role, axis=(1, 2)), 1)
    power = np.full(batch, power.mean()) if pooled else power
    power = np.where(power > 0, power, expected / scale**2)

    llr = log_prior = None
    if grids.prior_llr is not None:
        llr = usable_llrs(np.ascontiguousarray(grids.prior_llr[:, :, columns], real))
        llr = np.broadcast_to(llr, (batch, *llr.shape[1:]))
        log_prior = constellations.log_prior(llr.reshape(batch, -1, constellations.bits), flat_cells(kinds))
        log_prior = log_prior.reshape(batch, -1, *received.shape[1:])
    given_noise = np.where(given_noise > 0, np.maximum(given_noise / scale**2, LEAST_NOISE * power), 0)
    points = tuple((each.points / unit).astype(kind) for each in constellations)
    spacings = tuple((each.least_distance / unit) ** 2 for each in constellations)
    return Frames(
        np.arange(batch), received, pilots, role, llr, log_prior, None, faults, power, given_noise, scale,
        points, unit, spacings, kinds, columns, estimated,
    )  # fmt: skip
