# SPDX-License-Identifier: GPL-3.0-or-later
"""Equalizers and channel estimators built on expectation propagation across the FFT.

Names load on first use, so the array functions work where GNU Radio is absent.
"""

from __future__ import annotations

import functools
import importlib
import logging
import sys
from typing import Any

__version__ = "0.1.0"

_ARRAY_NAMES = {
    "Clipped": "core.damaged",
    "ConvergenceWarning": "core.ep",
    "Discrete": "core.factors",
    "Factor": "core.factors",
    "Frame": "model.frame",
    "Gaussian": "core.factors",
    "Impulsive": "core.damaged",
    "Mixture": "core.factors",
    "backend": "kernels.backend",
    "equalize": "receivers.isi",
    "equalize_burst": "receivers.single_carrier",
    "equalize_stream": "receivers.single_carrier",
    "estimate_channel": "receivers.ofdm",
    "infer": "core.infer",
    "receive_frames": "receivers.single_carrier_frames",
}
_BLOCKS = (
    "burst_equalizer",
    "dvbt_demod_reference_signals",
    "isi_equalizer",
    "ofdm_channel_estimator",
    "ofdm_frame_equalizer",
    "ofdm_rx",
    "single_carrier_rx",
    "stream_equalizer",
)

__all__ = [*_ARRAY_NAMES, *_BLOCKS]  # noqa: PLE0604


def __getattr__(name: str) -> Any:
    if name in _BLOCKS:
        _require_gnuradio(name)
        _mention_missing_kernels()
        module = f"blocks.{name}"
    elif name in _ARRAY_NAMES:
        module = _ARRAY_NAMES[name]
    else:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(importlib.import_module(f".{module}", __name__), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def _require_gnuradio(block: str) -> None:
    try:
        importlib.import_module("gnuradio.gr")
    except ImportError as error:
        raise ImportError(
            f"epfft.{block} is a GNU Radio block, and {sys.executable} cannot import GNU Radio ({error}). "
            "Install GNU Radio 3.10 and use its Python, or a venv made from that with "
            "--system-site-packages; `epfft doctor` tells more. The array functions work without it."
        ) from error


@functools.cache
def _mention_missing_kernels() -> None:
    """pip hides the build's own notice, so say it where speed starts to matter."""
    from .kernels.backend import native_error

    if native_error():
        logging.getLogger(__name__).warning(
            "gr-epfft: the C++ kernels did not load, so the slower NumPy twins run. See `epfft doctor`."
        )
