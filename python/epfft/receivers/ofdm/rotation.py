# SPDX-License-Identifier: GPL-3.0-or-later
"""What the radio's oscillators add to the channel: a common phase, and a slope across the carriers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...estimation.phase import STEADY, WALKS, phasors, smooth_phase
from ...kernels.cells import SymbolSums
from ...kernels.expansion import Turns
from ...kernels.messages import Array

_LEAST_SPREAD = 0.1
"""Of the power about its centre, over that about the middle of the band. A rough centre could leave none."""
PILOTS_HOLD = 3
"""The symbols to either side of pilots whose phase those tell."""
_SIGMAS, _UNSEEN_PHASE = 4.0, 0.08
"""How far data may turn a symbol from where pilots put it: so many of their deviations, and radians. Another
constellation would have to be turned by 0.4 or more to pass for the declared one."""
_CHANCE = 1.5
"""Three times what noise adds to a symbol's squared misfit of amplitude, in noise variances."""
_FADING = 1e-3
"""While the amplitude is off by 3 %, no walk is fitted."""
_GAP_DOUBT = 5.0
"""Nor a drift across symbols without a measurement, unless it stands out so many times from that misfit."""
_TINY = 1e-30


def _unexplained_fading(overlap: Array, weight: Array) -> Array:
    """Return the mean square of the symbols' relative misfit of amplitude, beyond chance: [B, 1]."""
    misfit = (overlap - weight) ** 2 / (weight + _TINY) - _CHANCE * (overlap > 0)
    return np.maximum(misfit.sum(axis=1) / (weight.sum(axis=1) + _TINY), 0)[:, None]


class Rotation(NamedTuple):
    """The factor exp(j (drift * time + phase + slope * position)) on the symbols of a span, [B, T].

    Args:
        drift: [B, 1], in rad a symbol: the carrier frequency offset (CFO) to expect. Smoothing leans to it.
        phase: The rest of the common phase error.
        slope: From the sampling clock offset: the further angle at the edge of the band.
        var: Of the phase.
    """

    drift: Array
    phase: Array
    slope: Array
    var: Array

    @classmethod
    def of(cls, drift: Array, phase: Array) -> Rotation:
        """Return a rotation without a slope."""
        return cls(drift, phase, np.zeros(phase.shape), np.zeros(phase.shape))

    def take(self, rows: Array) -> Rotation:
        """Return that of some of the frames, or of some of them several times."""
        return Rotation(*(part[rows] for part in self))

    def leaning(self, drift: Array, span: slice) -> Rotation:
        """Return the same angles, with another drift for the smoothing to lean to."""
        phase = self.phase + (self.drift - drift) * np.arange(span.start, span.stop)
        return self._replace(drift=drift, phase=phase)

    def mean_drift(self) -> Array:
        """Return the whole turn a symbol, [B]."""
        return self.drift[:, 0] + (self.phase[:, -1] - self.phase[:, 0]) / max(self.phase.shape[1] - 1, 1)

    def turns(self, span: slice, position: Array) -> Turns:
        """Return the factors in the kernels' form, in the precision of `position`."""
        common = phasors(self.drift * np.arange(span.start, span.stop) + self.phase, complex)
        return Turns(
            common.astype(np.result_type(position.dtype, np.complex64)),
            self.slope.astype(position.dtype),
            position,
        )

    def moved(self, old: slice, new: slice) -> Rotation:
        """Return the rotation of another span. Beyond the old one, the angles go on in a straight line."""
        if new == old:
            return self
        wanted = np.arange(new.start, new.stop) - old.start
        nearest = np.clip(wanted, 0, old.stop - old.start - 1)
        beyond = (wanted - nearest) / max(old.stop - old.start - 1, 1)
        phase, slope = (x[:, nearest] + (x[:, -1:] - x[:, :1]) * beyond for x in (self.phase, self.slope))
        return Rotation(self.drift, phase, slope, self.var[:, nearest])

    def updated(self, sums: SymbolSums, pinned: int) -> Rotation:
        """Take a Newton step on each symbol, and smooth the results in time.

        The slope stays as it is at symbol `pinned`, since one common to all symbols is a delay of the
        channel.
        """
        size = np.abs(sums.overlap)
        # The slope is measured about the carrier where the channel's power is centred.
        tilted = sums.tilted_overlap * sums.overlap.conj() / (size + _TINY)
        centre = np.minimum(np.maximum(tilted.real / (size + _TINY), -1), 1)
        spread = 2 * np.maximum(
            sums.tilted_weight - sums.weight * centre**2, _LEAST_SPREAD * sums.tilted_weight
        )
        slope = smooth_phase(self.slope + 2 * tilted.imag / (spread + 1), spread, STEADY)[0]
        slope += (self.slope - slope)[:, pinned, None]

        measured = self._near_pilots(self.phase + np.angle(sums.overlap), sums.pilot_overlap)
        # Fading moves phase and amplitude alike, the oscillators only the phase. The gains get its part.
        fading = _unexplained_fading(size, sums.weight)
        doubt = _GAP_DOUBT * np.mean(size == 0, axis=1, keepdims=True) * fading
        precision, walks = 2 * size / (1 + 2 * size * doubt), WALKS * (fading < _FADING)
        phase, var = smooth_phase(measured - (slope - self.slope) * centre, precision, walks)
        # What all symbols share of their error is in the variance of the path gains already.
        var -= 1 / (2 * size.sum(axis=1, keepdims=True) + _TINY)
        return Rotation(self.drift, phase, slope, np.minimum(np.maximum(var, 0), 1))

    def _near_pilots(self, measured: Array, overlap: Array) -> Array:
        """Keep the phases within what the pilots alone allow, where there are enough to tell a drift."""
        precision = 2 * np.abs(overlap)
        phase, var = smooth_phase(self.phase + np.angle(overlap), precision)
        held = ndimage.maximum_filter1d(precision > 0, 2 * PILOTS_HOLD + 1, mode="constant")
        held &= np.count_nonzero(precision, axis=1)[:, None] > 1
        slack = np.where(held, _SIGMAS * np.sqrt(var) + _UNSEEN_PHASE, np.inf)
        return np.minimum(np.maximum(measured, phase - slack), phase + slack)
