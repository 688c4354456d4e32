# SPDX-License-Identifier: GPL-3.0-or-later
"""What a sender adds to its cells: the distortion of a limiter on each rail, and an I/Q image.

With the limiter's gain α on a Gaussian signal (Bussgang's), clip(x) = α (x + d). The channel's estimate holds
the α. The distortion d is worked out from the soft symbols and cancelled. It does not follow small errors of
theirs on average, so a cell gets nothing back of its own belief.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import erf

from ...kernels.messages import Array, Message, Moments, energy
from ...kernels.repair import Sent, limiter_excess
from ...kernels.spectral import opposite
from ...model.damage import Kind, note
from .cells import to_cells, to_samples
from .regression import Coefficient, inner

_FIRST_LIMIT, _LEAST_LIMIT, _MOST_LIMIT = 1.3, 0.4, 5.0
"""In RMS of a rail. The first is the middle of what matters. At the last, nothing is clipped."""
_SLIGHT = 5e-4
"""A false suspicion leaves a limit that clips less than this share of the rails."""
_LEAST_VAR = 1e-8
"""Of a sample, over the signal's. A known symbol has none."""


class Sender:
    """The damage of F senders, whose cells have the energy `sent` [F, T, N].

    Attributes:
        limit: In RMS of a rail.
        image: The factor on the conjugate of the signal.
    """

    def __init__(self, sent: Array, power: Array) -> None:
        frames, self._length, _ = sent.shape
        energies = sent.sum(axis=(1, 2), dtype=float)
        self._rms = np.sqrt(energies / (2 * sent[0].size))
        self._channel_power = (power * np.count_nonzero(sent, axis=(1, 2)) / energies).astype(np.float32)
        self.limit, self.image = (Coefficient(first, frames, self._length) for first in (_FIRST_LIMIT, 0j))
        self._shapes: list[tuple[Coefficient, Array, Array]] = []
        self._clipped = np.zeros(frames * self._length)

    def predict(self, symbols: Moments, prior: Sent, rows: Array) -> None:
        """Add what the soft symbols foretell to the `offset` of these rows, and its error to `spread`."""
        assert prior.offset is not None
        self._shapes = []
        for coefficient, predict in (self.limit, self._distortion), (self.image, self._mirror):
            if len(some := coefficient.of_free(rows)):
                gain = prior.gain[some]
                mean, var, shape = predict(symbols.mean[some], symbols.var[some], some)
                prior.offset[some] += gain * mean
                # What spills onto unused carriers goes through a channel that is not known.
                spilt = energy(mean).mean(axis=1) + var.mean(axis=1)
                spilt *= self._channel_power[some // self._length]
                prior.spread[some] += np.where(gain == 0, spilt[:, None], energy(gain) * var)
                self._shapes.append((coefficient, some, gain * shape))

    def _mirror(self, mean: Array, var: Array, rows: Array) -> tuple[Array, Array, Array]:
        """Return the image's mean and variance, and the derivative of that mean by its coefficient."""
        image, shape = self.image.at(rows), opposite(mean).conj()
        return image * shape, energy(image) * opposite(var), shape

    def _distortion(self, mean: Array, var: Array, rows: Array) -> tuple[Array, Array, Array]:
        """Return the same of d, by the limit."""
        rms, limit = self._rms[rows // self._length, None], self.limit.at(rows)
        var = np.maximum(var.mean(axis=1, keepdims=True), _LEAST_VAR * rms**2)
        means, sums = limiter_excess(to_samples(mean), np.hstack([var, limit * rms]).astype(np.float32))
        self._clipped[rows] = sums[:, 1]
        gain, (excess, fall) = erf(limit * math.sqrt(0.5)), to_cells(means).swapaxes(0, 1)
        rise, boost = math.sqrt(2 / math.pi) * np.exp(-(limit**2) / 2), 1 / gain - 1
        doubt = var * boost * (boost - 2 * sums[:, 1:] / gain) + sums[:, :1] / gain**2
        whole = (mean - excess) * (1 / gain)
        shape = fall * (rms / gain).astype(np.float32) - whole * (rise / gain)
        return whole - mean, np.maximum(doubt, 0).astype(np.float32), shape

    def learn(self, cavity: Message, symbols: Array, prior: Sent) -> None:
        """Fit the last prediction to what the soft `symbols` leave of the cells' `cavity`."""
        for coefficient, rows, shape in self._shapes:
            assert prior.offset is not None
            var = 1 / cavity.precision[rows]
            weighted = shape * (1 / (var + prior.spread[rows]))
            score = inner(
                weighted, cavity.shift[rows] * var - prior.offset[rows] - prior.gain[rows] * symbols[rows]
            )
            information = inner(weighted, shape).real
            coefficient.update(rows, score if coefficient is self.image else score.real, information)
            np.clip(self.limit.value, _LEAST_LIMIT, _MOST_LIMIT, out=self.limit.value)

    def note(self, table: Array, least_image: Array) -> None:
        """Enter the clipping, and an image that has more than that power, [F]."""
        rail = self._clipped.reshape(-1, self._length).mean(axis=1)
        note(table, Kind.SENDER_CLIPPING, rail * (2 - rail) * (rail > _SLIGHT), self.limit.value**2)
        note(table, Kind.IQ_IMAGE, energy(self.image.value) > least_image, energy(self.image.value))
