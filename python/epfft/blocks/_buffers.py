# SPDX-License-Identifier: GPL-3.0-or-later
"""Asking GNU Radio for buffers that hold a whole batch, in a way that yields to a user's limit.

An output multiple would size both sides at once, but `start` throws where the maximum output buffer is below
it. So the input is sized by a relative rate that holds only while the flowgraph stands, and the output by a
minimum, which any maximum overrides.
"""

from __future__ import annotations

from typing import Any

_NO_LIMIT = -1


class Buffers:
    """Those around a gateway, which are to let one call see `taken` items and give `given`."""

    def __init__(self, gateway: Any, taken: int, given: int) -> None:
        self._gateway, self._taken = gateway, taken
        self._least = 2 * given  # A call gets half a buffer at most.
        self._ports = range(gateway.output_signature().max_streams())
        for port in self._ports:
            gateway.set_min_output_buffer(port, self._least)
        self.ask()

    def ask(self) -> None:
        """Be ready for the next allocation."""
        self._gateway.set_relative_rate(1, self._taken)

    def settle(self) -> None:
        """Go back to the rate of 1 that tags need, now that the buffers exist."""
        self._gateway.set_relative_rate(1, 1)
        # GNU Radio notes what it allocated as the maximum, which would override our minimum at a restart.
        for port in self._ports:
            if self._gateway.max_output_buffer(port) >= self._least:
                self._gateway.set_max_output_buffer(port, _NO_LIMIT)
