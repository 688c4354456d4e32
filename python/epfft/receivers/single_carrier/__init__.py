# SPDX-License-Identifier: GPL-3.0-or-later
"""A single-carrier receiver that learns its channel.

`tracker` is the receiver. It starts from `acquisition`, and runs one `window` after another. A window takes
turns between `detection` of the symbols and `learning` of the `carrier` and the `taps`. `bursts` and `stream`
tell the tracker which symbols to find, `arrays` runs them on whole arrays, and `search` finds training where
no correlator has.

Samples are held as [symbols, samples per symbol], and taps as [span, samples per symbol].
"""

from .arrays import equalize_burst, equalize_stream

__all__ = ["equalize_burst", "equalize_stream"]
