# SPDX-License-Identifier: GPL-3.0-or-later
"""From a synchroniser's trigger to OFDM symbols: the carrier offset, and where to put the FFT."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft

from ...kernels.messages import Array
from ..ofdm.acquisition import find_drifts, pilot_products
from .format import PacketFormat

_EDGE_PART = 16
"""A symbol's edges are soft over one part in so many of the FFT: so much overlap costs about 1 dB."""
_DOME = 0.05
"""What a delay is worth less at the ends of the prefix: just enough to centre the paths in it."""
_BATCH_CELLS = 1 << 18
"""The delays that are searched together: 4 MB an array."""


class Alignment(NamedTuple):
    """For each packet: the first sample of its first FFT, and its carrier offset in carrier spacings."""

    start: Array
    offset: Array


def schmidl_cox(samples: Array, form: PacketFormat, threshold: float) -> tuple[Array, Array]:
    """Return triggers and angles like GNU Radio's synchroniser, for all samples but the first 2 N."""
    size, half = form.layout.fft_len, form.layout.fft_len // 2
    samples = samples.astype(complex)
    with np.errstate(all="ignore"):
        likeness = np.convolve(samples[half:] * samples[:-half].conj(), np.ones(half), "valid")
        energy = np.convolve(np.abs(samples) ** 2, np.ones(2 * half), "valid") / 2
        above = np.abs(likeness) ** 2 > threshold * energy**2
    # The middle of the plateau comes about this long after its rising edge.
    wait, new = form.cp_len // 2 + size // _EDGE_PART, np.arange(2 * size, len(samples)) - 2 * half + 1
    # With the first sync word on odd carriers, its halves have opposite signs.
    sign = 1 if form.on_even_carriers else -1
    return above[new] & above[new - wait] & ~above[new - wait - 1], np.angle(sign * likeness[new])


class Aligner:
    """Refines triggers by matching the sync words, so that a trigger may be `slack` samples off.

    Attributes:
        worth: [N]: 1 for a delay within the prefix, a little less towards its ends, and soon 0 outside it.
    """

    def __init__(self, form: PacketFormat) -> None:
        self._form, self._size = form, form.layout.fft_len
        self.period, self.slack = self._size + form.cp_len, (self._size - 1) // 4
        first, last = np.flatnonzero(form.sync_words.any(axis=0))[[0, -1]]
        self._columns = np.arange(first, last + 1)
        self._offsets = np.arange(-(first // 2) * 2, self._size - last, 2)
        self._shifts = np.arange(-self.slack, self.slack + 1)
        half, middle = self._size / 2, min(form.cp_len, self._size / 2) / 2
        distance = np.abs((np.arange(self._size) - middle + half) % self._size - half)
        dome = 1 - _DOME * np.minimum(distance / (middle + 0.5), 1) ** 2
        self.worth = dome * np.clip(1 - (distance - middle) * _EDGE_PART / self._size, 0, 1)

    def cut(self, samples: Array, at: Alignment, symbols: int) -> Array:
        """Return the first symbols of each packet, [B, symbols, N], with DC at N // 2."""
        across, within = self.period * np.arange(symbols)[:, None], np.arange(self._size)
        turn = -2j * np.pi / self._size * at.offset[:, None, None]
        # Mixing up by N // 2 carriers is the shift of the spectrum.
        mixer = np.exp((turn + 2j * np.pi * (self._size // 2) / self._size) * within)
        windows = samples[at.start[:, None, None] + (across + within)] * mixer
        return fft.fft(windows, overwrite_x=True) * np.exp(turn * across)

    def align(self, samples: Array, rough: Alignment) -> Alignment:
        """Add the even part of the carrier offset, refine the rest, and move the FFT clear of echoes."""
        form, columns = self._form, self._columns
        words = form.sync_words[:, None, columns].conj()
        grid = self.cut(samples, rough, len(words))
        delays = fft.ifft(grid[:, :, columns + self._offsets[:, None]] * words, self._size)
        power = np.sum(delays.real**2 + delays.imag**2, axis=1)
        gathered = fft.irfft(fft.rfft(power) * fft.rfft(self.worth).conj(), self._size)[..., self._shifts]
        offset, shift = np.divmod(gathered.reshape(len(grid), -1).argmax(axis=1), len(self._shifts))
        at = Alignment(rough.start + self._shifts[shift], rough.offset + self._offsets[offset])

        known = form.pilots[None, : form.lead]
        products = pilot_products(self.cut(samples, at, form.lead) * known.conj(), np.abs(known) ** 2)
        drift = find_drifts(*products, np.arange(form.lead))[0][:, 0]
        return at._replace(offset=at.offset + drift * self._size / (2 * np.pi * self.period))

    def batch_size(self) -> int:
        """Return how many triggers `align` should be given at most, to bound its memory."""
        return max(_BATCH_CELLS // (len(self._offsets) * self._size), 1)
