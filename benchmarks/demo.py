# SPDX-License-Identifier: GPL-3.0-or-later
"""Headless flowgraphs: damaged packets beside the stock receiver, the paper's cases beside ZF and LMMSE."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from _damaged_links import Harm, Packets, clipping, impulses
from _harness import machine, print_table, run_flowgraph, timed
from _stock_pair import receive
from gnuradio import blocks, digital, epfft, gr
from gnuradio.epfft.sim import baselines, channels

SOLVERS = ("auto", "gabp")
Measured = tuple[np.ndarray, float]
"""The output, and the CPU seconds that it took."""


def through(block: Any, vlen: int, *streams: np.ndarray) -> Measured:
    """Run streams of vectors through a block."""
    top, sink = gr.top_block(), blocks.vector_sink_c(vlen, len(streams[0]))
    for port, stream in enumerate(streams):
        source = blocks.vector_source_c if np.iscomplexobj(stream) else blocks.vector_source_f
        top.connect(source(stream.ravel().tolist(), False, stream.shape[1]), (block, port))
    top.connect(block, sink)
    cpu = run_flowgraph(top, timeout=60).cpu
    return np.reshape(sink.data(), (-1, vlen)), cpu


def on_arrays(baseline: Callable[..., np.ndarray], *arguments: Any) -> Measured:
    """Call a baseline."""
    outputs = []
    cpu = timed(lambda: outputs.append(baseline(*arguments))).cpu
    return outputs[0], cpu


def damaged(count: int) -> None:
    """Receive the stock transmitter's packets through clipping and impulses."""
    link = Packets(count)
    cases = {
        "none": Harm(),
        "the receiver clips at 1.1 RMS": Harm(receiver=clipping(1.1)),
        "the sender clips at 1.1 RMS": Harm(sender=clipping(1.1)),
        "1 % impulses at +12 dB": Harm(receiver=impulses(0.01, 12)),
    }
    rows = [
        [
            name,
            *(
                link.count(receive(kind(**link.settings), link.received(harm), timeout=20)[0])
                for kind in (digital.ofdm_rx, epfft.ofdm_rx)
            ),
        ]
        for name, harm in cases.items()
    ]
    title = f"Repairing: packets delivered of {count}, in 8-PSK at 27 dB with echoes and a carrier offset"
    print_table(["damage", "digital.ofdm_rx", "epfft.ofdm_rx"], rows, title)


def isi(rng: np.random.Generator, count: int) -> None:
    """Detect BPSK at 6 dB."""
    taps, points = channels.CHANNELS["paper"], channels.CONSTELLATIONS["bpsk"]
    sent, received, noise_var = channels.isi_blocks(rng, count, 6.0)
    results = {
        "ZF, on arrays": on_arrays(baselines.zero_forcing, received, taps, 1000),
        "LMMSE, on arrays": on_arrays(baselines.lmmse, received, taps, noise_var, points, 1000),
    }
    for solver in SOLVERS:
        block = epfft.isi_equalizer(1024, 1000, taps, noise_var, points, solver)
        results[f"isi_equalizer, {solver}"] = through(block, 1000, received)
    rows = [
        [name, f"{np.mean(baselines.nearest(symbols, points) != sent):.2e}", sent.size / cpu / 1e6]
        for name, (symbols, cpu) in results.items()
    ]
    title = f"Equalizing: {count} blocks of 1000 BPSK symbols, 11 taps, 6 dB"
    print_table(["receiver", "symbol error rate", "M symbols / CPU s"], rows, title)


def sensing(rng: np.random.Generator, count: int) -> None:
    """Estimate sparse channels at 5 dB."""
    weights, variances = channels.SENSING_WEIGHTS, channels.SENSING_VARS
    taps, received, llr, noise_vars = channels.sensing_blocks(rng, count, 5.0, fixed_noise=True)
    noise_var = float(noise_vars[0, 0])
    results = {
        "ZF, on arrays": on_arrays(baselines.sensing_zero_forcing, received, llr),
        "LMMSE, on arrays": on_arrays(baselines.sensing_lmmse, received, llr, noise_var, weights @ variances),
    }
    estimator = partial(
        epfft.ofdm_channel_estimator, prior_weights=weights, prior_vars=variances, prior_llr=True
    )
    streams = [np.fft.fftshift(stream, axes=1) for stream in (received, llr)]
    for solver in SOLVERS:
        block = estimator(1024, noise_var=noise_var, solver=solver)
        results[f"ofdm_channel_estimator, {solver}"] = through(block, 1024, *streams)
    rows = [
        [name, f"{np.mean(np.abs(estimate - taps) ** 2):.2e}", taps.size / cpu / 1e6]
        for name, (estimate, cpu) in results.items()
    ]
    title = f"Sensing: {count} OFDM symbols of 1024 subcarriers, one data bit in ten wrong, 5 dB"
    print_table(["estimator", "MSE of a tap", "M subcarriers / CPU s"], rows, title)


def main() -> None:
    """Print the tables."""
    print(machine())
    gr.logging().set_default_level(gr.log_levels.err)  # The stock receiver logs each bad header.
    damaged(200)
    count = 1000 if epfft.backend() == "native" else 50
    isi(np.random.default_rng(0), count)
    sensing(np.random.default_rng(0), count)
    print("\nTo see it live: ./dev grc examples/damaged_packets.grc")


if __name__ == "__main__":
    main()
