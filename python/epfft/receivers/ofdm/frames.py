# SPDX-License-Identifier: GPL-3.0-or-later
"""A batch of frames with one pattern of pilots, as factors on the channel in each cell."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...core.ep import Tilt
from ...estimation.screening import screen, unusable
from ...kernels.cells import DATA, PILOT, UNUSED, Cells, cell_moments
from ...kernels.messages import Array, Message, Moments
from ...model.constellation import Constellation, usable_llrs

_LEAST_NOISE = 1e-8
"""As a share of the received power."""
_LOUDEST = 1e16
"""Far above this amplitude, powers no longer fit the float32 that streams carry."""
_VACANCY = 0.01
"""How likely a data cell is to be empty, against each point. Transmitters leave the end of a frame so."""


def _typical_power(received: Array) -> Array:
    """Return a power for each frame [B, T, n] that neither empty cells nor later wild symbols sway."""
    sizes = np.maximum(np.abs(received.real), np.abs(received.imag))
    sizes[~np.isfinite(sizes)] = 0
    rank = received.shape[2] * 9 // 10 - 1
    levels = np.partition(sizes, rank, axis=2)[..., rank]
    rows, heard = np.arange(len(levels)), levels > 0
    middle = np.sort(levels, axis=1)[rows, levels.shape[1] - 1 - heard.sum(axis=1) // 2]
    level = np.minimum(middle, 10 * levels[rows, heard.argmax(axis=1)])
    return np.minimum(np.where(level > 0, level, sizes.max(axis=(1, 2))), _LOUDEST) ** 2


class Frames:
    """The carriers `columns` of B frames. Unusable samples are left out, and noted in `faults` [B, T].

    Args:
        grid: [B, T, N].
        pilots: [B or 1, T, N].
        data_mask: [B or 1, T, N], false wherever there is a pilot.
        constellation: The data's.
        prior_llr: None or [B, T, N, bits].
        noise_var: [B], with 0 where it is to be learned.
        columns: The carriers to keep, in the order to keep them.
        channel_power: The prior's mean |response|², [B], or None without a prior.
        real: The precision to work in.
        interference: None, or the variance that adds to the noise of each kept cell, [B, T, n].
    """

    def __init__(
        self,
        grid: Array,
        pilots: Array,
        data_mask: Array,
        constellation: Constellation,
        prior_llr: Array | None,
        noise_var: Array,
        columns: Array,
        channel_power: Array | None = None,
        real: type = np.float64,
        interference: Array | None = None,
    ) -> None:
        self.batch, self.length, self.fft_len = grid.shape
        self.columns, self.constellation, self.interference = columns, constellation, interference
        self.points = constellation.points.astype(np.result_type(real, np.complex64))
        self.pilots = pilots.take(columns, axis=2).astype(self.points.dtype)
        role: Array = np.where(self.pilots != 0, PILOT, DATA * data_mask.take(columns, axis=2)).astype(real)
        self.received = grid.take(columns, axis=2).astype(self.points.dtype, copy=False)
        if not role.all():
            np.copyto(self.received, 0, where=role == UNUSED)
        self.role = np.broadcast_to(role, self.received.shape).copy()
        if channel_power is None:
            expected = _typical_power(self.received)
        else:
            sent = np.maximum(np.abs(self.pilots).max(axis=(1, 2)) ** 2, constellation.energy)
            expected = channel_power * sent + noise_var
        self._screen(np.repeat(np.broadcast_to(expected, self.batch), self.length), role.any(axis=2))

        self.prior_llr: Array | None = None
        self.log_prior: Array | None = None
        if prior_llr is not None:
            llr = usable_llrs(prior_llr.take(columns, axis=2).astype(real, copy=False))
            self.prior_llr = llr
            flat = constellation.log_prior(llr.reshape(self.batch, -1, constellation.bits))
            self.log_prior = flat.reshape(self.batch, -1, *self.received.shape[1:])
        self._vacancy = _VACANCY if channel_power is None else 0.0

        heard = self.received if interference is None else self.received * (interference == 0)
        parts: Array = heard.reshape(self.batch, -1).view(real)
        power = np.einsum("bi,bi->b", parts, parts) / np.maximum(np.sum(role != UNUSED, axis=(1, 2)), 1)
        self.power = np.where(power > 0, power, np.where(expected > 0, expected, 1))
        self._learns = ~(noise_var > 0)
        self.noise_var: Array = np.maximum(noise_var, _LEAST_NOISE * self.power)[:, None].astype(real)

    def _screen(self, expected: Array, in_use: Array) -> None:
        symbols, role = (cells.reshape(len(expected), -1) for cells in (self.received, self.role))
        self.faults = screen(symbols, expected).reshape(self.batch, self.length) * in_use
        faulty = np.flatnonzero(self.faults)
        if len(faulty):
            lost = unusable(symbols[faulty], expected[faulty])
            symbols[faulty] = np.where(lost, 0, symbols[faulty])
            role[faulty] = np.where(lost, UNUSED, role[faulty])

    def suggest_noise(self, noise_var: Array, rows: Array | slice = slice(None)) -> None:
        """Take these noise variances for the frames whose own is being learned."""
        bounded = np.clip(noise_var, _LEAST_NOISE * self.power[rows], 4 * self.power[rows])
        self.noise_var[rows, 0] = np.where(self._learns[rows], bounded, self.noise_var[rows, 0])

    @cached_property
    def hints(self) -> Array:
        """The pilots, and the expected data where the prior LLRs leave little doubt, [B, T, n]. Else 0."""
        hints = self.pilots * (self.role == PILOT)
        if self.log_prior is None:
            return hints
        points, weights = self.points, np.exp(self.log_prior)
        mean, energy = (np.einsum("bmtn,m->btn", weights, x) for x in (points, np.abs(points) ** 2))
        mean, energy = mean / weights.sum(axis=1), energy / weights.sum(axis=1)
        return np.where((self.role == DATA) & (np.abs(mean) ** 2 > energy / 2), mean, hints)

    def matched(self, span: slice, noise_var: Array) -> tuple[Array, Array]:
        """Return received * conj(hint) and |hint|², lowered where interference adds to `noise_var`."""
        hints = weighted = self.hints[:, span]
        if self.interference is not None:
            weighted = hints / (1 + self.interference[:, span] / noise_var[..., None])
        return self.received[:, span] * weighted.conj(), (hints * weighted.conj()).real

    def cells(self, span: slice = slice(None), hints_only: bool = False) -> Cells:
        """Return a span of symbols in the kernels' form. It shares `noise_var` with these frames."""

        def flat(values: Array) -> Array:
            return np.ascontiguousarray(values[..., span, :]).reshape(*values.shape[:-2], -1)

        interference = None if self.interference is None else flat(self.interference)
        if hints_only:
            hints = flat(self.hints)
            return Cells(flat(self.received), hints, PILOT * (hints != 0), self.noise_var, None, interference)
        log_prior = None if self.log_prior is None else flat(self.log_prior)
        return Cells(
            flat(self.received), flat(self.pilots), flat(self.role), self.noise_var, log_prior, interference
        )

    def tilt(self, cells: Cells) -> Tilt:
        """Return the moment matching of these cells. It also moves a learned noise variance."""
        learning = self._learns.any()

        def tilt(cavity: Message, out: Moments, rows: Array) -> None:
            growth = cell_moments(cavity, cells, self.points, self._vacancy, out, rows)
            if learning:
                self.suggest_noise(self.noise_var[rows, 0] * growth, rows)

        return tilt
