# SPDX-License-Identifier: GPL-3.0-or-later
"""Errors on a recorded 2.5 GBd link, trained on its first symbols, beside the stock LMS equalizers.

Usage: ./dev bench sc_recording
"""

from __future__ import annotations

import numpy as np
from _harness import machine, print_table, recording
from _single_carrier import Case, Stock, count_errors, run, tune
from gnuradio import epfft
from gnuradio.epfft.sim.channels import CONSTELLATIONS
from gnuradio.epfft.sim.single_carrier import Frames

BPSK = CONSTELLATIONS["bpsk"]
TRAINING, UNSCORED, DRAWS = 500, 64, 4


def main() -> None:
    if not (link := recording("pcie_link")):
        return
    # The stock equalizers want unit power, and their delay leaves out the last symbols.
    clean, symbols = link["received"] / link["received"].std(), link["symbols"].astype(complex)
    training, indices = symbols[:TRAINING], (symbols[TRAINING:-UNSCORED].real > 0).astype(int)
    sent, rng, rows = Frames(symbols, np.array([0]), indices[None]), np.random.default_rng(0), []
    for snr_db in (None, 12, 10, 8):
        counts = np.zeros(4, int)
        for _ in range(1 if snr_db is None else DRAWS):
            noise = 0 if snr_db is None else 10 ** (-snr_db / 20) * rng.standard_normal(len(clean))
            case = Case(BPSK, training, sent, clean + noise)
            burst = epfft.burst_equalizer(BPSK, training, 16, len(indices), n_precursors=3)
            stream = epfft.stream_equalizer(BPSK, training, 16, n_precursors=3)
            counts += [
                tune(Stock(8, 0, 4e-3, 0), case, 0)[1],
                tune(Stock(8, 4, 4e-3, 0), case, 0)[1],
                count_errors(run([burst], case.samples, [0])[0], indices, BPSK),
                case.errors(run([stream], case.samples, [0])[0]),
            ]
        name, draws = ("as recorded", 1) if snr_db is None else (f"{snr_db} dB below the signal", DRAWS)
        rows.append([name, draws * len(indices), *counts])
    header = ["Real noise added", "Symbols", "Stock linear", "Stock decision feedback"]
    print_table([*header, "burst_equalizer", "stream_equalizer"], rows, f"Symbol errors. {machine()}")


if __name__ == "__main__":
    main()
