# SPDX-License-Identifier: GPL-3.0-or-later
"""Finding an OFDM symbol whose two halves repeat: Schmidl and Cox's metric, made blind to a DC offset.

With a and b the halves of a window, each less its own mean,

    metric = |Σ b conj(a)|² / ((Σ |a|² + Σ |b|²) / 2)².

Under any carrier offset b is a times a phase, with or without the means. So the metric and the angle are
exact whatever the DC offset is, and no filter has to settle after that changes.

Each sum is added up from its own window's samples, in a fixed order. Unlike a running sum, it keeps no trace
of a wild sample, and does not depend on where the stream was cut.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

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
_TINY = np.finfo(float).tiny


class Triggers(NamedTuple):
    """Windows that hold the sync word, [B] each.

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
        """Return the peaks above `threshold` among the windows from sample `before` on that have `after`."""
        samples = samples.astype(complex)
        powers = energy(samples)
        if not np.isfinite(powers.sum()):
            lost = ~np.isfinite(powers)
            samples[lost] = powers[lost] = 0
        if self._margin:
            samples, powers = self._limited(samples, powers)
        covariance, spread, total = self._moments(samples, powers)
        metric = energy(covariance) / (spread**2 + _TINY)
        # At an SNR of s the metric is (s / (1 + s))².
        root = np.sqrt(threshold)
        peaks = self._peaks(metric, (self._kept * root / (self._kept * root + 1 - root)) ** 2)
        repeated = np.abs(covariance[peaks])
        return Triggers(
            peaks * self.hop + self._margin,
            np.angle(covariance[peaks] * self._turn) / (2 * np.pi) * self.ambiguity,
            total[peaks] / (2 * self._width),
            repeated / self._width,
            (spread[peaks] - repeated) / self._width,
        )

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

    def _moments(self, samples: Array, powers: Array) -> tuple[Array, Array, Array]:
        """Return each window's Σ b conj(a), the mean of Σ |a|² and Σ |b|², and the sum of its samples."""
        products = self._sums(samples[self._lag :] * samples[: -self._lag].conj())
        first, second = self._halves(samples, len(products))
        powers = np.add(*self._halves(powers, len(products)))
        spread = powers * (0.5 + _ROUNDING) - (energy(first) + energy(second)) * (0.5 / self._width)
        return products - second * first.conj() * (1 / self._width), spread, first + second

    def _peaks(self, metric: Array, threshold: float) -> Array:
        """Return the middles of the plateaus that reach the threshold, at most one in a quarter symbol."""
        above = metric > threshold
        if not above.any():
            return np.zeros(0, int)
        score, reach = _moving_sums(metric, self._plateau), self._period
        here, count = score[reach:-reach], len(score) - 2 * reach
        rises = (here > score[reach - 1 :][:count]) & (here >= score[reach + 1 :][:count])
        peaks = reach + np.flatnonzero(rises & _moving_sums(above, self._plateau)[reach:-reach])
        near, middles = max(self._hops // 2, 1), peaks + self._plateau // 2
        highest = score[peaks[:, None] + np.arange(-near, near + 1)].argmax(axis=1) == near
        lowest = metric[middles[:, None] + np.arange(-reach, reach + 1)].min(axis=1)
        return middles[highest & (lowest < _CONTRAST * score[peaks] / self._plateau)]
