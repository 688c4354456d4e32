# SPDX-License-Identifier: GPL-3.0-or-later
"""estimate_channel on signals recorded off the air.

The LTE cells are derived from JiaoXianjun/LTE-Cell-Scanner (AGPL-3.0), and FreeDV from drowe67/codec2
(LGPL-2.1).
"""

import numpy as np
import pytest
from gnuradio import epfft
from gnuradio.epfft.sim.channels import CONSTELLATIONS
from gnuradio.epfft.sim.live import freedv_errors, interpolate_linearly, lte_broadcast


def from_pilots(grids, pilots):
    return epfft.estimate_channel(
        grids, pilots, np.zeros(pilots.shape, bool), CONSTELLATIONS["qpsk"]
    ).response


@pytest.mark.parametrize("added_hz", [0, 100, -100])
@pytest.mark.parametrize("cell", [0, 1])
def test_the_lte_broadcast_channel_is_as_good_as_with_linear_interpolation(data, cell, added_hz):
    arrays = data("lte_cells")
    ours, linear = (lte_broadcast(arrays, cell, x, added_hz) for x in (from_pilots, interpolate_linearly))
    assert linear.errors.sum() < arrays[f"pbch_{cell}"].size / 5, "the baseline must receive the cell"
    assert ours.errors.sum() <= linear.errors.sum()
    assert ours.error_power.mean() <= linear.error_power.mean()


def test_freedv_has_fewer_errors_than_with_least_squares(data):
    """Least squares over three carriers makes 513."""
    arrays = data("freedv_700d")
    result = epfft.estimate_channel(*(arrays[name] for name in ("grid", "pilots", "data_mask", "points")))
    assert freedv_errors(arrays, result.indices) < 500
