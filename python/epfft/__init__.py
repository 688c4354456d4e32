# SPDX-License-Identifier: GPL-3.0-or-later
"""Equalizers and channel estimators built on expectation propagation across the FFT.

Names load on first use, so the array functions work where GNU Radio is absent.
"""

from __future__ import annotations

import functools
import importlib
import logging
import sys
from typing import TYPE_CHECKING, Any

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


def _load(name: str) -> Any:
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
    return sorted({*globals(), *_ARRAY_NAMES, *_BLOCKS})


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


if TYPE_CHECKING:
    # Editors read these in place of the tables. They see no __getattr__, so a misspelt name is an error.
    from .blocks.burst_equalizer import burst_equalizer as burst_equalizer
    from .blocks.dvbt_demod_reference_signals import (
        dvbt_demod_reference_signals as dvbt_demod_reference_signals,
    )
    from .blocks.isi_equalizer import isi_equalizer as isi_equalizer
    from .blocks.ofdm_channel_estimator import ofdm_channel_estimator as ofdm_channel_estimator
    from .blocks.ofdm_frame_equalizer import ofdm_frame_equalizer as ofdm_frame_equalizer
    from .blocks.ofdm_rx import ofdm_rx as ofdm_rx
    from .blocks.single_carrier_rx import single_carrier_rx as single_carrier_rx
    from .blocks.stream_equalizer import stream_equalizer as stream_equalizer
    from .core.damaged import Clipped as Clipped
    from .core.damaged import Impulsive as Impulsive
    from .core.ep import ConvergenceWarning as ConvergenceWarning
    from .core.factors import Discrete as Discrete
    from .core.factors import Factor as Factor
    from .core.factors import Gaussian as Gaussian
    from .core.factors import Mixture as Mixture
    from .core.infer import infer as infer
    from .kernels.backend import backend as backend
    from .model.frame import Frame as Frame
    from .receivers.isi import equalize as equalize
    from .receivers.ofdm import estimate_channel as estimate_channel
    from .receivers.single_carrier import equalize_burst as equalize_burst
    from .receivers.single_carrier import equalize_stream as equalize_stream
    from .receivers.single_carrier_frames import receive_frames as receive_frames
else:
    __all__ = [*_ARRAY_NAMES, *_BLOCKS]  # noqa: PLE0604
    __getattr__ = _load
