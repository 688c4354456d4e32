# SPDX-License-Identifier: GPL-3.0-or-later
"""The repair of circular blocks whose channel is known."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft

from ...detection.result import Equalized, Part, fitted_freedom, means_of
from ...detection.weighted import MOST_TAPS, response_means, trust_among_impulses
from ...estimation.goodness import chance_level, local_excess
from ...kernels.chunks import chunk_summary
from ...kernels.messages import Array, energy, pick
from ...kernels.tracking import CHUNK
from ...model.antennas import antenna_rows, by_frame, for_each, over_antennas, shares_of
from .loop import Repair
from .symptoms import LEAST_SHARE, Prediction, Symptoms, is_clipped, symptoms

_FALSE_MISFIT = 1e-3
"""How often a clean block leaves so much that it is tested for damage. That costs about one detection."""
_GROSS = 1.3
"""Where the residual has so many times the noise, decisions may have taken up the damage."""
_SHORT = 8
"""On so few taps the better detectors cost little more than a test, and go first."""

Detector = Callable[[Array, Array, bool], Equalized]
"""detect(blocks, noise_var, final) finds all N symbols of some blocks. Only a final one may be slow."""


class Blocks(NamedTuple):
    """What is given of some blocks on A antennas. All but the first may have one row for all.

    Args:
        received: [B, A, N], with NaN where a sample is missing.
        taps: [B, A, L].
        power, noise_var: [B, A]: of the signal, and 0 where that of the noise is not known.
    """

    received: Array
    taps: Array
    power: Array
    noise_var: Array

    @property
    def is_short(self) -> bool:
        """Whether the channel is."""
        return self.taps.shape[2] <= _SHORT

    def of_rows(self, rows: Array | slice) -> Blocks:
        """Return some of them."""
        return Blocks(self.received[rows], *(pick(part, rows) for part in self[1:]))

    def normalized(self) -> Blocks:
        """Return them with a signal of unit power, whose squares single precision can hold."""
        scale = self.power[..., None] ** -0.5
        received = self.received * scale.astype(self.received.real.dtype)
        return Blocks(received, self.taps * scale, np.ones(1), self.noise_var / self.power)


class BlockTest:
    """The test of fit on a batch, in steps that each cost more and take fewer blocks.

    Args:
        suspected: [B]: the blocks to test however well they fit.
        soft_means: Gives the symbols of some rows as detected under much more noise.

    Attributes:
        seen: What has been found.
    """

    def __init__(
        self, blocks: Blocks, suspected: Array, harmless: float, soft_means: Callable[[Array], Array]
    ) -> None:
        self._blocks, self._suspected, self._harmless, self._soft_means = (
            blocks,
            suspected,
            harmless,
            soft_means,
        )
        self._doubted, self.seen = suspected.copy(), Symptoms.none(len(suspected))

    def is_sound(self, first: Part) -> Array:
        """Look at the first symbols of some blocks, and tell on which a slower detector is not wasted."""
        misfit, count = first.misfit()
        unfit = ~(misfit < chance_level(count, _FALSE_MISFIT))
        self._doubted[first.rows] |= unfit
        if not self._blocks.is_short and len(own := np.flatnonzero(unfit & np.isfinite(misfit))):
            rows = np.arange(len(self._doubted))[first.rows][own]
            self._test_softly(rows[self._left(rows, first.beliefs.moments.mean[own] * first.gain) > _GROSS])
        return ~self.seen.damaged[first.rows]

    def finish(self, result: Equalized) -> None:
        """Test the blocks that are in doubt with their best symbols."""
        if not len(rows := np.flatnonzero(self._doubted & ~self.seen.damaged)):
            return
        left = self._left(rows, means := means_of(result, rows))
        unfit = self._suspected[rows] | ~(left < chance_level(means.shape[1], _FALSE_MISFIT))
        if not len(rows := rows[unfit]):
            return
        # A detector that has failed leaves a heavy tail too, so only soft decisions then vouch for impulses.
        self._test(rows, means[unfit], is_tail_telling=~(gross := left[unfit] > _GROSS))
        if self._blocks.is_short:
            self._test_softly(rows[gross & ~self.seen.damaged[rows]])

    def _left(self, rows: Array, means: Array) -> Array:
        """Return the residual's power over the noise on the worst antenna, or NaN where that is not known."""
        received, taps, _, noise_var = self._blocks.of_rows(rows).normalized()
        power = energy(received - through(taps, means.astype(received.dtype))).mean(axis=2)
        return np.fmax.reduce(power / np.where(noise_var > 0, noise_var, np.nan), axis=1)

    def _test_softly(self, rows: Array) -> None:
        if len(rows):
            self._test(rows, self._soft_means(rows))

    def _test(self, rows: Array, means: Array, is_tail_telling: Array | bool = True) -> None:
        received, taps, power, _ = self._blocks.of_rows(rows).normalized()
        antennas, received = received.shape[1], received.reshape(-1, received.shape[2])
        prediction, counted = _predicted(taps, means, np.zeros(0)), ~np.isnan(received)
        residual, clipped = np.where(counted, received - prediction.expected, 0), is_clipped(received)
        telling = for_each(np.broadcast_to(is_tail_telling, len(rows)), antennas)
        found = symptoms(
            residual, counted, prediction, power, self._harmless, clipped, is_tail_telling=telling
        )
        self.seen.damaged[rows], self.seen.lines[rows] = found.of_frames(antennas)


