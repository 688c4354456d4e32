# SPDX-License-Identifier: GPL-3.0-or-later
"""The choice between the C++ kernels and their NumPy twins."""

from __future__ import annotations

import functools
import importlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])

_native: Any = None
_native_error: str | None = None
try:
    _native = importlib.import_module(".._native", __package__)
except ImportError as error:
    _native_error = str(error)


def _checked(name: str) -> str:
    if name not in ("native", "numpy"):
        raise ValueError(f"the backend (EPFFT_BACKEND) must be 'native' or 'numpy', not {name!r}")
    if name == "native" and _native is None:
        raise ImportError(f"the native backend was asked for, but it did not load: {_native_error}")
    return name


_active = _checked(os.environ.get("EPFFT_BACKEND") or ("numpy" if _native is None else "native"))


def backend() -> str:
    """Return "native" if the C++ kernels are in use, else "numpy". EPFFT_BACKEND=numpy forces the latter."""
    return _active


def native_error() -> str | None:
    """Return why the C++ kernels did not load, or None if they did."""
    return _native_error


def simd_level() -> str | None:
    """Return the instruction set that the C++ kernels run on, or None without them."""
    return None if _native is None else str(_native.simd_level())


def simd_levels() -> list[str]:
    """Return the instruction sets that they can run on here. The first is the best, and their own choice."""
    return [] if _native is None else list(_native.simd_levels())


@contextmanager
def use_simd(name: str) -> Iterator[None]:
    """Switch the whole process to one of `simd_levels` for a while. For tests and benchmarks."""
    if name not in simd_levels():
        raise ValueError(f"the instruction set must be one of {simd_levels()}, not {name!r}")
    previous = _native.simd_level()
    _native.set_simd_level(name)
    try:
        yield
    finally:
        _native.set_simd_level(previous)


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Switch the whole process to a backend for a while. For tests and benchmarks."""
    global _active  # noqa: PLW0603
    previous, _active = _active, _checked(name)
    try:
        yield
    finally:
        _active = previous


def kernel(twin: _Function) -> _Function:
    """Mark a NumPy function as the twin of the C++ kernel of the same name, and call whichever is active."""

    @functools.wraps(twin)
    def dispatch(*args: Any) -> Any:
        return (getattr(_native, twin.__name__) if _active == "native" else twin)(*args)

    return cast(_Function, dispatch)
