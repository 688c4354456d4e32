# SPDX-License-Identifier: GPL-3.0-or-later
"""How fast a change stream_equalizer follows from one training sequence.

Usage: ./dev bench sc_limits
"""

from __future__ import annotations

import numpy as np
from _harness import machine, print_table
from gnuradio import epfft
from gnuradio.epfft.sim.channels import CONSTELLATIONS, random_taps
from gnuradio.epfft.sim.single_carrier import drifting, frames, through

QPSK = CONSTELLATIONS["qpsk"]
CHANNELS, LENGTH, SNR_DB = 6, 20000, 12


def outcome(n_taps: int, doppler: float = 0.0, walk: float = 0.0) -> str:
    """Describe the error rate of the streams that were not lost, and how many were."""
    rates = []
    for seed in range(CHANNELS):
        rng = np.random.default_rng(seed)
        taps, training = random_taps(rng, n_taps), rng.choice(QPSK, 256)
        sent = frames(rng, QPSK, training, LENGTH + 200)
        paths = drifting(rng, taps, len(sent.symbols), doppler)
        samples = through(rng, sent.symbols, paths, 10 ** (-SNR_DB / 10), offset=1e-3)
        samples = samples * np.exp(1j * np.cumsum(rng.normal(0, walk**0.5, len(samples))))
        found = epfft.equalize_stream(samples, QPSK, training, n_taps).indices[256:]
        rates.append(np.mean(found[:LENGTH] != sent.indices[0, :LENGTH]))
    held = [rate for rate in rates if rate < 0.03]
    lost = f"{CHANNELS - len(held)} of {CHANNELS} lost"
    return lost if not held else f"{np.mean(held):.1e}" + (f", {lost}" if len(held) < CHANNELS else "")


def main() -> None:
    changes = [
        ("none", {}),
        *((f"Doppler {value:g} cycles a symbol", {"doppler": value}) for value in (1e-5, 3e-5, 1e-4, 3e-4)),
        *((f"phase noise {value:g} rad² a symbol", {"walk": value}) for value in (1e-5, 1e-4, 1e-3)),
    ]
    rows = [[name, outcome(8, **change), outcome(32, **change)] for name, change in changes]
    print_table(["Change", "8 taps", "32 taps"], rows, f"Symbol error rate, QPSK at {SNR_DB} dB. {machine()}")


if __name__ == "__main__":
    main()
