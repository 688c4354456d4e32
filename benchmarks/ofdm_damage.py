# SPDX-License-Identifier: GPL-3.0-or-later
"""Damaged OFDM grids, packets and DVB-T: the repair beside the best simple remedy and the undamaged link."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from _damaged_links import Grids, Harm, Packets, clipping, image, impulses, in_time, in_turn, tone
from _dvbt_link import Link
from _harness import machine, print_table, timed
from _stock_pair import receive
from gnuradio import digital, epfft, gr
from gnuradio.epfft.sim import damage, dvbt

Remedies = list[Callable[[Any], Any]]
BLANKING: Remedies = [partial(damage.blanked, threshold=level) for level in (1.8, 2.1, 2.4, 2.8, 3.3)]
NOTCHES: Remedies = [partial(damage.notched, width=width) for width in (1e-4, 1e-3)]
REPEATS = 5
"""Of each timing. The least counts."""


def circularised(samples: Any) -> Any:
    """Take out a receiver's image blindly, by the mean square that a circular signal would not have."""
    return samples - np.mean(samples**2) / np.mean(np.abs(samples) ** 2) / 2 * samples.conj()


GRID_CASES: dict[str, tuple[Harm, Remedies]] = {
    "none": (Harm(), []),
    "2 % impulses at +10 dB": (Harm(receiver=impulses(0.02, 10)), BLANKING),
    "receiver clips at 1.0": (Harm(receiver=clipping(1.0)), []),
    "sender clips at 1.0": (Harm(sender=clipping(1.0)), []),
    "sender clips at 1.5": (Harm(sender=clipping(1.5)), []),
    "receiver's image at -20 dB": (Harm(receiver=image(-20)), [circularised]),
    "sender's image at -20 dB": (Harm(sender=image(-20)), []),
    "tone at -10 dB": (Harm(receiver=tone(-10)), NOTCHES),
}
PACKET_CASES: dict[str, tuple[Harm, Remedies]] = {
    "none": (Harm(), []),
    "1 % impulses at +12 dB": (Harm(receiver=impulses(0.01, 12)), BLANKING),
    "receiver clips at 1.1": (Harm(receiver=clipping(1.1)), []),
    "sender clips at 1.1": (Harm(sender=clipping(1.1)), []),
    "those impulses, clipped at 1.6": (Harm(receiver=in_turn(impulses(0.01, 12), clipping(1.6))), BLANKING),
    "receiver's image at -15 dB": (Harm(receiver=image(-15)), [circularised]),
    "tone at -10 dB": (Harm(receiver=tone(-10)), NOTCHES),
}


def least_times(*actions: Callable[[], float]) -> Any:
    """Return the least of each action's times. They take turns, since the speed of a host drifts."""
    return np.min([[action() for action in actions] for _ in range(REPEATS)], axis=0)


def grids(count: int) -> None:
    """Print the symbol error rates of estimate_channel, on a link that it has learned."""
    scene = Grids(count)
    estimate = partial(epfft.estimate_channel, pilots=scene.pilots, data_mask=scene.mask, points=scene.points)
    clean = scene.received()
    estimate = partial(estimate, learned=estimate(clean).learned)

    def seconds(grid: Any, repair: bool) -> float:
        return timed(lambda: estimate(grid, repair=repair).llr).cpu

    rows = []
    for name, (harm, remedies) in GRID_CASES.items():
        grid = scene.received(harm)
        off, *remedied = (
            scene.error_rate(estimate(cells.astype(np.complex64), repair=False).indices)
            for cells in (grid, *(in_time(grid, remedy) for remedy in remedies))
        )
        on, times = estimate(grid), least_times(partial(seconds, grid, True), partial(seconds, clean, False))
        figures = scene.error_rate(on.indices), scene.calibration(on.llr), times[0] / times[1]
        rows.append([name, off, min(remedied, default=""), *figures])
    header = ["Damage", "No repair", "Simple remedy", "Repair", "Errors / predicted", "CPU"]
    print_table(header, rows, f"Grids: {count} frames of 52 × 20 cells, 16-QAM at 20 dB on TDL-C")


