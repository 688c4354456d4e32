# SPDX-License-Identifier: GPL-3.0-or-later
"""Single-carrier links, for `equalize_burst` and `equalize_stream`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...kernels.messages import Array
from ..channels import CONSTELLATIONS, complex_noise
from ..ofdm import fading
from ..single_carrier import frames, root_raised_cosine, through
from . import textbook
from .link import Decisions, Link, delay_profile, impairment, log_uniform, pick

ROLLOFF = 0.35

PULSE_REACH = 4
"""Symbols to either side of a path, beyond which the raised cosine is 50 dB down."""

KNOT_SPACING = 64
"""The taps are computed every so many samples, in which the fastest turn by 0.02 cycles, and interpolated."""


def _raised_cosine(time: Array) -> Array:
    return np.sinc(time) * np.pi / 4 * (np.sinc(ROLLOFF * time + 0.5) + np.sinc(ROLLOFF * time - 0.5))


class SingleCarrierLink(Link):
    """Frames of training and payload. `starts` are their tags, on the path that is strongest on average.

    The layout "taps" has its paths at whole symbols. "1sps" and "2sps" have them anywhere, and are
    sampled once or twice a symbol behind a matched filter.
    """

    layouts = ("taps", "1sps", "2sps")

    def transmit(self, rng: np.random.Generator, count: int, payload_len: int, paused: bool) -> None:
        """Draw the channel, and send so many frames over it."""
        self.sps = 2 if self.layout == "2sps" else 1
        name, (delays, powers) = delay_profile(rng, pick(rng, (4, 8, 24)))
        reach = 0 if self.layout == "taps" else PULSE_REACH
        delays = rng.integers(3) + (delays + reach + rng.random() if reach else np.round(delays))
        span = int(delays.max()) + 1 + reach + int(rng.integers(3))
        self.n_taps, self.n_precursors = self.sps * span, self.sps * int(delays[np.argmax(powers)])

        alphabet = CONSTELLATIONS[pick(rng, ("bpsk", "qpsk"))]
        self.training = rng.choice(alphabet, round(max(span, 6) * log_uniform(rng, 2.5, 10)))
        length = len(self.training) + payload_len
        gap = round(length * log_uniform(rng, 0.1, 3)) if paused else 0
        sent = frames(rng, self.points, self.training, payload_len, count, gap)
        symbols = np.pad(sent.symbols, (0, span))
        self.sent, self.starts = list(sent.indices), self.sps * sent.starts + self.n_precursors

        # A designer repeats the training long before the channel has changed by a cycle.
        doppler = impairment(rng, min(3e-4, 0.1 / length), signed=False)
        offset = impairment(rng, 0.008)
        clock = impairment(rng, min(50e-6, 0.5 / len(symbols))) if reach else 0.0
        self.facts += [
            f"{count} x ({len(self.training)} training + {payload_len}), pauses of {gap}",
            f"{name} symbols, {self.n_taps} taps, tag on tap {self.n_precursors}",
            f"Doppler {doppler:.2g}, offset {offset:.2g}, clock {clock * 1e6:.1f} ppm",
        ]
        time = np.arange(self.sps * len(symbols)) / self.sps
        knots = np.arange(len(time) // KNOT_SPACING + 2) * KNOT_SPACING / self.sps
        gains = fading(rng, len(powers), len(knots), doppler * knots[1]) * powers**0.5
        lags = np.arange(self.n_taps)[:, None, None] / self.sps - delays - clock * knots[:, None]
        taps = np.sum(_raised_cosine(lags) * gains, axis=-1)
        taps /= np.sqrt(np.mean(np.sum(np.abs(taps) ** 2, axis=0)) / self.sps)
        moving = np.array([np.interp(time, knots, tap) for tap in taps])
        received = through(rng, symbols, moving, 0.0, offset, self.sps) + self._noise(rng, len(time))

        # The receiver's gain acts on signal and noise: any unit, a slow swing, and a step in each pause.
        swing_db, step_db = impairment(rng, 2), impairment(rng, 10, signed=False) * (paused and count > 1)
        self.facts.append(f"gain steps {step_db:.1f} dB and swings {swing_db:.2f} dB")
        steps = rng.uniform(-1, 1, count + 1)[np.searchsorted(sent.starts - gap / 2, time)]
        decibels = step_db * steps + swing_db * np.sin(time / length + rng.uniform(0, 2 * np.pi))
        self.received = (log_uniform(rng, 0.01, 100) * 10 ** (decibels / 20) * received).astype(np.complex64)

    def _noise(self, rng: np.random.Generator, count: int) -> Array:
        """At 2 samples a symbol the matched filter colours it, above a white floor 20 dB down."""
        noise = complex_noise(rng, count, self.noise_var)
        if self.sps == 1:
            return noise
        coloured = np.convolve(noise, root_raised_cosine(ROLLOFF), "same")
        return coloured + complex_noise(rng, count, self.noise_var / 100)

    def textbook(self) -> list[Array]:
        arguments = self.points, self.training, self.n_taps, len(self.sent[0]), self.sps
        return [
            textbook.receive_burst(self.received[start - self.n_precursors :], *arguments)
            for start in self.starts
        ]


class BurstLink(SingleCarrierLink):
    """One burst, with noise around it."""

    kind = "burst"

    def draw(self, rng: np.random.Generator) -> None:
        self.transmit(rng, 1, round(log_uniform(rng, 40, 2000)), paused=True)

    def receive(self, api: Any) -> Iterator[Decisions]:
        payload_len = len(self.sent[0])
        arguments = self.received, self.points, self.training, self.n_taps, payload_len
        result = api.equalize_burst(
            *arguments, start=int(self.starts[0]), sps=self.sps, n_precursors=self.n_precursors
        )
        yield Decisions(0, result.indices, result.llr, self.sps * (len(self.training) + payload_len))


class StreamLink(SingleCarrierLink):
    """A few frames, back to back or with pauses."""

    kind = "stream"

    def draw(self, rng: np.random.Generator) -> None:
        self.transmit(rng, int(rng.integers(2, 6)), round(log_uniform(rng, 100, 1500)), rng.random() < 0.4)

    def receive(self, api: Any) -> Iterator[Decisions]:
        arguments = self.received, self.points, self.training, self.n_taps
        result = api.equalize_stream(
            *arguments, starts=self.starts.tolist(), sps=self.sps, n_precursors=self.n_precursors
        )
        for frame, first in enumerate(self.starts // self.sps + len(self.training)):
            data = slice(first, first + len(self.sent[frame]))
            yield Decisions(frame, result.indices[data], result.llr[data], 0 if frame else len(self.received))
