# SPDX-License-Identifier: GPL-3.0-or-later
"""The parts of the benchmark ofdm_packets on CPU time, DC offsets and memory."""

from __future__ import annotations

import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from _harness import machine, print_table, timed
from _stock_pair import receive, roomy, spoil, symbols_needed, transmit, wide
from gnuradio import blocks, digital, epfft, gr
from gnuradio.epfft.sim.channels import complex_noise
from threadpoolctl import threadpool_limits

SAMPLES = 500_000
CLEAN_DB = 25
"""Of the samples: the stock synchroniser needs nearly that much."""
REPEATS = 2
PATIENCE = 2.5
"""Seconds for the stock receiver."""
STOCK_BUFFER = 4096
"""Samples: the longest packet that its own buffers always hold."""
PACED_SECONDS, WARM_UP_SECONDS = 3, 0.5
LEAST_DELIVERED = 0.8
"""Of the stock receiver's bytes. The rest may still be held back when the flowgraph is stopped."""


def _settings(size: int, is_wide: bool, prefix: int = 4) -> dict[str, Any]:
    return {"fft_len": size, "cp_len": size // prefix, "bps_payload": 2} | (wide(size) if is_wide else {})


def _link(
    rng: np.random.Generator, settings: dict[str, Any], lengths: list[int], offset: float, repeat: int = 1
) -> tuple[list[bytes], Any]:
    """Return payloads, and their packets at unit power, a symbol apart and with a carrier offset."""
    payloads, size = [rng.bytes(length) for length in lengths], settings["fft_len"]
    packets = transmit(payloads, settings)
    level = np.concatenate(packets).std()
    samples = np.concatenate([np.pad(packet / level, (size, 0)) for packet in packets])
    times = max(repeat // len(samples), 1)
    samples = np.pad(np.tile(samples, times), (0, 8 * size))
    return payloads * times, samples * np.exp(2j * np.pi * offset * np.arange(len(samples)) / size)


def _noisy(rng: np.random.Generator, samples: Any, snr_db: float = CLEAN_DB) -> Any:
    return samples + complex_noise(rng, samples.shape, 10 ** (-snr_db / 10))


def _working_stock(settings: dict[str, Any], samples: Any, payloads: list[bytes]) -> Any:
    """Return the stock receiver's class, with larger buffers if it needs them, or None if it still fails."""
    symbols, period = (
        symbols_needed(settings, max(map(len, payloads))),
        settings["fft_len"] + settings["cp_len"],
    )
    fits = (symbols - 4) * period <= STOCK_BUFFER
    for kind in [digital.ofdm_rx] * fits + [roomy(digital.ofdm_rx, symbols, period)]:
        got, seconds = receive(kind(**settings), samples, timeout=PATIENCE)
        if np.isfinite(seconds) and 2 * len(got) >= len(payloads):
            return kind
    return None


def _ratio(settings: dict[str, Any], samples: Any, payloads: list[bytes]) -> str:
    """Return our CPU time over the stock receiver's, each the least of some alternating runs."""
    stock, times = _working_stock(settings, samples, payloads) if payloads else digital.ofdm_rx, []
    its_samples = samples if stock and payloads else complex_noise(np.random.default_rng(0), samples.shape, 1)
    for _ in range(REPEATS):
        got, ours = receive(epfft.ofdm_rx(**settings), samples)
        if got != payloads:
            raise RuntimeError(f"{len(got)} of {len(payloads)} packets arrived on a clean link")
        times.append(
            (ours, receive((stock or digital.ofdm_rx)(**settings), its_samples, timeout=PATIENCE)[1])
        )
    ours, theirs = np.min(times, axis=0)
    return f"{'' if stock else '< '}{ours / theirs:.2f}"


def cpu() -> None:
    """Print our CPU time over the stock receiver's, by FFT length.

    Where it fails on a link, its time on an idle channel stands in, and the ratio is an upper bound.
    So it does under a DC offset, which slows it down or hangs it.
    """
    rng, rows = np.random.default_rng(0), []
    links = {
        "10 bytes": [10] * 4,
        "400 bytes": [400] * 2,
        "4000 bytes": [4000],
        "Mixed": list(range(5, 400, 37)),
    }
    with threadpool_limits(1):
        for size, is_wide, prefix in [
            *((64, False, prefix) for prefix in (4, 32)),
            *((size, is_wide, 4) for size in (128, 512, 1024, 2048) for is_wide in (False, True)),
            *((2048, is_wide, 32) for is_wide in (False, True)),
        ]:
            settings, noise = _settings(size, is_wide, prefix), complex_noise(rng, (SAMPLES,), 1)
            ratios = [_ratio(settings, noise + dc, []) for dc in (0, 100)]
            for lengths in links.values():
                payloads, samples = _link(rng, settings, lengths, 0.3, SAMPLES)
                ratios.append(_ratio(settings, _noisy(rng, samples), payloads))
            carriers = len(settings["occupied_carriers"][0]) if is_wide else 48
            rows.append([size, settings["cp_len"], carriers, *ratios])
    header = ["FFT", "Prefix", "Data carriers", "Idle", "Idle, DC", *links]
    print_table(header, rows, f"CPU time over the stock receiver's. {machine()}")


def _paced(kind: Any, samples: Any, rate: float, piece: int) -> tuple[float, int]:
    """Return the share of a core that a flowgraph takes in real time, and the bytes that it delivers."""
    top, throttle, sink = gr.top_block(), blocks.throttle(gr.sizeof_gr_complex, rate), blocks.vector_sink_b()
    throttle.set_max_noutput_items(piece)
    top.connect(blocks.vector_source_c(samples, True), throttle, kind(bps_payload=2), sink)
    top.start()
    time.sleep(WARM_UP_SECONDS)
    timing = timed(lambda: time.sleep(PACED_SECONDS))
    top.stop()
    top.wait()
    return timing.cpu / timing.clock, len(sink.data())


def paced() -> None:
    """Print the CPU load where samples come in real time, in pieces as from a sound card or a radio."""
    rng, rows = np.random.default_rng(0), []
    busy = _noisy(rng, _link(rng, _settings(64, False), [96] * 50, 0.3)[1])
    signals = {"idle": complex_noise(rng, busy.shape, 1), "full": busy}
    kinds = digital.ofdm_rx, epfft.ofdm_rx, partial(epfft.ofdm_rx, max_wait=0)
    for rate, piece in (48e3, 256), (48e3, 1024), (48e3, 4096), (250e3, 4096), (2e6, 4096):
        for name, samples in signals.items():
            runs = [[_paced(kind, samples, rate, piece) for kind in kinds] for _ in range(REPEATS)]
            (stock, its_bytes), (ours, our_bytes), (prompt, _) = np.min(runs, axis=0)
            if our_bytes < LEAST_DELIVERED * its_bytes:
                raise RuntimeError(
                    f"we delivered {our_bytes:.0f} bytes, and the stock receiver {its_bytes:.0f}"
                )
            rows.append(
                [
                    f"{rate / 1e3:.0f}",
                    piece,
                    name,
                    100 * stock,
                    100 * ours,
                    f"{ours / stock:.2f}",
                    100 * prompt,
                ]
            )
    header = ["kS/s", "Samples a piece", "Channel", "Stock, %", "Ours, %", "Ratio", "Ours with max_wait=0, %"]
    print_table(header, rows, f"Share of one core, with the source and its throttle. {machine()}")


def dc() -> None:
    """Print the packets delivered under DC offsets 10 dB above the signal."""
    rng, rows, count = np.random.default_rng(0), [], 100
    level = 10**0.5 * np.exp(1j)
    kinds: dict[str, Callable[[Any], Any]] = {
        "No DC": lambda packets: 0,
        "Constant": lambda packets: level,
        "Turns in 50 packets": lambda packets: level * np.exp(2j * np.pi * packets / 50),
        "Steps between packets": lambda packets: level * np.exp(2j * np.floor(packets)),
    }
    for size, is_wide, snr_db in (64, False, 25), (64, False, 10), (1024, False, 25), (1024, True, 25):
        for offset in 0, 2.5, -3:
            settings = _settings(size, is_wide)
            payloads, samples = _link(rng, settings, [400 if is_wide else 96] * count, offset)
            packets = (np.arange(len(samples)) - size // 2) * count / (len(samples) - 8 * size)
            samples = _noisy(rng, samples, snr_db)
            got = [receive(epfft.ofdm_rx(**settings), samples + kind(packets))[0] for kind in kinds.values()]
            carriers = len(settings["occupied_carriers"][0]) if is_wide else 48
            rows.append([size, carriers, snr_db, offset, *(len({*each} & {*payloads}) for each in got)])
    header = ["FFT", "Data carriers", "SNR, dB", "Carrier offset", *kinds]
    print_table(header, rows, f"Packets delivered of {count}, with a DC offset 10 dB above the signal")


def memory() -> None:
    """Print the most that our arrays take while the block is made and receives one packet."""
    rng, rows = np.random.default_rng(0), []
    kind = epfft.ofdm_rx  # This imports it.
    for size, is_wide in ((size, is_wide) for size in (512, 2048, 8192) for is_wide in (False, True)):
        settings, peaks = _settings(size, is_wide), []
        length = min(size // 2, 4000) if is_wide else 96
        clean = _link(rng, settings, [length], 0)[1]
        # A packet that fails its CRC under an echo that turns goes to the full estimator.
        failing = clean.copy()
        spoil(failing, size + 4 * (size + settings["cp_len"]), size, settings["cp_len"])
        failing += 0.5 * np.roll(failing, size // 12) * np.exp(0.1j * np.arange(len(clean)) / size)
        for samples in _noisy(rng, clean, 30), _noisy(rng, failing, 30):
            tracemalloc.start()
            receive(kind(**settings), samples)
            peaks.append(f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f}")
            tracemalloc.stop()
        rows.append([size, len(settings["occupied_carriers"][0]) if is_wide else 48, length, *peaks])
    print_table(
        ["FFT", "Data carriers", "Bytes", "Clean", "Fading, bad CRC"], rows, "MB of arrays for one packet"
    )
