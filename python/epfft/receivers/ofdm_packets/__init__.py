# SPDX-License-Identifier: GPL-3.0-or-later
"""A receiver for the packets of GNU Radio's OFDM transmitter."""
