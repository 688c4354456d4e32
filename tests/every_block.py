# SPDX-License-Identifier: GPL-3.0-or-later
"""A small link for each block, for the tests of what all of them must do."""

import functools
from typing import Any, NamedTuple

import flowgraphs
import numpy as np
from _dvbt_link import Link
from _ofdm_link import transmitted
from gnuradio import blocks, epfft, gr
from gnuradio.epfft.sim.channels import CONSTELLATIONS, complex_noise

SYMBOLS, TRAINING, CARRIERS = 1024, 64, 64
TAPS = np.array([0.9, 0.3j, -0.2])
QPSK = CONSTELLATIONS["qpsk"]
WITH_CONSTELLATION = (
    "isi_equalizer",
    "burst_equalizer",
    "stream_equalizer",
    "single_carrier_rx",
    "ofdm_frame_equalizer",
    "ofdm_channel_estimator",
)
ALL = (*WITH_CONSTELLATION, "dvbt_demod_reference_signals", "ofdm_rx")


class Scene(NamedTuple):
    """A block and its input. The data's LLRs are on its last output, after those of `lead` known symbols."""

    block: Any
    items: np.ndarray
    tags: list
    lead: int = 0

    def source(self, repeat=False):
        items = self.items.astype(np.complex64)
        return blocks.vector_source_c(items.ravel(), repeat, items[0].size, self.tags)


def sizes(signature):
    return [signature.sizeof_stream_item(port) for port in range(signature.max_streams())]


def ports(block):
    """Return the item sizes of its inputs, and of its outputs."""
    shell = getattr(block, "gateway", block)
    return sizes(shell.input_signature()), sizes(shell.output_signature())


class Wrapper(gr.hier_block2):
    """A user's hierarchical block around another, to which it keeps no reference."""

    def __init__(self, inner):
        taken, given = ports(inner)
        super().__init__("wrapper", *(gr.io_signature.makev(len(s), len(s), s) for s in (taken, given)))
        for port in range(len(taken)):
            self.connect((self, port), (inner, port))
        for port in range(len(given)):
            self.connect((inner, port), (self, port))


def wired(link, block=None, repeat=False):
    """Return a flowgraph of the link, and a sink of the bytes on its last output."""
    block, top = block or link.block, gr.top_block()
    (taken, given), source = ports(block), link.source(repeat)
    for port in range(len(taken)):
        top.connect(source, (block, port))
    for port, size in enumerate(given[:-1]):
        top.connect((block, port), blocks.null_sink(size))
    sink = flowgraphs.sink(np.uint8, given[-1])
    top.connect((block, len(given) - 1), sink)
    return top, sink


def received(link, block=None):
    """Run the link, and return its last output as bytes."""
    top, sink = wired(link, block)
    flowgraphs.run(top)
    return np.array(sink.data(), np.uint8)


def _noisy(samples, snr_db):
    return samples + complex_noise(np.random.default_rng(5), samples.shape, 10 ** (-snr_db / 10))


def _isi(constellation, symbols, snr_db, n_antennas=1, **more):
    sent = np.fft.ifft(np.fft.fft(symbols.reshape(-1, 256)) * np.fft.fft(TAPS, 256))
    taps, noise_var = np.tile(TAPS, n_antennas), 10 ** (-snr_db / 10)
    block = epfft.isi_equalizer(256, 256, taps, noise_var, constellation, n_antennas=n_antennas, **more)
    return Scene(block, _noisy(sent, snr_db), [])


def _single_carrier(name, constellation, symbols, snr_db, **more):
    training = np.random.default_rng(6).choice(QPSK, TRAINING) * symbols.std()
    samples = _noisy(np.convolve(np.pad(np.append(training, symbols), (100, 400)), TAPS), snr_db)
    tags = [flowgraphs.tag(100, "corr_start")]
    if name == "burst_equalizer":
        return Scene(epfft.burst_equalizer(constellation, training, 4, len(symbols), **more), samples, tags)
    if name == "stream_equalizer":
        return Scene(
            epfft.stream_equalizer(constellation, training, 4, **more), samples, tags, 100 + TRAINING
        )
    pilots = np.pad(training, (0, len(symbols)))
    labels = {"symbol_map": more.pop("symbol_map")} if "symbol_map" in more else {}
    frame = epfft.Frame(pilots, pilots == 0, constellation, **labels)
    return Scene(epfft.single_carrier_rx(frame, 1, **more), samples, [])


def _ofdm(name, constellation, symbols, snr_db, **more):
    response, cells = np.fft.fftshift(np.fft.fft(TAPS, CARRIERS)), symbols.reshape(-1, CARRIERS)
    if name == "ofdm_frame_equalizer":
        tags = [flowgraphs.tag(0, "frame_len", len(cells))]
        tags.append(flowgraphs.tag(0, "ofdm_sync_chan_taps", response.astype(np.complex64)))
        block = epfft.ofdm_frame_equalizer(CARRIERS, 16, constellation, **more)
        return Scene(block, _noisy(cells * response, snr_db), tags)
    first = np.random.default_rng(6).choice(QPSK, (1, CARRIERS)) * symbols.std()
    pilots = np.pad(first, ((0, len(cells)), (0, 0)))
    block = epfft.ofdm_channel_estimator(CARRIERS, pilots, pilots == 0, constellation, **more)
    return Scene(block, _noisy(np.vstack([first, cells]) * response, snr_db), [], CARRIERS)


@functools.cache
def _broadcast():
    return _noisy(Link(bits=2).random(np.random.default_rng(0), 340).cells[180:], 20)


@functools.cache
def _packets():
    return _noisy(np.pad(transmitted(np.random.default_rng(0), 12)[1].ravel(), 200), 0)


def scene(name, constellation=QPSK, symbols=None, snr_db=25, **more):
    """Return the link of a block, with its LLRs on. DVB-T and `ofdm_rx` bring their own symbols."""
    if name == "ofdm_rx":
        return Scene(epfft.ofdm_rx(bps_payload=2, **more), _packets(), [])
    more["output_llrs"] = True
    if name == "dvbt_demod_reference_signals":
        return Scene(Link(bits=2).ours(**more), _broadcast(), [])
    symbols = np.random.default_rng(4).choice(QPSK, SYMBOLS) if symbols is None else symbols
    if name == "isi_equalizer":
        return _isi(constellation, symbols, snr_db, **more)
    return (_ofdm if name.startswith("ofdm") else _single_carrier)(
        name, constellation, symbols, snr_db, **more
    )
