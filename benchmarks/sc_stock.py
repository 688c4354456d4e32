# SPDX-License-Identifier: GPL-3.0-or-later
"""Symbol error rates beside the stock LMS equalizers, on measured channels without line of sight.

Usage: ./dev bench sc_stock [symbols|chain] [PLOT.png]
"""

from __future__ import annotations

import sys
from collections import defaultdict
from collections.abc import Callable

import numpy as np
from _harness import machine, print_table, recording
from _single_carrier import Case, Stock, count_errors, run, tune
from gnuradio import digital, epfft, filter
from gnuradio.epfft.kernels.messages import Array
from gnuradio.epfft.sim.channels import CONSTELLATIONS
from gnuradio.epfft.sim.single_carrier import frames, root_raised_cosine, through
from matplotlib.figure import Figure

QPSK = CONSTELLATIONS["qpsk"]
SNRS = (10, 11, 12, 13, 14, 15, 16, 18)
TRAINING, PAYLOAD, FRAMES, SKIPPED = 256, 1600, 16, 6
Trial = tuple[Case, int, dict[str, int]]
"""The samples, the delay of their strongest path, and the errors of our blocks."""


def at_symbol_rate(rng: np.random.Generator, taps: Array, noise_var: float) -> Trial:
    """One sample a symbol, a tap a symbol, and exact training marks."""
    training = rng.choice(QPSK, TRAINING)
    sent = frames(rng, QPSK, training, PAYLOAD, FRAMES)
    samples = through(rng, np.append(sent.symbols, rng.choice(QPSK, 400)), taps, noise_var)
    case = Case(QPSK, training, sent, samples, SKIPPED)
    bursts, _, _ = run([epfft.burst_equalizer(QPSK, training, 64, PAYLOAD)], case.samples, sent.starts)
    stream, _, _ = run([epfft.stream_equalizer(QPSK, training, 64)], case.samples, sent.starts)
    ours = count_errors(bursts.reshape(FRAMES, -1)[SKIPPED:], case.scored, QPSK)
    return (
        case,
        int(np.argmax(np.abs(taps))),
        {"burst_equalizer": ours, "stream_equalizer": case.errors(stream)},
    )


def full_chain(rng: np.random.Generator, taps: Array, noise_var: float) -> Trial:
    """Root-raised-cosine pulses at two samples a symbol, a tap a sample, timing and carrier offsets."""
    training, pulse = rng.choice(QPSK, TRAINING), root_raised_cosine()
    sent = frames(rng, QPSK, training, PAYLOAD, FRAMES)
    response = np.convolve(root_raised_cosine(delay=rng.uniform(-0.5, 0.5)), taps)
    response /= np.linalg.norm(response)
    received = through(
        rng, np.append(sent.symbols, rng.choice(QPSK, 2000)), response, noise_var, offset=2e-5, sps=2
    )
    samples, _, _ = run([filter.fir_filter_ccf(1, pulse.tolist())], received)

    paths = np.abs(np.convolve(response, pulse)) ** 2
    correlator = digital.corr_est_cc(
        np.kron(training, [1, 0]), 2, 0, 0.6 * paths.max(), digital.THRESHOLD_ABSOLUTE
    )
    ours = epfft.burst_equalizer(QPSK, training, 88, PAYLOAD, sps=2, n_precursors=24)
    case = Case(QPSK, training, sent, samples, SKIPPED, sps=2)
    found = run([correlator, ours], samples)[0].reshape(-1, PAYLOAD)
    # A burst that the correlator misses is scored against another's output.
    errors = sum(min(count_errors(soft, indices, QPSK) for soft in found) for indices in case.scored)
    peak = int(np.argmax(paths))
    tracking = epfft.stream_equalizer(QPSK, training, 88, sps=2, n_precursors=24)
    stream = run([tracking], samples, 2 * sent.starts + peak)[0][peak // 2 :]
    return case, peak, {"burst_equalizer": errors, "stream_equalizer": case.errors(stream)}


def error_rates(
    trial: Callable[[np.random.Generator, Array, float], Trial], channels: Array
) -> dict[str, Array]:
    """Tune the stock equalizers' shape for each channel, and their step for each SNR as well."""
    rng = np.random.default_rng(0)
    errors: dict[str, Array] = defaultdict(lambda: np.zeros(len(SNRS)))
    for taps in channels:
        trials = [trial(rng, taps, 10 ** (-snr / 10)) for snr in SNRS]
        for name, feedback in (("stock linear", 0), ("stock decision feedback", 16)):
            stock, _ = tune(Stock(32, feedback, 2e-3, 0), *trials[SNRS.index(12)][:2])
            for i, (case, peak, _) in enumerate(trials):
                stock, count = tune(stock, case, peak, everything=False)
                errors[name][i] += count
        for i, (_, _, ours) in enumerate(trials):
            for name, count in ours.items():
                errors[name][i] += count
    return {name: counts / (len(channels) * (FRAMES - SKIPPED) * PAYLOAD) for name, counts in errors.items()}


def snr_at(rates: Array, target: float = 1e-3) -> str:
    if not rates.min() <= target <= rates.max():
        return "out of range"
    return f"{np.interp(-np.log(target), np.maximum.accumulate(-np.log(rates + 1e-9)), SNRS):.1f} dB"


def main() -> None:
    if not (measured := recording("uwb_channels")):
        return
    channels = measured["taps"][measured["label"] != "LOS"]
    trials = {"symbols": at_symbol_rate, "chain": full_chain}
    chosen = [name for name in sys.argv[1:] if name in trials] or list(trials)
    figure = Figure(figsize=(5 * len(chosen), 3.8), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(chosen), squeeze=False)[0], chosen, strict=True):
        rates = error_rates(trials[name], channels)
        rows = [[who, *(f"{rate:.1e}" for rate in row), snr_at(row)] for who, row in rates.items()]
        print_table(
            ["Es/N0 (dB)", *map(str, SNRS), "SER 1e-3 at"], rows, f"{trials[name].__doc__} {machine()}"
        )
        for who, row in rates.items():
            axes.semilogy(SNRS, np.where(row > 0, row, np.nan), "o-", label=who)
        title = "Symbol rate" if name == "symbols" else "Full chain"
        axes.set(title=title, xlabel="Es/N0 (dB)", ylabel="Symbol error rate", ylim=(1e-5, 0.1))
        axes.grid(alpha=0.3)
        axes.legend()
    for path in set(sys.argv[1:]) - set(trials):
        figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main()
