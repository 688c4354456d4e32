# SPDX-License-Identifier: GPL-3.0-or-later
"""Symbols through a known channel: expectation propagation, the trellis, and the rule of `auto`."""
