# SPDX-License-Identifier: GPL-3.0-or-later
"""Random links of single-carrier frames: any layout, rate, front end, echoes and oscillators."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..kernels.messages import Array
from ..model.constellation import Constellation
from ..model.frame import Frame
from .channels import CONSTELLATIONS, complex_noise
from .fading import rayleigh, shaped
from .frames import Transmission, fill

LAYOUTS = ("preamble", "long", "midamble", "postamble", "probes", "header", "alternating", "scattered")
SPACINGS = ("in a row", "in a row, each from another sender", "apart")
_MARGIN_DB = 15.0
"""Es/N0 times the squared least distance. Without echoes, one symbol in 10⁴ is then wrong."""


class Link(NamedTuple):
    """A transmission, the arguments of `receive_frames` for it, and what else was drawn."""

    frame: Frame
    sent: Transmission
    arguments: dict[str, Any]
    drawn: dict[str, Any]


def draw_frame(rng: np.random.Generator, layout: str, points: Array) -> Frame:
    """Return a frame of one of LAYOUTS, scrambled or not."""
    known, data = int(rng.integers(32, 100)), int(rng.integers(100, 600))
    probe, block, header = int(rng.integers(12, 32)), int(rng.integers(30, 260)), int(rng.integers(16, 100))
    runs = {
        "long": [(0, known), (1, 10 * data)],
        "midamble": [(1, data // 2), (0, known), (1, data // 2)],
        "postamble": [(1, data), (0, known)],
        "probes": [(0, known), *[(1, block), (0, probe)] * int(rng.integers(1, 12)), (1, block)],
        "header": [(0, known), (2, header), (1, data)],
        "alternating": [(0, 64), (1, data)],
        "scattered": [(0, known), *[(1, 11), (0, 1)] * (data // 12)],
    }.get(layout, [(0, known), (1, data)])
    mask = np.repeat(*np.transpose(runs))
    pilots = rng.choice(CONSTELLATIONS[rng.choice(["bpsk", "qpsk"])], len(mask)) * (mask == 0)
    if layout == "alternating":
        pilots[:32] = pilots[0] * (-1) ** np.arange(32)
    rotation = np.exp(2j * np.pi / 8 * rng.integers(8, size=len(mask))) if rng.random() < 0.3 else None
    return Frame(pilots, mask, [points, CONSTELLATIONS["bpsk"]] if layout == "header" else points, rotation)


def draw_link(seed: int, count: int = 6) -> Link:
    """Return a link of so many frames, at an SNR that leaves few errors but on a deep null."""
    rng = np.random.default_rng(seed)
    layout, spacing = LAYOUTS[seed % len(LAYOUTS)], str(rng.choice(SPACINGS))
    name = str(rng.choice(["bpsk", "qpsk", "qpsk", "8psk", "16qam", "64qam"]))
    frame, rolloff = (
        draw_frame(rng, layout, CONSTELLATIONS[name]),
        float(rng.choice([0.2, 0.25, 0.35, 0.5, 1])),
    )
    real = rng.random() < 0.25
    sps = float(rng.uniform(4.5, 12) if real else rng.choice([2, 4, rng.uniform(1.1 + rolloff, 9)]))
    center = float(0.25 + rng.uniform(-0.02, 0.02) if real else rng.choice([0, rng.uniform(-0.5, 0.5)]))
    snr_db = _MARGIN_DB - 20 * np.log10(Constellation.of(frame.points[0]).least_distance) + rng.uniform(2, 15)
    clock, spread = rng.uniform(-1e-4, 1e-4), float(rng.choice([0, 0, 2e-5]))
    walk = float(rng.choice([0, 1e-4])) * Constellation.of(frame.points[0]).least_distance ** 2 / 2

    symbols, indices = fill(rng, frame, count)
    gaps = np.append(rng.uniform(20, 300), rng.uniform(30, 900, count - 1) * (spacing == "apart"))
    firsts = gaps.cumsum() + len(frame) * np.arange(count)
    time = np.arange(int((firsts[-1] + len(frame) + 100) * sps)) / sps * (1 + clock)
    clean = np.zeros(len(time), complex)
    for first, own in (
        [(firsts[0], symbols.ravel())] if spacing == SPACINGS[0] else zip(firsts, symbols, strict=True)
    ):
        near = (time > first - 20) & (time < first + len(own) + 30)
        clean[near] += _one_sender(rng, own, time[near] - first, rolloff, spread, walk)
    clean *= np.exp(2j * np.pi * center * np.arange(len(time)))
    noise = complex_noise(rng, len(time), sps * 10 ** (-snr_db / 10))
    samples = ((clean + noise / 2**0.5).real if real else clean + noise) * 10 ** rng.uniform(-4, 4)
    arguments = {"sps": sps, "rolloff": rolloff if rng.random() < 0.7 else None, "center": center}
    drawn = {"layout": layout, "spacing": spacing, "points": name, "snr_db": snr_db, "real": real}
    drawn |= {"rolloff": rolloff, "spread": spread, "walk": walk}
    return Link(frame, Transmission(samples, firsts * sps / (1 + clock), indices), arguments, drawn)


def _one_sender(
    rng: np.random.Generator, symbols: Array, time: Array, rolloff: float, spread: float, walk: float
) -> Array:
    """Return the symbols through up to five paths within 8 symbols, of which the echoes may fade."""
    delays = np.append(0, rng.uniform(1, 8, rng.integers(5)))
    gains = np.exp(2j * np.pi * rng.random(len(delays))) * np.append(
        1, rng.uniform(0.05, 0.6, len(delays) - 1)
    )
    paths = np.array([shaped(symbols, time - delay, rolloff) for delay in delays])
    for echo in range(1, len(paths)) if spread else ():
        paths[echo] *= rayleigh(rng, time, spread)
    steps = rng.normal(0, (walk * (time[1] - time[0])) ** 0.5, len(time))
    phase = 2 * np.pi * rng.uniform(-0.01, 0.01) * time + steps.cumsum()
    return gains @ paths / np.linalg.norm(gains) * np.exp(1j * phase)
