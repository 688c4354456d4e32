# SPDX-License-Identifier: GPL-3.0-or-later
"""OFDM channel estimation from pilots and data.

From the outside in: `arrays` and `equalizer` call the `estimator`, which batches `frames`. `attempts` tries
each hypothesis: `acquisition` and `aliases` find a start, `tracking` takes `rounds` over spans of symbols,
and `verdict` and `pull` test the outcome. A round detects the `symbols`, and updates the `rotation` and the
`taps`, whose prior comes from `profiles` or is `given`.
"""

from .arrays import estimate_channel

__all__ = ["estimate_channel"]
