# SPDX-License-Identifier: GPL-3.0-or-later
"""The mixing matrix, which turns real antennas into virtual ones with equal and uncorrelated noise.

Behind it, an antenna is one more branch. An interferer on one path is left on one virtual antenna alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...kernels.messages import Array


class Mixing(NamedTuple):
    """An invertible `matrix` [B, A, A] on the antennas that are `heard` [B, A]. The others come out as 0."""

    matrix: Array
    heard: Array

    @classmethod
    def of(cls, gains: Array, heard: Array) -> Mixing:
        """Return one that only scales the antennas."""
        return cls(np.eye(gains.shape[1], dtype=complex) * gains[:, None], heard)


def mixed(mixing: Mixing | None, samples: Array) -> Array:
    """Return the virtual branches for real ones [B, A S, n]. One antenna has no mixing."""
    if mixing is None:
        return samples
    if not mixing.heard.all():
        heard = np.repeat(mixing.heard, samples.shape[1] // mixing.heard.shape[1], axis=1)
        samples = np.where(heard[..., None], samples, 0)
    return transformed(mixing.matrix, samples)


def unmixed(mixing: Mixing | None, branches: Array) -> Array:
    """Return the real branches for virtual ones."""
    return branches if mixing is None else transformed(np.linalg.inv(mixing.matrix), branches)


def transformed(matrix: Array, branches: Array) -> Array:
    """Apply matrices [B, A, A] to branches [B, A S, n] in their own precision."""
    stacked = branches.reshape(*matrix.shape[:2], branches[0].size // matrix.shape[1])
    with np.errstate(all="ignore"):
        return (matrix.astype(np.result_type(branches, np.complex64)) @ stacked).reshape(branches.shape)
