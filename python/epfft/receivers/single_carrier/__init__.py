# SPDX-License-Identifier: GPL-3.0-or-later
"""A single-carrier receiver that learns its channel, a batch of windows at a time.

`sampling` takes windows from the raw samples, at the clock that `timing` finds. `acquisition` gives the first
`state` from the `training`, and `blind` without it. A window then goes through `locking` (a linear equalizer,
the carrier, and which symbols are points at all), `passes` of `detection` and `learning`, and the `verdict`.
`tracker` joins these, and ends a window early at `changes` or at `marks` that do not fit. The next one may
try other `levels`. One that is `fading` is tried again by `smoothing`, and one that shows `damage` by
`repairing`. `bursts` and `stream` (with its `timeline`) make each `request`, `arrays` runs them on whole
arrays, and `search` finds training where no correlator has.

Samples are [B, A S, n] and taps [B, A S, L], with a branch for each of the S samples of a symbol period on
each of A antennas. Those are virtual ones behind the `mixing`, which `antennas` keeps up to date, and
`rejection` learns what is left of their noise's covariance.
Symbols have unit energy, and samples are scaled to about unit power.
"""

from .arrays import equalize_burst, equalize_stream

__all__ = ["equalize_burst", "equalize_stream"]
