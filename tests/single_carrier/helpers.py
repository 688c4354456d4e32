# SPDX-License-Identifier: GPL-3.0-or-later
"""Transmissions and flowgraphs for the single-carrier tests."""

from types import SimpleNamespace

import flowgraphs
import numpy as np
import pmt
from gnuradio import epfft
from gnuradio.epfft.sim.channels import CONSTELLATIONS, complex_noise, random_taps
from gnuradio.epfft.sim.single_carrier import frames, through

QPSK = CONSTELLATIONS["qpsk"]


def transmission(
    seed=0, points=QPSK, taps=8, training=96, payload_len=400, count=1, gap=50, snr_db=22, offset=0.0, sps=1
):
    """Send frames. `taps` and `training` are arrays, or the lengths of random ones."""
    rng = np.random.default_rng(seed)
    taps = random_taps(rng, taps) if np.ndim(taps) == 0 else taps
    training = rng.choice(points, training) if np.ndim(training) == 0 else training
    sent = frames(rng, points, training, payload_len, count, gap)
    noise_var = np.mean(np.abs(points) ** 2) * 10 ** (-snr_db / 10)
    return SimpleNamespace(
        samples=through(rng, sent.symbols, taps, noise_var, offset, sps),
        symbols=sent.symbols,
        starts=sent.starts * sps,
        indices=sent.indices,
        payload=points[sent.indices],
        points=points,
        taps=taps,
        training=training,
        noise_var=noise_var,
        rng=rng,
    )


def burst_of(tx, n_taps=None, which=0, **options):
    n_taps = n_taps or len(tx.taps)
    return epfft.equalize_burst(
        tx.samples, tx.points, tx.training, n_taps, tx.indices.shape[1], start=tx.starts[which], **options
    )


def stream_of(tx, n_taps=None, **options):
    n_taps = n_taps or len(tx.taps)
    return epfft.equalize_stream(tx.samples, tx.points, tx.training, n_taps, starts=tx.starts, **options)


def errors_with_true_taps(tx, loss_db=0.0):
    """Count the errors of `equalize` on the same payloads, with more noise."""
    noise_var, length = tx.noise_var * 10 ** (loss_db / 10), tx.payload.shape[1]
    clean = np.array([np.convolve(row, tx.taps) for row in tx.payload])
    received = clean + complex_noise(tx.rng, clean.shape, noise_var)
    return np.sum(epfft.equalize(received, tx.taps, noise_var, tx.points, length).indices != tx.indices)


def wrong(soft, symbols):
    """Mark the QPSK symbols that are wrong or erased."""
    soft = soft[: len(symbols)]
    return (soft.real * symbols.real <= 0) | (soft.imag * symbols.imag <= 0)


def bits_of(indices, bits=2):
    return (indices.reshape(-1, 1) >> np.arange(bits)[::-1]) & 1


def run_in_cuts(receiver, samples, marks, cuts):
    segments, held = [], 0
    for start, stop in zip([0, *cuts], [*cuts, len(samples)], strict=True):
        receiver.push(samples[start:stop], [mark for mark in marks if start <= mark < stop])
        segments += receiver.drain()
        held = max(held, receiver.buffer.end - receiver.buffer.first)
    receiver.finish()
    segments += receiver.drain()
    llr = np.concatenate([np.zeros((0, 2)), *(segment.symbols.llr for segment in segments)])
    return llr, [fault for segment in segments for fault in segment.located_faults()], held


def run_block(block, samples, marks=(), tags=(), front=(), max_noutput_items=10_000_000):
    """Run samples through the block, with a `corr_start` tag on each mark, and return all that it gave."""
    from gnuradio import blocks, gr

    top, messages = gr.top_block(), blocks.message_debug()
    source = flowgraphs.source(samples, [*(flowgraphs.tag(mark, "corr_start") for mark in marks), *tags])
    sizes = [block.output_signature().sizeof_stream_item(i) for i in range(block.output_signature().max_streams())]
    sinks = [flowgraphs.sink(np.complex64 if size == 8 else np.float32) for size in sizes]
    top.connect(source, *front, block)
    for port, sink in enumerate(sinks):
        top.connect((block, port), sink)
    top.msg_connect(block, "channel", messages, "store")
    flowgraphs.run(top, max_noutput_items=max_noutput_items)
    return SimpleNamespace(
        mean=np.array(sinks[0].data(), np.complex64),
        llr=np.array(sinks[:2][-1].data()),
        symbols=np.array(sinks[-1].data()),
        tags=lambda key, port=0: flowgraphs.tags_of(sinks[port], key),
        messages=[pmt.to_python(messages.get_message(i)) for i in range(messages.num_messages())],
    )
