# SPDX-License-Identifier: GPL-3.0-or-later
"""The peer of the speed benchmark does the stock equalizer's job."""

import pytest
from _isi_flowgraphs import Case
from _liquid import library

WORSE = 1.5
"""Both are linear filters of one length near the same optimum; an untrained one errs ten times as often."""


@pytest.mark.skipif(library() is None, reason="libliquid-dev is not installed")
@pytest.mark.parametrize(("constellation", "snr_db"), [("bpsk", 6), ("qpsk", 10)])
def test_liquid_dsp_equalizes_as_well_as_the_stock_block(constellation, snr_db):
    case = Case(constellation, snr_db)
    assert 0 < case.liquid()[1] < WORSE * case.once(case.stock())[1]
