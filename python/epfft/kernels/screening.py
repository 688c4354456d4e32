# SPDX-License-Identifier: GPL-3.0-or-later
"""A quick look at raw samples."""

from __future__ import annotations

import numpy as np

from .backend import kernel
from .messages import Array


@kernel
def sample_peaks(samples: Array) -> tuple[Array, Array]:
    """Return each row's largest |Re| or |Im| (float64; infinite with a NaN), and how many reach it.

    `samples` is complex, [B, n]. The count is 0 where the peak is infinite.
    """
    sizes = np.abs(np.concatenate([samples.real, samples.imag], axis=1))
    peak = np.nan_to_num(sizes.max(axis=1), nan=np.inf, posinf=np.inf)
    count = np.sum(sizes == peak[:, None], axis=1)
    return peak.astype(np.float64), np.where(np.isfinite(peak), count, 0)
