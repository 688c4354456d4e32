# SPDX-License-Identifier: GPL-3.0-or-later
"""Symbols through a known channel: EP, the trellis, the beam search, and the rule of `auto`."""
