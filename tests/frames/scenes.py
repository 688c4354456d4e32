# SPDX-License-Identifier: GPL-3.0-or-later
"""Frames in a row over a mild channel, made with GNU Radio's pulse."""

import numpy as np
from gnuradio import epfft
from gnuradio import filter as filters
from gnuradio.epfft.sim.channels import CONSTELLATIONS, complex_noise
from gnuradio.epfft.sim.frames import Transmission, fill
from scipy.signal import upfirdn

QPSK, SPS, ROLLOFF = CONSTELLATIONS["qpsk"], 4, 0.35
PULSE = np.array(filters.firdes.root_raised_cosine(SPS, SPS, 1, ROLLOFF, 16 * SPS + 1))


def packet(payload=192, preamble=64, points=QPSK):
    pilots = np.pad(np.random.default_rng(99).choice(QPSK, preamble), (0, payload))
    return epfft.Frame(pilots, pilots == 0, points)


def in_a_row(frame, count, snr_db=18, seed=0, gap=0):
    rng = np.random.default_rng(seed)
    symbols, indices = fill(rng, frame, count)
    sent = np.pad(np.pad(symbols, ((0, 0), (0, gap))).ravel(), 100)
    clean = upfirdn(np.convolve(PULSE, [0.9, 0, 0, 0, 0, 0.4j, 0, 0, 0, 0, 0, -0.17]), sent, SPS)
    clean *= np.exp(2j * np.pi * 0.003 / SPS * np.arange(len(clean)))
    samples = clean + complex_noise(rng, len(clean), SPS * 10 ** (-snr_db / 10))
    starts = len(PULSE) // 2 + SPS * (100 + (len(frame) + gap) * np.arange(count))
    return Transmission(samples.astype(np.complex64), starts, indices)


def receive(samples, frame, **more):
    return epfft.receive_frames(samples, frame, SPS, rolloff=ROLLOFF, **more)


def errors(sent, frame, found, slack=2 * SPS):
    return sent.errors(frame, found.starts, found.indices, slack)


def wrong_bits(sent, frame, found):
    """Return the bit errors, and as many as the LLRs foretell."""
    llr = found.llr[:, frame.data_mask > 0].astype(float)
    bits = sent.indices[:, frame.data_mask > 0, None] >> np.arange(llr.shape[2])[::-1] & 1
    return np.sum((llr > 0) != bits), np.sum(1 / (1 + np.exp(np.minimum(np.abs(llr), 50))))
