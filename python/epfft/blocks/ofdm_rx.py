# SPDX-License-Identifier: GPL-3.0-or-later
"""The receiver that takes the place of digital.ofdm_rx."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from gnuradio import blocks, digital, gr
from gnuradio.digital import ofdm_txrx as stock

from ..kernels.messages import Array
from ..model.checks import numeric, whole
from ..receivers.ofdm.layout import Layout
from ..receivers.ofdm_packets.format import MAX_BYTES, PacketFormat
from ._lifetime import KeptAlive
from ._packets import PacketBlock

MAX_FFT_LEN = 1 << 14
_CONSTELLATIONS = {
    1: digital.constellation_bpsk,
    2: digital.constellation_qpsk,
    3: digital.constellation_8psk,
}


def _points(name: str, bits: int) -> Array:
    return np.array(_CONSTELLATIONS[whole(name, bits, 1, 3)]().points())


def _scrambling(seed: int, count: int, enabled: bool) -> Array:
    register = digital.lfsr(0x8A, seed, 7)
    return np.array([register.next_bit() for _ in range(count)] if enabled else [0] * count, np.uint8)


def _sync_word(name: str, word: Sequence[complex], fft_len: int) -> Array:
    values = numeric(name, word, complex)
    if values.shape != (fft_len,) or not np.isfinite(values).all() or not values.any():
        raise ValueError(f"{name} must hold {fft_len} finite values, not all 0")
    return values


class ofdm_rx(KeptAlive, gr.hier_block2):
    """Receives the packets of an unmodified digital.ofdm_tx. The arguments are those of digital.ofdm_rx.

    Input: complex samples. Output: the bytes of each packet that passes its CRC. The first carries tags for
    its length and number, `ofdm_sync_carr_offset`, `snr_db`, and the input's tags from within the packet.

    Args:
        fft_len: The subcarriers in a symbol.
        cp_len: The samples of cyclic prefix.
        frame_length_tag_key: Accepted for the sake of digital.ofdm_rx, which uses it inside. Unused.
        packet_length_tag_key: The key of the output's length tag.
        packet_num_tag_key: The key of the tag with the transmitter's count of packets.
        occupied_carriers: The data carriers of each symbol.
        pilot_carriers: The pilot carriers of each symbol.
        pilot_symbols: Their values.
        bps_header: Bits in each cell of the header: 1, 2 or 3.
        bps_payload: Bits in each cell of the payload: 1, 2 or 3.
        sync_word1: The first sync word, on every other carrier. None takes the transmitter's default.
        sync_word2: The second, likewise. An empty one means that there is none.
        debug_log: Write the synchroniser's outputs to freq-offset.dat and sync-detect.dat.
        scramble_bits: Whether the transmitter scrambles.
        threshold: Of the Schmidl-Cox metric, between 0 and 1. The stock receiver's is 0.9.
    """

    def __init__(
        self,
        fft_len: int = 64,
        cp_len: int = 16,
        frame_length_tag_key: str = "frame_length",
        packet_length_tag_key: str = "packet_length",
        packet_num_tag_key: str = "packet_num",
        occupied_carriers: Sequence[Sequence[int]] = stock._def_occupied_carriers,
        pilot_carriers: Sequence[Sequence[int]] = stock._def_pilot_carriers,
        pilot_symbols: Sequence[Sequence[complex]] = stock._def_pilot_symbols,
        bps_header: int = 1,
        bps_payload: int = 1,
        sync_word1: Sequence[complex] | None = None,
        sync_word2: Sequence[complex] | None = None,
        debug_log: bool = False,
        scramble_bits: bool = False,
        threshold: float = 0.5,
    ) -> None:
        size = whole("fft_len", fft_len, 8, MAX_FFT_LEN)
        layout = Layout(size, occupied_carriers, pilot_carriers, pilot_symbols)
        # GNU Radio's makers of the default words reseed NumPy's global generator.
        state, carriers = np.random.get_state(), (size, occupied_carriers, pilot_carriers or ((),))  # noqa: NPY002
        first = stock._make_sync_word1(*carriers) if sync_word1 is None else sync_word1
        second = stock._make_sync_word2(*carriers) if sync_word2 is None else sync_word2
        np.random.set_state(state)  # noqa: NPY002
        words = [
            _sync_word("sync_word1", first, size),
            *([_sync_word("sync_word2", second, size)] if len(second) else []),
        ]
        form = PacketFormat(
            layout,
            whole("cp_len", cp_len, 1, size),
            np.array(words),
            _points("bps_header", bps_header),
            _points("bps_payload", bps_payload),
            _scrambling(0x6F, 3 * size, scramble_bits),
            np.packbits(_scrambling(0x7F, 8 * MAX_BYTES, scramble_bits), bitorder="little"),
        )
        self._packets = PacketBlock(form, packet_length_tag_key, packet_num_tag_key, threshold)

        signature = gr.io_signature(1, 1, gr.sizeof_gr_complex), gr.io_signature(1, 1, gr.sizeof_char)
        gr.hier_block2.__init__(self, "ofdm_rx", *signature)
        self._sync = digital.ofdm_sync_sc_cfb(size, form.cp_len, form.on_even_carriers, self.threshold)
        # The long buffer, which lets many packets be decoded together, is then not the user's source's.
        ahead = blocks.copy(gr.sizeof_gr_complex)
        self.connect(self, ahead, self._sync)
        self.connect(ahead, self._packets, self)
        for port, (width, name) in enumerate(
            [(gr.sizeof_float, "freq-offset.dat"), (gr.sizeof_char, "sync-detect.dat")]
        ):
            self.connect((self._sync, port), (self._packets, port + 1))
            if debug_log:
                self.connect((self._sync, port), blocks.file_sink(width, name))

    @property
    def threshold(self) -> float:
        """The synchroniser's threshold. A bad new value is logged, and the old one kept."""
        return self._packets.threshold

    @threshold.setter
    def threshold(self, threshold: float) -> None:
        self._packets.threshold = threshold
        self._sync.set_threshold(self.threshold)

    def set_threshold(self, threshold: float) -> None:
        """Change the synchroniser's threshold."""
        self.threshold = threshold
