# SPDX-License-Identifier: GPL-3.0-or-later
"""liquid-dsp's LMS equalizer, `eqlms_cccf`, from the shared library where that is installed."""

from __future__ import annotations

import ctypes
import ctypes.util
import functools
import weakref

import numpy as np
from gnuradio.epfft.kernels.messages import Array


class _Complex(ctypes.Structure):
    """It is passed as C's `float complex` is, on x86-64 and on aarch64."""

    _fields_ = (("re", ctypes.c_float), ("im", ctypes.c_float))


@functools.cache
def library() -> ctypes.CDLL | None:
    """Return libliquid, or None if it is not installed."""
    name = ctypes.util.find_library("liquid")
    if name is None:
        return None
    liquid, pointer, count = ctypes.CDLL(name), ctypes.c_void_p, ctypes.c_uint
    for function, arguments in {
        "create": [pointer, count],
        "destroy": [pointer],
        "set_bw": [pointer, ctypes.c_float],
        "push": [pointer, _Complex],
        "execute": [pointer, ctypes.POINTER(_Complex)],
        "step": [pointer, _Complex, _Complex],
        "execute_block": [pointer, count, pointer, count, pointer],
    }.items():
        getattr(liquid, f"eqlms_cccf_{function}").argtypes = arguments
    liquid.eqlms_cccf_create.restype = pointer
    return liquid


class LiquidLms:
    """An equalizer at one sample a symbol. Its step is divided by the energy under its taps."""

    def __init__(self, n_taps: int) -> None:
        liquid = library()
        if liquid is None:
            raise ImportError("liquid-dsp is not installed (libliquid-dev)")
        start = np.zeros(n_taps, np.complex64)
        self._liquid, self._state = liquid, liquid.eqlms_cccf_create(start.ctypes.data, n_taps)
        weakref.finalize(self, liquid.eqlms_cccf_destroy, self._state)

    def train(self, samples: Array, wanted: Array, step: float) -> None:
        """Learn from known symbols. The library has only calls for one sample at a time for this."""
        self._liquid.eqlms_cccf_set_bw(self._state, step)
        output = _Complex()
        for sample, symbol in zip(samples, wanted, strict=True):
            self._liquid.eqlms_cccf_push(self._state, _Complex(sample.real, sample.imag))
            self._liquid.eqlms_cccf_execute(self._state, output)
            self._liquid.eqlms_cccf_step(self._state, _Complex(symbol.real, symbol.imag), output)

    def equalize(self, samples: Array, step: float) -> Array:
        """Filter and adapt in one call. It adapts towards a constant modulus, and not to decisions."""
        samples = np.ascontiguousarray(samples, np.complex64)
        output = np.empty_like(samples)
        self._liquid.eqlms_cccf_set_bw(self._state, step)
        self._liquid.eqlms_cccf_execute_block(
            self._state, 1, samples.ctypes.data, len(samples), output.ctypes.data
        )
        return output
