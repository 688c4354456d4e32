# SPDX-License-Identifier: GPL-3.0-or-later
"""The receiver: it carries channel and carrier from window to window, and chooses the windows' length."""

from __future__ import annotations

import numpy as np

from ...kernels.messages import Array
from .acquisition import Acquired
from .carrier import turn
from .learning import Lesson, State, bearable
from .linear import Spectrum
from .link import Link
from .samples import SampleBuffer, Screened, powers, screen
from .segment import Estimate, Segment
from .window import Window


class Tracker:
    """Follows one transmission from sample `origin` on. It scales the samples to about unit power."""

    def __init__(self, link: Link, start: Acquired, origin: int) -> None:
        self.link, self.origin = link, origin
        power = link.energy * start.channel.gain + start.channel.noise_var
        self._scale = 2.0 ** int(np.clip(-np.log2(power) / 2, -120, 120))
        channel = start.channel.scaled(self._scale)
        past, skipped = np.zeros(link.memory, np.complex64), link.memory * start.crowded
        self._state = State(channel, start.carrier, past, start.carrier.trained > 0, skipped)
        # Only the second window can tell how fast the channel changes, so the first is of modest length.
        self._length, self._first = min(link.longest, max(2048, 32 * link.span)), True

    def wanted(self) -> int:
        """Return how many symbols the next window should hold."""
        link = self.link
        reach = link.longest if self._first else 3 * self._state.carrier.reach(link.phase_slack)
        return int(min(self._length, max(reach, link.shortest)))

    def recognises(self, buffer: SampleBuffer, ahead: int) -> bool:
        """Tell whether training that begins so many symbols ahead arrives as channel and carrier foretell."""
        link, channel = self.link, self._state.channel
        symbols = link.training[: link.lookahead]
        skipped = min(link.memory, len(symbols) // 2)
        expected, first = channel.onset(symbols)[skipped:], ahead + skipped
        samples = buffer.take(self.origin + first * link.sps, len(expected), link.sps, self._scale)
        power = float(powers(samples).mean(dtype=float))
        if not power < 1e30:
            return False
        agreement = np.vdot(
            expected, samples * turn(-self._state.carrier.at(first + np.arange(len(expected))))
        )
        left = power + powers(expected).mean() - 2 * abs(agreement) / samples.size
        least, most = channel.noise_var / 4 - power / 100, min(2 * bearable(link, channel), 0.7 * power)
        return bool(least < left < most and abs(np.angle(agreement)) < 3 * link.phase_slack)

    def advance(
        self, buffer: SampleBuffer, known: Array, prior_llr: Array | None = None, closing: bool = False
    ) -> Segment:
        """Find the next symbols: all of `known` but the overlap, or fewer if the channel changes within them.

        The arguments are those of `Window`.
        """
        link, state = self.link, self._state
        chance = 1.3 + self._first * 3 / np.sqrt(max(len(link.training), 16))
        while True:
            count = len(known) - link.overlap
            window = Window(link, state, self._screen(buffer, known, closing), known, prior_llr, closing)
            detected, lesson = window.settle()
            if count <= link.shortest or lesson.channel.noise_var < chance * bearable(link, state.channel):
                break
            known, closing = known[: count // 2 + link.overlap], False
            self._length = max(count // 2, link.shortest)

        segment, channel = window.segment(detected, lesson), lesson.channel
        segment.estimate = self._estimate(lesson)
        error = link.span * channel.noise_var / count
        if channel.drift > max(bearable(link, channel) / 2, 4 * error):
            self._length = max(self._length // 2, link.shortest)
        elif channel.drift < max(bearable(link, channel) / 10, error):
            self._length = min(2 * self._length, link.longest)
        past = np.concatenate([state.past, detected.mean[: segment.stop]])[segment.stop :]
        self._state, self._first = State(channel, lesson.carrier.later(segment.stop), past), False
        self.origin += segment.stop * link.sps
        return segment

    def _screen(self, buffer: SampleBuffer, known: Array, closing: bool) -> Screened:
        link, channel = self.link, self._state.channel
        samples = buffer.take(self.origin, len(known) + link.lookahead, link.sps, self._scale)
        busy = np.isnan(known.real)
        busy = busy[: -link.overlap] if closing else np.append(busy, np.ones(link.lookahead, bool))
        power = link.energy * channel.gain + channel.noise_var
        return screen(samples, (buffer.end - self.origin) // link.sps, busy, power, channel.noise_var)

    def _estimate(self, lesson: Lesson) -> Estimate:
        link, channel, carrier = self.link, lesson.channel, lesson.carrier
        snr = link.energy * link.sps * channel.gain / channel.noise_var
        if channel.colour is not None:
            snr = link.energy * Spectrum(channel, channel.noise_var, 2 * link.overlap).information.mean()
        return Estimate(
            taps=channel.taps.ravel()[: link.n_taps] * (np.exp(1j * carrier.at(0)) / self._scale),
            noise_var=channel.noise_var / self._scale**2,
            snr_db=float(10 * np.log10(max(snr, 1e-10))),
            frequency_offset=carrier.frequency / (2 * np.pi),
        )
