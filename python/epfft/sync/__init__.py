# SPDX-License-Identifier: GPL-3.0-or-later
"""Finding a signal in frequency and time."""