def repaired_blocks(
    repair: Repair, blocks: Blocks, noise_var: Array, own: slice, detect: Detector
) -> tuple[Equalized, Array, Array]:
    """Go on from a blind repair. Return the symbols, the factors [B, N] on their LLRs, and the damage.

    Args:
        noise_var: [B, A]: a first guess.
        own: The samples that hold the signal.
    """
    (received, taps, signal_power, least_noise), (count, antennas, n) = blocks, blocks.received.shape
    power = np.broadcast_to(energy(taps), (count, *taps.shape[1:]))
    deaf = np.where(np.isnan(received).all(axis=2) & (antennas > 1), np.inf, 0)

    def noise(least: Array | float = 0.0) -> Array:
        # All of the noise of real samples lies along a real signal.
        measured = by_frame(repair.noise_var, antennas) * (1 + repair.is_real) + noise_var
        return np.maximum(measured, np.maximum(least_noise, least)) + deaf

    def shares() -> Array:
        return shares_of((power.sum(axis=2) / noise()).ravel(), antennas)

    def predict(some: Array) -> Prediction:
        nonlocal noise_var
        found = detect(some, noise(by_frame(repair.caution, antennas) * signal_power)[some], False)
        freedom = for_each(fitted_freedom(found) / n, antennas) * shares()[antenna_rows(some, antennas)]
        freedom += deaf[some].ravel()
        noise_var = 0 * noise_var  # From now on the repair knows all of it.
        return _predicted(pick(taps, some), found.mean, freedom)

    repair.guided(predict, own)
    rows, heeded = np.arange(count * antennas), shares()[:, None]
    found, weights = detect(np.arange(count), noise(), True), repair.weights(rows)
    margin = (found._constellation.least_distance**2 * power.sum(axis=2) / noise()).ravel() + 1e-30
    power = power.reshape(len(rows), -1)
    trust = trust_among_impulses(power.max(axis=1) / (power.sum(axis=1) + 1e-300), margin, repair.rarity)
    trust = (trust * repair.clipping_trust)[:, None]
    if (span := taps.shape[2]) > MOST_TAPS:
        trust = trust / response_means(np.pad(1 / weights, ((0, 0), (0, span - 1)), "wrap"), power).clip(
            1e-30
        )
    # Wrong decisions that are sure of themselves leave more than noise around them.
    deviation = np.sqrt(noise() / (1 + repair.is_real)).reshape(-1, 1)
    left = energy((repair.samples(rows) - through(taps, found.mean).reshape(-1, n)) / deviation)
    sizes, sums, _ = chunk_summary(left.clip(max=1e30).astype(np.float32), weights.astype(np.float32), CHUNK)
    excess = local_excess(sums, sizes, np.ones(len(rows)), CHUNK, span)
    trust = trust / np.repeat(excess**2, CHUNK, axis=1)[:, :n]
    return found, over_antennas(trust * heeded, antennas), repair.table(heeded[:, 0] > LEAST_SHARE)


def _predicted(taps: Array, means: Array, freedom: Array) -> Prediction:
    expected, mirrored = (through(taps, x).reshape(-1, means.shape[1]) for x in (means, means.conj()))
    return Prediction(expected, mirrored, freedom)


def through(taps: Array, symbols: Array) -> Array:
    """Return the samples [B, A, N] that taps [B or 1, A, L] make of circular blocks of symbols."""
    return fft.ifft(fft.fft(symbols)[:, None] * fft.fft(taps.astype(symbols.dtype), symbols.shape[1]))
