# SPDX-License-Identifier: GPL-3.0-or-later
"""gr-dtv's DVB-T transmitter and receiver, around either equalizer. The tests use it too."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from _harness import through
from gnuradio import blocks, dtv, epfft, fft
from gnuradio.epfft.kernels.messages import Array

PACKET = 188
_ORDERS = {2: dtv.MOD_QPSK, 4: dtv.MOD_16QAM, 6: dtv.MOD_64QAM}
_GUARDS = {32: dtv.GI_1_32, 16: dtv.GI_1_16, 8: dtv.GI_1_8, 4: dtv.GI_1_4}
_REED_SOLOMON = 2, 8, 0x11D, 255, 239, 8, 51, 8
_INTERLEAVING = 136, 12, 17


class Sent(NamedTuple):
    """The labels of the data [S, payload], and all cells [S, N] with DC at N // 2."""

    labels: Array
    cells: Array


@dataclass(frozen=True)
class Link:
    """A mode, the bits in a cell, and the FFT's length over the guard interval's."""

    fft_len: int = 2048
    bits: int = 4
    guard: int = 8
    rate: Any = dtv.C2_3
    hierarchy: Any = dtv.NH
    cell_id: int = 0

    @property
    def payload(self) -> int:
        return 1512 * self.fft_len // 2048

    @property
    def prefix(self) -> int:
        return self.fft_len // self.guard

    @property
    def _mapping(self) -> tuple[Any, Any, Any]:
        return _ORDERS[self.bits], self.hierarchy, dtv.T2k if self.fft_len == 2048 else dtv.T8k

    @property
    def settings(self) -> tuple[Any, ...]:
        order, hierarchy, mode = self._mapping
        return order, hierarchy, self.rate, self.rate, _GUARDS[self.guard], mode, 1, self.cell_id

    def ours(self, **more: Any) -> Any:
        return epfft.dvbt_demod_reference_signals(8, self.fft_len, self.payload, *self.settings, **more)

    def stock(self) -> Any:
        return dtv.dvbt_demod_reference_signals(8, self.fft_len, self.payload, *self.settings)

    def modulate(self, labels: Array) -> Sent:
        """Run gr-dtv's mapper and its pilots on labels [S, payload]."""
        chain = (
            dtv.dvbt_map(self.payload, *self._mapping, 1.0),
            dtv.dvbt_reference_signals(8, self.payload, self.fft_len, *self.settings),
        )
        samples = through(labels.astype(np.uint8), chain, np.complex64).reshape(-1, self.fft_len)
        cells = np.fft.fftshift(np.fft.fft(samples), axes=1).astype(np.complex64)
        # The middle of the first symbol's band holds a pilot.
        return Sent(labels, cells * np.float32(4 / 3 / abs(cells[0, self.fft_len // 2])))

    def random(self, rng: np.random.Generator, symbols: int) -> Sent:
        return self.modulate(rng.integers(0, 1 << self.bits, (symbols, self.payload), np.uint8))

    def decide(self, data: Array) -> Array:
        """Return the labels that gr-dtv's demapper gives equalized cells."""
        chain = [dtv.dvbt_demap(self.payload, *self._mapping, 1.0)]
        return through(data.astype(np.complex64), chain, np.uint8).reshape(-1, self.payload)

    def encode(self, packets: Array) -> Sent:
        """Run the whole transmitter on a transport stream [P, 188]."""
        order, hierarchy, mode = self._mapping
        chain = (
            dtv.dvbt_energy_dispersal(1),
            dtv.dvbt_reed_solomon_enc(*_REED_SOLOMON),
            dtv.dvbt_convolutional_interleaver(*_INTERLEAVING),
            dtv.dvbt_inner_coder(1, self.payload, order, hierarchy, self.rate),
            dtv.dvbt_bit_inner_interleaver(self.payload, *self._mapping),
            dtv.dvbt_symbol_inner_interleaver(self.payload, mode, 1),
        )
        return self.modulate(through(packets, chain, np.uint8).reshape(-1, self.payload))

    def front(self) -> list[Any]:
        """Return gr-dtv's synchroniser and the FFT."""
        carriers = 1704 * self.fft_len // 2048 + 1
        return [
            dtv.dvbt_ofdm_sym_acquisition(1, self.fft_len, carriers, self.prefix, 30),
            fft.fft_vcc(self.fft_len, True, [], True, 1),
        ]

    def receive(self, samples: Array, equalizer: Any) -> Array:
        """Run the whole receiver, and return its packets [P, 188]."""
        order, hierarchy, mode = self._mapping
        chain = (
            *self.front(),
            equalizer,
            dtv.dvbt_demap(self.payload, *self._mapping, 1.0),
            dtv.dvbt_symbol_inner_interleaver(self.payload, mode, 0),
            dtv.dvbt_bit_inner_deinterleaver(self.payload, *self._mapping),
            blocks.vector_to_stream(1, self.payload),
            dtv.dvbt_viterbi_decoder(order, hierarchy, self.rate, 768),
            dtv.dvbt_convolutional_deinterleaver(*_INTERLEAVING),
            dtv.dvbt_reed_solomon_dec(*_REED_SOLOMON),
            dtv.dvbt_energy_descramble(8),
        )
        stream = through(samples, chain, np.uint8)
        return stream[: len(stream) // PACKET * PACKET].reshape(-1, PACKET)


def transport_stream(rng: np.random.Generator, count: int) -> Array:
    """Return random packets [count, 188] behind their sync bytes."""
    packets = rng.integers(0, 256, (count, PACKET), np.uint8)
    packets[:, 0] = 0x47
    return packets


def places(sent: Array, received: Array) -> Array:
    """Return the number of the packet that each received one is, or -1 if it is damaged."""
    numbers = {packet.tobytes(): number for number, packet in enumerate(sent)}
    return np.array([numbers.get(packet.tobytes(), -1) for packet in received], int)
