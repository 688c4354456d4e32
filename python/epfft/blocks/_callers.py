# SPDX-License-Identifier: GPL-3.0-or-later
"""Finding the GNU Radio object that is calling us, where it passes no handle on itself."""

from __future__ import annotations

import inspect
from typing import Any


def calling_object(module: str, function: str | None = None) -> Any:
    """Return the `self` of the nearest call on the stack in this module, of any or this name. Or None."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__") == module and function in (None, frame.f_code.co_name):
            return frame.f_locals.get("self")
        frame = frame.f_back
    return None
