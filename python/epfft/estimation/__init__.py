# SPDX-License-Identifier: GPL-3.0-or-later
"""What every waveform learns the same way: path gains, their statistics, phase, and the test of fit."""
