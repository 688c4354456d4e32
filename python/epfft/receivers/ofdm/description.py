# SPDX-License-Identifier: GPL-3.0-or-later
"""A frame described by grids of pilots and of data, and their checks."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...kernels.messages import Array
from ...model.checks import numeric
from ...model.constellation import Constellations, checked_mask
from .layout import check_size


def check_cells(pilots: Array, data_mask: Array, has_prior: bool) -> None:
    """Raise ValueError unless the pilots and the data mask give something to estimate from."""
    if not np.isfinite(pilots).all():
        raise ValueError("pilots must be finite, with 0 in the cells that are not known")
    if not pilots.any() and not (has_prior and data_mask.any()):
        raise ValueError("nothing shows the channel: give pilots, or data cells with prior_llr")


def _rows(name: str, values: Array, fft_len: int) -> Array | None:
    if values.size and (values.ndim not in (1, 2) or values.shape[-1] != fft_len):
        raise ValueError(f"{name} must have shape [{fft_len}] or [T, {fft_len}], not {list(values.shape)}")
    return np.atleast_2d(values) if values.size else None


def mask_rows(fft_len: int, data_mask: Any, constellations: Constellations) -> Array | None:
    """Return a block's argument `data_mask` as [T, N], or None if it is empty."""
    rows = _rows("data_mask", checked_mask(data_mask, constellations), fft_len)
    if rows is None and len(constellations) > 1:
        raise ValueError("with several constellations, data_mask must say which one each data cell has")
    return rows


def repeating_frame(
    fft_len: int, pilots: Any, data_mask: Any, constellations: Constellations, has_llrs: bool
) -> tuple[Array, Array]:
    """Return the pilots and the data mask, [T, N], from the arguments of `ofdm_channel_estimator`."""
    known, mask = (
        _rows("pilots", numeric("pilots", pilots, complex), fft_len),
        mask_rows(fft_len, data_mask, constellations),
    )
    known = np.full((1, fft_len), 0j if has_llrs else 1 + 0j) if known is None else known
    mask = ((known == 0) & bool(has_llrs)).astype(np.uint8) if mask is None else mask
    if len(known) != len(mask) and 1 not in (len(known), len(mask)):
        raise ValueError(f"pilots has {len(known)} symbols, but data_mask has {len(mask)}")
    check_size(max(len(known), len(mask)), fft_len)
    check_cells(known, mask, has_llrs)
    known, mask = np.broadcast_arrays(known, mask)
    return known.copy(), mask.copy()
