# SPDX-License-Identifier: GPL-3.0-or-later
"""Finding an OFDM symbol whose two halves repeat: Schmidl and Cox's metric, made blind to a DC offset.

With a and b the halves of a window, each less its own mean,

    metric = |Σ b conj(a)|² / ((Σ |a|² + Σ |b|²) / 2)².

Under any carrier offset b is a times a phase, with or without the means. So the metric and the angle are
exact whatever the DC offset is, and no filter has to settle after that changes.

Each sum is added up from its own window's samples, in a fixed order. Unlike a running sum, it keeps no trace
of a wild sample, and does not depend on where the stream was cut.

Of several antennas the best one's metric counts, or that of the best pair: |trace(C⁻¹ P)|², with the pair's
covariance matrices C within the halves and P between them. That adds the correlations of two beams, of which
one has a null towards any interferer.
"""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d

from ..kernels.messages import Array, energy

_FEWEST_HOPS, _MOST_HOPS = 8, 64
"""In half a symbol. A hop no longer than the prefix always meets the plateau. Without a prefix, the most
hops miss the peak by 2 %."""
_CONTRAST = 1 / 3
"""Within a symbol of its peak, the metric must fall below this share of it. That of a tone, or of a DC offset
that drifts, stays level."""
_ROUNDING = 1e-12
"""Of a window's energy. Less than this, beside the means, is not in samples of single precision."""
_MEAN_CARRIERS, _LEAST_KEPT = 2.0, 0.5
"""A half's mean holds the power of one of the word's carriers on average, and seldom that of so many. The
threshold makes up for that loss, down to this share of the word."""
_TOWERING, _OWN_PEAKS = 7.0, 2.0
"""A sample is an impulse at so many times the power around it, which noise reaches once in 1000 samples. It
must also have so many times the highest peak of the word itself, which echoes may raise."""
_TOGETHER = 0.75
"""The factor on a pair's metric. Noise then reaches the usual threshold in one of 25000 windows of 64
samples."""
_LOADING = 1e-4
"""On the diagonal of a pair's covariance, for antennas that are copies of each other."""
_TONAL = 0.1
"""The share of a tone's correlation that is kept, so that its antenna counts as one of noise."""
_CLEANEST = 0.01
"""The least share of an antenna's power that is taken not to repeat, when its angle is weighed."""
_UNHEARD = 1e3
"""The noise that an antenna without any samples is given, beside a power of 1."""
_TINY = np.finfo(float).tiny


class Triggers(NamedTuple):
    """Windows that hold the sync word: [B] for the first two, and [B, A] for the others.

    Args:
        start: The first sample of each, about the middle of the prefix.
        offset: The carrier offset in carrier spacings, up to a multiple of `SchmidlCox.ambiguity`.
        mean: Of the samples.
        power: Of the part of a sample that repeats.
        noise_var: Of the rest.
    """

    start: Array
    offset: Array
    mean: Array
    power: Array
    noise_var: Array


class _Moments(NamedTuple):
    """Of each window: Σ b conj(a), the mean of Σ |a|² and Σ |b|², and the sums of its halves' samples."""

    covariance: Array
    spread: Array
    first: Array
    second: Array


def _moving_sums(values: Array, width: int) -> Array:
    """Return the sums of `width` neighbours, from those of 1, 2, 4, ... Of booleans, a sum is any."""
    count, parts = len(values) - width + 1, []
    for bit in range(width.bit_length()):
        span = 1 << bit
        if width & span:
            parts.append(values[width % span :][:count])
        if 2 * span <= width:
            values = values[:-span] + values[span:]
    return sum(parts[1:], parts[0])


