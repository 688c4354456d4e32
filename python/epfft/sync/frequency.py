# SPDX-License-Identifier: GPL-3.0-or-later
"""The search for a carrier frequency offset (CFO), given each candidate's log likelihood."""

from __future__ import annotations

import numpy as np

from ..kernels.messages import Array


def likeliest_offsets(
    offsets: Array, log_likelihood: Array, usual: float, count: int = 1, centre: Array | float = 0.0
) -> tuple[Array, Array]:
    """Return the `count` most probable peaks of each row [B, F], and their log posteriors: [B, count] each.

    Known symbols leave aliases: periodic ones repeat the peak, and a chirp trades frequency for delay. A
    Cauchy prior of width `usual` about `centre` breaks such ties for the smallest offset. Peaks are
    interpolated before they are compared, or the one that happens to lie nearest to the grid would win. A row
    with too few peaks is filled up with log posteriors of -inf.

    Args:
        offsets: [F], rising in even steps, several to a peak.
    """
    ends = min(1, len(offsets) - 1)
    padded = np.hstack([log_likelihood[:, ends, None], log_likelihood, log_likelihood[:, -1 - ends, None]])
    before, here, after = padded[:, :-2], padded[:, 1:-1], padded[:, 2:]
    slope, curvature = (after - before) / 2, np.maximum(2 * here - before - after, 1e-9)
    step = np.clip(slope / curvature, -0.5, 0.5)
    found = offsets + step * (offsets[-1] - offsets[0]) / max(len(offsets) - 1, 1)
    score = here + slope * step / 2 - np.log1p(((found - centre) / usual) ** 2)
    score = np.where((here >= before) & (here >= after), score, -np.inf)
    best = score.argmax(axis=1)[:, None] if count == 1 else np.argsort(-score, axis=1)[:, :count]
    return np.take_along_axis(found, best, axis=1), np.take_along_axis(score, best, axis=1)
