# SPDX-License-Identifier: GPL-3.0-or-later
"""The receiver that takes the place of digital.ofdm_rx."""

from __future__ import annotations

from collections.abc import Sequence, Sized
from typing import Any

import numpy as np
from gnuradio import digital, gr
from gnuradio.digital import ofdm_txrx as stock

from ..kernels.messages import Array
from ..model.antennas import antenna_count
from ..model.checks import switch, whole
from ..receivers.ofdm.layout import MAX_FFT_LEN, Layout
from ..receivers.ofdm_packets.format import PacketFormat
from ..receivers.ofdm_packets.header import MAX_BYTES
from ._antennas import signature
from ._frames import CHANNEL_PORT
from ._lifetime import KeptAlive, pass_messages_out
from ._packets import PacketBlock
from ._sync_log import SyncLog

_MIN_FFT_LEN = 4
_CONSTELLATIONS = {
    1: digital.constellation_bpsk,
    2: digital.constellation_qpsk,
    3: digital.constellation_8psk,
}


def _points(name: str, bits: int) -> Array:
    return np.array(_CONSTELLATIONS[whole(name, 1 if bits is True else bits, 1, 3)]().points())


def _scrambling(seed: int, count: int, enabled: bool) -> Array:
    register = digital.lfsr(0x8A, seed, 7)
    return np.array([register.next_bit() for _ in range(count)] if enabled else [0] * count, np.uint8)


def _sync_word(name: str, word: Sequence[complex], fft_len: int) -> Array:
    try:
        values = np.array(word, complex)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != (fft_len,) or not np.isfinite(values).all() or not values.any():
        raise ValueError(f"{name} must hold {fft_len} finite values, not all 0")
    return values


def _sync_words(first: Any, second: Any, fft_len: int, occupied_carriers: Any, pilot_carriers: Any) -> Array:
    """Return the one or two words, with the transmitter's default for each that is None."""
    carriers = [
        [[int(k) for k in sets[0]] if len(sets) else []] for sets in (occupied_carriers, pilot_carriers)
    ]
    # GNU Radio's makers of the default words reseed NumPy's global generator.
    state = np.random.get_state()  # noqa: NPY002
    first = stock._make_sync_word1(fft_len, *carriers) if first is None else first
    second = stock._make_sync_word2(fft_len, *carriers) if second is None else second
    np.random.set_state(state)  # noqa: NPY002
    words = {"sync_word1": first} | ({"sync_word2": second} if np.size(second) else {})
    return np.array([_sync_word(name, word, fft_len) for name, word in words.items()])


class ofdm_rx(KeptAlive, gr.hier_block2):
    """Receives the packets of an unmodified digital.ofdm_tx. The arguments are those of digital.ofdm_rx.

    Input: complex samples. Output: the bytes of each packet that passes its CRC. The first carries tags for
    its length and number, `ofdm_sync_carr_offset`, `snr_db`, and the input's tags from within the packet.
    The port `channel` has the SNR and the frequency response of each packet, also of one that fails its CRC.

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
        repair: Look for impulses, clipping and an I/Q image, undo them, and tag what was found as `damage`.
        n_antennas: The inputs, from 1 to 8. `channel` then has their responses one after another.
        max_wait: The most seconds that the samples of a slow source are held back, to be received in batches.
            0 gives the least latency, at several times the CPU load.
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
        repair: bool = True,
        n_antennas: int = 1,
        max_wait: float = 0.25,
    ) -> None:
        size = whole("fft_len", fft_len, _MIN_FFT_LEN, MAX_FFT_LEN)
        # Like the stock receiver, ignore the pilot symbols where there is no set of carriers for them.
        unused = isinstance(pilot_carriers, Sized) and not len(pilot_carriers)
        form = PacketFormat(
            Layout(size, occupied_carriers, pilot_carriers, () if unused else pilot_symbols),
            whole("cp_len", cp_len, 1, size),
            _sync_words(sync_word1, sync_word2, size, occupied_carriers, pilot_carriers),
            _points("bps_header", bps_header),
            _points("bps_payload", bps_payload),
            _scrambling(0x6F, 3 * size, scramble_bits),
            np.packbits(_scrambling(0x7F, 8 * MAX_BYTES, scramble_bits), bitorder="little"),
        )
        self._packets = PacketBlock(
            form,
            packet_length_tag_key,
            packet_num_tag_key,
            threshold,
            SyncLog(size) if debug_log else None,
            switch("repair", repair),
            antennas := antenna_count(n_antennas),
            max_wait,
        )

        gr.hier_block2.__init__(
            self, "ofdm_rx", signature([gr.sizeof_gr_complex] * antennas), signature([gr.sizeof_char])
        )
        # The long buffer, which lets many packets be decoded together, is then not the user's source's.
        self._packets.fronts.connect(self, self._packets)
        self.connect(self._packets, self)
        pass_messages_out(self, self._packets.gateway, CHANNEL_PORT)

    @property
    def crc_failures(self) -> int:
        """How many packets have been heard, but failed their CRC, since the block was made."""
        return self._packets.crc_failures

    def get_crc_failures(self) -> int:
        """Return `crc_failures`, as a Function Probe needs it."""
        return self.crc_failures

    @property
    def threshold(self) -> float:
        """The synchroniser's threshold. A bad new value is logged, and the old one kept."""
        return self._packets.threshold

    @threshold.setter
    def threshold(self, threshold: float) -> None:
        self._packets.threshold = threshold

    def set_threshold(self, threshold: float) -> None:
        """Change the synchroniser's threshold."""
        self.threshold = threshold
