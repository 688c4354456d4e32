# SPDX-License-Identifier: GPL-3.0-or-later
"""Seeded transmissions of a `Frame`, and the frame of an HF modem."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.signal import max_len_seq

from ..kernels.messages import Array
from ..model.frame import Frame
from .channels import complex_noise
from .fading import CCIR_POOR, watterson

HF_RATE, HF_ROLLOFF = 2400.0, 0.2


def stanag_4285(order: int) -> Frame:
    """Return the layout of STANAG 4285 for PSK of this order, labelled in the order of phase.

    80 known symbols are followed by four blocks of 32 of data, with probes of 16 between them, all scrambled.
    The two sequences have the standard's periods, but not its starting states.
    """
    time = np.arange(256)
    is_data, bits = (time >= 80) & ((time - 80) % 48 < 32), max_len_seq(9, length=3 * 256)[0].reshape(-1, 3)
    preamble = 1 - 2.0 * max_len_seq(5, length=256)[0]
    rotation = np.where(time < 80, preamble, np.exp(2j * np.pi / 8 * (bits @ [4, 2, 1])))
    return Frame(rotation * ~is_data, is_data, np.exp(2j * np.pi / order * np.arange(order)), rotation)


def gsm_burst(midamble: Array) -> Frame:
    """Return GSM's normal burst around these 26 bits. GMSK is nearly BPSK with a quarter turn a symbol."""
    rotation, pilots = 1j ** (np.arange(148) % 4), np.pad(1 - 2.0 * np.asarray(midamble), 61)
    return Frame(pilots * rotation, pilots == 0, [1, -1], rotation)


def fill(rng: np.random.Generator, frame: Frame, count: int) -> tuple[Array, Array]:
    """Return the symbols of frames with random data, and the index of each one's point: [count, n]."""
    symbols, indices = np.tile(frame.pilots, (count, 1)), np.zeros((count, len(frame)), int)
    for kind, points in enumerate(frame.points, 1):
        own = frame.data_mask == kind
        indices[:, own] = rng.integers(len(points), size=(count, own.sum()))
        symbols[:, own] = points[indices[:, own]] * frame.rotation[own]
    return symbols, indices


class Transmission(NamedTuple):
    """Samples, the one at which each frame's first symbol comes on the first path, and the points sent."""

    samples: Array
    starts: Array
    indices: Array

    def errors(self, frame: Frame, starts: Array, indices: Array, slack: float) -> Array:
        """Return each frame's share of wrong data symbols: all, if none was found within `slack` samples."""
        if not len(starts):
            return np.ones(len(self.starts))
        nearest = np.abs(starts - self.starts[:, None]).argmin(axis=1)
        wrong = (indices[nearest] != self.indices)[:, frame.data_mask > 0].mean(axis=1)
        return np.where(np.abs(starts[nearest] - self.starts) <= slack, wrong, 1)


def over_hf(
    rng: np.random.Generator,
    frame: Frame,
    count: int,
    snr_db: float,
    spread_hz: float = CCIR_POOR[1],
    sps: float = 4,
) -> Transmission:
    """Send frames in a row over the two paths of the CCIR poor channel, at a mean Es/N0."""
    (symbols, indices), lead = fill(rng, frame, count), rng.uniform(100, 400)
    time = np.arange(int((symbols.size + 2 * lead) * sps)) / sps - lead
    delays = [delay * HF_RATE for delay in CCIR_POOR[0]]
    clean = watterson(rng, symbols.ravel(), time, HF_ROLLOFF, delays, spread_hz / HF_RATE)
    samples = clean + complex_noise(rng, len(time), sps * 10 ** (-snr_db / 10))
    return Transmission(samples.astype(np.complex64), (lead + len(frame) * np.arange(count)) * sps, indices)
