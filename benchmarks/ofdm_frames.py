# SPDX-License-Identifier: GPL-3.0-or-later
"""The two OFDM frame blocks in flowgraphs, beside the stock block and a known channel.

Usage: ./dev bench ofdm_frames [SECONDS]
With SECONDS, it runs an endless stream for that long instead, and prints the memory in use.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pmt
from _harness import machine, print_table, resident_memory, run_flowgraph
from gnuradio import blocks, digital, epfft, gr
from gnuradio.epfft.kernels.messages import Array
from gnuradio.epfft.sim import ofdm
from gnuradio.epfft.sim.channels import CONSTELLATIONS, complex_noise

PILOTS, PILOT_SYMBOLS = (-21, -7, 7, 21), (1, 1, 1, -1)
DATA = [k for k in range(-26, 27) if k and k not in PILOTS]
CARRIERS = (DATA,), (PILOTS,), (PILOT_SYMBOLS,)
WIFI_SYMBOLS, WIFI_FRAMES, LTE_FRAMES, REPEATS = 20, 1000, 100, 3
LAPS = 6
"""A timed run sends the frames so many times, and learns the link from nothing as any run does."""


class Frames(NamedTuple):
    """Received frames [F, T, N], with their truth and tags."""

    grid: Array
    response: Array
    pilots: Array
    mask: Array
    points: Array
    sent: Array
    tags: list[Any]

    def errors(self, symbols: Array, response: Array) -> int:
        """Count the errors of cells that went through this response."""
        cells = zip(symbols, np.broadcast_to(response, symbols.shape), self.sent, strict=True)
        return sum(int(np.sum((ofdm.decide(y, h, self.points) != sent)[self.mask])) for y, h, sent in cells)

    def flowgraph(self, block: Any, laps: int, sinks: list[Any]) -> Any:
        """Connect the frames, `laps` times over, to a block and that to the sinks."""
        top, size = gr.top_block(), self.grid.shape[2]
        source = blocks.vector_source_c(self.grid.ravel().astype(np.complex64), True, size, self.tags)
        top.connect(source, blocks.head(8 * size, laps * self.grid.size // size), block)
        for port, sink in enumerate(sinks):
            top.connect((block, port), sink)
        return top

    def rate(self, block: Any, laps: int) -> float:
        """Return millions of used cells a CPU second."""
        cpu = run_flowgraph(self.flowgraph(block, laps, [blocks.null_sink(8 * self.grid.shape[2])])).cpu
        return laps * len(self.grid) * np.sum(self.mask | (self.pilots != 0)) / cpu / 1e6

    def symbols(self, block: Any) -> Array:
        """Return the block's last output."""
        sinks = [
            blocks.vector_sink_c(self.grid.shape[2]) for _ in range(block.output_signature().max_streams())
        ]
        run_flowgraph(self.flowgraph(block, 1, sinks))
        return np.reshape(sinks[-1].data(), self.grid.shape)


def wifi(name: str, delays: tuple[float, ...] = (4,), spoil: str = "") -> Frames:
    """802.11a-like frames at 15 dB, each with a new TDL-C channel of 50 ns and one noisy look at it in a tag.

    Senders at the `delays` take turns. `spoil` puts noise in place of the "data" or of "all".
    """
    rng, points, noise_var = np.random.default_rng(0), CONSTELLATIONS[name], 10**-1.5
    pilots, mask = np.zeros((WIFI_SYMBOLS, 64)), np.zeros((WIFI_SYMBOLS, 64), bool)
    pilots[:, np.add(PILOTS, 32)], mask[:, np.add(DATA, 32)] = PILOT_SYMBOLS, True
    paths = ofdm.tdl("C", 1.0)
    response = complex_noise(rng, (WIFI_FRAMES, 1, len(paths.powers)), paths.powers) @ paths.steering(64)
    response *= ofdm.Paths(np.resize(delays, WIFI_FRAMES), np.ones(1)).steering(64)[:, None]
    drift = rng.uniform(-0.03, 0.03, (WIFI_FRAMES, 1, 1))
    looks = response[:, 0] * (spoil != "all") + complex_noise(rng, (WIFI_FRAMES, 64), noise_var)
    response = response * np.exp(1j * drift * np.arange(1, WIFI_SYMBOLS + 1)[:, None])
    grid, sent = ofdm.transmit(rng, response * (spoil != "all"), pilots, mask, points, noise_var)
    if spoil == "data":
        grid[:, mask] = complex_noise(rng, grid[:, mask].shape)
    tags = [
        gr.tag_utils.python_to_tag((row * WIFI_SYMBOLS, pmt.intern(key), pmt.to_pmt(value)))
        for row, look in enumerate(looks * (mask | (pilots != 0))[0])
        for key, value in (
            ("frame_len", WIFI_SYMBOLS),
            ("ofdm_sync_carr_offset", 0),
            ("ofdm_sync_chan_taps", look.astype(np.complex64)),
        )
    ]
    return Frames(grid, response, pilots, mask, points, sent, tags)


