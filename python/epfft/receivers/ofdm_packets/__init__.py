# SPDX-License-Identifier: GPL-3.0-or-later
"""A receiver for the packets of GNU Radio's OFDM transmitter, which `format` and `header` describe.

`receiver` has the steps in order. The synchroniser's triggers point into the `stream`. From the `symbols`
there, `timing` finds where a packet lies, and `preamble` its `dc` offset, its channel (`smoother`) and its
header. The `attempts` at its payload go from the quick `decoder` to the thorough `retry`, and the `ledger`
says which packets count. Several antennas go through `nulling` and the `combiner`.
"""
