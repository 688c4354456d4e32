# SPDX-License-Identifier: GPL-3.0-or-later
"""The image that an I/Q imbalance adds: x + gain * conj(x), in the receiver or in the sender."""

from __future__ import annotations

import numpy as np

from ..kernels.messages import Array, energy
from .goodness import SLIGHT

_STANDING = 25.0
"""In noise variances: what an image must explain. Noise that a matched filter has doubled within the signal's
band gets there once in 10⁵ rows."""
_DISTINCT = 0.3
"""An image with under this share of its power outside the signal, as a real signal has, is the channel."""
_MOST_GAIN = 0.5
"""An image at -6 dB is a broken mixer, and undoing it would raise the noise."""


def image_gains(errors: Array, signal: Array, images: list[Array]) -> Array:
    """Return a gain for each of `images`, [B, images], of which only the likeliest may be other than 0.

    The errors [B, n] are regressed on each image together with the signal, whose gain may be a little off.
    """
    parts = np.stack([errors, signal, *images], axis=1)
    gram = (parts.conj() @ parts.swapaxes(1, 2)).astype(complex)
    sizes = gram.diagonal(axis1=1, axis2=2).real
    along = gram[:, 2:, 1] / (sizes[:, 1:2] + 1e-300)
    cross = gram[:, 2:, 0] - along * gram[:, 1:2, 0]
    own = sizes[:, 2:] - energy(along) * sizes[:, 1:2]
    gains = cross / np.where(own > _DISTINCT * sizes[:, 2:], own, np.inf)
    explained, count = energy(gains) * own, np.maximum(np.count_nonzero(errors, axis=1), 1)
    least = sizes[:, 0] * np.maximum(_STANDING / count, SLIGHT)
    likeliest = np.arange(len(images)) == explained.argmax(axis=1)[:, None]
    return gains * (likeliest & (explained > least[:, None]) & (np.abs(gains) < _MOST_GAIN))


def without_image(samples: Array, gain: Array) -> Array:
    """Return x from samples [B, n] that are x + gain [B] * conj(x)."""
    gain = gain.astype(samples.dtype)[:, None]
    return (samples - gain * samples.conj()) * (1 / (1 - energy(gain)))
