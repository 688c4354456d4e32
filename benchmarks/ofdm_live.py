# SPDX-License-Identifier: GPL-3.0-or-later
"""estimate_channel on live LTE cells and on FreeDV over HF, beside linear interpolation of the pilots."""

from __future__ import annotations

from typing import Any

import numpy as np
from _harness import print_table, recording
from gnuradio import epfft
from gnuradio.epfft.sim.channels import CONSTELLATIONS
from gnuradio.epfft.sim.live import freedv_errors, interpolate_linearly, lte_broadcast
from gnuradio.epfft.sim.ofdm import decide


def from_pilots(grids: Any, pilots: Any) -> Any:
    """The broadcast cells mix both ports, so none is data for one port's estimate."""
    return epfft.estimate_channel(
        grids, pilots, np.zeros(pilots.shape, bool), CONSTELLATIONS["qpsk"]
    ).response


def lte(arrays: dict[str, Any]) -> None:
    rows = []
    for cell in (0, 1):
        for added_hz in (0, 100, -100):
            both = [
                lte_broadcast(arrays, cell, each, added_hz) for each in (from_pilots, interpolate_linearly)
            ]
            evm = (f"{10 * np.log10(each.error_power.mean()):.2f}" for each in both)
            rows.append([cell, added_hz, arrays[f"pbch_{cell}"].size, *(x.errors.sum() for x in both), *evm])
    header = ["Cell", "Added, Hz", "Symbols", "Errors, ours", "Linear", "EVM in dB, ours", "Linear"]
    print_table(header, rows, "LTE broadcast channel, derived from JiaoXianjun/LTE-Cell-Scanner (AGPL-3.0)")


def freedv(arrays: dict[str, Any]) -> None:
    grids, pilots, points = arrays["grid"], arrays["pilots"], arrays["points"]
    ours = epfft.estimate_channel(grids, pilots, arrays["data_mask"], points).indices
    linear = decide(grids, interpolate_linearly(grids, pilots), points)
    row = [np.count_nonzero(arrays["sent"]), freedv_errors(arrays, ours), freedv_errors(arrays, linear)]
    title = "FreeDV 700D, derived from drowe67/codec2 (LGPL-2.1)"
    print_table(["Symbols", "Errors, ours", "Linear"], [row], title)


def main() -> None:
    for name, report in (("lte_cells", lte), ("freedv_700d", freedv)):
        if (arrays := recording(name)) is not None:
            report(arrays)


if __name__ == "__main__":
    main()
