# SPDX-License-Identifier: GPL-3.0-or-later
"""EP across the FFT of each OFDM symbol: the cells on one side, the damaged samples on the other.

Each message has one variance for its symbol, so that the solver is a plain FFT. What the samples tell the cells
is then a grid without the damage, and with a noise variance for each symbol.
"""

from __future__ import annotations

import math

import numpy as np

from ...core.ep import Schedule, Side, run_ep
from ...estimation.damage import DamagedSamples, find_rails
from ...kernels.messages import Array, Message, Moments, energy
from ...kernels.repair import sent_moments
from ...model.damage import Kind, note, undamaged
from .cells import Contents, to_cells, to_samples
from .diagnosis import Suspect
from .regression import Coefficient, inner
from .sender import Sender

import os
_DAMPING, _TOLERANCE, _STIFFNESS = float(os.environ.get("D",0.9)), float(os.environ.get("TOL",1e-2)), float(os.environ.get("ST",1e5))
"""A site that is at most so many times as sure as its cavity lets wrong decisions be undone."""
_LEAST_GAIN = 0.3
"""With more than 70 % of the rails clipped, little is left to repair."""
_FIRST_NOISE = 0.03
"""Of the signal. The noise that was measured holds the damage, so EP starts from no more than this."""
_EVERY = 3
"""Of so many samples, one shows the level."""
_FLOOR = 1e-2
"""The least precision of the cells' site, over that of the signal."""


