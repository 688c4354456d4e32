# SPDX-License-Identifier: GPL-3.0-or-later
"""Packets from the stock OFDM transmitter, through fading channels, into a receiver's flowgraph."""

from __future__ import annotations

from typing import Any

import numpy as np
from _harness import Timing, run_flowgraph
from gnuradio import blocks, digital, gr
from gnuradio.epfft.sim.channels import complex_noise, random_taps

PACKET_BYTES = 96
QPSK_ENERGY = 4.0


def transmitted(rng: np.random.Generator, count: int) -> tuple[set[bytes], Any]:
    """Return random 96-byte payloads, and their QPSK packets, one in each row."""
    payloads = rng.integers(0, 256, (count, PACKET_BYTES), np.uint8)
    top, sink = gr.top_block(), blocks.vector_sink_c()
    tagger = blocks.stream_to_tagged_stream(1, 1, PACKET_BYTES, "packet_length")
    top.connect(
        blocks.vector_source_b(payloads.ravel().tolist()), tagger, digital.ofdm_tx(bps_payload=2), sink
    )
    run_flowgraph(top)
    return {row.tobytes() for row in payloads}, np.reshape(sink.data(), (count, -1))


def faded(rng: np.random.Generator, packets: Any, n_taps: int) -> Any:
    """Give each packet a gap, its own Rayleigh taps of unit energy, and an offset of up to 4.5 carriers."""
    padded = np.pad(packets, ((0, 0), (120, 120)))
    echoed = np.fft.ifft(
        np.fft.fft(padded) * np.fft.fft(random_taps(rng, (len(packets), n_taps)), padded.shape[1])
    )
    offsets = rng.uniform(-4.5, 4.5, (len(packets), 1))
    return (echoed * np.exp(2j * np.pi * offsets * np.arange(padded.shape[1]) / 64)).ravel()


def noisy(samples: Any, snr_db: float) -> Any:
    """Add noise for this Es/N0 on the payload's carriers. It is the same noise at each SNR, scaled."""
    noise = complex_noise(np.random.default_rng(1), samples.shape, 64 * QPSK_ENERGY * 10 ** (-snr_db / 10))
    return (samples + noise).astype(np.complex64)


def delivered(receiver: Any, samples: Any, payloads: set[bytes]) -> tuple[int, Timing]:
    """Return how many of the payloads a receiver delivers, and the time that its flowgraph takes."""
    top, sink = gr.top_block(), blocks.vector_sink_b()
    top.connect(blocks.vector_source_c(samples), receiver, sink)
    timing = run_flowgraph(top)
    rows = np.array(sink.data(), np.uint8).reshape(-1, PACKET_BYTES)
    return len(payloads & {row.tobytes() for row in rows}), timing
