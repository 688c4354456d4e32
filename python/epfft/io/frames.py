# SPDX-License-Identifier: GPL-3.0-or-later
"""Reads the description of a frame."""

from __future__ import annotations

import os
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..kernels.messages import Array
from ..model.frame import Frame


def read_frame(
    path: Path, points: Array, rotation: Array | None, read_pilots: Callable[[Path], Array]
) -> Frame:
    """Read a .npz with the arguments of `Frame`, or else by `read_pilots` the known symbols, with 0 for data.

    `points` and `rotation` serve unless the file has its own. `points_1`, `points_2`, ... are several.
    """
    if (os.path.isfile(path) and zipfile.is_zipfile(path)) or path.suffix.lower() == ".npz":
        try:
            with np.load(path) as archive:
                parts = {
                    name: archive[name]
                    for name in archive
                    if name.split("_")[0] in ("pilots", "data", "points", "rotation")
                }
        except (ValueError, EOFError, TypeError, zipfile.BadZipFile) as error:
            raise ValueError(f"{path} is not a .npz file of plain arrays: {error}") from None
        if "pilots" not in parts:
            raise ValueError(f"{path} has no array named pilots")
    else:
        parts = {"pilots": read_pilots(path)}
    several: list[Array] = []
    while (name := f"points_{len(several) + 1}") in parts:
        several.append(parts[name])
    mask = parts.get("data_mask", parts["pilots"] == 0)
    try:
        return Frame(
            parts["pilots"], mask, several or parts.get("points", points), parts.get("rotation", rotation)
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path} describes no frame: {error}") from None
