# SPDX-License-Identifier: GPL-3.0-or-later
"""A link for each receiver, on any number of antennas with independent channels of unit mean power."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import _stock_pair
import numpy as np
from _harness import run_flowgraph, timed
from gnuradio import blocks, epfft, gr
from gnuradio.epfft.kernels.messages import Array
from gnuradio.epfft.sim import frames, ofdm
from gnuradio.epfft.sim.antennas import draw_grids, lte_pilots, through_each
from gnuradio.epfft.sim.channels import CONSTELLATIONS, complex_noise, random_taps
from gnuradio.epfft.sim.fading import shaped, watterson

QPSK, QAM = CONSTELLATIONS["qpsk"], CONSTELLATIONS["16qam"]
N_TAPS, TRAINING, PAYLOAD = 16, 128, 1000
OTHER_TAPS = 4
"""Of an interferer with echoes, one sample apart."""


class Scene(NamedTuple):
    """Arrays with the antennas first.

    Args:
        receive: Gives the error rate and the CPU time for samples of this shape, or of fewer antennas.
        interferer: Gives one of unit power on each antenna, through so many taps.
        known: Gives the error rate with known channels.
    """

    signal: Array
    noise_var: float
    receive: Callable[[Array], tuple[float, float]]
    interferer: Callable[[int], Array]
    known: Callable[[Array], float] | None = None


def _measured(action: Callable[[], Any]) -> tuple[Any, float]:
    found = []
    cpu = timed(lambda: found.append(action())).cpu
    return found[0], cpu


def _given(samples: Array) -> dict[str, Any]:
    return {"n_antennas": len(samples)}


def _single(samples: Array) -> Array:
    """Return samples as users pass them: in single precision, with the antenna axis only above one."""
    return samples.astype(np.complex64) if len(samples) > 1 else samples[0].astype(np.complex64)


def _in_time(rng: np.random.Generator, shape: tuple[int, ...]) -> Callable[[int], Array]:
    """Return the interferers of samples [A, ..., n], with other channels for each row."""

    def interferer(n_taps: int) -> Array:
        rows = [
            through_each(complex_noise(rng, shape[-1]), random_taps(rng, (shape[0], n_taps)))
            for _ in range(np.prod(shape[1:-1], dtype=int))
        ]
        return np.stack(rows, axis=1).reshape(shape)

    return interferer


def _known_taps(samples: Array, taps: Array, noise_var: float, count: int) -> Array:
    """Return the decisions of `equalize` on blocks [A, B, n]."""
    given = (_single(x).swapaxes(0, -2) for x in (samples, taps))
    return epfft.equalize(*given, noise_var, QPSK, count, **_given(samples)).indices


def _blocks(rng: np.random.Generator, antennas: int, symbols: Array, length: int) -> tuple[Array, Array]:
    """Return symbols [B, n] through other taps for each block, [A, B, length], and those taps."""
    taps = random_taps(rng, (antennas, len(symbols), N_TAPS))
    return np.fft.ifft(np.fft.fft(taps, length) * np.fft.fft(symbols, length)), taps


def known_blocks(rng: np.random.Generator, antennas: int, snr_db: float = 7) -> Scene:
    indices, noise_var = rng.integers(0, 4, (200, PAYLOAD)), 10 ** (-snr_db / 10)
    signal, taps = _blocks(rng, antennas, QPSK[indices], 1024)

    def receive(samples: Array) -> tuple[float, float]:
        found, cpu = _measured(lambda: _known_taps(samples, taps[-len(samples) :], noise_var, PAYLOAD))
        return np.mean(found != indices), cpu

    return Scene(signal, noise_var, receive, _in_time(rng, signal.shape))


def _trained(
    rng: np.random.Generator, antennas: int, snr_db: float, count: int, payload: int, receiver: Any
) -> Scene:
    """Return transmissions with a carrier offset each, for a `receiver(samples, training)` of the payload."""
    indices, noise_var = rng.integers(0, 4, (count, TRAINING + payload)), 10 ** (-snr_db / 10)
    indices[:, :TRAINING] = indices[0, :TRAINING]
    signal, taps = _blocks(rng, antennas, QPSK[indices], TRAINING + payload + 2 * N_TAPS)
    turns = np.exp(2j * np.pi * rng.uniform(-1e-3, 1e-3, (count, 1)) * np.arange(signal.shape[2]))
    training, sent = QPSK[indices[0, :TRAINING]], indices[:, TRAINING:]

    def receive(samples: Array) -> tuple[float, float]:
        found, cpu = _measured(lambda: [receiver(own, training) for own in samples.swapaxes(0, 1)])
        return np.mean(found != sent), cpu

    def known(samples: Array) -> float:
        found = _known_taps(samples / turns, taps[-len(samples) :], noise_var, indices.shape[1])
        return np.mean(found[:, TRAINING:] != sent)

    return Scene(signal * turns, noise_var, receive, _in_time(rng, signal.shape), known)


def bursts(rng: np.random.Generator, antennas: int, snr_db: float = 7) -> Scene:
    def receiver(samples: Array, training: Array) -> Array:
        return epfft.equalize_burst(
            _single(samples), QPSK, training, N_TAPS, PAYLOAD, **_given(samples)
        ).indices

    return _trained(rng, antennas, snr_db, 100, PAYLOAD, receiver)


def streams(rng: np.random.Generator, antennas: int, snr_db: float = 7) -> Scene:
    def receiver(samples: Array, training: Array) -> Array:
        found = epfft.equalize_stream(_single(samples), QPSK, training, N_TAPS, **_given(samples))
        return found.indices[TRAINING:][: 20 * PAYLOAD]

    return _trained(rng, antennas, snr_db, 8, 20 * PAYLOAD, receiver)


def hf_frames(rng: np.random.Generator, antennas: int, snr_db: float = 12) -> Scene:
    frame, sps, lead = frames.stanag_4285(4), 4, 200
    symbols, indices = frames.fill(rng, frame, 200)
    time = np.arange((symbols.size + 2 * lead) * sps) / sps - lead
    delays, spread = np.multiply(frames.CCIR_POOR[0], frames.HF_RATE), frames.CCIR_POOR[1] / frames.HF_RATE

    def faded(sent: Array, paths: Any, spread: float) -> Array:
        return np.array(
            [watterson(rng, sent, time, frames.HF_ROLLOFF, paths, spread) for _ in range(antennas)]
        )

    signal = faded(symbols.ravel(), delays, spread)
    sent = frames.Transmission(signal, (lead + len(frame) * np.arange(len(symbols))) * sps, indices)

    def receive(samples: Array) -> tuple[float, float]:
        options = {"rolloff": frames.HF_ROLLOFF, **_given(samples)}
        found, cpu = _measured(lambda: epfft.receive_frames(_single(samples), frame, sps, **options))
        return sent.errors(frame, found.starts, found.indices, 8 * sps).mean(), cpu

    def interferer(n_taps: int) -> Array:
        other = shaped(complex_noise(rng, len(time) // sps), time + lead, frames.HF_ROLLOFF)
        return through_each(other, np.kron(random_taps(rng, (antennas, n_taps)), np.eye(sps)[0]))

    return Scene(signal, sps * 10 ** (-snr_db / 10), receive, interferer)


def lte_frames(rng: np.random.Generator, antennas: int, snr_db: float = 15) -> Scene:
    pilots, mask = lte_pilots(rng, 512, 300)
    sent = draw_grids(rng, (60, antennas), pilots, mask, QAM, ofdm.eva(7.68e6), np.inf)
    shape, noise_var = (antennas, len(sent.clean), *pilots.shape), 10 ** (-snr_db / 10)

    def receive(grid: Array) -> tuple[float, float]:
        cells = _single(grid).swapaxes(0, -3)

        def decide() -> Array:
            first = epfft.estimate_channel(cells[:8], pilots, mask, QAM, **_given(grid))
            rest = epfft.estimate_channel(cells[8:], pilots, mask, QAM, learned=first.learned, **_given(grid))
            return np.concatenate([first.indices, rest.indices])

        found, cpu = _measured(decide)
        return sent.error_rate(found), cpu

    def interferer(n_taps: int) -> Array:
        return np.fft.fft(random_taps(rng, (*shape[:2], 1, n_taps)), shape[3]) * complex_noise(rng, shape[1:])

    def known(grid: Array) -> float:
        some = {name: getattr(sent, name)[:, -len(grid) :] for name in ("response", "other", "interference")}
        return sent._replace(clean=grid.swapaxes(0, 1), noise_var=noise_var, **some).known_error_rate()

    return Scene(sent.clean.swapaxes(0, 1), noise_var, receive, interferer, known)


def packets(rng: np.random.Generator, antennas: int, snr_db: float = 16) -> Scene:
    settings, payloads = {"bps_payload": 2, "scramble_bits": True}, [rng.bytes(96) for _ in range(300)]
    sent = np.array(_stock_pair.transmit(payloads, settings))
    sent = np.pad(sent / np.mean(np.abs(sent) ** 2) ** 0.5, ((0, 0), (200, 200)))
    sent = sent * np.exp(2j * np.pi * rng.uniform(-0.03, 0.03, (len(sent), 1)) * np.arange(sent.shape[1]))
    signal = np.stack([through_each(own, complex_noise(rng, (antennas, 4), 1 / 4)) for own in sent], axis=1)

    def receive(samples: Array) -> tuple[float, float]:
        top, sink, block = (
            gr.top_block(),
            blocks.vector_sink_b(),
            epfft.ofdm_rx(**settings, **_given(samples)),
        )
        for port, own in enumerate(samples):
            top.connect(blocks.vector_source_c(own.ravel().tolist()), (block, port))
        top.connect(block, sink)
        cpu = run_flowgraph(top).cpu
        return 1 - len(sink.data()) / sum(map(len, payloads)), cpu

    return Scene(signal, 10 ** (-snr_db / 10), receive, _in_time(rng, signal.shape))


LINKS = {
    "equalize": known_blocks,
    "equalize_burst": bursts,
    "equalize_stream": streams,
    "receive_frames": hf_frames,
    "estimate_channel": lte_frames,
    "ofdm_rx": packets,
}
