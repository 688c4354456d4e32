# SPDX-License-Identifier: GPL-3.0-or-later
"""The geometry of a constellation, against all pairs of distances."""

import numpy as np
import pytest
from gnuradio.epfft.model.constellation import Constellation
from gnuradio.epfft.sim.channels import CONSTELLATIONS, complex_noise


@pytest.mark.parametrize("name", [*CONSTELLATIONS])
def test_nearest_point_and_least_distance(name):
    points, symbols = 3 * CONSTELLATIONS[name], complex_noise(np.random.default_rng(0), (4, 50), 9)
    constellation, pairs = Constellation.of(points), np.abs(points[:, None] - points)
    assert np.array_equal(constellation.nearest(symbols), np.abs(symbols[..., None] - points).argmin(axis=-1))
    assert constellation.least_distance == pytest.approx(pairs[pairs > 0].min())
