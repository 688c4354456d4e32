# SPDX-License-Identifier: GPL-3.0-or-later
"""estimate_channel on wide frames with guard bands, comb pilots and 16-QAM, beside textbook estimators."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
from _harness import print_table, recording
from gnuradio import epfft
from gnuradio.epfft.sim import ofdm
from gnuradio.epfft.sim.channels import CONSTELLATIONS
from scipy.special import j0

SYMBOLS, SPACING, CARRIER_SPACING = 14, 8, 15e3
ACTIVE = {1024: 600, 2048: 1200}
DELAY_SPREADS = {"A": 100e-9, "C": 300e-9}
DOPPLER = 0.01
"""Cycles a symbol: 140 Hz at this carrier spacing."""
POINTS = CONSTELLATIONS["16qam"]


def measure(
    profiles: list[ofdm.Paths], measured: Any, fft_len: int, doppler: float, snr_db: int
) -> list[object]:
    """Return the MSE and SER of each estimator over a frame for each profile.

    `measured` holds the taps of each frame, or is None for Rayleigh ones. Measured taps fade from there.
    """
    rng, noise_var = np.random.default_rng(0), 10 ** (-snr_db / 10)
    pilots, mask = ofdm.comb(rng, fft_len, ACTIVE[fft_len], SYMBOLS, SPACING)
    correlation = j0(2 * np.pi * doppler * np.subtract.outer(np.arange(SYMBOLS), np.arange(SYMBOLS)))
    mse, ser = np.zeros(3), np.zeros(4)
    for index, paths in enumerate(profiles):
        gains = ofdm.fading(rng, len(paths.delays), SYMBOLS, doppler) * np.sqrt(paths.powers)
        if measured is not None:
            gains += correlation[:, :1] * (measured[index] - gains[0])
        response = gains @ paths.steering(fft_len)
        grid, sent = ofdm.transmit(rng, response, pilots, mask, POINTS, noise_var)
        ours = epfft.estimate_channel(grid, pilots, mask, POINTS)
        others = [
            ofdm.interpolated_least_squares(grid, pilots, average=not doppler),
            ofdm.pilot_lmmse(grid, pilots, paths, correlation, noise_var),
        ]
        mse += [np.mean(np.abs(found - response)[mask] ** 2) for found in (*others, ours.response)]
        decided = [
            *(ofdm.decide(grid, found, POINTS) for found in others),
            ours.indices,
            ofdm.decide(grid, response, POINTS),
        ]
        ser += [np.mean((indices != sent)[mask]) for indices in decided]
    return [
        *(f"{10 * np.log10(x / len(profiles)):.1f}" for x in mse),
        *(f"{x / len(profiles):#.3g}" for x in ser),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=18, help="for each TDL row")
    frames, uwb = parser.parse_args().frames, recording("uwb_channels")
    header = ["Channel", "N", "SNR, dB", "MSE, dB: LS", "LMMSE", "Ours", "SER: LS", "LMMSE", "Ours", "Known"]
    for doppler in (0.0, DOPPLER):
        rows = []
        for fft_len in ACTIVE:
            cases = [
                (f"TDL-{name}", [ofdm.tdl(name, spread * CARRIER_SPACING * fft_len)] * frames, None)
                for name, spread in DELAY_SPREADS.items()
            ]
            if uwb is not None:
                cases.append(
                    ("UWB", [ofdm.Paths(np.arange(len(h)), np.abs(h) ** 2) for h in uwb["taps"]], uwb["taps"])
                )
            for name, profiles, measured in cases:
                for snr_db in (10, 20, 30):
                    rows.append(
                        [name, fft_len, snr_db, *measure(profiles, measured, fft_len, doppler, snr_db)]
                    )
        print_table(header, rows, f"Doppler {doppler} cycles a symbol" if doppler else "Static channels")
    if uwb is not None:
        print("\nUWB: M. Kolakowski, doi:10.5281/zenodo.4742391, CC BY 4.0")


if __name__ == "__main__":
    main()
