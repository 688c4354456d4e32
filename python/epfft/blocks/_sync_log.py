# SPDX-License-Identifier: GPL-3.0-or-later
"""The files of ofdm_rx's `debug_log`, in the form that GNU Radio's synchroniser gives them."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..sync.schmidl_cox import Triggers


class SyncLog:
    """Two files in the working directory, with an item for each sample.

    sync-detect.dat has a byte of 1 at the end of each trigger's window. freq-offset.dat has, as a float, the
    angle by which the carrier offset turns in half a symbol, held from the last trigger.
    """

    def __init__(self, fft_len: int) -> None:
        self._paths = [Path(name).absolute() for name in ("sync-detect.dat", "freq-offset.dat")]
        self._fft_len, self._written, self._angle = fft_len, 0, 0.0
        for path in self._paths:
            path.write_bytes(b"")

    def write(self, found: list[Triggers], scanned: int) -> None:
        """Append what new triggers say, up to the window that starts at sample `scanned`."""
        first, self._written = self._written, max(scanned + self._fft_len, 0)
        marks, angles = np.zeros(self._written - first, np.uint8), [self._angle]
        for triggers in found:
            ends = triggers.start + self._fft_len - first
            marks[ends[ends >= 0]] = 1
            angles += (np.pi * triggers.offset[ends >= 0]).tolist()
        self._angle = angles[-1]
        held = np.array(angles, np.float32)[np.cumsum(marks, dtype=int)]
        for path, items in zip(self._paths, (marks, held), strict=True):
            with path.open("ab") as file:
                file.write(items.tobytes())
