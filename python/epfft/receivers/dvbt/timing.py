# SPDX-License-Identifier: GPL-3.0-or-later
"""What makes a stream of symbols look like one link to the estimator: steady delays, gain and phase."""

from __future__ import annotations

import numpy as np
from scipy import fft

from ...estimation.doppler import doppler_basis
from ...estimation.phase import phasors
from ...kernels.messages import Array, energy
from .alignment import Steps
from .standard import PILOT_PERIOD, PILOT_STEP, Mode

_BLOCK, _GROUPS = 64, 4
"""The timing is measured once in so many symbols, on so many periods of the pilots."""
_FLOOR = 0.01
"""Of the strongest delay. Weaker ones say little of the timing, and come and go as they fade."""
_MEMORY = 16
"""The blocks that the usual delay spectrum and the clock are averaged over: a quarter of a second in 2k,
which evens out the fading of a moving receiver."""
_MOST_ERROR = 0.5
"""In samples. A larger error in one block comes from a missed jump, and not from the clock."""
_NEWTON_STEPS = 3
"""From the nearest half of a delay, they leave less than a thousandth."""
_LENGTHS = (64, 32, 16, 8)
"""Of the frames that are estimated, in symbols."""
_MOST_CYCLES = 0.55
"""Of Doppler in a frame. Six polynomials follow so many, and the solve costs the cube of their number."""
_DOPPLER_MEMORY = 1024
"""In symbols: several segments, so that one deep fade does not change the frames' length."""
_PHASE_ORDER = 5
"""The polynomials that judge how smooth a frame is."""
_STEP_OVER_USUAL, _STEP_OVER_NEIGHBOURS = 8.0, 4.0
"""A step of the gain is so many times the median change, which noise reaches once in 10⁷ symbols, and so many
times those next to it, which fading does not."""
_TINY = 1e-30


