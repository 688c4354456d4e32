# SPDX-License-Identifier: GPL-3.0-or-later
"""The DVB-T equalizer beside gr-dtv's and a known channel: errors, CPU time, and the whole receiver.

Usage: ./dev bench dvbt [errors] [speed] [stream]
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from _dvbt_link import Link, places, transport_stream
from _harness import machine, print_table, run_flowgraph, through
from gnuradio import blocks, gr
from gnuradio.epfft.kernels.messages import Array
from gnuradio.epfft.receivers.dvbt.standard import SUPERFRAME, mode, repeated
from gnuradio.epfft.sim.dvbt import ECHO, SAMPLE_RATE, TU6, broadcast

SIZES = 2048, 8192
CHANNELS = [
    ("14 µs echo", 6, ECHO, 0, 22.5),
    *((f"TU6, {doppler} Hz", 4, TU6, doppler, 20.0) for doppler in (30, 70, 150)),
]
"""A name, the bits in a cell, the paths, the Doppler in Hz and Es/N0 in dB."""
SECONDS, REPEATS = 2.0, 3
"""Of signal in a timed run, which searches and learns from nothing as any run does."""


def error_rate(link: Link, block: Any, symbols: Array, labels: Array) -> float | str:
    """Return a block's symbol error rate. Its output begins at a frame, and so is found among the labels."""
    data = through(symbols, [block], np.complex64).reshape(-1, link.payload)
    if not len(data):
        return "no lock"
    decided = link.decide(data)
    starts = range(0, len(labels) - len(decided) + 1, SUPERFRAME // 4)
    return float(min(np.mean(decided != labels[start : start + len(decided)]) for start in starts))


def errors() -> None:
    rows = []
    for size in SIZES:
        for number, (name, bits, paths, doppler, snr_db) in enumerate(CHANNELS):
            link, rng = Link(size, bits), np.random.default_rng(number)
            sent = link.random(rng, SUPERFRAME + (1 << 22) // size)
            air = broadcast(rng, sent.cells, link.prefix, paths, doppler, snr_db)
            symbols, columns = air.symbols(), mode(size).first + repeated(mode(size).data, len(sent.cells))
            decided = link.decide(np.take_along_axis(symbols / air.response, columns, axis=1))
            known = float(np.mean((decided != sent.labels)[SUPERFRAME:]))
            ours, stock = (
                error_rate(link, block, symbols, sent.labels) for block in (link.ours(), link.stock())
            )
            rows.append(
                [
                    f"{size // 1024}k",
                    name,
                    f"{1 << bits}-QAM",
                    snr_db,
                    known,
                    ours,
                    "" if isinstance(ours, str) else f"{ours / known:.3f}",
                    stock,
                ]
            )
    print_table(["Mode", "Channel", "Data", "Es/N0", "Known channel", "Ours", "Ratio", "Stock"], rows, "SER")


def cpu_seconds(link: Link, symbols: Array, block: Any, outputs: int = 1) -> float:
    """Time a block, less the source and the sink alone."""
    vectors = blocks.vector_source_c(symbols.ravel(), False, link.fft_len)
    bare, top = gr.top_block(), gr.top_block()
    bare.connect(vectors, blocks.null_sink(8 * link.fft_len))
    overhead = run_flowgraph(bare).cpu
    bare.disconnect_all()
    vectors.rewind()
    top.connect(vectors, block)
    for port, width in enumerate([8, 4 * link.bits][:outputs]):
        top.connect((block, port), blocks.null_sink(width * link.payload))
    return run_flowgraph(top).cpu - overhead


def speed() -> None:
    rows = []
    for size in SIZES:
        for number, (name, bits, paths, doppler, snr_db) in enumerate(CHANNELS):
            link, rng = Link(size, bits), np.random.default_rng(number)
            count = int(SECONDS * SAMPLE_RATE / (size + link.prefix))
            symbols = broadcast(
                rng, link.random(rng, count).cells, link.prefix, paths, doppler, snr_db
            ).symbols()
            runs = [
                [cpu_seconds(link, symbols, link.stock()), cpu_seconds(link, symbols, link.ours())]
                for _ in range(REPEATS)
            ]
            stock, ours = np.min(runs, axis=0).tolist()
            soft = cpu_seconds(link, symbols, link.ours(output_llrs=True), 2)
            rows.append(
                [f"{size // 1024}k", name, stock / SECONDS, ours / SECONDS, ours / stock, soft / SECONDS]
            )
    print_table(
        ["Mode", "Channel", "Stock", "Ours", "Ratio", "With LLRs"],
        rows,
        f"CPU seconds for a second of signal. {machine()}",
    )


def stream() -> None:
    rows = []
    for link, name, paths, doppler, snr_db in (
        (Link(2048, 6), "14 µs echo", ECHO, 0, 28.0),
        (Link(8192, 6), "14 µs echo", ECHO, 0, 26.0),
        (Link(2048, 4), "TU6, 30 Hz", TU6, 30, 25.0),
        (Link(8192, 4), "TU6, 30 Hz", TU6, 30, 25.0),
    ):
        rng = np.random.default_rng(0)
        packets = transport_stream(rng, 3000 * link.bits)
        samples = broadcast(
            rng, link.encode(packets).cells, link.prefix, paths, doppler, snr_db
        ).samples.ravel()
        samples = (samples * np.exp(2j * np.pi * 2.3 / link.fft_len * np.arange(len(samples)))).astype(
            np.complex64
        )
        counts = []
        for block in link.ours(), link.stock():
            found = places(packets, link.receive(samples[1000:], block))
            counts.append(f"{np.sum(found >= 0)} of {len(found)}")
        rows.append(
            [f"{link.fft_len // 1024}k", name, f"{1 << link.bits}-QAM", snr_db, len(packets), *counts]
        )
    print_table(
        ["Mode", "Channel", "Data", "Es/N0", "Sent", "Ours", "Stock"],
        rows,
        "Intact packets, of those put out",
    )


if __name__ == "__main__":
    gr.logging().set_default_level(gr.log_levels.err)
    for part in sys.argv[1:] or ("errors", "speed", "stream"):
        {"errors": errors, "speed": speed, "stream": stream}[part]()
