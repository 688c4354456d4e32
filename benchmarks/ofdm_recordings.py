# SPDX-License-Identifier: GPL-3.0-or-later
"""estimate_channel on recorded 802.11a frames with noise added, beside a receiver that knows the channel."""

from __future__ import annotations

import numpy as np
from _harness import print_table, recording
from gnuradio import epfft
from gnuradio.epfft.sim.channels import complex_noise
from gnuradio.epfft.sim.ofdm import decide, recorded_frames

CASES = [("BPSK", 1, 5), ("QPSK", 2, 11), ("16-QAM", 4, 18), ("64-QAM", 6, 24)]
DRAWS = 10


def main() -> None:
    arrays = recording("wifi_frames")
    if arrays is None:
        return
    rng, rows = np.random.default_rng(0), []
    for name, bits, snr_db in CASES:
        errors, cells = np.zeros(3), 0
        for frame in recorded_frames(arrays, bits):
            grid = frame.grid + complex_noise(rng, (DRAWS, *frame.grid.shape), 10 ** (-snr_db / 10))
            ours = epfft.estimate_channel(grid, frame.pilots, frame.data_mask, frame.points).indices
            # The usual receiver: the preamble's mean, turned by the pilots of each symbol.
            preamble = np.mean(grid[:, :2] * frame.pilots[:2].conj(), axis=1, keepdims=True)
            turns = np.exp(
                1j * np.angle(np.sum(grid * (preamble * frame.pilots).conj(), axis=2, keepdims=True))
            )
            known, usual = (
                decide(grid, response, frame.points) for response in (frame.response, preamble * turns)
            )
            errors += [
                np.sum((indices != frame.indices) & frame.data_mask) for indices in (known, ours, usual)
            ]
            cells += DRAWS * frame.data_mask.sum()
        rows.append([name, snr_db, cells, errors[0] / cells, *(f"{x:.2f}" for x in errors[1:] / errors[0])])
    header = ["Data", "SNR, dB", "Cells", "SER, known channel", "Ours / known", "Least squares / known"]
    print_table(header, rows, "802.11a frames derived from jhshi/openofdm (Apache-2.0)")


if __name__ == "__main__":
    main()
