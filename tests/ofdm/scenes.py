# SPDX-License-Identifier: GPL-3.0-or-later
"""Simulated frames and packets with their truth."""

from dataclasses import dataclass

import flowgraphs
import numpy as np
from gnuradio import digital, epfft, gr
from gnuradio.epfft.sim import ofdm
from gnuradio.epfft.sim.channels import CONSTELLATIONS
from scipy.special import expit

PATTERNS = {
    "wifi": lambda t, k: (t < 2) | np.isin(k, [-21, -7, 7, 21]),
    "preamble": lambda t, k: (t == 0) & (k == k),
    "postamble": lambda t, k: (t == t.max()) & (k == k),
    "comb": lambda t, k: (k % 4 == 2) & (t == t),
    "scattered": lambda t, k: k % 12 == 3 * (t % 4),
    "lte": lambda t, k: np.isin(t % 7, [0, 4]) & (k % 6 == 3 * (t % 7 > 0)),
    "nr": lambda t, k: np.isin(t % 14, [2, 11]) & (k % 2 == 0),
    "ends": lambda t, k: (t % t.max() == 0) & (k == k),
}


@dataclass
class Scene:
    grid: np.ndarray
    pilots: np.ndarray
    mask: np.ndarray
    points: np.ndarray
    response: np.ndarray
    indices: np.ndarray
    noise_var: float

    def estimate(self, grid=None, **options):
        grid = self.grid if grid is None else grid
        return epfft.estimate_channel(grid, self.pilots, self.mask, self.points, **options)

    def errors(self, indices):
        return np.sum((indices != self.indices)[:, self.mask])

    def known_errors(self):
        return self.errors(ofdm.decide(self.grid, self.response, self.points))

    def sure_bits(self, llr):
        """Return how many bits with odds of 9 to 1 or better are wrong, and how many their LLRs predict."""
        llr = llr[:, self.mask]
        bits = self.indices[:, self.mask, None] >> np.arange(llr.shape[-1])[::-1] & 1
        sure = np.abs(llr) > np.log(9)
        return np.sum(sure & ((llr > 0) != bits)), expit(-np.abs(llr[sure])).sum()

    def mse(self, response):
        return np.mean(np.abs(response - self.response)[:, self.mask] ** 2)


def scene(
    frames=4, length=12, fft_len=64, active=52, pattern="wifi", points="16qam", snr_db=20, paths=None,
    delay=0.0, doppler=0.0, drift=0.0, wander=0.0, ppm=0.0, seed=5,
):  # fmt: skip
    """Frames through TDL-C, or `paths`, with the oscillators' faults in radians a symbol and ppm."""
    rng = np.random.default_rng(seed)
    t, k = np.arange(length)[:, None], np.arange(fft_len) - fft_len // 2
    used = (np.abs(k) <= active // 2) & (k != 0)
    pilots = (PATTERNS[pattern](t, k) & used) * rng.choice([1, 1j, -1, -1j], (length, fft_len))
    paths = paths or ofdm.tdl("C", 1.0)
    steering = paths._replace(delays=paths.delays + delay).steering(fft_len) * paths.powers[:, None] ** 0.5
    response = np.array([ofdm.fading(rng, len(steering), length, doppler) @ steering for _ in range(frames)])
    phase = np.cumsum(rng.normal(drift, wander, (frames, length, 1)), axis=1)
    response *= np.exp(1j * (phase + 2 * np.pi * ppm * 1e-6 * k * t))
    mask, noise_var = used & (pilots == 0), 10 ** (-snr_db / 10)
    grid, indices = ofdm.transmit(rng, response, pilots, mask, CONSTELLATIONS[points], noise_var)
    return Scene(grid, pilots, mask, CONSTELLATIONS[points], response, indices, noise_var)


def through(block, inputs, outputs, max_items=10_000_000):
    """Run sources into a block and its outputs into sinks of these (dtype, vlen). Return data and sinks."""
    top, sinks = gr.top_block(), [flowgraphs.sink(*kind) for kind in outputs]
    for port, source in enumerate(inputs):
        top.connect(source, (block, port))
    for port, sink in enumerate(sinks):
        top.connect((block, port), sink)
    flowgraphs.run(top, max_noutput_items=max_items)
    return [
        np.reshape(sink.data(), (-1, vlen)) for sink, (_, vlen) in zip(sinks, outputs, strict=True)
    ], sinks


def stock_packets(lengths, **settings):
    """Return random payloads, and the samples that digital.ofdm_tx makes of each."""
    rng = np.random.default_rng(6)
    payloads = [rng.integers(0, 256, length, np.uint8) for length in lengths]
    starts = np.cumsum([0, *lengths])
    tags = [flowgraphs.tag(start, "packet_length", n) for start, n in zip(starts, lengths, strict=False)]
    source = flowgraphs.source(np.concatenate(payloads), tags)
    (samples,), (sink,) = through(digital.ofdm_tx(**settings), [source], [(np.complex64, 1)])
    cuts = [offset for offset, _ in flowgraphs.tags_of(sink, "packet_length")]
    return [payload.tobytes() for payload in payloads], np.split(samples.ravel(), cuts[1:])
