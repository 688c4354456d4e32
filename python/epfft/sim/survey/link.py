# SPDX-License-Identifier: GPL-3.0-or-later
"""What the links of every kind have in common."""

from __future__ import annotations

import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...kernels.messages import Array
from ..channels import CONSTELLATIONS
from ..ofdm import Paths, tdl

MAX_SNR_DB = 40.0

LEAST_SNR_DB = {"bpsk": 0, "qpsk": 4, "8psk": 9, "16qam": 11, "64qam": 17}
"""From here on, about one symbol in ten is wrong in white noise, which a code of rate 1/2 corrects."""

_Option = TypeVar("_Option")


class Decisions(NamedTuple):
    """Our receiver's output for the data of one frame: `indices` [symbols] and `llr` [symbols, bits].

    Attributes:
        size: The cells or samples of the call that gave it. 0 if that call gave an earlier frame too.
        carried: The call was given what the frames before had taught.
    """

    frame: int
    indices: Array
    llr: Array
    size: int
    carried: bool = False


class Link(ABC):
    """A few frames from a sender to a receiver: a function of the kind and the seed alone.

    Attributes:
        facts: What was drawn, in words.
        sent: The points of each frame's data, as indices.
        silent: The frames in which nothing was sent after all, and only noise arrives.
    """

    kind: str
    layouts: tuple[str, ...]
    sent: Sequence[Array]

    def __init__(self, seed: int) -> None:
        self.seed, self.layout = seed, self.layout_of(seed)
        rng = np.random.default_rng([zlib.crc32(self.kind.encode()), seed])
        self.snr_db = rng.uniform(0, MAX_SNR_DB)
        name = pick(rng, [name for name, least in LEAST_SNR_DB.items() if least <= self.snr_db])
        self.points, self.noise_var = CONSTELLATIONS[name], 10 ** (-self.snr_db / 10)
        self.facts = [self.layout, f"{name} at {self.snr_db:.1f} dB"]
        self.silent: set[int] = set()
        self.draw(rng)

    @classmethod
    def layout_of(cls, seed: int) -> str:
        """The layouts take turns, so that any range of seeds holds them evenly."""
        return cls.layouts[seed % len(cls.layouts)]

    @property
    def description(self) -> str:
        return ", ".join(self.facts)

    @property
    def fingerprint(self) -> str:
        """Changes with what is drawn, and not with the processor's rounding."""
        drawn = self.description.encode() + np.concatenate(self.sent).astype(np.uint8).tobytes()
        return f"{zlib.crc32(drawn) & 0xFFFF:04x}"

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> None:
        """Draw the frames, the channel and what is received."""

    @abstractmethod
    def textbook(self) -> list[Array]:
        """Return the textbook receiver's decisions on each frame's data."""

    @abstractmethod
    def receive(self, api: Any) -> Iterator[Decisions]:
        """Run the array function of `api`, which is `gnuradio.epfft`, with its default settings."""


def pick(rng: np.random.Generator, options: Sequence[_Option]) -> _Option:
    return options[rng.integers(len(options))]


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def impairment(rng: np.random.Generator, largest: float, signed: bool = True) -> float:
    """Draw 0 on a quarter of the links, and else a size from the decade and a half below `largest`."""
    size = log_uniform(rng, 1 / 30, 1) * largest * pick(rng, (-1, 1) if signed else (1,))
    return size if rng.random() < 0.75 else 0.0


def delay_profile(rng: np.random.Generator, longest: float) -> tuple[str, Paths]:
    """Draw a named profile that begins at delay 0, and ends between a tenth of `longest` and all of it."""
    name, last = pick(rng, ("flat", "echo", "sparse", "TDL-A", "TDL-C")), longest * log_uniform(rng, 0.1, 1)
    if name == "flat":
        return name, Paths(np.zeros(1), np.ones(1))
    if name.startswith("TDL"):
        delays, powers = tdl(name[-1], 1.0)
    else:
        delays = np.append([0, 1], rng.random(4 if name == "sparse" else 0))
        powers = 10 ** -rng.uniform(0, 1.5, len(delays))
    return f"{name} over {last:.1f}", Paths(delays * last / delays.max(), powers / powers.sum())
