# SPDX-License-Identifier: GPL-3.0-or-later
"""epfft.ofdm_rx beside digital.ofdm_rx: packet error rates, CPU time, DC offsets and memory."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
from _harness import print_table
from _ofdm_link import delivered, faded, noisy, transmitted
from _packet_costs import cpu, dc, memory, paced
from gnuradio import digital, epfft, gr
from gnuradio.digital import digital_python
from matplotlib.figure import Figure

HANDICAP = 1.25
"""The dB that the stock receiver is given on top."""
SNRS = (14, 18, 22, 26, 30, 34)


def stock_with_our_threshold() -> Any:
    """Return the stock receiver, which has no argument for it, with a threshold of 0.5."""
    synchroniser = digital_python.ofdm_sync_sc_cfb
    with mock.patch.object(
        digital_python, "ofdm_sync_sc_cfb", lambda *sizes: synchroniser(*sizes, False, 0.5)
    ):
        return digital.ofdm_rx(bps_payload=2)


RECEIVERS: list[tuple[str, Callable[[], Any], float]] = [
    ("Stock", lambda: digital.ofdm_rx(bps_payload=2), 0),
    (f"Stock, +{HANDICAP} dB", lambda: digital.ofdm_rx(bps_payload=2), HANDICAP),
    (f"Stock, threshold 0.5, +{HANDICAP} dB", stock_with_our_threshold, HANDICAP),
    ("Ours", lambda: epfft.ofdm_rx(bps_payload=2), 0),
]


def fading(count: int, plot: str | None) -> None:
    """Print the packets delivered over fading and carrier offset."""
    rng = np.random.default_rng(0)
    payloads, sent = transmitted(rng, count)
    figure = Figure((9, 3.6), layout="constrained")
    for axes, n_taps in zip(figure.subplots(1, 2, sharey=True), (3, 8), strict=True):
        samples = faded(rng, sent, n_taps)
        counts = [
            [delivered(make(), noisy(samples, snr + bonus), payloads)[0] for _, make, bonus in RECEIVERS]
            for snr in SNRS
        ]
        title = f"{n_taps} Rayleigh taps"
        rows = [[snr, *row] for snr, row in zip(SNRS, counts, strict=True)]
        print_table(
            ["SNR, dB", *(name for name, *_ in RECEIVERS)], rows, f"{title}: packets delivered of {len(sent)}"
        )
        for (name, _, bonus), column in zip(RECEIVERS, np.transpose(counts), strict=True):
            axes.semilogy(SNRS, 1 - column / len(sent), ":" if bonus else "o-", label=name)
        axes.set(title=title, xlabel="Es/N0 (dB)")
        axes.grid(which="both", alpha=0.3)
    figure.axes[0].set_ylabel("Packet error rate")
    figure.axes[0].legend()
    if plot:
        figure.savefig(plot, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--packets", type=int, default=1000, help="for each point of the fading part")
    parser.add_argument("--plot", metavar="FILE", help="draw its curves into this picture")
    parser.add_argument(
        "--part", choices=["fading", "dc", "memory", "cpu", "paced"], help="run only this one"
    )
    arguments = parser.parse_args()
    gr.logging().set_default_level(gr.log_levels.warn)  # The stock receiver logs each bad header.
    if arguments.part in (None, "fading"):
        fading(arguments.packets, arguments.plot)
    for part in dc, memory, cpu, paced:
        if arguments.part in (None, part.__name__):
            part()


if __name__ == "__main__":
    main()
