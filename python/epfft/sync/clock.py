# SPDX-License-Identifier: GPL-3.0-or-later
"""Symbol clock recovery: the rate from the signal's spectral line, and then from how its channel drifts.

A clock's offset is relative: symbols come 1 + offset nominal periods apart. Delays are in symbols.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from ..kernels.messages import Array, energy

MAX_CLOCK_OFFSET = 0.05
_DENSITY = 4
"""Rates tried for each one that the samples resolve."""
_FLOOR_CELLS = 24
"""Resolved rates on each side that give a line's background, to about 20 %."""
_CLEAR, _DOMINANT, _UNRESOLVED = 25.0, 3.0, 0.75
"""A line is at a wrong rate if it has this log likelihood, which noise reaches once in 10⁷ searches, and so
many times that of any rate within so many cycles of the allowed ones."""
_PAUSE, _QUIET, _LOUD = 16, 0.3, 0.9
"""In a pause, the power over so many symbols is under this share of that quantile. A signal's seldom is."""
_CREDIBLE = 9.0
"""The log likelihood at which a line is as likely real as not: about the highest of noise's in a search."""
_FINE = 16
"""Delays tried for each tap, between which a parabola is right to 0.001 of it."""
_ALIKE = 0.85
"""Taps of this coherence are the same channel. Half a symbol's delay leaves 0.9 at one sample a symbol."""
_JITTER = 0.02
"""The deviation of a measured delay, in a short window at a low SNR."""
_WANDER = 1e-4
"""In a symbol, the offset walks by this share of the largest: by 1 % of it in 10⁴ symbols."""
_RETURN = 1 << 15
"""The symbols in which a delay is steered away. Taps bear a delay well, but not its quick change."""
_BEARABLE = 0.05
"""The drift within a window that costs nothing, also at an SNR too low for the taps to follow it."""
SLIP = 0.75
"""A delay that is nearer to the next symbol than noise could have taken it."""


