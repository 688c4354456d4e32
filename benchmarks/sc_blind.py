# SPDX-License-Identifier: GPL-3.0-or-later
"""How often a stream without training or taps starts: on channels with echoes, and on short bursts.

Usage: ./dev bench sc_blind
"""

from __future__ import annotations

import time

import numpy as np
from _harness import machine, print_table
from gnuradio import epfft
from gnuradio.epfft.sim.channels import CONSTELLATIONS, complex_noise, random_taps
from gnuradio.epfft.sim.waveforms import blind_errors, burst_errors, on_air, pulses, satellite_pass

ORDERS = {"bpsk": 2, "qpsk": 4, "8psk": 8, "16qam": 4}
SNRS_DB = {"bpsk": (6, 12), "qpsk": (9, 15), "8psk": (15, 21), "16qam": (16, 22)}
LINKS, LENGTH, BURSTS, GOOD = 10, 5000, 20, 0.05


def stream_started(name: str, snr_db: float, sps: float, echoes: int, seed: int) -> bool:
    """Tell whether a link with so many paths, a symbol apart on average, comes out nearly right."""
    rng, points = np.random.default_rng(seed), CONSTELLATIONS[name]
    sent, gains = rng.choice(points, LENGTH), random_taps(rng, echoes)
    if sps == 1:
        clean, clock = np.convolve(sent, gains), {}
    else:
        paths = list(zip(rng.uniform(0, echoes, echoes), gains, strict=True))
        clean = pulses(
            sent, sps * (1 + rng.uniform(-1e-3, 1e-3)), rng.uniform(0, 9), int(LENGTH * sps), 0.35, paths
        )
        clean, clock = clean / np.sqrt(sps * np.mean(np.abs(clean) ** 2)), {"max_clock_offset": 1e-3}
    samples = on_air(rng, clean, 10 ** (-snr_db / 10), rng.uniform(-0.01, 0.01) / sps)
    found = epfft.equalize_stream(samples, points, sps=sps, **clock)
    return bool(blind_errors(found.mean, sent, ORDERS[name]).mean() < GOOD)


def bursts_received(name: str, snr_db: float, lengths: tuple[int, int], drift: float) -> str:
    """Count the bursts that come out nearly right, with their SER in the first 32 symbols and in all."""
    rng, points, sps = np.random.default_rng(0), CONSTELLATIONS[name], 5
    samples, sent = satellite_pass(
        rng, points, rng.integers(*lengths, BURSTS), sps, snr_db, max_drift=drift, max_clock_offset=3e-3
    )
    found = epfft.equalize_stream(samples, points, sps=sps, max_clock_offset=5e-3)
    good = [bad for bad in burst_errors(found.mean, sent, points, sps, ORDERS[name]) if bad.mean() < GOOD]
    early, overall = (np.concatenate([[0], *(bad[:count] for bad in good)]).mean() for count in (32, None))
    return f"{len(good)}, {early:.1e}, {overall:.1e}"


def main() -> None:
    cases = [(name, snr_db) for name in ORDERS for snr_db in SNRS_DB[name]]
    channels = [(sps, echoes) for sps in (1, 3.7) for echoes in (1, 3, 8)]
    rows = [
        [
            *case,
            *(sum(stream_started(*case, *channel, seed) for seed in range(LINKS)) for channel in channels),
        ]
        for case in cases
    ]
    header = ["Points", "Es/N0, dB", *(f"sps {sps}, {echoes} path(s)" for sps, echoes in channels)]
    print_table(header, rows, f"Streams of {LINKS} with under {GOOD:.0%} errors. {machine()}")

    passes = [((200, 400), 1e-6), ((400, 3000), 1e-6), ((400, 3000), 2e-5)]
    rows = [[*case, *(bursts_received(*case, *each) for each in passes)] for case in cases]
    header = [
        "Points",
        "Es/N0, dB",
        *(f"{low} to {high} symbols, drift {drift:g}" for (low, high), drift in passes),
    ]
    print_table(
        header, rows, f"Bursts of {BURSTS} received, and their SER in the first 32 symbols and in all"
    )

    rows, noise = [], complex_noise(np.random.default_rng(0), 1_000_000)
    for name in ORDERS:
        began = time.process_time()
        found = epfft.equalize_stream(noise, CONSTELLATIONS[name], sps=5, max_clock_offset=5e-3)
        rows.append(
            [name, np.count_nonzero(found.mean), len(found.mean) / (time.process_time() - began) / 1e6]
        )
    print_table(["Points", "Symbols output", "M symbols / CPU s"], rows, "200000 symbol periods of noise")


if __name__ == "__main__":
    main()
