# SPDX-License-Identifier: GPL-3.0-or-later
"""What the cells of several antennas say of their symbols, and the whitening that rejects an interferer."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...estimation.covariance import learn_whitener
from ...estimation.goodness import chance_level
from ...kernels.messages import Array, Message, energy
from .interference import LEAST_FLAW
from .tracked import SAME_NOISE

_REACH = 1 / 4
"""Of the FFT: the longest echo of an interferer. It is the longest usual prefix."""
_FALSE_ALARM = 1e-4
_TINY = 1e-30


class Reception(NamedTuple):
    """The cells [B, A, T, n] of A antennas, each in a unit of its own. Unusable ones are 0 throughout.

    Args:
        weight: 1 over the variance of the noise and of what the channel misses.
    """

    received: Array
    channel: Array
    weight: Array

    def combined(self) -> Message:
        """Return the message on the symbols [B, T, n] under independent noise: maximum-ratio combining."""
        filters = self.channel.conj() * self.weight
        return Message(np.sum(filters * self.received, axis=1), np.sum((filters * self.channel).real, axis=1))

    def agrees(self, message: Message) -> Array:
        """Tell in which frames the antennas differ by no more than their noise, given `combined`.

        That takes no decisions, which would hide much of a misfit.
        """
        total = np.einsum("batn,batn->b", energy(self.received), self.weight).astype(float)
        explained = np.sum(energy(message.shift) / (message.precision + _TINY), axis=(1, 2), dtype=float)
        freedom = np.count_nonzero(self.weight, axis=(1, 2, 3)) - np.count_nonzero(
            message.precision, axis=(1, 2)
        )
        return (
            total - explained
            <= freedom * SAME_NOISE * chance_level(freedom, _FALSE_ALARM) + LEAST_FLAW * total
        )

    def only(self, antennas: Array) -> Reception:
        """Return it with weights for the marked antennas [B, A] alone."""
        return self if antennas.all() else self._replace(weight=self.weight * antennas[..., None, None])

    def strongest(self) -> Array:
        """Mark the antenna of each frame that has the highest SNR, [B, A]."""
        snr = np.sum(energy(self.channel) * self.weight, axis=(2, 3))
        return np.arange(snr.shape[1]) == snr.argmax(axis=1)[:, None]

    def complete(self) -> Array:
        """Mark the cells [B, T, n] that are usable on all those antennas that have most of theirs."""
        usable = self.weight > 0
        counts = usable.sum(axis=(2, 3), keepdims=True)
        return np.all(usable | (2 * counts < counts.max(axis=1, keepdims=True)), axis=1) & usable.any(axis=1)


class Rejection(NamedTuple):
    """The whitening matrices [F, n, A, A] of the frames `rows`, in which the noise is correlated."""

    rows: Array
    matrices: Array

    def whitened(self, cells: Array) -> Array:
        """Apply them to cells [F, A, T, n]."""
        return (self.matrices @ cells.transpose(0, 3, 1, 2)).transpose(0, 2, 3, 1)

    def inverse(self) -> Rejection:
        """Return what undoes them, on the antennas that they heed."""
        unheeded = np.eye(self.matrices.shape[2], dtype=bool) & ~self.matrices.any(axis=2, keepdims=True)
        return self._replace(matrices=np.linalg.inv(self.matrices + unheeded))


def learn_rejection(residual: Array, counted: Array, doubt: Array | None = None) -> Rejection:
    """Learn the covariance from what is left of the cells [B, A, T, n] that are `counted` [B, T, n].

    `doubt` is the channel times the deviation of soft symbols. The carriers with such cells are taken as the
    bins of an FFT, and those between them are interpolated.
    """
    (_, antennas, _, n), cells = residual.shape, counted.sum(axis=1)
    if not len(columns := np.flatnonzero(cells.any(axis=0))):
        return Rejection(columns, np.zeros((0, n, antennas, antennas), residual.dtype))
    scale = (counted / np.sqrt(np.maximum(cells[:, None], 1))).astype(residual.real.dtype)[:, None]
    looks = np.concatenate(
        [(x * scale).take(columns, axis=3) for x in (residual, doubt) if x is not None], axis=2
    )
    # All carriers count alike, so those with the fewest cells set the error.
    count = np.count_nonzero(cells, axis=1) ** 2 / np.maximum(
        np.sum((cells > 0) / np.maximum(cells, 1), axis=1), _TINY
    )
    whitener = learn_whitener(looks, count, int(_REACH * n))
    rows, places = (
        np.flatnonzero(whitener.correlated),
        np.interp(np.arange(n), columns, np.arange(len(columns))),
    )
    taps = whitener.taps[rows].reshape(len(rows), whitener.taps.shape[1], antennas**2)
    matrices = np.exp(-2j * np.pi / len(columns) * np.outer(places, np.arange(taps.shape[1]))) @ taps
    return Rejection(rows, matrices.astype(residual.dtype).reshape(len(rows), n, antennas, antennas))