class DelayLock:
    """Holds the channel's delays in place while the sampling clock drifts.

    A block's timing is that under which its delay spectrum is likeliest, given the usual one: Whittle's
    likelihood, which goes by the edges of the profile and so ignores which paths have faded.

    Attributes:
        clock: The growth of the delay in a symbol, in samples.
    """

    def __init__(self, mode: Mode, clock: float) -> None:
        self.clock, self._count = clock, 0
        width = mode.scattered.size
        self._weights = (
            mode.reference[mode.scattered] * np.hanning(width).reshape(-1, PILOT_PERIOD).T
        ).astype(np.float32)
        self._size = 2 * fft.next_fast_len(width, real=True)
        self._step = mode.fft_len / PILOT_STEP / self._size
        self._rates = (2 * np.pi / self._size * np.arange(self._size // 2 + 1)).astype(np.float32)
        self._usual = np.zeros(self._size, np.float32)

    def lateness(self, pilots: Array) -> Array:
        """Return the samples by which each symbol's pilots [S, P] come later than usual, and learn."""
        lateness, before = np.zeros(len(pilots)), 0.0
        for start in range(0, len(pilots), _BLOCK):
            block = pilots[start : start + _BLOCK]
            spectrum = self._spectrum(block)
            if 0 < spectrum.sum() < np.inf:
                lags = fft.rfft(spectrum)
                shift = self._likeliest_shift(lags) if self._count else 0.0
                self._count = min(self._count + 1, _MEMORY)
                self._usual += (fft.irfft(lags * phasors(self._rates * shift)) - self._usual) / self._count
                error, before = shift * self._step - before, shift * self._step
                self.clock += error * (abs(error) < _MOST_ERROR) / (self._count * _BLOCK)
            lateness[start:] = before
        return lateness

    def strongest(self) -> float:
        """Return the delay of the strongest path, as a share of the longest that the pilots tell."""
        return float(self._usual.argmax()) / self._size

    def _spectrum(self, pilots: Array) -> Array:
        """Return the delay spectrum. Each period counts alike, so that no burst of noise drowns the rest."""
        count = len(pilots) // PILOT_PERIOD
        periods = pilots[: count * PILOT_PERIOD].reshape(count, *self._weights.shape)
        weighted = periods[:: max(count // _GROUPS, 1)] * self._weights
        delays = energy(
            fft.ifft(weighted.transpose(0, 2, 1).reshape(len(weighted), self._weights.size), self._size)
        )
        return np.sum(delays / (delays.sum(axis=1, keepdims=True) + _TINY), axis=0)

    def _likeliest_shift(self, lags: Array) -> float:
        cost = lags * fft.rfft(1 / (np.abs(self._usual) + _FLOOR * self._usual.max())).conj()
        shift = float((fft.irfft(cost).argmin() + self._size // 2) % self._size - self._size // 2)
        for _ in range(_NEWTON_STEPS):
            terms = cost * phasors(self._rates * shift)
            slope, curvature = -float(terms.imag @ self._rates), -float(terms.real @ self._rates**2)
            shift -= min(max(slope / max(curvature, _TINY), -0.5), 0.5)
        return shift


class DopplerMeter:
    """Measures the Doppler spread by how fast the continual pilots change in size.

    Under Jakes's spectrum, the mean squared change over a lag is (π f lag)² of their power, plus the noise.
    """

    def __init__(self) -> None:
        self._sums = np.zeros(2)

    def take(self, pilots: Array) -> None:
        """Learn from pilots [S, C]. Those that are 0 are missing."""
        sizes = np.abs(pilots)
        sizes /= np.sqrt(np.sum(sizes**2, axis=0) / np.maximum(np.count_nonzero(sizes, axis=0), 1) + _TINY)
        first, second, third = sizes[:-2], sizes[1:-1], sizes[2:]
        present = first * second * third > 0
        growth = (third - first) ** 2 - ((third - second) ** 2 + (second - first) ** 2) / 2
        self._sums *= 1 - len(pilots) / _DOPPLER_MEMORY
        self._sums += np.sum(growth, where=present), np.count_nonzero(present)

    def doppler(self) -> float:
        """Return it in cycles a symbol. Fast fading reads low: 0.085 as 0.07, and none as over 0.09."""
        growth, count = self._sums
        return float(np.sqrt(max(growth, 0) / max(3 * count, 1)) / np.pi)

    def length(self) -> int:
        """Return the longest frame that the fading allows."""
        return next((length for length in _LENGTHS if self.doppler() * length <= _MOST_CYCLES), _LENGTHS[-1])


def gain_steps(pilots: Array) -> Array:
    """Return each symbol's gain over the first's, as far as the pilots [S, C] step as under an AGC."""
    sizes = np.log(np.abs(pilots))
    changes = np.nan_to_num(np.median(np.diff(sizes, axis=0, prepend=sizes[:1]), axis=1), posinf=0, neginf=0)
    around = np.pad(np.abs(changes), 1)
    limit = np.maximum(
        _STEP_OVER_USUAL * np.median(around), _STEP_OVER_NEIGHBOURS * np.maximum(around[2:], around[:-2])
    )
    return np.exp(np.cumsum(changes * (np.abs(changes) > limit)))


def steadiest_phase(pilots: Array, steps: Steps, length: int) -> Array:
    """Return the phases to undo: as measured or just their drift, whichever leaves `pilots` [S, C] smoother.

    The first removes the oscillators' noise. But it bends a channel that fades on all carriers at once. Each
    frame of `length` symbols has its own choice.
    """
    count, basis = len(pilots), doppler_basis(length, _PHASE_ORDER).T.astype(np.float32)
    choices = steps.phase[:count], steps.drift * np.arange(count)
    measured, steady = (
        energy(basis @ as_frames(pilots * phasors(-phase)[:, None], length)).sum(axis=(1, 2))
        for phase in choices
    )
    return np.where(np.repeat(measured >= steady, length)[:count], *choices)


def as_frames(values: Array, length: int) -> Array:
    """Return values [S, ...] as [F, length, ...], with zeros after the last."""
    missing = -len(values) % length
    padded = (
        np.concatenate([values, np.zeros((missing, *values.shape[1:]), values.dtype)]) if missing else values
    )
    return padded.reshape(-1, length, *values.shape[1:])
