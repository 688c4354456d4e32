# SPDX-License-Identifier: GPL-3.0-or-later
"""`receive_frames` and `single_carrier_rx`: on HF, beside the stock chain, on random links and on recordings.

Usage: ./dev bench sc_frames [hf] [stock] [links] [recordings]
"""

from __future__ import annotations

import itertools
import sys
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from _harness import machine, print_table, recording, run_flowgraph, timed
from _hf_peers import rls_error_rates
from gnuradio import blocks, digital, epfft, gr
from gnuradio import filter as filters
from gnuradio.epfft.io.recordings import open_recording
from gnuradio.epfft.kernels.messages import Array
from gnuradio.epfft.sim import data
from gnuradio.epfft.sim.baselines import nearest
from gnuradio.epfft.sim.channels import CONSTELLATIONS, complex_noise
from gnuradio.epfft.sim.frame_links import draw_link
from gnuradio.epfft.sim.frames import HF_RATE, HF_ROLLOFF, fill, gsm_burst, over_hf, stanag_4285
from scipy.signal import upfirdn

QPSK, SPS, ROLLOFF, PREAMBLE = CONSTELLATIONS["qpsk"], 4, 0.35, 64
PULSE = np.array(filters.firdes.root_raised_cosine(SPS, SPS, 1, ROLLOFF, 11 * SPS + 1))
ECHOES = {0: 1, 5: 0.4j, 11: -0.2}
"""The static channel: each delay in samples, and its gain."""


def hf(count: int = 1000) -> None:
    rows = []
    for spread, (order, snr_db) in itertools.product((1, 2, 10), ((4, 12), (8, 20), (8, 30))):
        frame = stanag_4285(order)
        sent = over_hf(np.random.default_rng([spread, snr_db]), frame, count, snr_db, spread, SPS)
        receive = partial(epfft.receive_frames, sent.samples, frame, SPS, rolloff=HF_ROLLOFF)
        found, timing = receive(), timed(receive)
        errors = sent.errors(frame, found.starts, found.indices, 8 * SPS)
        peer = rls_error_rates(frame, sent, SPS, np.array([0.9, 0.95, 0.97, 0.99])).min()
        speed = count * len(frame) / HF_RATE / timing.cpu
        rows.append(
            [
                f"{spread} Hz",
                f"{order}-PSK, {snr_db} dB",
                len(found.starts),
                f"{errors.mean():.4f}",
                f"{peer:.4f}",
                round(speed),
            ]
        )
    header = ["Spread", "Data", f"Frames of {count}", "SER", "RLS", "Times real time"]
    print_table(header, rows, f"STANAG 4285 on two paths 2 ms apart. {machine()}")


def stock_chain(preamble: Array, step: float, bandwidth: float) -> list[Any]:
    """Return matched filter, correlator, Symbol Sync, decision-feedback equalizer and Costas loop."""
    points = digital.constellation_calcdist(QPSK.tolist(), [], 4, 1).base()
    pattern = np.convolve(upfirdn(PULSE, preamble, SPS), PULSE / SPS)[len(PULSE) - 1 :][: len(preamble) * SPS]
    lms = digital.adaptive_algorithm_lms(points, step).base()
    return [
        filters.fir_filter_ccf(1, (PULSE / SPS).tolist()),
        digital.corr_est_cc(pattern.tolist(), SPS, 1 + 3 * SPS, 0.5, digital.THRESHOLD_ABSOLUTE),
        digital.symbol_sync_cc(
            digital.TED_GARDNER, SPS, bandwidth, 1, 0.3, 1e-4 * SPS, 1, points, digital.IR_MMSE_8TAP
        ),
        digital.decision_feedback_equalizer(8, 4, 1, lms, True, preamble.tolist(), "corr_est"),
        digital.costas_loop_cc(0.005, 4),
    ]


