# SPDX-License-Identifier: GPL-3.0-or-later
"""Ending a flowgraph on an exception. Left to GNU Radio, the block's thread dies and `wait` hangs."""

from __future__ import annotations

import traceback
from collections.abc import Callable
from typing import Any, TypeVar

from gnuradio import gr

_Result = TypeVar("_Result")


class Guarded:
    """A mixin that goes before a Python block, and covers a subclass's `work` and `forecast` as well.

    The block then ends for good, as a source does at the end of its file. It does not skip and go on, since
    a receiver that was left half way through a step might give wrong results that look sure.
    """

    _log: Any
    _failed = False

    def _guarded(self, call: Callable[[], _Result], otherwise: _Result) -> _Result:
        """Return the result of a call on the block's thread, or `otherwise` once any has raised."""
        if not self._failed:
            try:
                return call()
            except BaseException:
                self._failed = True
                self._log.error(f"the block ends, and its stream with it:\n{traceback.format_exc()}")
        return otherwise

    def handle_forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        """Stand between the scheduler and `forecast`. Asking for nothing brings on the call that ends it."""
        forecast = super().handle_forecast  # type: ignore[misc]
        return self._guarded(lambda: forecast(noutput_items, ninputs), [0] * ninputs)

    def handle_general_work(self, *arguments: Any) -> int:
        """Stand between the scheduler and `work`."""
        work = super().handle_general_work  # type: ignore[misc]
        return self._guarded(lambda: work(*arguments), int(gr.WORK_DONE))
