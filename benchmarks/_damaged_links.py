# SPDX-License-Identifier: GPL-3.0-or-later
"""OFDM grids and stock packets whose samples are damaged in the sender or in the receiver."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from _stock_pair import transmit
from gnuradio.epfft.sim import damage, ofdm
from gnuradio.epfft.sim.channels import complex_noise, random_taps, square_qam
from scipy.special import expit

Change = Callable[[Any, np.random.Generator], Any]


def _unchanged(samples: Any, _: np.random.Generator) -> Any:
    return samples


class Harm(NamedTuple):
    """What happens to the samples before the channel, and after it and its noise."""

    sender: Change = _unchanged
    receiver: Change = _unchanged


def impulses(share: float, level_db: float) -> Change:
    return lambda samples, rng: damage.with_impulses(samples, share, level_db, rng)


def clipping(limit: float) -> Change:
    return lambda samples, _: damage.clipped(samples, limit)


def image(level_db: float) -> Change:
    return lambda samples, rng: damage.with_image(samples, level_db, rng)


def tone(level_db: float) -> Change:
    """Return one within the band of the signal."""
    return lambda samples, rng: damage.with_tone(samples, level_db, rng, rng.uniform(-0.3, 0.3))


def in_turn(first: Change, second: Change) -> Change:
    return lambda samples, rng: second(first(samples, rng), rng)


def in_time(cells: Any, change: Callable[[Any], Any]) -> Any:
    """Change the samples of symbols [..., N] that have DC at N // 2."""
    samples = np.fft.ifft(np.fft.ifftshift(cells, axes=-1), norm="ortho")
    return np.fft.fftshift(np.fft.fft(change(samples), norm="ortho"), axes=-1)


class Grids:
    """Frames with a comb of pilots, each on its own TDL-C channel of unit mean power."""

    def __init__(
        self, count: int, length: int = 20, size: int = 64, order: int = 16, snr_db: float = 20,
        doppler: float = 0, seed: int = 0,
    ) -> None:  # fmt: skip
        rng, paths, self._seed = np.random.default_rng(seed), ofdm.tdl("C", size / 64), seed
        self.pilots, self.mask = ofdm.comb(rng, size, size * 13 // 16, length, 4)
        gains = np.stack([ofdm.fading(rng, len(paths.delays), length, doppler) for _ in range(count)])
        response = gains * paths.powers**0.5 @ paths.steering(size)
        self.response = response / np.sqrt(np.mean(np.abs(response) ** 2, axis=(1, 2), keepdims=True))
        self.points, self.indices = square_qam(order), rng.integers(order, size=response.shape)
        self._noise = complex_noise(rng, response.shape, 10 ** (-snr_db / 10))

    def received(self, harm: Harm = Harm()) -> Any:  # noqa: B008
        """Return the grids. The symbols, the channel and the noise are the same under any harm."""
        rng, sent = (
            np.random.default_rng(self._seed + 1),
            np.where(self.mask, self.points[self.indices], self.pilots),
        )
        cells = self.response * in_time(sent, lambda x: harm.sender(x, rng)) + self._noise
        return in_time(cells, lambda x: harm.receiver(x, rng)).astype(np.complex64)

    def error_rate(self, indices: Any) -> float:
        return float(np.mean((indices != self.indices)[:, self.mask]))

    def calibration(self, llr: Any) -> float:
        """Return the bit errors that were made, over those that the LLRs predict."""
        llr = llr[:, self.mask]
        bits = self.indices[:, self.mask, None] >> np.arange(llr.shape[-1])[::-1] & 1
        return float(np.sum((llr > 0) != bits) / expit(-np.abs(llr.astype(float))).sum())


class Packets:
    """Those of digital.ofdm_tx, 16 samples apart. Each has its own carrier offset, and its own echoes.

    The echoes are Rayleigh, and have a tenth of the direct path's power. With 8-PSK, the stock receiver loses
    every other packet unless its bits fill the last cell, as those of 98 bytes and a CRC do.
    """

    def __init__(
        self, count: int, snr_db: float = 27, length: int = 98, seed: int = 0, **settings: Any
    ) -> None:
        rng, self._seed, self.settings = np.random.default_rng(seed), seed, {"bps_payload": 3} | settings
        self.payloads = [rng.bytes(length) for _ in range(count)]
        packets = np.array(transmit(self.payloads, self.settings))
        self._sent = np.pad(packets / packets.std(), ((0, 0), (0, 16)))
        taps = np.hstack([np.ones((count, 1)), 0.1**0.5 * random_taps(rng, (count, 3))]) / 1.1**0.5
        times, size = np.arange(self._sent.shape[1]), self.settings.get("fft_len", 64)
        self._response = np.fft.fft(taps, len(times))
        self._carrier = np.exp(2j * np.pi * rng.uniform(-2.5, 2.5, (count, 1)) * times / size)
        self._noise, self._margin = complex_noise(rng, self._sent.shape, 10 ** (-snr_db / 10)), 12 * size

    def received(self, harm: Harm = Harm()) -> Any:  # noqa: B008
        """Return the stream."""
        rng = np.random.default_rng(self._seed + 1)
        echoed = np.fft.ifft(np.fft.fft(harm.sender(self._sent, rng)) * self._response)
        samples = harm.receiver(echoed * self._carrier + self._noise, rng)
        return np.pad(samples.ravel(), self._margin).astype(np.complex64)

    def count(self, delivered: list[bytes]) -> int:
        return len(set(delivered) & set(self.payloads))
