# SPDX-License-Identifier: GPL-3.0-or-later
"""The recordings that some tests and benchmarks use. They are not part of the project."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np

from ..kernels.messages import Array


class MissingData(FileNotFoundError):
    """A recording is not on this machine."""


def path(name: str) -> Path:
    """Return a recording's file, such as "stanag4285.wav".

    The folder is EPFFT_DATA, or else shared/data beside the checkout.
    """
    checkout = Path(__file__).resolve().parents[3]
    folder = Path(os.environ.get("EPFFT_DATA") or checkout.parent / "shared" / "data")
    if not (folder / name).is_file():
        raise MissingData(f"{name} is not in {folder}; set EPFFT_DATA to the folder that holds it")
    return folder / name


def load(name: str) -> dict[str, Array]:
    """Return the arrays of a recording, such as "uwb_channels" (".npz" may be left off)."""
    with np.load(path(Path(name).with_suffix(".npz").name)) as arrays:
        return dict(arrays)
