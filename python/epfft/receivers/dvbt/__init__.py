# SPDX-License-Identifier: GPL-3.0-or-later
"""DVB-T, from the symbols behind the FFT to equalized data cells.

The `receiver` holds the stream. `framing` finds the superframe by the `tps` and cuts segments, whose symbols
`alignment` and `timing` turn onto one steady channel. `channel` hands their pilots to the OFDM estimator,
`interpolation` takes its result to all carriers, and `demapping` gives the data and their LLRs. `standard`
says what each cell is.
"""