class Repair:
    """The state of EP on F frames. A caller takes turns with `run` and its own estimate of the channel.

    Args:
        samples: [F, T, N]: those under each FFT, as the converter gave them.
        mixer: None, or what they are multiplied by before the FFT: of size 1, [F, T, N].
        power, noise_var: [F]: of a used cell, as measured with the damage.

    Attributes:
        power: [F]: that without impulses.
    """

    def __init__(
        self,
        samples: Array,
        mixer: Array | None,
        contents: Contents,
        power: Array,
        noise_var: Array,
    ) -> None:
        self._shape = frames, length, size = samples.shape
        self._sent = contents.energy()
        self._mixer = None if mixer is None else mixer.reshape(-1, size)
        share = np.count_nonzero(self._sent, axis=(1, 2)) / (length * size)
        # The median is not swayed by impulses. It is that of a Gaussian signal.
        level = np.median(energy(samples[..., ::_EVERY]).reshape(frames, -1), axis=1) / math.log(2)
        level = np.where(level > 0, np.minimum(level, power * share), power * share)
        self.power = power = level / share
        noise_var = np.minimum(noise_var, _FIRST_NOISE * power)
        rails = find_rails(samples.reshape(frames, -1))
        self._factor = DamagedSamples(samples.reshape(-1, size), noise_var, level, rails, impulsive=False)
        self._sender, self._image = Sender(self._sent, power), Coefficient(0j, frames, length)
        self._suspected = np.zeros((len(Suspect), frames), bool)
        self._prior = contents.prior(np.zeros_like(samples), np.zeros_like(self._sent), power)
        self._spread = self._prior.spread

        self._samples = self._factor.side()
        precision = self._factor.by_row(1 / level)[:, None]
        blind = Message(np.zeros((frames * length, size), np.complex64), precision.copy())
        self._cells = Side(blind, self._tilt, _FLOOR * precision, gather=self._gather_cells)
        self._samples.gather = self._gather_samples
        unknown = self._sent - energy(contents.known)
        self._symbols = Moments(contents.known.reshape(-1, size).copy(), unknown.reshape(-1, size))

    @property
    def noise_var(self) -> Array:
        """[F]: that of the samples without an impulse."""
        return self._factor.noise[:, 0]

    def clipping_gain(self) -> Array:
        """Return the gain [F] that an estimate from the clipped samples has mistaken for the channel's."""
        return np.maximum(1 - self._factor.clipped_shares()[0], _LEAST_GAIN).astype(np.float32)

    def allow(self, frames: Array, signs: Array) -> Array:
        """Add to each of some frames' models the first new `Suspect` that it shows `signs` of. Tell which had one.

        What the repair of clipped samples leaves resembles a sender's clipping, so that is not added to it.
        """
        signs = signs & ~self._suspected[:, frames].T
        signs[:, Suspect.SENDER_CLIPPING] &= ~self._suspected[Suspect.CLIPPING, frames]
        self._suspected[signs.argmax(axis=1), frames] |= (new := signs.any(axis=1))
        self._factor.allow_impulses(self._suspected[Suspect.IMPULSES])
        self._image.free = self._suspected[Suspect.IMAGE]
        self._sender.limit.free = limited = self._suspected[Suspect.SENDER_CLIPPING]
        self._sender.image.free = mirrored = self._suspected[Suspect.SENDER_IMAGE]
        if self._prior.offset is None and (limited | mirrored).any():
            self._prior = self._prior._replace(offset=np.zeros_like(self._prior.gain), spread=self._spread.copy())
        return new

    def run(self, frames: Array, channel: Moments, rounds: int, vague: Array | float = 0.0) -> Moments:
        """Go on with some frames, given their channel. Return their cells without the damage, and the noise.

        Each symbol stops when it has settled.

        Args:
            vague: A variance of the cells themselves, as of those that are missing.
        """
        length, size = self._shape[1:]
        rows, prior = (frames[:, None] * length + np.arange(length)).ravel(), self._prior
        prior.gain[rows] = channel.mean.reshape(-1, size)
        self._spread[rows] = (channel.var * self._sent[frames] + vague).reshape(-1, size)
        schedule = Schedule(rounds - 1, _DAMPING, _TOLERANCE, resumable=True)
        run_ep([self._cells, self._samples], None, schedule, rows)
        self._gather_cells(rows)
        var = 1 / self._cells.cavity.precision[rows]
        cells = self._cells.cavity.shift[rows] * var
        if prior.offset is not None:
            cells, var = cells - prior.offset[rows], var + (prior.spread[rows] - self._spread[rows])
        return Moments(*(part.reshape(len(frames), length, -1) for part in (cells, var)))

    def symbols(self, frames: Array) -> Moments:
        """Return what was sent in each cell of some frames."""
        return Moments(*(part.reshape(self._shape)[frames] for part in self._symbols[:2]))

    def damage(self) -> Array:
        """Return the table of what was found, [F, kinds, 3]."""
        table, gain = undamaged(self._shape[0]), self._prior.gain.reshape(self._shape)
        self._factor.note(table, np.mean(energy(gain) * self._sent, axis=(1, 2)))
        self._sender.note(table)
        note(table, Kind.IQ_IMAGE, self._image.free, energy(self._image.value))
        return table

    def _gather_cells(self, rows: Array) -> None:
        shift, precision, _ = self._samples.site
        samples = shift[rows]
        if self._image.free.any():
            image = self._image.at(rows)
            samples = (samples - image * samples.conj()) * (1 / (1 - energy(image)))
        if self._mixer is not None:
            samples *= self._mixer[rows]
        self._cells.cavity.shift[rows], self._cells.cavity.precision[rows] = to_cells(samples), precision[rows]

    def _tilt(self, cavity: Message, out: Moments, rows: Array) -> None:
        prior = self._prior
        if prior.offset is not None:
            prior.offset[rows], prior.spread[rows] = 0, self._spread[rows]
            self._sender.predict(self._symbols, prior, rows)
        sent_moments(cavity, prior, out, self._symbols, rows)
        if prior.offset is not None:
            var = 1 / cavity.precision
            self._sender.learn(cavity.shift * var, var, self._symbols.mean, prior)

    def _gather_samples(self, rows: Array) -> None:
        (shift, precision, _), cavity = self._cells.site, self._samples.cavity
        samples = to_samples(shift[rows])
        if self._mixer is not None:
            samples *= self._mixer[rows].conj()
        cavity.shift[rows], cavity.precision[rows] = samples, precision[rows]
        if len(some := self._image.of_free(rows)):
            var, seen = 1 / precision[some], 1 / self._samples.site.precision[some]
            shape = cavity.shift[some].conj() * var
            error = self._samples.site.shift[some] * seen - shape.conj() - self._image.at(some) * shape
            weight = 1 / (var + seen)[:, 0]
            self._image.update(some, inner(shape, error) * weight, inner(shape, shape).real * weight)
            cavity.shift[some] += self._image.at(some) * cavity.shift[some].conj()
