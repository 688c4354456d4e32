# SPDX-License-Identifier: GPL-3.0-or-later
"""The cells of DVB-T, from ETSI EN 300 744. Clause numbers are that standard's."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ...kernels.messages import Array

FRAME, SUPERFRAME = 68, 4 * 68
"""In symbols."""
PILOT_STEP, PILOT_PERIOD = 3, 4
"""The scattered pilots move on by so many carriers in each symbol, and recur after so many symbols."""
ALPHAS = (1, 1, 2, 4)
"""The `alpha` of a `constellation`, for each code of the hierarchy."""
_BOOST = 4 / 3
_SEGMENT = 1704
"""The carriers of the 2k mode but its last. Those of 8k repeat their roles four times."""
# fmt: off
_CONTINUAL = (  # Table 7
    0, 48, 54, 87, 141, 156, 192, 201, 255, 279, 282, 333, 432, 450, 483, 525, 531, 618, 636, 714, 759, 765,
    780, 804, 873, 888, 918, 939, 942, 969, 984, 1050, 1101, 1107, 1110, 1137, 1140, 1146, 1206, 1269, 1323,
    1377, 1491, 1683,
)
_SIGNALLING = (  # Table 8
    34, 50, 209, 346, 413, 569, 595, 688, 790, 901, 1073, 1219, 1262, 1286, 1469, 1594, 1687,
)
# fmt: on


def constellation(bits: int, alpha: int = 1) -> Array:
    """Return the points of clause 4.3.5, of unit energy. An index is the bits y0, y1, ..., y0 first.

    Even bits choose the real part: its sign, and then a Gray code from the outside in. `alpha` is the
    distance of the innermost points from the axes, in half steps.
    """
    labels = np.arange(1 << bits)[:, None] >> np.arange(bits)[::-1] & 1
    by_axis = labels.reshape(-1, bits // 2, 2)
    inwards = np.bitwise_xor.accumulate(by_axis[:, 1:], axis=1).transpose(0, 2, 1)
    steps = (1 - inwards) @ (1 << np.arange(bits // 2 - 1)[::-1])
    points = ((1 - 2 * by_axis[:, 0]) * (alpha + 2 * steps)) @ np.array([1, 1j])
    return points / np.sqrt(np.mean(np.abs(points) ** 2))


def axis_levels(points: Array) -> Array:
    """Return the real parts of a `constellation`, by the bits y0, y2, ... The odd bits choose alike."""
    bits = len(points).bit_length() - 1
    return points.reshape((2,) * bits)[(slice(None), 0) * (bits // 2)].real.ravel()


@dataclass(frozen=True, eq=False)
class Mode:
    """The roles of the carriers, which count from the lowest in use.

    Args:
        first: Its place among the `fft_len`, with DC at fft_len // 2.
        reference: [K]: ±1, the sequence of clause 4.5.2.
        continual: The carriers that hold a pilot in every symbol.
        signalling: Those of the transmission parameter signalling (TPS).
        scattered: [4, P]: those of the scattered pilots in the first four symbols of a frame, but the last.
        data: [4, payload]: those of the data.
    """

    fft_len: int
    first: int
    reference: Array
    continual: Array
    signalling: Array
    scattered: Array
    data: Array

    @property
    def carriers(self) -> int:
        """How many are in use, K."""
        return len(self.reference)

    @property
    def payload(self) -> int:
        """The data cells in a symbol."""
        return self.data.shape[1]

    def pilots(self, carriers: Array, length: int) -> Array:
        """Return pilots on `carriers` [4, P], and 0 in the other cells: [length, K]."""
        pilots = np.zeros((PILOT_PERIOD, self.carriers), np.float32)
        np.put_along_axis(pilots, carriers, _BOOST * self.reference[carriers], axis=1)
        return repeated(pilots, length)

    def all_pilots(self, length: int) -> Array:
        """Return the same of the scattered and the continual ones together."""
        return self.pilots(np.hstack([self.scattered, np.tile(self.continual, (PILOT_PERIOD, 1))]), length)


def repeated(pattern: Array, length: int) -> Array:
    """Return what four symbols have, [4, ...], for `length` of them."""
    return pattern[np.arange(length) % PILOT_PERIOD]


def _reference(count: int) -> Array:
    bits = [1] * 11
    while len(bits) < count:
        bits.append(bits[-11] ^ bits[-9])
    return 1 - 2 * np.array(bits, np.float32)


@functools.cache
def mode(fft_len: int) -> Mode:
    """Return the 2k or the 8k mode."""
    starts = _SEGMENT * np.arange(fft_len // 2048)[:, None]
    count = starts.size * _SEGMENT + 1
    continual, signalling = np.append(starts + _CONTINUAL, count - 1), (starts + _SIGNALLING).ravel()
    scattered = np.arange(0, count - 1, PILOT_STEP).reshape(-1, PILOT_PERIOD).T.copy()
    free = np.ones((PILOT_PERIOD, count), bool)
    np.put_along_axis(free, scattered, False, axis=1)
    free[:, continual] = free[:, signalling] = False
    data = np.nonzero(free)[1].reshape(PILOT_PERIOD, -1)
    return Mode(fft_len, fft_len // 2 - count // 2, _reference(count), continual, signalling, scattered, data)
