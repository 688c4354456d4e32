# SPDX-License-Identifier: GPL-3.0-or-later
"""The LLRs of ofdm_channel_estimator in gr-fec's decoders, with and without `fec_llrs`."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from _harness import print_table, run_flowgraph, through
from gnuradio import blocks, epfft, fec, gr
from gnuradio.epfft.sim.channels import CONSTELLATIONS, complex_noise, random_taps
from gnuradio.fec.polar import channel_construction_bec

CARRIERS, SYMBOLS, N_TAPS = 256, 8, 32
POINTS = CONSTELLATIONS["qpsk"]
_POLYNOMIALS = [109, 79]
_LDPC = str(Path(gr.prefix(), "share/gnuradio/fec/ldpc/271.127.3.112"))


class Code(NamedTuple):
    """What makes its encoder and its decoder, with the default settings."""

    encoder: Callable[[], Any]
    decoder: Callable[[], Any]


def _polar() -> tuple[Any, ...]:
    frozen = np.argsort(channel_construction_bec.bhattacharyya_bounds(0.0, 256))[128:]
    return 256, 128, sorted(frozen.tolist()), [0] * 128


CODES = {
    "convolutional, K = 7": Code(
        lambda: fec.cc_encoder_make(1018, 7, 2, _POLYNOMIALS, 0, fec.CC_TERMINATED, False),
        lambda: fec.cc_decoder.make(1018, 7, 2, _POLYNOMIALS, 0, -1, fec.CC_TERMINATED, False),
    ),
    "LDPC": Code(lambda: fec.ldpc_encoder_make(_LDPC), lambda: fec.ldpc_decoder.make(_LDPC)),
    "polar": Code(
        lambda: fec.polar_encoder.make(*_polar(), False), lambda: fec.polar_decoder_sc.make(*_polar())
    ),
}


def bit_error_rate(code: Code, snr_db: float, fec_llrs: bool, frames: int) -> float:
    """Send the code's bits, interleaved, in QPSK over frames that each have their own Rayleigh taps."""
    rng, bits = np.random.default_rng(0), 2 * CARRIERS * (SYMBOLS - 1) * frames
    data = rng.integers(2, size=bits, dtype=np.uint8)
    coded = through(data, [fec.extended_encoder(code.encoder(), None, "11")], np.uint8)[:bits]
    order = rng.permutation(bits)
    pilots = np.pad(rng.choice(POINTS, (1, CARRIERS)), ((0, SYMBOLS - 1), (0, 0)))
    cells = np.tile(pilots, (frames, 1, 1))
    cells[:, 1:] = POINTS[coded[order].reshape(frames, -1, CARRIERS, 2) @ [2, 1]]
    grid = cells * np.fft.fft(random_taps(rng, (frames, 1, N_TAPS)), CARRIERS)
    grid += complex_noise(rng, grid.shape, 10 ** (-snr_db / 10))
    block = epfft.ofdm_channel_estimator(
        CARRIERS, pilots, pilots == 0, POINTS, output_llrs=True, fec_llrs=fec_llrs
    )
    top, sink = gr.top_block(), blocks.vector_sink_f(2 * CARRIERS)
    top.connect(blocks.vector_source_c(grid.ravel(), False, CARRIERS), block, blocks.null_sink(8 * CARRIERS))
    top.connect((block, 1), sink)
    run_flowgraph(top)
    llr = np.empty(bits, np.float32)
    llr[order] = np.reshape(sink.data(), (frames, SYMBOLS, -1))[:, 1:].ravel()
    decoded = through(llr, [fec.extended_decoder(code.decoder(), None, None, "11")], np.uint8)
    return float(np.mean(decoded != data[: len(decoded)]))


def main() -> None:
    rows = [
        [name, snr_db, *(bit_error_rate(code, snr_db, on, 100) for on in (False, True))]
        for name, code in CODES.items()
        for snr_db in (6, 15)
    ]
    print_table(["Code", "Es/N0, dB", "True LLRs", "fec_llrs"], rows, "Bit error rate behind the decoder")


if __name__ == "__main__":
    main()
