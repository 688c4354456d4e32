# SPDX-License-Identifier: GPL-3.0-or-later
"""A seeded sweep over all arguments of digital.ofdm_rx: wherever it delivers a packet, epfft.ofdm_rx must."""

from __future__ import annotations

import argparse
import multiprocessing
import sys
from collections import Counter
from typing import Any

from _harness import print_table
from _stock_pair import draw, roomy, symbols_needed
from gnuradio import digital, epfft, gr

PATIENCE = 2.0
"""Seconds for the stock receiver, which often does not end by itself."""


def compare(seed: int, results: Any) -> None:
    """Send the payloads, then ours, then the stock receiver's. A refusal of the settings gives none."""
    gr.logging().set_default_level(gr.log_levels.off)
    case = draw(seed)
    results.send(case.payloads)
    symbols = symbols_needed(case.settings, max(map(len, case.payloads)))
    stock = roomy(digital.ofdm_rx, symbols, int(case.settings["fft_len"] + case.settings["cp_len"]))
    for kind, timeout in (epfft.ofdm_rx, 30), (stock, PATIENCE):
        try:
            results.send(case.delivered(kind, timeout))
        except (TypeError, ValueError):
            results.send([])


def outcome(seed: int) -> list[Counter[bytes]]:
    """Return as much as a process of its own gets done, since some settings crash the stock blocks."""
    reader, writer = multiprocessing.Pipe(False)
    process = multiprocessing.get_context("fork").Process(target=compare, args=(seed, writer))
    process.start()
    writer.close()
    parts: list[Counter[bytes]] = []
    try:
        while len(parts) < 3 and reader.poll(60 if len(parts) < 2 else 2 * PATIENCE):
            parts.append(Counter(reader.recv()))
    except EOFError:
        pass
    process.kill()
    process.join()
    return parts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=500)
    parser.add_argument("--first", type=int, default=0, help="seed")
    arguments, counts, failed = parser.parse_args(), Counter[str](), []
    epfft.ofdm_rx  # noqa: B018 (imported once, not in each process)
    for seed in range(arguments.first, arguments.first + arguments.cases):
        found = outcome(seed)
        sent, ours, stock = (*found, *[Counter[bytes]()] * 3)[:3]
        parts = {
            "Sent": sent,
            "Stock": stock,
            "Ours": ours,
            "Stock only": (stock & sent) - ours,
            "Wrong": ours - sent,
        }
        counts.update({name: part.total() for name, part in parts.items()})
        if parts["Stock only"] or parts["Wrong"] or len(found) == 1:
            failed.append(seed)
    print_table(list(counts), [list(counts.values())], f"Packets under {arguments.cases} settings")
    if failed:
        sys.exit(f"failed with the seeds {failed}")


if __name__ == "__main__":
    main()
