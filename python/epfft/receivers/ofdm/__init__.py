# SPDX-License-Identifier: GPL-3.0-or-later
"""OFDM: channel estimation on whole frames, and a receiver for GNU Radio's packets."""

from .estimator import estimate_channel

__all__ = ["estimate_channel"]
