# SPDX-License-Identifier: GPL-3.0-or-later
"""A null towards an interferer, before anything is known of a packet.

The difference of the first sync word's halves holds all but the packet. Whitening by its covariance gives as
many virtual antennas as there are real ones, and the rest of the receiver takes them for those.
"""

from __future__ import annotations

import numpy as np

from ...estimation.covariance import learn_whitener
from ...kernels.messages import Array, store
from ...sync.schmidl_cox import SchmidlCox, Triggers

_DISTURBED = 0.1
"""The power that does not repeat, over that which does. With less on some antenna, the preamble can be read
as it is, and the difference may be little more than the packet's own echoes."""


def mixed(samples: Array, matrices: list[Array | None]) -> Array:
    """Turn the samples [B * A, n] of those packets that have a matrix into virtual antennas, in place."""
    packets = samples.reshape(len(matrices), -1, samples.shape[1])
    for row, matrix in enumerate(matrices):
        if matrix is not None:
            packets[row] = matrix @ packets[row]
    return samples


def find_nulls(sync: SchmidlCox, samples: Array, triggers: Triggers) -> tuple[list[Array | None], Triggers]:
    """Return a whitening matrix or None for each trigger in samples [B * A, n], and the new triggers."""
    count, antennas = triggers.power.shape
    matrices: list[Array | None] = [None] * count
    rows = np.flatnonzero(np.all(triggers.noise_var > _DISTURBED * triggers.power, axis=1))
    if antennas == 1 or not len(rows):
        return matrices, triggers
    halves = sync.halves(samples.reshape(count, antennas, -1)[rows], triggers.start[rows])
    looks = sync.difference(halves, triggers.offset[rows])[..., None]
    whitener = learn_whitener(looks / looks.shape[2] ** 0.5, np.full(len(rows), looks.shape[2] - 1), 0)
    rows, taps = rows[whitener.correlated], whitener.taps[whitener.correlated, 0]
    # An antenna without samples stays as it is, so that the matrix has an inverse.
    taps += np.eye(antennas) * ~taps.any(axis=1, keepdims=True)
    for row, matrix in zip(rows.tolist(), taps, strict=True):
        matrices[row] = matrix
    triggers = Triggers(*map(np.copy, triggers))
    store(triggers, rows, sync.measure(triggers.start[rows], taps @ halves[:, whitener.correlated]))
    return matrices, triggers
