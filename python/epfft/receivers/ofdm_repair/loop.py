# SPDX-License-Identifier: GPL-3.0-or-later
"""EP across the FFT of each OFDM symbol: the cells on one side, the damaged samples on the other.

A message has one variance for its symbol, so the solver is a plain FFT. What the samples tell the cells is
then a grid without the damage, and with a noise variance for each symbol.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...core.ep import Schedule, Side, run_ep
from ...estimation.damage import DamagedSamples, find_rails
from ...kernels.messages import Array, Message, Moments, each, energy
from ...kernels.repair import sent_moments
from ...model.damage import Kind, undamaged
from .cells import Contents, to_cells, to_samples
from .diagnosis import Suspect
from .mixer import MixerFaults
from .sender import Sender
from .tone import Tone

_DAMPING, _TOLERANCE = 0.9, 1e-2
"""Undamped, a symbol with several impulses oscillates. A looser tolerance leaves the LLRs too timid."""
_CAUTION = 2.0
"""The cells allow for so much more of what the damage has left, beside the noise. It lies in a few samples,
so its power scatters widely, and decisions that are too sure of it lock in."""
_LEAST_GAIN = 0.3
"""With more than 70 % of the rails clipped, little is left to repair."""
_FIRST_NOISE = 0.03
"""Of the signal. The noise that was measured holds the damage, so EP starts from no more than this."""
_EVERY = 3
"""Of so many samples, one shows the level."""
_TONE_FITS = 3
"""In a run. Decisions under a tone take in part of it, so that each fit finds only some more of it."""
_SLIGHT_TONE, _SLIGHT_IMAGE = 0.25, 0.02
"""Less than these shares of the noise is what a false suspicion leaves."""


class GridRepair:
    """The state of EP on F frames. A caller takes turns with `run` and its own estimate of the channel.

    Args:
        samples: [F, T, N]: those under each FFT, as the converter gave them.
        mixer: None, or the unit factors [F, T, N] that they are multiplied by before the FFT.
        power, noise_var: [F]: of a used cell, as measured with the damage.
        signs: For `allow`.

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
        signs: Array,
    ) -> None:
        self._shape = frames, length, size = samples.shape
        self._sent, self._mixer = contents.energy(), None if mixer is None else mixer.reshape(-1, size)
        share = np.maximum(np.count_nonzero(self._sent, axis=(1, 2)), 1) / (length * size)
        # The median is not swayed by impulses. It is that of a Gaussian signal.
        level = np.median(energy(samples[..., ::_EVERY]).reshape(frames, -1), axis=1) / math.log(2)
        level = np.where(level > 0, np.minimum(level, power * share), power * share)
        self.power = level / share

        rails = find_rails(samples.reshape(frames, -1))
        noise_var = np.minimum(noise_var, _FIRST_NOISE * self.power)
        self._factor = DamagedSamples(samples.reshape(-1, size), noise_var, level, rails, impulsive=False)
        self._sender, self.faults = Sender(self._sent, self.power), MixerFaults(frames, length)
        self._tone = Tone(self._shape)
        self._prior = contents.prior(np.zeros_like(samples), np.zeros_like(self._sent), self.power)
        self._spread, self._suspected = self._prior.spread, np.zeros((len(Suspect), frames), bool)
        self._clipped = np.isfinite(rails).any(axis=1)
        self.allow(
            np.arange(frames),
            signs & (~self._clipped[:, None] | (np.arange(len(Suspect)) == Suspect.IMPULSES)),
        )

        self._samples = self._factor.side()
        self._samples.gather = self._gather_samples
        # Decisions that cannot be trusted still leave what the signal's power says.
        blind = self._factor.by_row(1 / level)[:, None]
        site = Message(np.zeros((frames * length, size), np.complex64), blind.copy())
        self._cells = Side(site, self._tilt, blind, gather=self._gather_cautiously)
        unknown = self._sent - energy(contents.known)
        self._symbols = Moments(contents.known.reshape(-1, size).copy(), unknown.reshape(-1, size))

    @property
    def noise_var(self) -> Array:
        """[F]: that of the samples without an impulse."""
        return self._factor.noise[:, 0]

    def clipping_gain(self) -> Array:
        """Return the gain [F] that an estimate from the clipped samples has mistaken for the channel's."""
        return np.maximum(1 - self._factor.clipped_shares[0], _LEAST_GAIN).astype(np.float32)

    def allow(self, frames: Array, signs: Array) -> Array:
        """Add to each of some frames' models the first new `Suspect` that it shows `signs` of.

        Clipping at the receiver is known from the start. What its repair leaves resembles a sender's
        clipping, which is therefore not added to it.

        Returns:
            Which of them had one.
        """
        signs = signs & ~self._suspected[:, frames].T
        signs[:, Suspect.CLIPPING] = False
        signs[:, Suspect.SENDER_CLIPPING] &= ~self._clipped[frames]
        self._suspected[signs.argmax(axis=1), frames] |= (new := signs.any(axis=1))
        self._factor.allow_impulses(self._suspected[Suspect.IMPULSES])
        self._tone.free = self._suspected[Suspect.TONE]
        self.faults.image.free = self._suspected[Suspect.IMAGE]
        self._sender.limit.free = limited = self._suspected[Suspect.SENDER_CLIPPING]
        self._sender.image.free = mirrored = self._suspected[Suspect.SENDER_IMAGE]
        if self._prior.offset is None and (limited | mirrored).any():
            offset = np.zeros_like(self._prior.gain)
            self._prior = self._prior._replace(offset=offset, spread=self._spread.copy())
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
        if len(toned := frames[self._tone.free[frames]]):
            some = rows[np.repeat(self._tone.free[frames], length)]
            for _ in range(_TONE_FITS):
                self._fit_tone(toned, some)
                run_ep([self._cells, self._samples], None, replace(schedule, iterations=0), some)
        run_ep([self._cells, self._samples], None, schedule, rows)
        return each(self._cleaned(rows), lambda part: part.reshape(len(frames), length, -1))

    def symbols(self, frames: Array) -> Moments:
        """Return what was sent in each cell of some frames."""
        return Moments(*(part.reshape(self._shape)[frames] for part in self._symbols[:2]))

    def damage(self) -> Array:
        """Return the table of what was found, [F, kinds, 3]."""
        table, gain = undamaged(self._shape[0]), self._prior.gain.reshape(self._shape)
        power = np.einsum("ftn,ftn->f", energy(gain), self._sent) / gain[0].size
        self._factor.note(table, power)
        least_image = _SLIGHT_IMAGE * self.noise_var / self.power
        self._sender.note(table, least_image)
        self.faults.note(table, least_image)
        # Weak impulses stand in for what the repair of clipped samples has left, and a weak tone for the
        # error that any repair has left in the channel of a steady pilot.
        table[self._clipped & (table[:, Kind.IMPULSES, 1] < 0), Kind.IMPULSES] = 0
        least_tone = np.where(table.any(axis=(1, 2)), 1, _SLIGHT_TONE) * self.noise_var
        turn = 0.0 if self._mixer is None else np.angle(self._mixer[:: self._shape[1], 1].conj())
        self._tone.note(table, power, turn / (2 * np.pi), least_tone)
        return table

    def _fit_tone(self, frames: Array, rows: Array) -> None:
        (cells, noise, _), gain = self._cleaned(rows), self._prior.gain[rows]
        left, var = cells - gain * self._symbols.mean[rows], noise + energy(gain) * self._symbols.var[rows]
        shape = -1, *self._shape[1:]
        self._tone.fit(frames, to_samples(left).reshape(shape), var.reshape(shape).mean(axis=1))

    def _cleaned(self, rows: Array) -> Moments:
        var, prior = 1 / self._samples.site.precision[rows], self._prior
        cells = self._heard(rows, var)
        if prior.offset is None:
            return Moments(cells, var)
        return Moments(cells - prior.offset[rows], var + (prior.spread[rows] - self._spread[rows]))

    def _heard(self, rows: Array, scale: Array) -> Array:
        """Return the mean that the samples tell the cells, times their precision and this `scale`."""
        shift, precision, _ = self._samples.site
        samples = self.faults.undone(shift[rows], precision[rows], rows)
        samples *= scale
        if self._mixer is not None:
            samples *= self._mixer[rows]
        if self._tone.wave is not None:
            samples -= self._tone.wave[rows] * (precision[rows] * scale)
        return to_cells(samples)

    def _gather_cautiously(self, rows: Array) -> None:
        cavity, precision = self._cells.cavity, self._samples.site.precision[rows]
        left = np.maximum(1 - precision * self.noise_var[rows // self._shape[1], None].astype(np.float32), 0)
        share = 1 / (1 + _CAUTION * left)
        cavity.shift[rows], cavity.precision[rows] = self._heard(rows, share), precision * share

    def _tilt(self, cavity: Message, out: Moments, rows: Array) -> None:
        prior = self._prior
        if prior.offset is not None:
            prior.offset[rows], prior.spread[rows] = 0, self._spread[rows]
            self._sender.predict(self._symbols, prior, rows)
        sent_moments(cavity, prior, out, self._symbols, rows)
        self._sender.learn(cavity, self._symbols.mean, prior)

    def _gather_samples(self, rows: Array) -> None:
        (shift, precision, _), cavity = self._cells.site, self._samples.cavity
        samples = to_samples(shift[rows])
        if self._tone.wave is not None:
            samples += self._tone.wave[rows] * precision[rows]
        if self._mixer is not None:
            samples *= self._mixer[rows].conj()
        cavity.shift[rows], cavity.precision[rows] = samples, precision[rows]
        self.faults.apply(cavity, self._samples.site, rows)
