# SPDX-License-Identifier: GPL-3.0-or-later
"""OFDM links, for `estimate_channel`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...kernels.messages import Array
from ..channels import CONSTELLATIONS
from ..ofdm import Paths, fading, transmit
from . import textbook
from .layouts import LAYOUTS, Layout
from .link import Decisions, Link, delay_profile, impairment, log_uniform


class OfdmLink(Link):
    """Frames of one layout in a row. `grids` and `responses` are [frames, T, N]."""

    kind = "ofdm"
    layouts = tuple(LAYOUTS)

    def draw(self, rng: np.random.Generator) -> None:
        layout = LAYOUTS[self.layout](rng)
        shape, count = layout.amplitudes.shape, int(rng.integers(2, 5))
        self.pilots = layout.amplitudes * rng.choice(CONSTELLATIONS["qpsk"], shape)
        self.data_mask = layout.used & (self.pilots == 0)
        self.facts += [layout.detail, f"{count} frames of {shape[0]} x {layout.used.sum()} in {shape[1]}"]

        change = int(rng.integers(1, count)) if rng.random() < 0.2 else count
        self.responses = self._sender(rng, layout, change)
        if change < count:
            self.facts.append(f"another sender from frame {change}")
            self.responses = np.concatenate([self.responses, self._sender(rng, layout, count - change)])
        if count > 2 and rng.random() < 0.1:
            self.facts.append("frame 1 is only noise")
            self.silent.add(1)
            self.responses[1] = 0
        grids, sent = transmit(rng, self.responses, self.pilots, self.data_mask, self.points, self.noise_var)

        # The receiver's gain acts on signal and noise: any unit, a step at each frame, a ramp within it.
        step_db, ramp_db = impairment(rng, 10, signed=False), impairment(rng, 1)
        self.facts.append(f"gain steps {step_db:.1f} dB and ramps {ramp_db:.2f} dB")
        decibels = step_db * rng.uniform(-1, 1, (count, 1)) + np.linspace(0, ramp_db, shape[0])
        gain = log_uniform(rng, 0.01, 100) * 10 ** (decibels[..., None] / 20)
        self.grids, self.responses = (gain * grids).astype(np.complex64), gain * self.responses
        self.sent = list(sent[:, self.data_mask])

    def _sender(self, rng: np.random.Generator, layout: Layout, count: int) -> Array:
        """Draw the response of one sender's frames, of unit mean power."""
        length, fft_len = layout.amplitudes.shape
        name, paths = delay_profile(rng, 0.9 * layout.prefix)
        early = rng.uniform(0, (layout.prefix - paths.delays.max()) / 2)
        steering = Paths(paths.delays + early, paths.powers).steering(fft_len) * paths.powers[:, None] ** 0.5
        doppler = impairment(rng, layout.doppler, signed=False)
        offset, clock = impairment(rng, layout.offset), impairment(rng, layout.clock)
        paused = layout.packets or rng.random() < 0.25
        self.facts.append(
            f"{name} from {early:.1f} samples, Doppler {doppler:.2g}, offset {offset:.2g}, "
            f"clock {clock * 1e6:.1f} ppm, {'a new channel after each pause' if paused else 'no pauses'}"
        )
        stretches = []
        for frames in [1] * count if paused else [count]:
            time = np.arange(frames * length)[:, None]
            response = fading(rng, len(steering), len(time), doppler) @ steering
            # The FFT window is set anew at each frame, so the clock's slip does not add up.
            slip = clock * (fft_len + layout.prefix) * (time % length)
            response *= np.exp(2j * np.pi * (offset * time + slip * (np.arange(fft_len) / fft_len - 0.5)))
            stretches.append(response / np.mean(np.abs(response[:, layout.used]) ** 2) ** 0.5)
        return np.reshape(stretches, (count, length, fft_len))

    def textbook(self) -> list[Array]:
        return [textbook.receive_ofdm(grid, self.pilots, self.data_mask, self.points) for grid in self.grids]

    def receive(self, api: Any) -> Iterator[Decisions]:
        """Receive each frame alone, and the later ones again with what was learned from those before."""

        def decisions(frame: int, result: Any, carried: bool) -> Decisions:
            mask = self.data_mask
            return Decisions(frame, result.indices[mask], result.llr[mask], mask.size, carried)

        previous = None
        for frame, grid in enumerate(self.grids):
            result = api.estimate_channel(grid, self.pilots, self.data_mask, self.points)
            yield decisions(frame, result, False)
            if previous is not None and hasattr(previous, "learned"):
                result = api.estimate_channel(
                    grid, self.pilots, self.data_mask, self.points, learned=previous.learned
                )
                yield decisions(frame, result, True)
            previous = result