def packets(count: int) -> None:
    """Print the packets that ofdm_rx delivers."""
    scene = Packets(count)
    clean = scene.received()

    def ours(samples: Any, repair: bool) -> tuple[list[bytes], float]:
        return receive(epfft.ofdm_rx(**scene.settings, repair=repair), samples)

    def seconds(samples: Any, repair: bool) -> float:
        return ours(samples, repair)[1]

    rows = []
    for name, (harm, remedies) in PACKET_CASES.items():
        samples = scene.received(harm)
        stock = scene.count(receive(digital.ofdm_rx(**scene.settings), samples, timeout=5)[0])
        off, *remedied = (scene.count(ours(x, False)[0]) for x in (samples, *(f(samples) for f in remedies)))
        times = least_times(partial(seconds, samples, True), partial(seconds, clean, False))
        rows.append(
            [
                name,
                stock,
                off,
                max(remedied, default=""),
                scene.count(ours(samples, True)[0]),
                times[0] / times[1],
            ]
        )
    header = ["Damage", "Stock", "No repair", "Simple remedy", "Repair", "CPU"]
    print_table(header, rows, f"Packets delivered of {count}: 98 bytes of 8-PSK at 27 dB")


def television(count: int) -> None:
    """Print the symbol error rates of the DVB-T equalizer."""
    link = Link(bits=6)
    sent = link.random(np.random.default_rng(0), count)

    def heard(harm: Harm) -> Any:
        rng = np.random.default_rng(1)
        air = dvbt.broadcast(
            rng, in_time(sent.cells, lambda x: harm.sender(x, rng)), link.prefix, dvbt.ECHO, 0, 25
        )
        return in_time(air.symbols(), lambda x: harm.receiver(x, rng)).astype(np.complex64)

    def run(symbols: Any, repair: bool) -> tuple[float, float]:
        receiver, parts = link.ours(repair=repair)._worker._receiver, []
        seconds = timed(lambda: parts.extend(receiver.take(symbols, last=True))).cpu
        wrong = [
            link.decide(part.outputs[0]) != sent.labels[part.start :][: len(part.faults)] for part in parts
        ]
        return float(np.concatenate(wrong).mean()), seconds

    cases = {name: GRID_CASES[name] for name in ("none", "2 % impulses at +10 dB", "sender clips at 1.5")}
    cases["an impulse of +30 dB every 5 ms"] = Harm(receiver=impulses(2.2e-5, 30)), BLANKING
    rows, clean = [], heard(Harm())
    for name, (harm, remedies) in cases.items():
        symbols = heard(harm)
        remedied = [run(in_time(symbols, remedy).astype(np.complex64), False)[0] for remedy in remedies[2::2]]
        runs = np.min([(*run(symbols, True), run(clean, False)[1]) for _ in range(2)], axis=0)
        rows.append([name, run(symbols, False)[0], min(remedied, default=""), runs[0], runs[1] / runs[2]])
    header = ["Damage", "No repair", "Simple remedy", "Repair", "CPU"]
    print_table(header, rows, f"DVB-T: {count} symbols of 2k, 64-QAM at 25 dB with an echo")


def main() -> None:
    parts = {
        "grids": partial(grids, 400),
        "packets": partial(packets, 1000),
        "dvbt": partial(television, 2500),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="run only this one")
    chosen = parser.parse_args().part
    gr.logging().set_default_level(gr.log_levels.err)  # The stock receiver logs each bad header.
    warnings.simplefilter("ignore", epfft.ConvergenceWarning)
    print(machine(), "\nCPU is the time with the repair, over that of the undamaged link without it.")
    for name, part in parts.items():
        if chosen in (None, name):
            part()


if __name__ == "__main__":
    main()
