# SPDX-License-Identifier: GPL-3.0-or-later
"""Impulses and a converter's clipping, as a side of the EP loop that learns its own parameters.

    received = clip(z + noise + impulse)

An impulse is Gaussian, and hits each sample with some probability (the Bernoulli-Gaussian model). A rail that
sits at its limit says only that it was beyond it.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import numpy.typing as npt

from ..core.ep import Side
from ..kernels.damage import damaged_moments, rail_sides
from ..kernels.messages import Array, Message, Moments, energy
from ..model.damage import Kind, note

SAME_LEVEL = 1e-5
"""Of a limit. Samples that went through an FFT and back in single precision still agree so well."""
_LEAST_PILE, _PILE_RATIO = 4, 3
"""A limit holds so many samples, and so many times those of the next level. A quantised tail has fewer."""
_FIRST_SHARE, _FIRST_LEVEL = 0.01, 10.0
"""The impulses that learning starts from, and their least power over the signal's."""
_LEAST_SHARE, _MOST_SHARE = 1e-6, 0.3
"""From the first a share can grow back. Beyond the second, impulses could pass for the noise itself."""
_LEAST_IMPULSE = 10.0
"""Over the variance of all else that is unknown of a sample. Weaker ones are the tail of the noise."""
_LEAST_NOISE = 1e-6
"""Of the signal's power: what single precision can follow."""
_INERTIA = 1.0
"""The rails that an old variance counts for. It stays where no sample says anything."""
_MOST_STEP = 1.5
"""The factor by which a parameter may change in a round. One row that has lost its way then does not mislead
the others, nor does the noise collapse under a cavity that is too modest."""
_LEAST_HITS = 0.5
"""Impulses are reported where so many are expected in a frame: a single one is then likelier than none."""
_FLOOR = 1e-2
"""The least precision of a site, over that of the signal."""


def find_rails(samples: Array) -> Array:
    """Return the limits at which samples [B, n] pile up, as `damaged_moments` takes them: [B, 4]."""
    parts = np.nan_to_num(np.stack([-samples.real, samples.real, -samples.imag, samples.imag], axis=1))
    top = parts.max(axis=2, keepdims=True)
    slack = SAME_LEVEL * top.max(axis=1, keepdims=True)
    piled = parts >= top - slack
    count = np.count_nonzero(piled, axis=2)
    found = (count >= _LEAST_PILE) & (top > slack)[..., 0]
    if found.any():
        np.copyto(parts, -np.inf, where=piled)
        next_level = parts >= parts.max(axis=2, keepdims=True) - slack
        found &= count >= _PILE_RATIO * np.count_nonzero(next_level, axis=2)
        # A converter has one limit, so a rail that reaches another's is clipped as well.
        found = np.any((np.abs(top - top.swapaxes(1, 2)) <= slack) & found[:, None], axis=2)
    return np.where(found, (top - slack)[..., 0], np.inf) * np.array([-1, 1, -1, 1], top.dtype)


