# SPDX-License-Identifier: GPL-3.0-or-later
"""Channels, baselines and experiments that measure the receivers."""