def lte(snr_db: float) -> Frames:
    """Subframes of a 20 MHz cell with 16-QAM, on EVA at 70 Hz."""
    rng, points, paths = np.random.default_rng(0), CONSTELLATIONS["16qam"], ofdm.eva(30.72e6)
    frequency = np.arange(2048) - 1024
    used, pilots = (np.abs(frequency) <= 600) & (frequency != 0), np.zeros((14, 2048), complex)
    for symbol in (0, 4, 7, 11):
        pilots[symbol, np.flatnonzero(used)[3 * (symbol % 7 > 0) :: 6]] = rng.choice(
            CONSTELLATIONS["qpsk"], 200
        )
    gains = ofdm.fading(rng, len(paths.powers), 14 * LTE_FRAMES, 70 / 14e3) * paths.powers**0.5
    response = (gains @ paths._replace(delays=paths.delays + 20.3).steering(2048)).reshape(-1, 14, 2048)
    mask = used & (pilots == 0)
    grid, sent = ofdm.transmit(rng, response, pilots, mask, points, 10 ** (-snr_db / 10))
    return Frames(grid, response, pilots, mask, points, sent, [])


def stock(frames: Frames) -> Any:
    """Return the stock block with its decision-directed equalizer."""
    points = digital.constellation_calcdist(
        frames.points.tolist(), [], 4, 1, digital.constellation.NO_NORMALIZATION
    )
    return digital.ofdm_frame_equalizer_vcvc(
        digital.ofdm_equalizer_simpledfe(64, points.base(), *CARRIERS).base(), 16
    )


def equalizer(frames: Frames, **_: Any) -> Any:
    """Return our block for Wi-Fi frames."""
    return epfft.ofdm_frame_equalizer(64, 16, frames.points, *CARRIERS)


def estimator(frames: Frames, **outputs: Any) -> Any:
    """Return our block for LTE frames."""
    return epfft.ofdm_channel_estimator(2048, frames.pilots, frames.mask, frames.points, **outputs)


def compare() -> None:
    peers = {name: wifi(name) for name in ("qpsk", "16qam")}
    cases: list[tuple[str, Callable[..., Any], Frames, str]] = [
        ("Wi-Fi, QPSK", equalizer, peers["qpsk"], "qpsk"),
        ("Wi-Fi, 16-QAM", equalizer, peers["16qam"], "16qam"),
        ("Wi-Fi, QPSK, two senders in turn", equalizer, wifi("qpsk", (-8, 12)), "qpsk"),
        ("Wi-Fi, only noise", equalizer, wifi("qpsk", spoil="all"), "qpsk"),
        ("Wi-Fi, noise in place of data", equalizer, wifi("qpsk", spoil="data"), "qpsk"),
        ("LTE, 15 dB", estimator, lte(15), "qpsk"),
        ("LTE, 25 dB", estimator, lte(25), "qpsk"),
    ]
    rows = []
    for title, make, frames, name in cases:
        laps, peer = 1 if "noise" in title else LAPS, peers[name]
        theirs, ours = np.max(
            [(peer.rate(stock(peer), LAPS), frames.rate(make(frames), laps)) for _ in range(REPEATS)], axis=0
        )
        ratios = ["", ""]
        if "noise" not in title:
            known = frames.errors(frames.grid, frames.response)
            for column, block in enumerate(
                [make(frames, output_symbols=True), *([stock(frames)] if frames.tags else [])]
            ):
                ratios[column] = f"{frames.errors(frames.symbols(block), np.ones(1)) / known:.3f}"
        rows.append([title, float(ours), float(theirs), float(ours / theirs), *ratios])
    header = ["Frames", "M cells / CPU s", "Stock", "Times the stock", "Errors / known channel", "Stock"]
    print_table(header, rows, machine())


def endure(seconds: float) -> None:
    frames = wifi("qpsk", (-8, 12))
    sink = blocks.null_sink(8 * 64)
    resident_memory(frames.flowgraph(equalizer(frames), 1 << 30, [sink]), sink, seconds)


if __name__ == "__main__":
    endure(float(sys.argv[1])) if sys.argv[1:] else compare()
