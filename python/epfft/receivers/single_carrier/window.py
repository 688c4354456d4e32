# SPDX-License-Identifier: GPL-3.0-or-later
"""One window of the stream: passes of detection and learning, until the two agree.

It has no guard interval. The symbols before it are decided, a few beyond it are detected and dropped, and
those after that are estimated linearly and cancelled.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from ...kernels.messages import Array
from .acquisition import opening
from .carrier import Carrier, scout
from .detection import Detected, detect_block, least_noise
from .gaps import gaps, leading_gap
from .learning import Lesson, State, bearable, learn
from .linear import Linear, glimpse, impute, linear
from .link import Link
from .samples import Screened, is_clipped, powers
from .segment import Segment
from .taps import Channel

MAX_PASSES = 5
"""The most detections of a whole window."""


class Window:
    """Symbols to find.

    Args:
        screened: Their samples, and `margin` periods more.
        known: The symbols that are known, and NaN elsewhere, with `overlap` more.
        prior_llr: For the same symbols.
        closing: Whether the transmission may end with this window.
    """

    def __init__(
        self,
        link: Link,
        state: State,
        screened: Screened,
        known: Array,
        prior_llr: Array | None,
        closing: bool,
    ) -> None:
        self._link, self._state, self._count = link, state, len(known) - link.overlap
        self._screened, self._bad = screened, screened.bad
        self._known, self._prior_llr, self._closing = known, prior_llr, closing
        self._followed = False  # whether another signal overlaps the closing symbols' echoes
        self._lost: Array | None = None  # the share of each symbol's energy that fell in bad samples
        self._unsent = np.zeros(len(known), bool)
        self._latest = known[:0]

    def settle(self) -> tuple[Detected, Lesson]:
        """Reach out as far as the phase can be followed, pass by pass, and go on until nothing changes."""
        link, channel, carrier = self._link, self._calmer(self._state.channel), self._state.carrier
        count, passes = len(opening(link)) if self._state.trained else 0, 0
        while True:
            if count + carrier.reach(link.phase_slack) < self._count:
                carrier, count = self._scout(count, channel, carrier)
            else:
                count = self._count
            if count + link.overlap > self._count:
                count = self._count
            detected, lesson = self._pass(count, channel, carrier)
            passes += count == self._count
            if passes == MAX_PASSES or (passes and lesson.settled):
                return detected, lesson
            channel, carrier, self._latest = lesson.channel, lesson.carrier, detected.mean

    def segment(self, detected: Detected, lesson: Lesson) -> Segment:
        """Return the symbols to keep, with how far each can be trusted."""
        link, channel, count = self._link, lesson.channel, self._sound(lesson.excess)
        signal, factors, faults = link.energy * channel.gain, [], {}
        if lesson.excess is not None:
            factors.append(1 / np.maximum(lesson.excess[:count], 1))
        if self._unsent.any():
            factors.append(1.0 - self._unsent[:count])
        if self._lost is not None:
            lost = self._lost[:count]
            # What was filled in for a symbol's lost samples counts as noise.
            factors.append(np.where(lost > 0.5, 0, 1 / (1 + lost * signal / bearable(link, channel))))
            reach = count + link.memory * (lost[-link.span :].max() > 0.05)
            for cause, where in self._screened.faults.items():
                if where[:reach].any():
                    faults[cause] = min(int(np.argmax(where)), count - 1)
        if is_clipped(self._screened.samples[:count], signal / channel.noise_var):
            faults["clipped"] = 0
        return Segment(link, count, detected, np.prod(factors, axis=0) if factors else None, faults)

    def _sound(self, excess: Array | None) -> int:
        """Return how many symbols to keep: errors that reach the window's end are left to the next one."""
        count, gap = self._count, 2 * self._link.span + 16
        if excess is None or self._closing:
            return count
        doubtful = np.append(np.flatnonzero(excess > 1), count)
        starts = doubtful[np.diff(doubtful, prepend=-2 * gap) > gap]
        keep = count if starts[-1] == count else int(starts[-1]) - gap
        return keep if keep > count // 4 else count

    def _calmer(self, channel: Channel) -> Channel:
        """Notice that heavy noise has ended. If the symbols were doubted as before, the taps would shrink."""
        signal = self._link.energy * channel.gain
        if channel.noise_var < signal / 4 or self._bad is not None:
            return channel
        left = float(powers(self._screened.samples[: self._count]).mean()) - signal
        return (
            replace(channel, noise_var=max(left, signal / 10))
            if left < channel.noise_var - signal / 2
            else channel
        )

    def _linear(self, channel: Channel, samples: Array) -> Linear:
        samples = samples.copy()
        samples[: self._link.memory] -= channel.echo(self._state.past)
        return linear(self._link, channel, samples)

    def _scout(self, done: int, channel: Channel, carrier: Carrier) -> tuple[Carrier, int]:
        estimate = self._linear(channel, carrier.undone(self._screened.samples))
        if self._bad is not None:
            estimate.symbols[maximum_filter1d(self._bad, 2 * self._link.span + 1)] = 0
        forecast = self._state.carrier
        return scout(
            self._link, forecast, carrier, done, estimate.part(0, self._count), self._known[: self._count]
        )

    def _pass(self, count: int, channel: Channel, carrier: Carrier) -> tuple[Detected, Lesson]:
        """Detect the first `count` symbols, and learn from them."""
        link = self._link
        closing = self._closing and count == self._count
        alone = closing and not self._followed
        raw = self._screened.samples[: count + (link.memory if alone else link.margin)]
        samples, known = carrier.undone(raw), self._known[: count if alone else count + link.overlap].copy()
        bad = self._bad[: len(raw)] if self._bad is not None and self._bad[: len(raw)].any() else None
        self._lost = None
        if bad is not None:
            samples = self._mend(channel, samples, bad, known)
            self._hush(channel, samples, bad)
        known[self._unsent[: len(known)]] = 0

        gap = leading_gap(link, glimpse(link, channel, samples, count)) if closing and not alone else 0
        known = known[:count] if gap else known
        block = samples[: len(known) + link.memory].copy()
        if link.memory and not alone:
            after, var = glimpse(link, channel, samples, len(known)).part(0, link.memory)
            after[:gap] = 0
            block[len(known) :] -= channel.onset(after * (link.energy / (link.energy + var)))
        noise_var = max(channel.disturbance(link.energy), least_noise(link, channel))
        if link.is_real and not raw.imag.any():
            noise_var *= 2  # All of the noise lies along the signal.
        prior_llr = None if self._prior_llr is None else self._prior_llr[: len(known)]
        detected = detect_block(link, channel, noise_var, block, self._state.past, known, prior_llr)

        if alone and link.memory:
            left = powers(samples[count:] - channel.echo(np.append(self._state.past, detected.mean))).mean()
            self._followed = left > bearable(link, channel) * (1 + 3 / np.sqrt(link.memory))
            if self._followed:
                return self._pass(count, channel, carrier)
        lesson = learn(self._state, channel, carrier, detected, raw[:count], samples, bad)
        if (
            lesson.excess is not None
            and not self._closing
            and self._hush(channel, samples, lesson.excess > 1)
        ):
            return self._pass(count, channel, carrier)
        return detected, lesson

    def _mend(self, channel: Channel, samples: Array, bad: Array, known: Array) -> Array:
        """Fill in the bad samples. Symbols that are lost in them become known zeros."""
        link = self._link
        parts = [
            self._state.past,
            self._latest,
            np.nan_to_num(self._known[len(self._latest) :]),
            np.zeros(link.margin),
        ]
        expected = channel.respond(np.concatenate(parts)[: len(samples) + link.memory])
        shares = powers(channel.taps) / channel.gain
        self._lost = np.correlate(np.pad(bad, (0, link.memory)).astype(float), shares, "valid")[: len(known)]
        known[np.isnan(known) & (self._lost > 0.98)] = 0
        return expected + impute(link, channel, samples - expected, bad)

    def _hush(self, channel: Channel, samples: Array, troubled: Array) -> bool:
        """Make known zeros of the gaps that touch troubled periods. Tell whether any is new."""
        before = self._unsent.sum()
        for run in gaps(self._link, self._linear(channel, samples).part(0, len(self._known))):
            if troubled[max(run.start - 1, 0) : run.stop + self._link.span].any():
                self._unsent[run] = np.isnan(self._known[run])
        return bool(self._unsent.sum() > before)