class DamagedSamples:
    """The factor on the noiseless samples z of F frames, whose B = F * k rows come k to a frame.

    Each tilt is also a step of expectation maximisation on the frame's `noise`.

    Args:
        received: [B, n], complex, with NaN where a sample is missing.
        noise_var: [F]: a first guess, which had better be too high than too low.
        power: [F]: of the signal, roughly.
        rails: [F, 4], from `find_rails`.
        impulsive: [F]: whether there may be impulses.
        noise_known: [F]: whether `noise_var` is to stay.

    Attributes:
        noise: [F, 3]: the noise variance, the share of samples with an impulse, and an impulse's variance.
    """

    def __init__(
        self,
        received: Array,
        noise_var: npt.ArrayLike,
        power: Array,
        rails: Array,
        impulsive: npt.ArrayLike = True,
        noise_known: npt.ArrayLike = False,
    ) -> None:
        self.received, self._power, self._known = np.ascontiguousarray(received), power, noise_known
        self._real, self._each = received.real.dtype, len(received) // len(power)
        self.rails, self._impulsive = rails, np.zeros(len(power), bool)
        first = np.maximum(noise_var, _LEAST_NOISE * power), np.zeros(len(power)), _FIRST_LEVEL * power
        self.noise = np.stack(first, axis=1).astype(float)
        self.allow_impulses(np.broadcast_to(impulsive, len(power)))
        self._sums, self._cavity_var = np.zeros((len(received), 2, 3)), np.zeros(len(received))

    def by_row(self, values: Array) -> Array:
        """Repeat the frames' values [F, ...] for their rows, in the precision of the samples."""
        return np.repeat(values.astype(self._real), self._each, axis=0)

    def allow_impulses(self, frames: Array) -> None:
        """Begin to look for impulses in the frames that are marked, [F]."""
        if len(new := np.flatnonzero(frames & ~self._impulsive)):
            powers = np.nan_to_num(energy(self.received.reshape(len(frames), -1)[new]))
            least = _FIRST_LEVEL * self._power[new]
            loud = powers > least[:, None]
            level = np.maximum(np.sum(powers * loud, axis=1) / np.maximum(loud.sum(axis=1), 1), least)
            self.noise[new, 1], self.noise[new, 2], self._impulsive[new] = _FIRST_SHARE, level, True

    @cached_property
    def clipped_shares(self) -> Array:
        """The shares of each frame's rails and of its samples that are at a limit, [2, F]."""
        if np.isinf(self.rails).all():
            return np.zeros((2, len(self.rails)))
        clipped = rail_sides(self.received.reshape(len(self.rails), -1), self.rails) != 0
        return np.stack([clipped.mean(axis=(0, 2)), clipped.any(axis=0).mean(axis=1)])

    def side(self) -> Side:
        """Return the side, with its sites where a cavity that knows only the signal's power leads."""
        batch, n = self.received.shape
        precision = self.by_row(1 / self._power)[:, None]
        out = Moments(np.empty_like(self.received), np.empty((batch, n), self._real))
        self.tilt(Message(np.zeros_like(self.received), precision), out, np.arange(batch))
        whole = 1 / out.var.mean(axis=1, keepdims=True)
        own = np.maximum(whole - precision, _FLOOR * precision)
        return Side(Message(out.mean * (own + precision), own), self.tilt, _FLOOR * precision)

    def tilt(self, cavity: Message, out: Moments, rows: Array) -> None:
        """Match the moments of these rows, and learn from them."""
        model = self.by_row(self.noise), self.by_row(self.rails)
        self._sums[rows] = damaged_moments(cavity, self.received, *model, out, rows)
        self._cavity_var[rows] = cavity.precision.shape[1] / cavity.precision[rows].sum(axis=1)
        self._learn(np.bincount(rows // self._each, minlength=len(self.noise)) > 0)

    def _learn(self, active: Array) -> None:
        sums, unknown = (x.reshape(-1, self._each, *x.shape[1:]) for x in (self._sums, self._cavity_var))
        noise_var, _, impulse_var = self.noise.T
        # A row says as much of the noise as that is of its errors.
        heed = (noise_var[:, None] / (noise_var[:, None] + unknown))[..., None]
        quiet, loud = np.sum(sums[:, :, 0] * heed, axis=1), sums[:, :, 1].sum(axis=1)
        quiet_growth, loud_growth = ((x[:, 1] + _INERTIA) / (x[:, 2] + _INERTIA) for x in (quiet, loud))
        noise_var = np.where(
            self._known, noise_var, np.maximum(noise_var * quiet_growth, _LEAST_NOISE * self._power)
        )
        least = _LEAST_IMPULSE * (noise_var + unknown.min(axis=1))
        share = loud[:, 0] / np.maximum(sums[..., 0].sum(axis=(1, 2)), 1)
        share = np.minimum(np.maximum(share, _LEAST_SHARE), _MOST_SHARE)
        new = np.stack([noise_var, share, np.maximum(impulse_var * loud_growth, least)], axis=1)
        new = np.minimum(np.maximum(new, self.noise / _MOST_STEP), self.noise * _MOST_STEP)
        np.copyto(self.noise, new, where=active[:, None] & np.isfinite(new))

    def note(self, table: Array, power: Array) -> None:
        """Enter what was found in a table [F, kinds, 3], given the power [F] of the undamaged signal."""
        frames, (_, share, impulse_var) = len(power), self.noise.T
        hits = self._sums[:, 1, 0].reshape(frames, -1).sum(axis=1)
        note(table, Kind.IMPULSES, share * (hits > _LEAST_HITS), impulse_var / power)
        limited = np.isfinite(self.rails)
        limit = np.sum(np.where(limited, np.abs(self.rails), 0), axis=1) / np.maximum(limited.sum(axis=1), 1)
        note(table, Kind.CLIPPING, self.clipped_shares[1], 2 * limit**2 / power)
