# SPDX-License-Identifier: GPL-3.0-or-later
"""The GNU Radio blocks: ports, tags and messages around the receivers."""
