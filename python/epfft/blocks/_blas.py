# SPDX-License-Identifier: GPL-3.0-or-later
"""Keeps BLAS on the calling thread. On small matrices its pool only spins, on cores that others need."""

from __future__ import annotations

import threading
from typing import Any

try:
    from threadpoolctl import ThreadpoolController
except ImportError:  # A CMake install does not bring it, and only speed depends on it.
    ThreadpoolController = None


class _OneThread:
    """A context that any number of threads may be in. The limit holds until the last one leaves."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._controller: Any = None
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside and ThreadpoolController is not None:
                self._controller = self._controller or ThreadpoolController().select(user_api="blas")
                self._limit = self._controller.limit(limits=1)
            self._inside += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside and self._limit is not None:
                self._limit.restore_original_limits()


one_blas_thread = _OneThread()
