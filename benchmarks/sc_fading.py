# SPDX-License-Identifier: GPL-3.0-or-later
"""Symbol errors on the CCIR poor channel at 2400 Bd, with 80 training symbols in every 256.

Usage: ./dev bench sc_fading
"""

from __future__ import annotations

import time

import numpy as np
from _harness import machine, print_table
from gnuradio.epfft.kernels.messages import Array
from gnuradio.epfft.receivers.single_carrier.bursts import BurstReceiver
from gnuradio.epfft.receivers.single_carrier.settings import Settings
from gnuradio.epfft.receivers.single_carrier.stream import StreamReceiver
from gnuradio.epfft.sim.channels import CONSTELLATIONS, complex_noise
from gnuradio.epfft.sim.fading import CCIR_POOR, watterson
from gnuradio.epfft.sim.single_carrier import frames

BAUD, SPS, ROLLOFF, TRAINING, PAYLOAD = 2400, 4, 0.2, 80, 176
LINKS, FRAMES = 6, 80
CASES = ("qpsk", 12), ("8psk", 20), ("8psk", 30)


def errors(kind: str, name: str, snr_db: float, seed: int) -> tuple[Array, Array]:
    """Mark the wrong symbols of each frame, and those among them with a wrong LLR beyond 10."""
    rng, points = np.random.default_rng(seed), CONSTELLATIONS[name]
    training = rng.choice([-1.0, 1.0], TRAINING)
    sent = frames(rng, points, training, PAYLOAD, FRAMES)
    instants = np.arange(SPS * (len(sent.symbols) + 40)) / SPS - 10
    clean = watterson(
        rng, sent.symbols, instants, ROLLOFF, np.multiply(CCIR_POOR[0], BAUD), CCIR_POOR[1] / BAUD
    )
    samples = clean + complex_noise(rng, len(clean), SPS * 10 ** (-snr_db / 10))
    settings = Settings(points, training, 6 * SPS, SPS, rolloff=ROLLOFF)
    receiver = BurstReceiver(settings, PAYLOAD) if kind == "burst" else StreamReceiver(settings)
    receiver.push(samples.astype(np.complex64), (sent.starts + 10) * SPS)
    receiver.finish()
    found = [segment.symbols for segment in receiver.drain()]
    firsts = PAYLOAD * np.arange(FRAMES) if kind == "burst" else sent.starts + 10 + TRAINING
    indices, llr = (
        np.concatenate([part[i] for part in found])[firsts[:, None] + np.arange(PAYLOAD)] for i in (2, 3)
    )
    bits = sent.indices[..., None] >> np.arange(llr.shape[2])[::-1] & 1
    return indices != sent.indices, (llr * (1 - 2 * bits) > 10).any(axis=2)


def main() -> None:
    rows = []
    for name, snr_db in CASES:
        for kind in ("stream", "burst"):
            began = time.process_time()
            wrong, sure = np.concatenate([errors(kind, name, snr_db, seed) for seed in range(LINKS)], axis=1)
            speed = LINKS * FRAMES * (TRAINING + PAYLOAD) / BAUD / (time.process_time() - began)
            rows.append([name, snr_db, kind, f"{wrong.mean():.1e}", f"{sure.mean():.1e}", round(speed)])
    header = ["Points", "Es/N0, dB", "Receiver", "SER", "Sure and wrong", "Times real time"]
    print_table(header, rows, f"{LINKS * FRAMES} frames. {machine()}")


if __name__ == "__main__":
    main()
