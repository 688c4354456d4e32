# SPDX-License-Identifier: GPL-3.0-or-later
"""`infer` with impulses in time and 16-QAM in frequency: where a variance for each sample pays."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from _harness import print_table, timed
from gnuradio import epfft
from gnuradio.epfft.sim.channels import CONSTELLATIONS, complex_noise, random_taps

POINTS, SOLVERS = CONSTELLATIONS["16qam"], ("uniform", "gabp", "auto")
SHAPE, IMPULSE_POWER = (128, 1024), 10.0


class Case(NamedTuple):
    """A `share` of the samples is hit in runs of `burst`. The carriers' gains are those of so many `taps`."""

    name: str
    snr_db: float = 17
    share: float = 0.02
    burst: int = 1
    guard: float = 0.2
    taps: int = 1


CASES = (
    Case("2 % impulses"),
    Case("2 %, no guard carriers", guard=0),
    Case("2 %, half are guard carriers", guard=0.5),
    Case("2 %, fading, 24 dB", 24, taps=16),
    Case("10 %", share=0.1),
    Case("20 %", share=0.2),
    Case("2 % in bursts of 16", burst=16),
    Case("5 % in bursts of 16", share=0.05, burst=16),
    Case("5 % in bursts of 16, fading, 24 dB", 24, 0.05, 16, taps=16),
    Case("5 % in bursts of 16, 25 dB", 25, 0.05, 16),
    Case("10 % in bursts of 16, 25 dB", 25, 0.1, 16),
    Case("5 % in bursts of 50, 20 dB", 20, 0.05, 50),
)


def measure(case: Case) -> Iterator[object]:
    """Yield the symbol error rates, and the CPU times of `gabp` and `auto` over that of `uniform`."""
    rng, n = np.random.default_rng(0), SHAPE[1]
    used = np.abs(np.fft.fftfreq(n, 1.0)) <= (1 - case.guard) / 2
    gains, sent = np.fft.fft(random_taps(rng, (SHAPE[0], case.taps)), n) * used, rng.integers(16, size=SHAPE)
    noise_var, impulse_var = 10 ** (-case.snr_db / 10) / n, IMPULSE_POWER * used.mean() / n
    starts = rng.random(SHAPE) < case.share / case.burst
    hit = np.any([np.roll(starts, k, axis=1) for k in range(case.burst)], axis=0)
    clean = np.fft.ifft(gains * POINTS[sent]) + complex_noise(rng, SHAPE, noise_var)
    received = clean + hit * complex_noise(rng, SHAPE, impulse_var)
    points = gains[..., None] * POINTS
    time = epfft.Mixture([1 - case.share, case.share], received[..., None], noise_var + np.r_[0, impulse_var])

    def ser(spectrum: np.ndarray) -> str:
        return f"{np.mean((np.abs(spectrum[..., None] - points).argmin(axis=-1) != sent)[:, used]):.2e}"

    yield from (case.name, ser(np.fft.fft(clean)), ser(np.fft.fft(received)))
    symbols = epfft.Discrete(points)
    # Points with a trace of variance do not count as symbols, so `uniform` pools the samples instead.
    yield ser(epfft.infer(time, epfft.Mixture(1, points, 1e-12), "uniform").freq.mean)
    runs = [partial(epfft.infer, time, symbols, solver) for solver in SOLVERS]
    yield from (ser(run().freq.mean) for run in runs)
    uniform, *others = (timed(run).cpu for run in runs)
    yield ", ".join(f"{cpu / uniform:.1f}" for cpu in others)


if __name__ == "__main__":
    warnings.simplefilter("ignore", epfft.ConvergenceWarning)
    header = ["Case", "No impulses", "Plain FFT", "Samples pooled", *SOLVERS, "CPU of gabp, auto"]
    print_table(header, (list(measure(case)) for case in CASES), "Symbol error rate")
