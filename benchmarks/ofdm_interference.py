# SPDX-License-Identifier: GPL-3.0-or-later
"""What interference on some cells of an OFDM frame does to the other cells."""

from __future__ import annotations

import numpy as np
from _harness import print_table
from gnuradio import epfft
from gnuradio.epfft.sim import ofdm
from gnuradio.epfft.sim.channels import CONSTELLATIONS, complex_noise

FRAMES, SYMBOLS, N, SNR_DB = 40, 22, 64, 22
LEVELS_DB = (0, 10, 20, 30)


def main() -> None:
    rng, paths, points = np.random.default_rng(0), ofdm.tdl("C", 1.0), CONSTELLATIONS["16qam"]
    t, k = np.arange(SYMBOLS)[:, None], np.arange(N) - N // 2
    used = (np.abs(k) <= 26) & (k != 0)
    pilots = (used & ((t < 2) | np.isin(k, [-21, -7, 7, 21]))) * rng.choice([-1.0, 1.0], (SYMBOLS, N))
    mask = used & (pilots == 0)
    response = np.array([ofdm.fading(rng, len(paths.delays), SYMBOLS, 0) for _ in range(FRAMES)])
    response = response * np.sqrt(paths.powers) @ paths.steering(N)
    clean, sent = ofdm.transmit(rng, response, pilots, mask, points, 10 ** (-SNR_DB / 10))

    noise = complex_noise(rng, clean.shape)
    leaking = np.fft.fftshift(np.fft.fft(np.exp(2j * np.pi * 12.3 * np.arange(N) / N))) / N
    cells = rng.random((SYMBOLS, N)) < 0.01
    rows = []
    for title, hit, added in (
        ("noise on one symbol", t == 9, noise * (t == 9)),
        ("noise on three symbols", abs(t - 4) < 2, noise * (abs(t - 4) < 2)),
        ("noise on half the preamble", t == 1, noise * (t == 1)),
        ("noise on 1 % of the cells", cells, noise * cells),
        ("a tone on a pilot carrier", k == 7, k == 7),
        ("a tone between two carriers", k == 12, leaking * np.exp(2j * np.pi * 12.3 * 1.25 * t)),
    ):
        row: list[object] = [title]
        for level in LEVELS_DB:
            grid = clean + added * 10 ** (level / 20)
            ours = epfft.estimate_channel(grid, pilots, mask, points).indices
            found, known = (
                (x != sent)[:, mask & ~hit].sum() for x in (ours, ofdm.decide(grid, response, points))
            )
            row.append(f"{found / known:.2f}")
        rows.append(row)
    title = "Symbol errors in the other cells, over those of a receiver that knows the channel"
    print_table(["Interference, over the signal in a cell", *(f"{x} dB" for x in LEVELS_DB)], rows, title)


if __name__ == "__main__":
    main()
