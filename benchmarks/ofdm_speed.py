# SPDX-License-Identifier: GPL-3.0-or-later
"""Whole flowgraphs of the OFDM blocks beside their stock peers, with the errors next to each speed."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from _harness import Timing, machine, print_table, run_flowgraph
from _isi_flowgraphs import Case
from _ofdm_link import delivered, faded, noisy, transmitted
from gnuradio import blocks, digital, epfft, gr
from gnuradio.epfft.sim.channels import SENSING_VARS, SENSING_WEIGHTS, sensing_blocks

FFT_LEN, STORED, PACKETS = 1024, 256, 1500


def looped(block: Any, inputs: list[Any], laps: int, sink: Any = None) -> Timing:
    """Feed a block the arrays [items, N], again and again."""
    top, vlen = gr.top_block(), FFT_LEN
    for port, values in enumerate(inputs):
        make = blocks.vector_source_c if np.iscomplexobj(values) else blocks.vector_source_f
        head = blocks.head(values.itemsize * vlen, laps * len(values))
        top.connect(make(values.ravel(), True, vlen), head, (block, port))
    top.connect(block, sink or blocks.null_sink(gr.sizeof_gr_complex * vlen))
    return run_flowgraph(top)


def best_rates(make: Callable[[], Any], inputs: list[Any], laps: int) -> tuple[float, float]:
    """Return the best of three runs, in millions of samples a CPU second and a second."""
    cpu, clock = np.min([looped(make(), inputs, laps) for _ in range(3)], axis=0)
    return laps * inputs[0].size / cpu / 1e6, laps * inputs[0].size / clock / 1e6


def sensing() -> None:
    rng = np.random.default_rng(0)
    paper = Case()
    lms = np.max([paper.rate(paper.stock, 1.0) for _ in range(3)], axis=0) / 1e6
    rows: list[list[object]] = [["linear_equalizer, 31-tap LMS", "", *map(float, lms), 1.0, ""]]
    for solver, snr_db, threads in [
        ("auto", -5, 1),
        ("auto", 5, 1),
        ("auto", 15, 1),
        ("auto", 5, 2),
        ("gabp", 5, 1),
    ]:
        drawn = sensing_blocks(rng, STORED, snr_db, FFT_LEN, fixed_noise=True)
        inputs = [np.fft.fftshift(x, axes=-1) for x in (drawn.received.astype("c8"), drawn.llr.astype("f4"))]
        make = partial(
            epfft.ofdm_channel_estimator,
            FFT_LEN,
            noise_var=drawn.noise_var[0, 0],
            prior_weights=SENSING_WEIGHTS,
            prior_vars=SENSING_VARS,
            solver=solver,
            prior_llr=True,
            threads=threads,
        )
        sink = blocks.vector_sink_c(FFT_LEN)
        looped(make(), inputs, 1, sink)
        mse = np.mean(np.abs(np.reshape(sink.data(), drawn.taps.shape) - drawn.taps) ** 2)
        rates = best_rates(make, inputs, 16 if solver == "auto" else 2)
        name = f"ofdm_channel_estimator, {solver}" + f", {threads} threads" * (threads > 1)
        rows.append([name, snr_db, *rates, rates[0] / lms[0], float(mse)])
    header = ["Block", "SNR, dB", "M / CPU s", "M / s", "Times LMS", "MSE"]
    print_table(header, rows, "The sensing case, in subcarriers")


def packets() -> None:
    rng, rows = np.random.default_rng(0), []
    payloads, sent = transmitted(rng, PACKETS)
    for n_taps, snr_db in [(1, 30), (4, 30), (4, 22)]:
        samples = noisy(faded(rng, sent, n_taps), snr_db)
        runs = [
            delivered(kind(bps_payload=2), samples, payloads) for kind in (digital.ofdm_rx, epfft.ofdm_rx)
        ]
        for name, (count, timing) in zip(("digital.ofdm_rx", "epfft.ofdm_rx"), runs, strict=True):
            times = [1e6 * seconds / PACKETS for seconds in timing]
            rows.append(
                [name, n_taps, snr_db, *map(round, times), timing.cpu / runs[0][1].cpu, 1 - count / PACKETS]
            )
    header = [
        "Receiver",
        "Taps",
        "SNR, dB",
        "CPU µs / packet",
        "µs / packet",
        "CPU / stock",
        "Packet error rate",
    ]
    print_table(header, rows, "96-byte QPSK packets")


if __name__ == "__main__":
    gr.logging().set_default_level(gr.log_levels.warn)  # The stock receiver logs each bad header.
    print(machine())
    sensing()
    packets()
