# SPDX-License-Identifier: GPL-3.0-or-later
"""estimate_channel on LTE-like subframes: QPSK control symbols, and 16-QAM in some of the resource blocks."""

from __future__ import annotations

import numpy as np
from _harness import print_table
from gnuradio import epfft
from gnuradio.epfft.sim.ofdm import loaded_subframes

FRAMES = 100


def main() -> None:
    rows = []
    for seed, (load, snr_db) in enumerate(
        [(0.5, 10), (0.5, 15), (0.5, 20), (0.5, 30), (0.12, 15), (1.0, 15)]
    ):
        frames = loaded_subframes(np.random.default_rng(seed), FRAMES, snr_db, load)
        found = epfft.estimate_channel(frames.grid, frames.pilots, frames.data_mask, frames.points)
        ours = frames.error_rate(found.indices)
        nearest, told = (frames.error_rate(frames.known_channel(told_empty)) for told_empty in (False, True))
        rows.append(
            [
                f"{100 * load:.0f} %",
                snr_db,
                ours,
                nearest,
                f"{ours / nearest:.2f}",
                told,
                f"{ours / told:.2f}",
            ]
        )
    header = ["Load", "SNR, dB", "SER, ours", "Known channel", "Ratio", "Also told the empty cells", "Ratio"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
