# SPDX-License-Identifier: GPL-3.0-or-later
"""AX.25 frames from a satellite's audio in added noise: a blind stream, and Symbol Sync with a Costas loop.

The recording is PicSat, from daniestevez/satellite-recordings.

Usage: ./dev bench sc_satellite
"""

from __future__ import annotations

import functools
import sys
from typing import Any

import numpy as np
from _harness import machine, print_table, run_flowgraph
from gnuradio import analog, blocks, digital, epfft, gr
from gnuradio import filter as filters
from gnuradio.epfft.kernels.messages import Array
from gnuradio.epfft.sim.ax25 import frames_in
from gnuradio.epfft.sim.data import MissingData, path
from scipy.io import wavfile

RATE, SPS, CENTER = 48000, 5, 12200
NOISES, DRAWS = (0, 700, 900, 1100, 1300, 1500), 5
"""Deviations, in steps of the 16-bit samples."""
CHOICES: dict[str, tuple[Any, ...]] = {
    "detector": (digital.TED_SIGNAL_TIMES_SLOPE_ML, digital.TED_GARDNER, digital.TED_MUELLER_AND_MULLER),
    "clock": (0.01, 0.002, 0.005, 0.02, 0.04),
    "carrier": (0.02, 0.005, 0.01, 0.04),
    "rolloff": (0.5, 0.35, 0.7, 1.0),
    "period": (SPS * 1.003, SPS),
}
"""Of the stock chain, which may be told the clock's true rate. The search starts from the first of each."""


def stock(audio: Array, detector: Any, clock: float, carrier: float, rolloff: float, period: float) -> Array:
    """Return the bits of matched filter, gain control, Symbol Sync and Costas loop."""
    pulse = filters.firdes.root_raised_cosine(1, period, 1, rolloff, 12 * SPS + 1)
    bpsk, top, sink = digital.constellation_bpsk().base(), gr.top_block(), blocks.vector_sink_c()
    top.connect(
        blocks.vector_source_f(audio / np.std(audio)),
        filters.freq_xlating_fir_filter_fcf(1, pulse, CENTER, RATE),
        analog.agc_cc(1e-3, 1.0, 1.0),
        digital.symbol_sync_cc(detector, period, clock, 1.0, 1.0, 0.02, 1, bpsk),
        digital.costas_loop_cc(carrier, 2),
        sink,
    )
    run_flowgraph(top)
    return (np.real(sink.data()) > 0).astype(int)


def tuned(draws: list[Array], choices: dict[str, tuple[Any, ...]]) -> int:
    """Return the stock chain's most frames, searching one setting after another on these very samples."""
    score = functools.cache(lambda chosen: sum(len(frames_in(stock(audio, *chosen))) for audio in draws))
    best = tuple(options[0] for options in choices.values())
    for place, options in 2 * list(enumerate(choices.values())):
        best = max((best, *((*best[:place], option, *best[place + 1 :]) for option in options)), key=score)
    return score(best)


def main() -> None:
    try:
        clean = wavfile.read(path("picsat_9k6.wav"))[1]
    except MissingData as error:
        sys.exit(f"Skipped: {error}")
    rows = []
    for noise in NOISES:
        draws = [clean + np.random.default_rng(seed).normal(0, noise, len(clean)) for seed in range(DRAWS)]
        options = {"sps": SPS, "center": CENTER / RATE, "max_clock_offset": 0.005}
        found = [
            [epfft.equalize_stream(x, [-1, 1], rolloff=rolloff, **options) for x in draws]
            for rolloff in (None, 0.35)
        ]
        ours = [sum(len(frames_in(result.indices)) for result in results) for results in found]
        theirs = tuned(draws, CHOICES), tuned(draws, CHOICES | {"rolloff": (0.35,)})
        snr_db = np.mean([result.snr_db for result in found[0]])
        rows.append([f"{snr_db:.1f}", theirs[0], ours[0], theirs[1], ours[1]])
    header = ["Es/N0, dB", "Stock, best roll-off", "Ours, rolloff=None", "Stock, 0.35", "Ours, 0.35"]
    print_table(header, rows, f"Frames in {DRAWS} draws of the noise, of {57 * DRAWS}. {machine()}")


if __name__ == "__main__":
    main()