def run(samples: Array, chain: Sequence[Any]) -> tuple[Array, float]:
    """Return the output and the CPU time."""
    top, sink = gr.top_block(), blocks.vector_sink_c(1, len(samples) // SPS)
    top.connect(blocks.vector_source_c(samples), *chain, sink)
    cpu = run_flowgraph(top).cpu
    return np.array(sink.data()), cpu


def stock_error_rate(soft: Array, sent: Array) -> float:
    """Score the later frames, each at its best quarter turn and delay, since the chain drops symbols."""
    (count, n), errors, delay = sent.shape, [], PREAMBLE
    for row in range(count * 9 // 10):
        delays = delay + np.arange(-PREAMBLE, PREAMBLE)
        parts = soft[row * n + delays[:, None] + np.arange(PREAMBLE, n)]
        agreement = parts @ QPSK[sent[row, PREAMBLE:]].conj()
        best = np.abs(agreement).argmax()
        delay = delays[best] if abs(agreement[best]) > (n - PREAMBLE) / 2 else delay
        turn = 1j ** np.rint(np.angle(agreement[best]) / (np.pi / 2))
        errors.append(np.mean(nearest(parts[best] / turn, QPSK) != sent[row, PREAMBLE:]))
    return float(np.mean(errors[count // 2 :]))


def stock(symbols: int = 1_000_000, snr_db: float = 12) -> None:
    rows = []
    for payload in (200, 1000):
        rng = np.random.default_rng(payload)
        preamble = rng.choice(QPSK, PREAMBLE)
        frame = epfft.Frame(np.pad(preamble, (0, payload)), np.arange(PREAMBLE + payload) >= PREAMBLE, QPSK)
        (sent, indices), taps = fill(rng, frame, symbols // len(frame)), np.zeros(max(ECHOES) + 1, complex)
        taps[list(ECHOES)] = list(ECHOES.values())
        clean = upfirdn(np.convolve(PULSE, taps / np.linalg.norm(taps)), np.pad(sent.ravel(), (20, 200)), SPS)
        clean *= np.exp(2j * np.pi * 2e-5 / SPS * np.arange(len(clean)))
        samples = (clean + complex_noise(rng, len(clean), SPS * 10 ** (-snr_db / 10))).astype(np.complex64)

        def tried(setting: tuple[float, float]) -> float:
            part = samples[: 200 * len(frame) * SPS]  # noqa: B023
            return stock_error_rate(run(part, stock_chain(preamble, *setting))[0], indices[:200])  # noqa: B023

        best, seconds = (
            min(itertools.product((0.002, 0.005, 0.01, 0.02), (0.002, 0.005, 0.01)), key=tried),
            defaultdict(list),
        )
        for _ in range(3):
            soft, cpu = run(samples, stock_chain(preamble, *best))
            seconds["stock"].append(cpu)
            ours, cpu = run(samples, [epfft.single_carrier_rx(frame, SPS, ROLLOFF)])
            seconds["ours"].append(cpu)
        rates = np.mean(nearest(ours, QPSK) != indices[:, PREAMBLE:].ravel()), stock_error_rate(soft, indices)
        speeds = [sent.size / min(seconds[name]) / 1e6 for name in ("ours", "stock")]
        rows.append([payload, *(f"{rate:.1e}" for rate in rates), *speeds, speeds[1] / speeds[0]])
    header = ["Payload", "SER", "Stock", "M symbols / CPU s", "Stock", "CPU time over stock"]
    print_table(header, rows, f"QPSK at {snr_db} dB on a static channel. {machine()}")


def links(count: int = 1000) -> None:
    totals: dict[str, Counter[str]] = defaultdict(Counter)
    for seed in range(count):
        frame, sent, arguments, drawn = draw_link(seed)
        found = epfft.receive_frames(sent.samples, frame, **arguments)
        errors = sent.errors(frame, found.starts, found.indices, 9 * arguments["sps"])
        nearest_found = np.abs(found.starts - sent.starts[:, None]).argmin(axis=1)
        reliable = found.reliable[nearest_found] & (errors < 1)
        figures = {
            "Frames": len(errors),
            "Missed": (errors == 1).sum(),
            "False": len(found.starts) - (errors < 1).sum(),
        }
        figures |= {"SER over 3 %": (errors > 0.03).sum(), "and reliable": (reliable & (errors > 0.03)).sum()}
        totals[drawn["spacing"]].update(figures | {"Not reliable": (~reliable).sum()})
    rows = [[spacing, *figures.values()] for spacing, figures in sorted(totals.items())]
    print_table(["Frames come", *totals["apart"]], rows, f"{count} random links")


def recordings() -> None:
    rows = []
    if modem := recording("stanag4285"):
        audio = open_recording(data.path("stanag4285.wav"))
        assert audio.sample_rate is not None
        frame = epfft.Frame(modem["pilots"], modem["data_mask"], modem["points"], modem["rotation"])
        samples, rate = np.concatenate(list(audio.pieces())).real, audio.sample_rate
        found = epfft.receive_frames(samples, frame, rate / HF_RATE, rolloff=HF_ROLLOFF, center=1800 / rate)
        errors = (found.indices[:, modem["data_mask"]] != modem["sent"]).sum()
        rows.append(["STANAG 4285", len(found.starts), modem["sent"].size, errors, found.snr_db.mean()])
    if burst := recording("gsm_burst"):
        frame = gsm_burst(burst["bits"][61:87])
        found = epfft.receive_frames(burst["received"], frame, 4)
        wrong = (found.indices != burst["bits"])[:, frame.data_mask > 0]
        rows.append(["GSM", len(found.starts), wrong.size, wrong.sum(), found.snr_db.mean()])
    print_table(["Recording", "Frames", "Data symbols", "Errors", "Es/N0, dB"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (hf, stock, links, recordings)}
    for name in sys.argv[1:] or parts:
        parts[name]()  # type: ignore[operator]
