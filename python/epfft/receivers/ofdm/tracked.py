# SPDX-License-Identifier: GPL-3.0-or-later
"""A track through some frames as a `Solution`: its windows joined, and judged."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ...estimation.doppler import polynomials
from ...estimation.goodness import chance_level
from ...estimation.statistics import LinkStatistics, measure
from ...kernels.cells import PILOT, UNUSED, cell_cavities
from ...kernels.expansion import Turns, expand_response, expand_taps
from ...kernels.messages import Array, Message, Moments, each, energy
from ...model.damage import undamaged
from .frames import Frames, flat_cells
from .interference import note_tones
from .pull import UNSEEN_PATHS, is_pulled
from .result import Paths, Solution
from .rounds import Estimate, Settling
from .symbols import empty_cells
from .taps import GaussianTaps, Taps
from .tracking import Track
from .verdict import judge

SAME_NOISE, _FALSE_ALARM = 1.5, 1e-3
"""Two measurements of one noise agree within this factor, beyond chance."""


class Tracked(Solution):
    """The windows of a track as whole frames.

    Args:
        explained: [B]: whether the profile that was used suits the frames.
        settling: When a frame counts as converged, or None if the data took no part.
        learned: What was known of the link.

    Attributes:
        given: The frames with the interference that the estimate allowed for.
        misfit: [B, T]: the sum of each symbol's squared errors.
        heard: [B]: whether the pilots show any channel.
        pulled: [B]: whether the data have pulled the estimate away from them.
        disturbed: [B]: whether much of the frame is lost to interference.
    """

    def __init__(
        self,
        frames: Frames,
        track: Track,
        explained: Array,
        settling: Settling | None,
        learned: LinkStatistics | None,
    ) -> None:
        self._windows, self._learned, self.heard = track.windows, learned, track.heard
        self._mean, estimates = self._joined(lambda e: e.channel.mean), [w.estimate for w in track.windows]
        self.noise_var = np.mean([estimate.noise_var for estimate in estimates], axis=0)
        error, (_, alone, symbols) = self._joined(lambda e: e.error), track.first
        self.pulled, first = np.zeros(len(frames), bool), frames.during(symbols)
        if settling is not None and frames.has_data:
            pilots = track.pattern.rich[symbols], track.pattern.unaided
            self.pulled = is_pulled(first, alone, self._mean[:, symbols], self.noise_var, *pilots)
            self.pulled &= frames.counts[1].any(axis=1)
        if self.pulled.any():
            # Pilots that only disagree with a pulled estimate are not to be taken for interference.
            innocent, error = self.pulled[:, None, None] & (first.role == PILOT), error.copy()
            np.fmin(error[:, symbols], alone.error, out=error[:, symbols], where=innocent)
        self.misfit = np.einsum("btn->bt", error)
        verdict = judge(frames, self._mean, error, self.noise_var)
        self.given, self.frames = frames, replace(frames, interference=verdict.interference)
        self._disturbance = verdict.interference
        self._repaired = undamaged(len(frames))
        self.kept = np.ones(len(frames), bool)

        self.fits, self.disturbed = verdict.fits & track.heard & explained & ~self.pulled, ~verdict.whole
        self.converged = self.fits & verdict.whole
        for estimate in estimates:
            self.converged &= estimate.taps.solved & (settling is None or settling.reached(estimate, frames))
        # The screening has marked a frame of which nothing is left.
        self._void = ~frames.role[:, frames.estimated :].any(axis=(1, 2)) & self.kept
        self.fits |= self._void
        self.converged |= self._void

    def mend(self, cells: Array, noise: Array, rough: Array, noise_var: Array, damage: Array) -> None:
        """Take the cells as a repair left them under this channel, with their `noise` [B, T, n].

        The `rough` cells were still damaged for this estimate, so what it found in them no longer holds.
        """
        frames, self._repaired, self.noise_var = self.frames, damage, noise_var
        if frames.gain is not None:
            cells, noise = cells / frames.gain[..., None], noise / frames.gain[..., None] ** 2
        excess = np.maximum(
            noise - noise_var[:, None, None],
            0 if frames.interference is None else frames.interference * ~rough,
        )
        self.frames = replace(
            frames,
            received=cells.astype(frames.received.dtype),
            interference=excess.astype(frames.role.dtype),
        )

    def _joined(self, part: Callable[[Estimate], Array]) -> Array:
        return self._join([part(window.estimate) for window in self._windows])

    def _join(self, values: list[Array]) -> Array:
        """Join an array [B, span, ...] of each window to one over the whole frame."""
        if len(values) == 1:
            return values[0]
        length = max(window.kept.stop for window in self._windows)
        whole = np.empty((len(values[0]), length, *values[0].shape[2:]), values[0].dtype)
        for (span, _, kept), within in zip(self._windows, values, strict=True):
            whole[:, kept] = within[:, kept.start - span.symbols.start : kept.stop - span.symbols.start]
        return whole

    def _turn_var(self) -> Array:
        return self._joined(lambda e: e.rotation.var)[..., None].astype(self.frames.role.dtype)

    def _expansions(self) -> Iterator[tuple[Taps, Array, Turns]]:
        """Yield each window's taps, with the basis and the turns that take them to all carriers."""
        for span, estimate, _ in self._windows:
            taps, position = estimate.taps, span.band.all_positions.astype(self.frames.role.dtype)
            basis = polynomials(estimate.error.shape[1], taps.response_var.shape[1])
            yield taps, basis, estimate.rotation.turns(span.symbols, position)

    def _unseen(self) -> Array:
        """Return the variance of the paths that a learned profile lacks, [B, 1]."""
        span, estimate, _ = self._windows[0]
        learns = isinstance(span.model, GaussianTaps)
        return UNSEEN_PATHS * learns / span.sites(self.frames, estimate.sites, estimate.rotation).precision()

    def channel(self) -> Moments:
        return Moments(self._mean, self._joined(lambda e: e.channel.var))

    def cavity(self) -> Message:
        sites = Message(self._joined(lambda e: e.sites.shift), self._joined(lambda e: e.sites.precision))
        return each(cell_cavities(self.channel(), sites, self._turn_var()), flat_cells)

    def response(self) -> Array:
        return self._join(
            [
                expand_response(taps.response, None, 0, basis, turns, None, None)[0]
                for taps, basis, turns in self._expansions()
            ]
        )

    def response_var(self) -> Array:
        parts = [
            expand_response(taps.response, taps.response_var, 0, basis, turns, None, None)
            for taps, basis, turns in self._expansions()
        ]
        mean, var = (self._join([part[index] for part in parts]) for index in (0, 1))
        return var + self._unseen()[..., None].astype(var.dtype) + energy(mean) * self._turn_var()

    def impulse_responses(self) -> Array:
        return self._join(
            [expand_taps(taps.response, basis, turns) for taps, basis, turns in self._expansions()]
        )

    def tap_var(self) -> Array:
        span, estimate, _ = min(self._windows, key=lambda window: window.kept.start)
        var = span.model.tap_var(span.sites(self.frames, estimate.sites, estimate.rotation), estimate.taps)
        return var + self._unseen() / span.band.fft_len

    def paths(self) -> Paths:
        span, estimate, _ = self._windows[0]
        common, slope, _ = estimate.rotation.turns(span.symbols, span.band.position)
        return Paths(estimate.taps.gains, common, slope)

    def empty_cells(self) -> Array | None:
        odds = np.max([window.estimate.vacancy for window in self._windows], axis=0)
        return empty_cells(self.frames, odds, self._mean)

    def damage(self) -> Array:
        table, frames, size = self._repaired.copy(), self.frames, self._windows[0].span.band.fft_len
        if self._disturbance is not None:
            note_tones(table, frames, self._disturbance, energy(self._mean), size)
        return table

    def statistics(self, rows: Array) -> LinkStatistics | None:
        rows, (span, estimate, _), frames = rows[~self._void[rows]], self._windows[0], self.frames
        if not isinstance(span.model, GaussianTaps) or not len(rows):
            return None
        some = slice(None) if len(rows) == len(frames) else rows
        gains = Moments(estimate.taps.gains[some], estimate.taps.gain_var[some])
        drift, noise_var = estimate.rotation.mean_drift()[some], (self.noise_var * frames.scale**2)[some]
        power, length = estimate.taps.power[some], estimate.error.shape[1]
        return measure(gains, power, frames.power[some], length, drift, noise_var, self._learned)

    def log_likelihood(self, original: Frames) -> Array:
        """Return the mean over the cells of the `original` frames, [B].

        Cells that were left out count as noise. If they hold clearly more than that, it is -inf.
        """
        frames, used = self.frames, original.role != UNUSED
        cells = self._join([span.evidence(frames.during(span.symbols), e) for span, e, _ in self._windows])
        if frames.gain is not None:
            cells -= 2 * np.log(frames.gain)[..., None] * used
        left_out = used & (frames.role == UNUSED)
        count = left_out.sum(axis=(1, 2))
        misfit = np.sum(energy(original.received) * left_out, axis=(1, 2)) / self.noise_var
        total = cells.sum(axis=(1, 2)) - misfit - count * np.log(self.noise_var)
        possible = np.isfinite(total) & (misfit <= count * SAME_NOISE * chance_level(count, _FALSE_ALARM))
        return np.where(possible, total / used.sum(axis=(1, 2)), -np.inf)