class SchmidlCox:
    """Looks for `word` [N], a spectrum with DC at N // 2 on every other carrier, once in each `hop` samples.

    If `guarded`, samples that tower over their neighbours are first scaled down to them.

    Attributes:
        before: The samples that a window's verdict needs before its first one: a multiple of `hop`.
        after: Those that it needs from its first one on.
        ambiguity: Carrier offsets so far apart give the same angle: 2, if N is even.
    """

    def __init__(self, word: Array, cp_len: int, guarded: bool = False) -> None:
        size, self._lag = len(word), len(word) // 2
        longest = min(self._lag // _FEWEST_HOPS, max(cp_len, self._lag // _MOST_HOPS, 2))
        self.hop = 1 << max(longest.bit_length() - 1, 0)
        self._hops = (self._lag + min(cp_len, self.hop // 2)) // self.hop
        self._width, self._plateau = self._hops * self.hop, cp_len // self.hop | 1
        self._period = -(-(size + cp_len) // self.hop)
        self._margin = guarded * self._width
        self.before = (self._period + self._plateau // 2) * self.hop + self._margin
        samples = energy(np.fft.ifft(word))
        self._towering = max(_TOWERING, _OWN_PEAKS * samples.max() / samples.mean())
        self.after = self.before + self._lag + self._width
        self.ambiguity = size / self._lag
        # On odd carriers the halves have opposite signs.
        self._turn = np.sum(
            energy(word) * np.exp(-2j * np.pi * (np.arange(size) - size // 2) / self.ambiguity)
        )
        self._kept = max(1 - _MEAN_CARRIERS / np.count_nonzero(word), _LEAST_KEPT)

    def find(self, samples: Array, threshold: float) -> Triggers:
        """Return the peaks above `threshold` among the windows from sample `before` on that have `after`.

        `samples` is [A, n].
        """
        screened = [self._screened(own) for own in samples]
        moments = [self._moments(*own) for own in screened]
        metrics = [energy(own.covariance) / (own.spread**2 + _TINY) for own in moments]
        # At an SNR of s the metric is (s / (1 + s))².
        root, pairs, reach = np.sqrt(threshold), [], self._period
        least = (self._kept * root / (self._kept * root + 1 - root)) ** 2
        if len(samples) > 1:
            # A tone on one antenna must neither hide the others' peaks nor set their angle.
            reach //= 2
            tonal = [self._is_level(metric, reach) & (metric > _CONTRAST * least) for metric in metrics]
            for a in range(1 - len(samples) % 2, len(samples), 2):
                trace = self._pair(screened[a][0], screened[a - 1][0], moments[a], moments[a - 1])
                pairs.append(trace * (tonal[a] == tonal[a - 1]))
                metrics.append(_TOGETHER * energy(pairs[-1]))
            metrics = [metric * ~self._is_level(metric, reach) for metric in metrics]
            for own, marked in zip(moments, tonal, strict=True):
                own.covariance[marked] *= _TONAL
        peaks = self._peaks(reduce(np.maximum, metrics), least, reach)
        at = _Moments(*(np.transpose([own[peaks] for own in part]) for part in zip(*moments, strict=True)))
        return self._triggers(
            peaks * self.hop + self._margin, at, self._width, sum(pair[peaks] for pair in pairs)
        )

    @staticmethod
    def _is_level(metric: Array, reach: int) -> Array:
        return minimum_filter1d(metric, 2 * reach + 1) >= _CONTRAST * metric

    def halves(self, samples: Array, start: Array) -> Array:
        """Return those of the windows at `start` [B] in samples [B, A, n], as [2, B, A, N // 2]."""
        places = start[:, None, None] + np.arange(self._lag)
        return np.stack([np.take_along_axis(samples, places + shift, 2) for shift in (0, self._lag)]).astype(
            complex
        )

    def difference(self, halves: Array, offset: Array) -> Array:
        """Return what does not repeat in them under the carrier offsets [B], without any DC."""
        turn = np.exp(2j * np.pi * offset / self.ambiguity - 1j * np.angle(self._turn))
        left = halves[1] - halves[0] * turn[:, None, None]
        return left - left.mean(axis=2, keepdims=True)

    def measure(self, start: Array, halves: Array) -> Triggers:
        """Return the triggers that such halves give."""
        first, second = halves - halves.mean(axis=3, keepdims=True)
        spread = np.sum(energy(first) + energy(second), axis=2) * (0.5 + _ROUNDING)
        return self._triggers(
            start, _Moments(np.sum(second * first.conj(), axis=2), spread, *halves.sum(axis=3)), self._lag, 0
        )

    def _triggers(self, start: Array, at: _Moments, width: int, pairs: Array | int) -> Triggers:
        """Describe windows by their moments [B, A]. The cleaner an antenna, the more its angle counts."""
        repeated = np.abs(at.covariance)
        heard, left = repeated > 0, at.spread - repeated
        turn = pairs + np.sum(
            at.covariance * repeated / (at.spread * (left + _CLEANEST * at.spread) + _TINY), axis=1
        )
        return Triggers(
            start,
            np.angle(turn * self._turn) / (2 * np.pi) * self.ambiguity,
            (at.first + at.second) / (2 * width),
            np.where(heard, repeated / width, 1),
            np.where(heard, left / width, _UNHEARD),
        )

    def _pair(self, x: Array, y: Array, of_x: _Moments, of_y: _Moments) -> Array:
        """Return trace(C⁻¹ P) at each hop, for two antennas' samples and their moments."""
        lag, share, conjugate = self._lag, 1 / self._width, y.conj()
        within = np.add(*self._halves(x * conjugate, len(of_x.spread)))
        within = (within - (of_x.first * of_y.first.conj() + of_x.second * of_y.second.conj()) * share) * 0.5
        forth = self._sums(x[lag:] * conjugate[:-lag]) - of_x.second * of_y.first.conj() * share
        back = self._sums(conjugate[lag:] * x[:-lag]).conj() - of_y.second * of_x.first.conj() * share
        trace = (
            of_y.spread * of_x.covariance
            + of_x.spread * of_y.covariance
            - within * back
            - within.conj() * forth
        )
        return trace * (1 / (of_x.spread * of_y.spread * (1 + _LOADING) - energy(within) + _TINY))

    def _screened(self, samples: Array) -> tuple[Array, Array]:
        """Return one antenna's samples and their powers, without those that are lost or tower."""
        samples = samples.astype(complex)
        powers = energy(samples)
        if not np.isfinite(powers.sum()):
            lost = ~np.isfinite(powers)
            samples[lost] = powers[lost] = 0
        return self._limited(samples, powers) if self._margin else (samples, powers)

    def _limited(self, samples: Array, powers: Array) -> tuple[Array, Array]:
        """Return both without the margins and the impulses. They are changed in place.

        A hop's level is that of the half window before it, or of that after it if a packet begins there.
        """
        inside, hops = slice(self._margin, -self._margin), self._by_hop(powers)
        sums = _moving_sums(hops, self._hops)
        level = np.maximum(sums[: -self._hops - 1], sums[self._hops + 1 :]) * (1 / self._width)
        samples, powers, most = samples[inside], powers[inside], self._towering * level
        # Only the few hops that hold so much are looked into.
        loud = np.flatnonzero(hops[self._hops :][: len(level)] > most)
        loud = (loud[:, None] * self.hop + np.arange(self.hop)).ravel()
        loud = loud[powers[loud] > most[loud // self.hop]]
        samples[loud] *= np.sqrt(level[loud // self.hop] / powers[loud])
        powers[loud] = level[loud // self.hop]
        return samples, powers

    def _by_hop(self, values: Array) -> Array:
        values = values[: len(values) // self.hop * self.hop]
        for _ in range(self.hop.bit_length() - 1):
            values = values[::2] + values[1::2]
        return values

    def _sums(self, values: Array) -> Array:
        """Return the sum over half a window, at each hop."""
        return _moving_sums(self._by_hop(values), self._hops)

    def _halves(self, values: Array, count: int) -> tuple[Array, Array]:
        hops, rest = divmod(self._lag, self.hop)
        sums = self._sums(values)
        return sums[:count], (self._sums(values[rest:]) if rest else sums)[hops : hops + count]

    def _moments(self, samples: Array, powers: Array) -> _Moments:
        products = self._sums(samples[self._lag :] * samples[: -self._lag].conj())
        first, second = self._halves(samples, len(products))
        powers = np.add(*self._halves(powers, len(products)))
        spread = powers * (0.5 + _ROUNDING) - (energy(first) + energy(second)) * (0.5 / self._width)
        return _Moments(products - second * first.conj() * (1 / self._width), spread, first, second)

    def _peaks(self, metric: Array, threshold: float, falls: int) -> Array:
        """Return the middles of the plateaus that reach the threshold, at most one in a quarter symbol.

        The metric must fall within `falls` hops of them.
        """
        above = metric > threshold
        if not above.any():
            return np.zeros(0, int)
        score, reach = _moving_sums(metric, self._plateau), self._period
        here, count = score[reach:-reach], len(score) - 2 * reach
        rises = (here > score[reach - 1 :][:count]) & (here >= score[reach + 1 :][:count])
        peaks = reach + np.flatnonzero(rises & _moving_sums(above, self._plateau)[reach:-reach])
        near, middles = max(self._hops // 2, 1), peaks + self._plateau // 2
        highest = score[peaks[:, None] + np.arange(-near, near + 1)].argmax(axis=1) == near
        lowest = metric[middles[:, None] + np.arange(-falls, falls + 1)].min(axis=1)
        return middles[highest & (lowest < _CONTRAST * score[peaks] / self._plateau)]
