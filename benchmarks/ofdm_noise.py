# SPDX-License-Identifier: GPL-3.0-or-later
"""The sensing case's MSE, and what a wrong noise variance does to it, to frames and to their LLRs."""

from __future__ import annotations

import numpy as np
from _harness import print_table
from gnuradio import epfft
from gnuradio.epfft.sim import ofdm
from gnuradio.epfft.sim.channels import CONSTELLATIONS, SENSING_VARS, SENSING_WEIGHTS, sensing_blocks
from scipy.special import expit

TOLD = {"Right": 1.0, "6 dB low": 0.25, "6 dB high": 4.0, "0 (learned)": 0.0}


def sensing() -> None:
    prior, rows = epfft.Mixture(SENSING_WEIGHTS, 0, SENSING_VARS), []
    for snr_db in (-5, 5, 15):
        drawn = sensing_blocks(np.random.default_rng(0), 400, snr_db)
        grid, llr = (np.fft.fftshift(x, axes=-1)[:, None] for x in (drawn.received, drawn.llr))
        estimates = [
            epfft.estimate_channel(grid, 0, True, [-1, 1], factor * drawn.noise_var, None, prior, llr, solver)
            for solver, factor in [("gabp", 1.0), *(("auto", factor) for factor in TOLD.values())]
        ]
        rows.append([snr_db, *(f"{np.mean(np.abs(e.taps - drawn.taps) ** 2):.2e}" for e in estimates)])
    print_table(
        ["SNR, dB", "gabp, right", *TOLD], rows, "The sensing case: MSE of a tap, by the noise variance given"
    )


def frames() -> None:
    rng, paths, rows = np.random.default_rng(0), ofdm.tdl("C", 2.0), []
    pilots, mask = ofdm.comb(rng, 256, 200, 8, 8)
    response = np.array([ofdm.fading(rng, len(paths.delays), 8, 0) for _ in range(100)])
    response = response * np.sqrt(paths.powers) @ paths.steering(256)
    for name, snr_db in [("bpsk", 3), ("qpsk", 10), ("16qam", 18), ("64qam", 25)]:
        points, noise_var = CONSTELLATIONS[name], 10 ** (-snr_db / 10)
        grid, sent = ofdm.transmit(rng, response, pilots, mask, points, noise_var)
        known = np.mean((ofdm.decide(grid, response, points) != sent)[:, mask])
        row: list[object] = [name, snr_db, float(known)]
        for factor in TOLD.values():
            estimate = epfft.estimate_channel(grid, pilots, mask, points, factor * noise_var)
            llr = estimate.llr[:, mask]
            wrong = (llr > 0) != (sent[:, mask, None] >> np.arange(llr.shape[-1])[::-1]) & 1
            errors = np.mean((estimate.indices != sent)[:, mask]) / known
            row.append(f"{errors:.2f} ({expit(-np.abs(llr)).sum() / wrong.sum():.2f})")
        rows.append(row)
    title = (
        "Frames: symbol errors over the known channel's (bit errors that the LLRs predict, over those seen)"
    )
    print_table(["Data", "SNR, dB", "SER, known", *TOLD], rows, title)


if __name__ == "__main__":
    sensing()
    frames()
