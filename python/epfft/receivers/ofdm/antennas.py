# SPDX-License-Identifier: GPL-3.0-or-later
"""Frames from several antennas. Each has its own estimate of the channel, and they meet in the symbols.

Where an interferer correlates their noise, whitening turns them into as many virtual antennas with
independent noise, of which all but one have a null towards it. Those are estimated like real ones. The
covariance comes from the pilots at first, and then from the symbols that each turn has decided.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...estimation.statistics import LinkStatistics
from ...kernels.messages import Array, Message, Moments, each, pick, store
from ...model.constellation import Constellation, usable_llrs
from .band import Band
from .combining import Reception, Rejection, learn_rejection
from .estimator import CHUNK, Estimator
from .frames import Grids, flat_cells
from .joint import Combined, Joint, JointEstimates
from .result import Estimates, Solution

_TURNS, _ROUNDS = 4, 3
"""The most estimates of virtual antennas, each of which costs about as much as one of a link that is not yet
learned, and the rounds on the covariance between two. More rounds gain little, and make the LLRs too sure."""
_WORTHWHILE = 0.03
"""In nats a cell: 0.13 dB. A turn that gained less is the last."""
_LEAST_NOISE = 0.01
"""Of a virtual antenna, whose whitening promised 1. With far less it is only a faint copy of another, as when
one signal is wired to two inputs."""


class _Estimated(NamedTuple):
    """The antennas of some frames, and for each [B, A] its verdicts and what its cells were divided by."""

    seen: Reception
    fits: Array
    converged: Array
    scales: Array

    def joint(self, heeded: Array | bool = True, rejected: bool = False) -> Joint:
        """Combine those of the antennas `heeded` that fit, or all of them if none does."""
        fits = self.fits & heeded
        seen = self.seen.only(fits | heeded & ~fits.any(axis=1, keepdims=True))
        agrees = seen.agrees(message := seen.combined())
        verdicts = (
            fits.any(axis=1) & agrees,
            self.converged.any(axis=1) & agrees,
            np.full(len(fits), rejected),
        )
        return Joint(message.shift, message.precision, *verdicts)


def _capacity(joint: Joint) -> Array:
    """Return the mean of log(1 + SNR) over the cells, [B]."""
    cells = np.maximum(np.count_nonzero(joint.precision, axis=(1, 2)), 1)
    return np.log1p(joint.precision).sum(axis=(1, 2)) / cells


def _by_antenna(grids: Grids) -> Grids:
    """Return each antenna of each frame as a frame."""
    _, antennas, *cells = grids.received.shape
    described = (x if x is None or len(x) == 1 else np.repeat(x, antennas, axis=0) for x in grids[1:])
    return Grids(grids.received.reshape(-1, *cells), *described)  # type: ignore[arg-type]


class _Chunk:
    """The work on some frames, in whose points and pilots the mean energy is 1."""

    def __init__(self, estimator: Estimator, grids: Grids, estimated: int) -> None:
        self._estimator, self._estimated, (_, _, length, _) = estimator, estimated, grids.received.shape
        self._grids = grids = grids._replace(data_mask=grids.data_mask * (grids.pilots == 0))
        used = np.any(grids.pilots != 0, axis=(0, 1)) | grids.data_mask.any(axis=(0, 1))
        self._columns = Band(used | ~used.any()).columns
        self._unit, self._own = estimator.constellations.energy**0.5, np.arange(length)[:, None] >= estimated
        single = grids.received.dtype == np.complex64
        self._real: type = np.float32 if single else np.float64
        self._pilots = (grids.pilots[..., self._columns] / self._unit).astype(
            np.complex64 if single else complex
        )

    def combined(self, estimates: Estimates) -> Combined:
        """Return the frames, given the estimates of their real antennas."""
        found, grids = self._gathered(estimates), self._grids
        joint, has_data = found.joint(), np.broadcast_to(grids.data_mask.any(axis=(1, 2)), len(found.fits))
        rejection = self._from_pilots(found.seen, has_data)
        # An interferer may spare the pilots, but then it leaves no antenna with a sound estimate.
        doubted = has_data & ~joint.converged
        doubted[rejection.rows] = False
        if len(rows := np.flatnonzero(doubted)):
            more = self._from_symbols(rows, pick(found.seen, rows), pick(joint, rows))
            rows, matrices = map(np.concatenate, zip(rejection, more, strict=True))
            rejection = Rejection(np.sort(rows), matrices[np.argsort(rows)])
        if len(rows := np.flatnonzero(~joint.fits & found.fits.any(axis=1))):
            # Antennas that fit but disagree have not heard the same symbols.
            alone = (some := pick(found, rows)).joint(some.seen.only(some.fits).strongest())
            store(joint, rows, alone._replace(converged=np.zeros(len(rows), bool)))
        if len(rows := rejection.rows):
            store(joint, rows, self._rejected(pick(found, rows), rejection))
        frames = grids._replace(received=grids.received[:, 0])
        return Combined(frames, self._estimator.constellations, self._columns, self._estimated, joint)

    def _gathered(self, estimates: Estimates) -> _Estimated:
        scales, antennas = estimates.scales(), self._grids.received.shape[1]
        scales[~(scales > 0)] = 1
        received, channel, var, noise = estimates.cells(self._columns, scales, self._unit, self._real)
        unusable = ~(noise > 0)
        channel[unusable], heard = 0, ~unusable[:, self._estimated :].all(axis=(1, 2))
        weight = ~unusable / (noise + var + unusable)
        parts = received, channel, weight, estimates.fits() & heard, estimates.converged() & heard, scales
        split = [part.reshape(-1, antennas, *part.shape[1:]) for part in parts]
        return _Estimated(Reception(*split[:3]), *split[3:])

    def _from_pilots(self, seen: Reception, wanted: Array) -> Rejection:
        pilots = (self._pilots != 0) & self._own
        times = np.flatnonzero(pilots.any(axis=(0, 2)))
        seen = Reception(*(part[:, :, times] for part in seen))
        residual = seen.received - seen.channel * self._pilots[:, None, times]
        return learn_rejection(residual, pilots[:, times] & seen.complete() & wanted[:, None, None])

    def _from_symbols(self, rows: Array, seen: Reception, joint: Joint) -> Rejection:
        """Take turns between the symbols and the covariance, under the channel as it is."""
        message, counted = Message(joint.shift.copy(), joint.precision.copy()), seen.complete() & self._own
        for _ in range(_ROUNDS):
            mean, var, _ = self._symbols(rows, message)
            residual, doubt = (
                seen.received - seen.channel * mean[:, None],
                seen.channel * np.sqrt(var)[:, None],
            )
            rejection = learn_rejection(residual, counted, doubt)
            if not len(some := rejection.rows):
                break
            received, channel = (rejection.whitened(part[some]) for part in seen[:2])
            store(message, some, Reception(received, channel, counted[some, None]).combined())
        return rejection._replace(rows=rows[rejection.rows])

    def _symbols(self, rows: Array, message: Message) -> Moments:
        """Return the posterior of all that was sent in some frames, [B, T, n]."""
        mean, var = pick(self._pilots, rows) + np.zeros_like(message.shift), np.zeros_like(message.precision)
        mask, llr = (x if x is None else pick(x, rows)[:, :, self._columns] for x in self._grids[2:])
        for number, given in enumerate(self._estimator.constellations, 1):
            points, log_prior = Constellation.of(given.points / self._unit), None
            if llr is not None:
                own = usable_llrs(llr[..., : points.bits].astype(self._real))
                log_prior = points.log_prior(own.reshape(len(own), -1, points.bits))
            found = points.moments(each(message, flat_cells), log_prior)
            for whole, part in zip((mean, var), found[:2], strict=True):
                np.copyto(whole, part.reshape(whole.shape), where=mask == number)
        return Moments(mean, var)

    def _rejected(self, real: _Estimated, rejection: Rejection) -> Joint:
        """Return the best that the turns make of the frames `rejection.rows`."""
        # In correlated noise, the sum of the antennas' messages would claim too much.
        best, frames = real.joint(real.seen.strongest(), True), rejection.rows
        least = _capacity(best) * best.fits
        virtual = replace(self._estimator, noise_var=None, delays=None, prior=None, batch=(), repair=False)
        for turn in range(_TURNS):
            places = np.flatnonzero(np.isin(frames, rejection.rows))
            seen, grids = pick(real.seen, places), pick(self._grids, rejection.rows)
            cells, whole = np.zeros(grids.received.shape, seen.received.dtype), seen.complete()
            cells[..., self._columns] = np.where(whole[:, None], rejection.whitened(seen.received), np.nan)
            found = self._gathered(
                virtual(_by_antenna(grids._replace(received=cells)), None, self._estimated)
            )
            np.minimum(
                found.seen.weight, found.scales[..., None, None] ** 2 / _LEAST_NOISE, out=found.seen.weight
            )
            joint, before = found.joint(rejected=True), Joint(*(part[places] for part in best))
            for new, old in zip(joint[:2], before[:2], strict=True):
                np.copyto(new, old, where=~whole)
            gain = _capacity(joint) - _capacity(before)
            # A turn with few pilots behind it overrates itself, so the last one need not claim the most.
            sound = (_capacity(joint) > least[places]) & (joint.fits | ~before.fits)
            store(best, places[sound], tuple(part[sound] for part in joint))
            if turn + 1 == _TURNS or not len(going := np.flatnonzero(np.abs(gain) > _WORTHWHILE)):
                break
            channel = rejection.inverse().whitened(
                found.seen.channel * found.scales.astype(self._real)[..., None, None]
            )
            seen = pick(seen._replace(channel=channel), going)
            if not len(
                (rejection := self._from_symbols(rejection.rows[going], seen, pick(joint, going))).rows
            ):
                break
        return best


def estimate_jointly(
    estimator: Estimator, grids: Grids, learned: LinkStatistics | None = None, estimated: int = 0
) -> Estimates:
    """Estimate frames whose `received` is [B, A, T, N]. With one antenna, the results have no axis for it."""
    count, antennas, length, size = grids.received.shape
    if antennas == 1:
        return estimator(grids._replace(received=grids.received[:, 0]), learned, estimated)
    solutions: list[tuple[Array, Solution]] = []
    combined: list[tuple[Array, Combined]] = []
    pieces = min(max(count * antennas * length * size // CHUNK, 1), count)
    for rows in np.array_split(np.arange(count), pieces) if count else ():
        some, places = (
            pick(grids, slice(rows[0], rows[-1] + 1)),
            np.arange(antennas * rows[0], antennas * (rows[-1] + 1)),
        )
        found = estimator.solutions(_by_antenna(some), learned, estimated, places=places)
        solutions += ((places[own], solution) for own, solution in found)
        with np.errstate(all="ignore"):
            combined.append(
                (
                    rows,
                    _Chunk(estimator, some, estimated).combined(
                        estimator.gathered(len(places), length, found)
                    ),
                )
            )
    return JointEstimates(estimator.gathered(count * antennas, length, solutions), antennas, combined)
