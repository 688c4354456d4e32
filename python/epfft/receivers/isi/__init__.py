# SPDX-License-Identifier: GPL-3.0-or-later
"""Equalization of blocks that went through a known channel.

`arrays` checks the user's arguments into a `link`. The `receiver` screens the samples, has `noise` learn what
was not stated or does not hold, and runs the `detection`, for damaged blocks once more under repair.

Samples are [B, A, N] and taps [B or 1, A, L], for A antennas.
"""

from .arrays import equalize

__all__ = ["equalize"]