def line_likelihood(samples: Array, span: int, widest: float) -> tuple[Array, Array]:
    """Return offsets [F] up to `widest` at least, and their log likelihoods [B, F], for samples [B, 2 A, n].

    A signal's two band edges are copies of each other, one symbol rate apart, so their product has a spectral
    line (Godard's timing tone). Echoes of up to `span` symbols may move it to another lag between them.
    Of several antennas, the one that shows it best counts.
    """
    windows, samples = len(samples), samples.reshape(-1, 2, samples.shape[2])
    batch, _, n = samples.shape
    half = fft.next_fast_len(-(-n // 2) + span)
    spectrum, first = fft.fft(samples.swapaxes(1, 2).reshape(batch, -1), 4 * half), half // 2
    taper = np.sin(np.pi * (np.arange(half, dtype=np.float32) + 0.5) / half)
    upper, lower = (fft.ifft(spectrum[:, at : at + half] * taper) for at in (first, first + 2 * half))
    lags = np.arange(-(span // 4), span // 4 + 1)
    products = upper[:, None] * lower.conj()[:, (np.arange(half) - lags[:, None]) % half]
    reach = min(int(_DENSITY * max(2 * half * widest * (1 + widest) + 2, _FLOOR_CELLS)), _DENSITY * half // 4)
    bins = np.arange(reach, -reach - 1, -1)
    power = energy(fft.fft(products, _DENSITY * half)[..., bins]).astype(float)
    # The geometric mean of an exponential variable is 0.56 of its mean, and a line hardly moves it.
    floor = np.exp(uniform_filter1d(np.log(power + 1e-30), 2 * _DENSITY * _FLOOR_CELLS) + np.euler_gamma)
    return 1 / (1 + bins / (2 * _DENSITY * half)) - 1, (power / floor).reshape(windows, -1, len(bins)).max(
        axis=1
    )


def find_offset(samples: Array, span: int, largest: float) -> tuple[Array, Array]:
    """Return the most probable offset [B] of samples [B, 2 A, n], within `largest`, and its variance."""
    offsets, likelihood = line_likelihood(samples, span, largest)
    step, prior_var = offsets[len(offsets) // 2 + 1], largest**2 / 3
    best = np.where(np.abs(offsets) <= largest + step, likelihood, 0)[:, 1:-1].argmax(axis=1)
    before, peak, after = np.take_along_axis(likelihood, best[:, None] + np.arange(3), axis=1).T
    curvature = np.maximum(2 * peak - before - after, 1e-9)
    found = offsets[best + 1] + step * ((after - before) / 2 / curvature).clip(-0.5, 0.5)
    share = prior_var / (prior_var + step**2 / curvature)
    # A weak line is still the best guess, but it narrows nothing down.
    return (share * found).clip(-largest, largest), prior_var * (1 - share / (1 + np.exp(_CREDIBLE - peak)))


def is_off(samples: Array, span: int, allowed: float) -> Array:
    """Tell which of samples [B, 2 A, n] have their line beyond the allowed offset.

    Only the longest run without a pause counts. Bursts that each have their own timing would split the line.
    """
    power = uniform_filter1d(energy(samples).mean(axis=1), _PAUSE)
    heard = power > _QUIET * np.quantile(power, _LOUD, axis=1, keepdims=True)
    runs = (~heard).cumsum(axis=1)
    longest = np.array([np.bincount(row, weights).argmax() for row, weights in zip(runs, heard, strict=True)])
    kept = heard & (runs == longest[:, None])
    offsets, likelihood = line_likelihood(samples * kept[:, None], span, 2 * MAX_CLOCK_OFFSET)
    inside = np.abs(offsets) <= allowed + _UNRESOLVED / (kept.sum(axis=1, keepdims=True) + 1)
    return likelihood.max(axis=1) > np.maximum(_CLEAR, _DOMINANT * (likelihood * inside).max(axis=1))


def delay_of(taps: Array, earlier: Array) -> float | None:
    """Return by how much taps [..., S, L] lag behind earlier ones, or None if they are another channel."""
    length = taps.shape[-2] * taps.shape[-1]
    size = 1 << (2 * length).bit_length()
    now, then = fft.fft(np.array([taps, earlier]).swapaxes(-1, -2).reshape(2, -1, length), size)
    match = np.abs(fft.ifft(fft.fftshift((now * then.conj()).sum(axis=0)), _FINE * size)) * _FINE
    best = int(match.argmax())
    before, peak, after = match.take([best - 1, best, best + 1], mode="wrap")
    if not peak > _ALIKE * np.linalg.norm(taps) * np.linalg.norm(earlier):
        return None
    place = (best + (after - before) / 2 / (2 * peak - before - after + 1e-30)) / _FINE
    return float((place + size / 2) % size - size / 2) / taps.shape[-2]


def derivative(taps: Array) -> Array:
    """Return the change of taps [..., S, L] for each symbol of delay, but for its sign."""
    *batch, branches, span = taps.shape
    spectrum = fft.fft(taps.swapaxes(-1, -2).reshape(-1, branches * span), 2 * branches * span)
    slopes = fft.ifft(spectrum * 2j * np.pi * fft.fftfreq(spectrum.shape[1], 1 / branches))
    return slopes[:, : branches * span].reshape(*batch, span, branches).swapaxes(-1, -2)


class Clock(NamedTuple):
    """What is known of the symbol clock, [B] each.

    Args:
        offset, var: Its estimate, and the variance of that.
        anchor: [B, ..., S, L]: earlier taps, and the `delay` of the present ones behind them.
        lag: The delay that has yet to be steered away.
        excess: The drift beyond what the allowed offset explains.
    """

    offset: Array
    var: Array
    anchor: Array
    delay: Array
    lag: Array
    excess: Array

    @classmethod
    def of(cls, taps: Array, offset: Array | float = 0.0, var: Array | float = 0.0) -> Clock:
        """Return the clock at which these taps were found."""
        zeros = np.zeros(len(taps))
        return cls(offset + zeros, var + zeros, taps, zeros, zeros, zeros)

    @property
    def steered(self) -> Array:
        """The offset at which to sample."""
        return self.offset + self.lag / _RETURN

    @property
    def horizon(self) -> Array:
        """The symbols for which that may be relied on."""
        return _BEARABLE / np.sqrt(self.var + 1e-30)

    def followed(self, taps: Array, late: float, count: int, allowed: float) -> Clock:
        """Return a single clock after so many symbols at its end of which the taps are these, like `anchor`.

        This is a Kalman filter on the offset. With none allowed it stands still, and only adds up the drift.

        Args:
            late: The signal's delay behind those taps.
        """
        delay = delay_of(taps[0], self.anchor[0])
        if delay is None or abs(delay - self.delay[0]) > 1:  # What has moved is a path, and not the clock.
            return self._replace(anchor=taps, delay=np.array([late]), excess=0 * self.excess)
        moved = delay + late - self.delay
        drift = self.steered * count + moved
        # What earlier windows were off by is forgiven first, since the errors of two measurements cancel.
        total = (self.excess if abs(self.excess[0]) < SLIP else 0) + drift
        excess = np.sign(total) * np.maximum(np.abs(total) - allowed * count, 0)
        gain = self.var / (self.var + (_JITTER / count) ** 2)
        step = gain * (drift / count - self.offset)
        offset = (self.offset + step).clip(-2 * allowed, 2 * allowed)
        lag = (self.lag + moved).clip(-allowed * _RETURN, allowed * _RETURN)
        var = (1 - gain) * self.var + step**2 / 4 + (_WANDER * allowed) ** 2 * count
        return Clock(offset, var, self.anchor, self.delay + moved, lag, excess)
