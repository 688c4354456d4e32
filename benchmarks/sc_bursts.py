# SPDX-License-Identifier: GPL-3.0-or-later
"""What it costs burst_equalizer to learn 64 taps, beside `equalize` with the true ones.

Usage: ./dev bench sc_bursts
"""

from __future__ import annotations

import numpy as np
from _harness import machine, print_table, recording
from _single_carrier import count_errors, run
from gnuradio import epfft
from gnuradio.epfft.kernels.messages import Array
from gnuradio.epfft.sim.channels import CONSTELLATIONS, complex_noise, random_taps
from gnuradio.epfft.sim.single_carrier import frames, through

QPSK = CONSTELLATIONS["qpsk"]
TRAINING, PAYLOAD, TAPS, BURSTS = 256, 1600, 64, 10


def errors(rng: np.random.Generator, taps: Array) -> list[int]:
    """Return the errors with the true taps at 10 and 11 dB, and ours at 11 dB, without and with an offset."""
    training = rng.choice(QPSK, TRAINING)
    sent, counts = frames(rng, QPSK, training, PAYLOAD, BURSTS, gap=200), []
    clean = np.fft.ifft(np.fft.fft(QPSK[sent.indices], 2048) * np.fft.fft(taps, 2048))
    for noise_var in (10**-1.0, 10**-1.1):
        found = epfft.equalize(
            clean + complex_noise(rng, clean.shape, noise_var), taps, noise_var, QPSK, PAYLOAD
        )
        counts.append(int(np.sum(found.indices != sent.indices)))
    for offset in (0, 5e-3):
        block = epfft.burst_equalizer(QPSK, training, TAPS, PAYLOAD)
        soft, _, _ = run([block], through(rng, sent.symbols, taps, 10**-1.1, offset), sent.starts)
        counts.append(count_errors(soft, sent.indices.ravel(), QPSK))
    return counts


def main() -> None:
    rng = np.random.default_rng(0)
    groups = {"random dense": random_taps(rng, (18, TAPS))}
    if measured := recording("uwb_channels"):
        groups["measured"] = measured["taps"]
    rows = [
        [name, len(group) * BURSTS * PAYLOAD, *np.sum([errors(rng, taps) for taps in group], axis=0)]
        for name, group in groups.items()
    ]
    header = [
        "Channels",
        "Symbols",
        "True taps, 10 dB",
        "True taps, 11 dB",
        "Ours, 11 dB",
        "Ours, 11 dB, offset 0.005",
    ]
    print_table(header, rows, f"Symbol errors. {machine()}")


if __name__ == "__main__":
    main()
